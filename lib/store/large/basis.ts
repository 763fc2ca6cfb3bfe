import { violation } from "../../errors.ts";
import { BLOCK_BYTES, type Range } from "../../files/blocks.ts";
import { type Chunk, Cutter, grainFor, MOST_CHUNKS } from "../../files/chunks.ts";
import { isSameDigest } from "../../files/digests.ts";
import { isSparse } from "../../files/holes.ts";
import type { PartialFile } from "../../files/partial_file.ts";
import { isStillThere } from "../../files/stamp.ts";
import { bestEffort } from "../../files/system.ts";
import { readFully } from "../../io/files.ts";
import { newSha256 } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance, Pause } from "../entrance.ts";
import { Unstorable } from "../unstorable.ts";

/** How many chunks are tried first, from all over the new file. If none is found, few would be. */
const SAMPLES = 64;
/** The ranges between the copies are asked for in one message, which bounds their number. */
const MOST_COPIES = 30_000;

/** Bytes from `start` to `end` of the new file are at `from` in the old one. */
interface Copy {
  start: number;
  end: number;
  from: number;
}

/**
 * A file that is to be replaced, as a source of parts for the new one. The sender describes its
 * chunks, first a sample and then all, and learns only which of them are wanted.
 */
export class Basis implements Disposable {
  /** Whether zeros in the parts are to take no room. */
  sparse: boolean;
  readonly #disk: string;
  readonly #info: Deno.FileInfo;
  readonly #size: number;
  readonly #grain: number;
  #every: number;
  #file: Deno.FsFile | undefined;
  #buffer: Uint8Array | undefined;
  /** The old file's chunks by their CRCs, and those that start at each offset. */
  #index: { byCrc: Map<number, Chunk>; byOffset: Map<number, Chunk> } | undefined;
  #copies: Copy[] = [];
  /** Where the last chunk that the sender described ends. */
  #reached = 0;
  #built: string | undefined;

