/**
 * How a sender on the receiver's machine finds the destination among its own folders, so as not to
 * copy it into itself, without being told a path.
 *
 * @module
 */

import { createHash } from "node:crypto";
import type { Stamp } from "../../files/stamp.ts";
import { isExactInode } from "../../files/system.ts";
import type { Location } from "../../store/paths/destination.ts";
import type { HomeTest } from "../../sources/walk.ts";
import type { MessageOf } from "./messages.ts";

/** The entry `name` of a folder, or with an empty name that folder itself. */
function digestOfPlace({ dev, ino }: Stamp, name: string): Uint8Array {
  return createHash("sha256").update(`${dev}:${ino}:${name}`).digest();
}

/** The fields of `ready` that say where the receiver writes. */
export type Home = Pick<MessageOf<"ready">, "changed" | "home">;

/** A receiver whose output is a stream has no folder. */
export function homeAt({ folder, name = "" }: Partial<Location> = {}): Home {
  const known = folder !== undefined && isExactInode(folder.ino);
  return {
    changed: folder?.changed ?? 0,
    home: known ? digestOfPlace(folder, name) : new Uint8Array(),
  };
}

export function homeTest({ changed, home }: Home): HomeTest {
  const digest = home.toHex();
  // Machines made from one image have the same inodes, but not the same recent changes to them.
  return (folder, name) =>
    folder.changed >= changed && digestOfPlace(folder, name).toHex() === digest;
}
