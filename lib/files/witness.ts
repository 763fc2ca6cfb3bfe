import { readFully } from "../io/files.ts";
import { shareTurn } from "../streams/turns.ts";
import { lazily } from "../streams/waiting.ts";
import { type Change, changeIn, type Stamp } from "./stamp.ts";

/** A file that was written this lately may well be written again before it has been read. */
const LIVELY_MS = 10_000;
const SAMPLE_BYTES = 4096;
const STEP_BYTES = 1024 * 1024;

/** It adds milliseconds to start-up. */
const loadZlib = lazily(() => import("node:zlib"));
/** Each read is summed without waiting in between, so one buffer serves all. */
let scratch: Uint8Array | undefined;

type Crc32 = (bytes: Uint8Array, start: number) => number;

/**
 * Tells a file that has only been appended to, as a log is, from one that has been rewritten. It
 * keeps a checksum of all of a lively file, and of samples of a quiet one as that is read. Once the
 * file has grown, those bytes are read again.
 */
export class Witness {
  readonly #stamp: Stamp;
  readonly #crc32: Crc32;
  readonly #spans: { start: number; end: number; sum: number }[] = [];
  #nextSample = 0;

  /** Call it as soon as `stamp` is taken. It reads the start of `file`, or all of a lively one. */
  static async of(file: Deno.FsFile, stamp: Stamp, signal?: AbortSignal): Promise<Witness> {
    const witness = new Witness(stamp, (await loadZlib()).crc32);
    const lively = Math.abs(Date.now() - stamp.modified) < LIVELY_MS;
    const end = lively ? stamp.size : Math.min(stamp.size, SAMPLE_BYTES);
    witness.#keep(0, end, await witness.#sum(file, 0, end, signal));
    return witness;
  }

  /** For a file that has just been read whole. */
  static ofBytes(bytes: Uint8Array, stamp: Stamp, crc32: Crc32): Witness {
    const witness = new Witness(stamp, crc32);
    witness.#keep(0, bytes.length, crc32(bytes, 0));
    return witness;
  }

  private constructor(stamp: Stamp, crc32: Crc32) {
    this.#stamp = stamp;
    this.#crc32 = crc32;
  }

  /** Notes bytes that were read at `offset`. */
  saw(offset: number, bytes: Uint8Array): void {
    if (offset + bytes.length <= this.#nextSample) return;
    const sample = bytes.subarray(-SAMPLE_BYTES);
    this.#keep(
      offset + bytes.length - sample.length,
      offset + bytes.length,
      this.#crc32(sample, 0),
    );
  }

  /** What has become of `file` by its size and times alone. */
  glance(file: Deno.FsFile): Change | undefined {
    const info = file.statSync();
    const replaced = info.dev !== this.#stamp.dev || info.ino !== this.#stamp.ino;
    return replaced ? "changed" : changeIn(this.#stamp, info);
  }

  /** As {@link glance}, but "grew" means that all that was kept is still there. It moves the position. */
  async verdict(file: Deno.FsFile, signal?: AbortSignal): Promise<Change | undefined> {
    const change = this.glance(file);
    if (change !== "grew") return change;
    for (const { start, end, sum } of this.#spans) {
      if (await this.#sum(file, start, end, signal) !== sum) return "changed";
    }
    return change;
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
      const bytes = (scratch ??= new Uint8Array(STEP_BYTES)).subarray(
        0,
        Math.min(STEP_BYTES, end - at),
      );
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