  /** `info` is the stat of the old file at `disk`, and `size` is the size of the new file. */
  constructor(disk: string, info: Deno.FileInfo, size: number) {
    [this.#disk, this.#info, this.#size] = [disk, info, size];
    this.sparse = isSparse(info);
    this.#grain = grainFor(size);
    this.#every = Math.max(1, Math.floor(size / (1.25 * this.#grain) / SAMPLES));
  }

  get request(): { grain: number; every: number } {
    return { grain: this.#grain, every: this.#every };
  }

  /** Looks for a chunk of the new file in the old one. */
  async match(theirs: Required<Chunk>, pause: Pause): Promise<void> {
    const { offset: start, length } = theirs;
    const end = start + length;
    const short = length < this.#grain;
    if (start < this.#reached || end > this.#size || length === 0 || (short && end < this.#size)) {
      throw violation("a chunk that cannot be in its file");
    }
    this.#reached = end;
    const { byCrc, byOffset } = this.#index ??= await this.#cut(pause);
    const last = this.#copies.at(-1);
    const next = byOffset.get(last ? last.from + (start - last.start) : start);
    // A short chunk could be guessed, so it counts only as the end of a file that is equal.
    const equalSoFar = last?.start === 0 && last.from === 0 && last.end === start &&
      this.#size === this.#info.size;
    const ours = next?.crc === theirs.crc ? next : byCrc.get(theirs.crc);
    if (ours?.length !== length || (short && !(equalSoFar && ours === next))) return;
    if (!isSameDigest(ours.digest ??= await this.#digest(ours, pause), theirs.digest)) return;
    if (last?.end === start && ours === next) last.end = end;
    else if (this.#copies.length < MOST_COPIES) {
      this.#copies.push({ start, end, from: ours.offset });
    }
  }

  /**
   * Called after the last chunk of a round. "more" means that {@link request} is to be made again.
   */
  conclude(): "nothing" | "more" | "equal" | "parts" {
    this[Symbol.dispose]();
    const [first] = this.#copies;
    if (first && this.#every > 1) {
      [this.#every, this.#reached, this.#copies] = [1, 0, []];
      return "more";
    }
    this.#index = undefined;
    if (!first) return "nothing";
    const whole = first.start === 0 && first.from === 0 && first.end === this.#size;
    return whole && this.#size === this.#info.size ? "equal" : "parts";
  }

  /** Keeps the copies that lie in `needed`, and returns what is left for the sender. */
  cover(needed: Range[]): Range[] {
    const [found, copies, wanted]: [Copy[], Copy[], Range[]] = [this.#copies.reverse(), [], []];
    for (let [at, end] of needed) {
      while (at < end) {
        while (found.length > 0 && found.at(-1)!.end <= at) found.pop();
        const { start = end, end: reach = end, from = 0 } = found.at(-1) ?? {};
        const upTo = Math.min(start > at ? start : reach, end);
        if (start > at) wanted.push([at, upTo]);
        else copies.push({ start: at, end: upTo, from: from + (at - start) });
        at = upTo;
      }
    }
    this.#copies = copies.reverse();
    return wanted;
  }

  /** Writes the old parts that come before `limit`, so that the new file grows in order. */
  async copyBefore(
    limit: number,
    partial: PartialFile,
    { pause, signal }: Pick<Entrance, "pause" | "signal">,
  ): Promise<void> {
    const { sparse } = this;
    for (let copy; (copy = this.#copies.at(-1)) && copy.start < limit; this.#copies.pop()) {
      for (const [at, bytes] of this.#read(copy.from, copy.end - copy.start)) {
        partial.write(bytes, copy.start + at, { sparse });
        await pause();
      }
    }
    if (limit < Infinity) return;
    this[Symbol.dispose]();
    this.#built ??= await partial.sha256(signal);
  }

  /** Returns the SHA-256 of what was built, which must be the sender's. */
  verify(sum: string | undefined): string {
    if (sum === undefined) throw violation("the end of a file before its sum");
    if (sum === this.#built) return sum;
    throw new Unstorable("what was built from the old file has the wrong SHA-256");
  }

  /** Closes the old file until it is needed again. */
  [Symbol.dispose](): void {
    this.#file?.close();
    this.#file = this.#buffer = undefined;
  }

  async #cut(pause: Pause) {
    const index = { byCrc: new Map<number, Chunk>(), byOffset: new Map<number, Chunk>() };
    const add = (chunk: Chunk) => {
      index.byOffset.set(chunk.offset, chunk);
      index.byCrc.set(chunk.crc, chunk);
    };
    const cutter = new Cutter(this.#grain);
    for (const [, bytes] of this.#read(0, this.#info.size)) {
      cutter.feed(bytes).forEach(add);
      if (index.byOffset.size > 2 * MOST_CHUNKS) return index;
      await pause();
    }
    cutter.finish().forEach(add);
    return index;
  }

  async #digest({ offset, length }: Chunk, pause: Pause): Promise<Uint8Array> {
    const hash = await newSha256();
    for (const [, bytes] of this.#read(offset, length)) {
      hash.update(bytes);
      await pause();
    }
    return hash.digest();
  }

  /**
   * Gives blocks of the old file, and stops early where it cannot be read. The SHA-256 of the new
   * file then shows whether any were missed.
   */
  *#read(from: number, length: number): Generator<[at: number, bytes: Uint8Array]> {
    for (let at = 0; at < length; at += BLOCK_BYTES) {
      const bytes = (this.#buffer ??= new Uint8Array(BLOCK_BYTES)).subarray(0, length - at);
      const count = bestEffort(() => {
        if (!this.#file && !isStillThere(this.#info, probe(this.#disk))) return 0;
        (this.#file ??= Deno.openSync(this.#disk)).seekSync(from + at, Deno.SeekMode.Start);
        return readFully(this.#file, bytes);
      });
      if (count !== bytes.length) return;
      yield [at, bytes];
    }
  }
}
