/**
 * Cuts a file where its content says, so that two versions have the same chunks wherever they have
 * moved. No I/O.
 *
 * A search at every offset, as rsync's, would find a little more. But it would let a sender who
 * knows one stretch of a file here extend it a guessed byte at a time, and so read all of it.
 *
 * @module
 */

import { createHash, type Hash } from "node:crypto";
import { crc32 } from "node:zlib";
import { getUint, viewOf } from "../streams/bytes.ts";
import { digestOf } from "./digests.ts";
import { isZeroPage, PAGE_BYTES } from "./holes.ts";

/** A chunk has from one to eight grains, and about one and a quarter. Only the last has less. */
const MIN_GRAIN = 32 * 1024;
const MAX_GRAIN = 2 ** 28;
const MOST_GRAINS = 8;
/** Bounds the memory for the chunks of one file. */
export const MOST_CHUNKS = 2 ** 16;
/** How many of the last bytes the rolling hash depends on. */
const ROLLING_BYTES = 32;

export interface Chunk {
  offset: number;
  length: number;
  /** Finds the chunks that are worth hashing. */
  crc: number;
  digest?: Uint8Array;
}

export function grainFor(size: number): number {
  return Math.min(Math.max(2 ** Math.ceil(Math.log2(size / MOST_CHUNKS)), MIN_GRAIN), MAX_GRAIN);
}

export function isGrain(grain: number): boolean {
  return grain >= MIN_GRAIN && grain <= MAX_GRAIN && (grain & grain - 1) === 0;
}

/** A number for each value of a byte, which the rolling hash adds up. */
const gearOf = (_: unknown, byte: number) => getUint(digestOf(Uint8Array.of(byte)), 0, 4);
let gear: Int32Array | undefined;

export class Cutter {
  readonly #gear = gear ??= Int32Array.from({ length: 256 }, gearOf);
  readonly #grain: number;
  /** A cut falls where this many of the rolling hash's top bits are zero. */
  readonly #shift: number;
  readonly #every: number;
  #count = 0;
  #chunk: Chunk = { offset: 0, length: 0, crc: 0 };
  #hash: Hash | undefined;
  #rolling = 0;

  /** With `every`, it gives only each such chunk, from the first on, and with its digest. */
  constructor(grain: number, every = 0) {
    this.#grain = grain;
    this.#shift = 32 - Math.log2(grain / 4);
    this.#every = every;
  }

  /** Takes the next bytes, and returns the chunks that end in them. */
  feed(bytes: Uint8Array): Chunk[] {
    const chunks: Chunk[] = [];
    for (let at = 0; at < bytes.length;) {
      const cut = this.#findCut(bytes, at);
      const part = bytes.subarray(at, cut < 0 ? undefined : cut);
      const chunk = this.#chunk;
      if (this.#wanted) chunk.crc = crc32(part, chunk.crc);
      if (this.#wanted && this.#every > 0) (this.#hash ??= createHash("sha256")).update(part);
      chunk.length += part.length;
      at += part.length;
      if (cut >= 0) chunks.push(...this.finish());
    }
    return chunks;
  }

  /** Ends the chunk that has begun, if one has. */
  finish(): Chunk[] {
    const [chunk, wanted] = [this.#chunk, this.#wanted];
    chunk.digest = this.#hash?.digest();
    this.#chunk = { offset: chunk.offset + chunk.length, length: 0, crc: 0 };
    this.#hash = undefined;
    this.#count++;
    return wanted && chunk.length > 0 ? [chunk] : [];
  }

  get #wanted(): boolean {
    return this.#every === 0 || this.#count % this.#every === 0;
  }

  /** The index just after the chunk's last byte, or -1 if it goes on. Most bytes are not looked at. */
  #findCut(bytes: Uint8Array, from: number): number {
    const [gear, shift] = [this.#gear, this.#shift];
    const start = from - this.#chunk.length;
    const [earliest, latest] = [start + this.#grain, start + MOST_GRAINS * this.#grain];
    const end = Math.min(bytes.length, latest) | 0;
    let rolling = this.#rolling | 0;
    // In a run of zeros the hash comes to rest, and then finds a cut at once or never.
    const resting = -gear[0] | 0;
    for (let at = Math.max(from, earliest - ROLLING_BYTES) | 0; at < end;) {
      const stop = Math.min(at + PAGE_BYTES, end) | 0;
      const idle = rolling === resting && rolling >>> shift !== 0 && stop - at === PAGE_BYTES;
      if (idle && isZeroPage(viewOf(bytes), at)) at = stop;
      while (at < stop) {
        rolling = (rolling << 1) + gear[bytes[at++]] | 0;
        if (rolling >>> shift === 0 && at >= earliest) return at;
      }
    }
    this.#rolling = rolling;
    return end === latest ? end : -1;
  }
}
