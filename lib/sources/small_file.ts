import { Buffer } from "node:buffer";
import { BLOCK_BYTES } from "../files/blocks.ts";
import { changeIn } from "../files/stamp.ts";
import { readFully } from "../io/files.ts";
import type { DiskEntry } from "./entries.ts";

/** Each second read is compared at once, so one buffer serves all. */
let scratch: Uint8Array | undefined;

/**
 * Reads a file of less than a block into `room`, with the fewest calls. Even one read can be torn
 * by a write through `mmap`, so bytes that will be sent as they are must be read `twice`. It gives
 * `undefined` for anything odd, which a `SourceFile` finds again, and explains.
 */
export function readSmallFile(
  { disk, stamp }: DiskEntry,
  room: Uint8Array,
  { twice }: { twice: boolean },
): Uint8Array | undefined {
  const { size } = stamp;
  try {
    using file = Deno.openSync(disk);
    if (readFully(file, room.subarray(0, size + 1), size) !== size) return;
    const bytes = room.subarray(0, size);
    if (twice && size > 0) {
      const again = (scratch ??= new Uint8Array(BLOCK_BYTES)).subarray(0, size);
      file.seekSync(0, Deno.SeekMode.Start);
      if (readFully(file, again) !== size || Buffer.compare(bytes, again) !== 0) return;
    }
    return changeIn(stamp, file.statSync()) ? undefined : bytes;
  } catch {
    return undefined;
  }
}
