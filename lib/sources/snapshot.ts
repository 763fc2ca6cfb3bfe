import { BLOCK_BYTES } from "../files/blocks.ts";
import { readFully } from "../io/files.ts";
import { lazily } from "../streams/waiting.ts";

export type Crc32 = (bytes: Uint8Array, start?: number) => number;

/** It adds milliseconds to start-up. */
export const loadCrc32: () => Promise<Crc32> = lazily(async () =>
  (await import("node:zlib")).crc32
);

/** Each block is summed without waiting in between, so one buffer serves all. */
let scratch: Uint8Array | undefined;

/**
 * What a file held at one moment, as a checksum for each block. It lets a file be read while it is
 * appended to.
 *
 * The moment is when the pass met the end of the file, wherever that had moved to. A block that has
 * the same sum before that moment and after it had those bytes then. A size taken before the pass
 * would prove nothing: the file could be saved again, longer, and be cut to its old size.
 */
export class Snapshot {
  readonly size: number;
  readonly #sums: number[];
  readonly #crc32: Crc32;

  /** `afterBlock` is given each block's length. `undefined` if the end is not met within `most` bytes. */
  static async take(
    file: Deno.FsFile,
    most: number,
    afterBlock: (bytes: number) => Promise<void>,
  ): Promise<Snapshot | undefined> {
    const crc32 = await loadCrc32();
    const sums: number[] = [];
    file.seekSync(0, Deno.SeekMode.Start);
    for (let size = 0; size <= most;) {
      const count = readFully(file, scratch ??= new Uint8Array(BLOCK_BYTES));
      sums.push(crc32(scratch.subarray(0, count)));
      size += count;
      if (count < BLOCK_BYTES) return new Snapshot(size, sums, crc32);
      await afterBlock(count);
    }
  }

  /** For a file of up to a block that has just been read whole, and did not change meanwhile. */
  static ofBytes(bytes: Uint8Array, crc32: Crc32): Snapshot {
    return new Snapshot(bytes.length, [crc32(bytes)], crc32);
  }

  private constructor(size: number, sums: number[], crc32: Crc32) {
    this.size = size;
    this.#sums = sums;
    this.#crc32 = crc32;
  }

  /** Whether `block` is what the file had at `start`. */
  has(start: number, block: Uint8Array): boolean {
    return this.#sums[start / BLOCK_BYTES] === this.#crc32(block);
  }
}
