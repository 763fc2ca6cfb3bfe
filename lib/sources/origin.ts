import { dirname, resolve } from "node:path";
import { digestOf } from "../files/blocks.ts";
import { bestEffort } from "../files/system.ts";
import type { Entry } from "./walk.ts";

/**
 * A digest that is the same for each run of one command, whatever has become of the sources, and
 * differs for another machine or folder. It is of the folders that hold the roots, as an editor or
 * a log's rotation makes a root a new file. `undefined` if all are streams.
 */
export function originOf(roots: readonly Entry[]): Uint8Array | undefined {
  const folders = new Map<string, unknown>();
  for (const root of roots) {
    if (!("disk" in root)) continue;
    const folder = dirname(resolve(root.disk));
    if (folders.has(folder)) continue;
    // Deno's permissions may end at the root itself.
    const allowed = Deno.permissions.querySync({ name: "read", path: folder }).state === "granted";
    const info = bestEffort(() => Deno.statSync(allowed ? folder : root.disk));
    folders.set(folder, [info?.ino, info?.birthtime]);
  }
  if (folders.size > 0) return digestOf(new TextEncoder().encode(JSON.stringify([...folders])));
}
