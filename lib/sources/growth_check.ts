import type { Stamp } from "../files/stamp.ts";
import { readFully } from "../io/files.ts";
import { shareTurn } from "../streams/turns.ts";
import { lazily } from "../streams/waiting.ts";

/** A file that was written this lately may well be written again before it has been read. */
const RECENT_MS = 10_000;
const SAMPLE_BYTES = 4096;
const STEP_BYTES = 1024 * 1024;

/** It adds milliseconds to start-up. */
const loadZlib = lazily(() => import("node:zlib"));
/** Each read is summed without waiting in between, so one buffer serves all. */
let scratch: Uint8Array | undefined;

type Crc32 = (bytes: Uint8Array, start: number) => number;

/**
 * Tells a file that has only been appended to, as a log is, from one that has been rewritten. It
 * keeps a checksum of all of a recent file, and of samples of an older one as that is read. Once the
 * file has grown, those bytes are read again.
 */
export class GrowthCheck {
  readonly #crc32: Crc32;
  readonly #spans: { start: number; end: number; sum: number }[] = [];
  #nextSample = 0;

  /** Call it as soon as `stamp` is taken. It reads the start of `file`, or all of a recent one. */
  static async of(file: Deno.FsFile, stamp: Stamp, signal?: AbortSignal): Promise<GrowthCheck> {
    const growth = new GrowthCheck((await loadZlib()).crc32);
    const recent = Math.abs(Date.now() - stamp.modified) < RECENT_MS;
    const end = recent ? stamp.size : Math.min(stamp.size, SAMPLE_BYTES);
    growth.#keep(0, end, await growth.#sum(file, 0, end, signal));
    return growth;
  }

  /** For a file that has just been read whole. */
  static ofBytes(bytes: Uint8Array, crc32: Crc32): GrowthCheck {
    const growth = new GrowthCheck(crc32);
    growth.#keep(0, bytes.length, crc32(bytes, 0));
    return growth;
  }

  private constructor(crc32: Crc32) {
    this.#crc32 = crc32;
  }

  /** Notes bytes that were read at `offset`. */
  note(offset: number, bytes: Uint8Array): void {
    const [end, sample] = [offset + bytes.length, bytes.subarray(-SAMPLE_BYTES)];
    if (end > this.#nextSample) this.#keep(end - sample.length, end, this.#crc32(sample, 0));
  }

  /** Whether `file` still has all the bytes that were summed. It moves the position. */
  async holds(file: Deno.FsFile, signal?: AbortSignal): Promise<boolean> {
    for (const { start, end, sum } of this.#spans) {
      if (await this.#sum(file, start, end, signal) !== sum) return false;
    }
    return true;
  }

  #keep(start: number, end: number, sum: number): void {
    this.#spans.push({ start, end, sum });
    // Further and further apart, so that they are few however large the file is.
    this.#nextSample = end + end / 64;
  }

  async #sum(file: Deno.FsFile, start: number, end: number, signal?: AbortSignal): Promise<number> {
    let sum = 0;
    file.seekSync(start, Deno.SeekMode.Start);
    for (let at = start; at < end; at += STEP_BYTES) {
      const bytes = (scratch ??= new Uint8Array(STEP_BYTES)).subarray(0, end - at);
      sum = this.#crc32(bytes.subarray(0, readFully(file, bytes)), sum);
      await shareTurn();
      signal?.throwIfAborted();
    }
    return sum;
  }
}

/** The warning for a file that only grew. */
export function grewBeyond(size: number): string {
  return `it grew meanwhile, so the copy has its first ${size} bytes, which did not change`;
}
