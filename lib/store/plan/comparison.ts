import { BLOCK_BYTES, type Range } from "../../files/blocks.ts";
import { digestOf, isSameDigest } from "../../files/digests.ts";
import { readFully } from "../../io/files.ts";

/** The most ranges that are asked for. */
const MAX_RANGES = 1024;

/** Every comparison reads and hashes without waiting in between, so one buffer serves them all. */
let scratch: Uint8Array | undefined;

/**
 * Compares the first `length` bytes of a file here with the sender's digests, a block at a time.
 * It does the same work whether blocks match or not, so its pace tells the sender nothing.
 */
export class Comparison {
  readonly length: number;
  /** The blocks that differ. Past the limit, the last range takes in all that follow. */
  readonly differing: Range[] = [];
  #offset = 0;
  /** The file that was read last. A file that has been opened again needs a seek. */
  #file: Deno.FsFile | undefined;

  constructor(length: number) {
    this.length = length;
  }

  /** Where the next block starts. */
  get offset(): number {
    return this.#offset;
  }

  get done(): boolean {
    return this.#offset === this.length;
  }

  /** Compares the next block of `file`, and returns its length. */
  step(file: Deno.FsFile | undefined, theirs: Uint8Array): number {
    const start = this.#offset;
    const end = Math.min(start + BLOCK_BYTES, this.length);
    const block = (scratch ??= new Uint8Array(BLOCK_BYTES)).subarray(0, end - start);
    if (file !== this.#file || start === 0) file?.seekSync(start, Deno.SeekMode.Start);
    this.#file = file;
    const whole = file !== undefined && readFully(file, block) === block.length;
    if (!(whole && isSameDigest(digestOf(block), theirs))) this.add([start, end]);
    this.#offset = end;
    return block.length;
  }

  /** Counts a later range as differing. */
  add([start, end]: Range): void {
    const last = this.differing.at(-1);
    if (last && (last[1] === start || this.differing.length === MAX_RANGES)) last[1] = end;
    else this.differing.push([start, end]);
  }
}
