/**
 * What is done with a file in a pack, with no waiting.
 *
 * @module
 */

import { bestEffort } from "../../files/system.ts";
import { readFully } from "../../io/files.ts";
import { digestOf, isSameDigest } from "../protocol/blocks.ts";
import { BLOCK_BYTES } from "../protocol/messages.ts";
import type { Attributes } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import { adopt, FileStore } from "./file_store.ts";

/** One that is read here is hashed before the next is read. */
let scratch: Uint8Array | undefined;

/** Stores a whole file, and calls `report` once it is in place. */
export function storeSmall(
  destination: Destination,
  place: Place,
  attributes: Attributes,
  bytes: Uint8Array,
  report: () => void,
): void {
  const { stage } = destination;
  const hidden = stage?.find(place.disk);
  if (hidden) return stage!.write(hidden, bytes, attributes, report);
  const store = new FileStore(destination, place, attributes);
  try {
    store.keepOnly(0);
    store.write(bytes, 0);
    store.commit();
  } finally {
    store.abandon(undefined, { keep: false });
  }
  report();
}

/** Whether the file at `place` has this size and digest. If so, it counts as this transfer's. */
export function hasSmall(
  destination: Destination,
  place: Place,
  attributes: Attributes,
  size: number,
  digest: Uint8Array,
): boolean {
  const info = place.fresh ? undefined : destination.occupant(place);
  if (!info?.isFile || info.size !== size) return false;
  // One that cannot be read is explained when it is looked at alone.
  const file = bestEffort(() => Deno.openSync(place.disk));
  if (!file) return false;
  const room = (scratch ??= new Uint8Array(BLOCK_BYTES + 1)).subarray(0, size + 1);
  try {
    if (readFully(file, room, size) !== size) return false;
  } finally {
    file.close();
  }
  if (!isSameDigest(digestOf(room.subarray(0, size)), digest)) return false;
  adopt(destination, place, info, attributes);
  return true;
}
