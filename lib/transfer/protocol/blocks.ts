/**
 * What is done to one block of a file: hashing and compression.
 *
 * @module
 */

import { createHash } from "node:crypto";
import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { violation } from "../../errors.ts";
import { BLOCK_BYTES, DIGEST_BYTES } from "./messages.ts";

export function digestOf(block: Uint8Array): Uint8Array {
  return createHash("sha256").update(block).digest();
}

/** Takes the same time wherever they differ, as `timingSafeEqual` does at ten times the cost. */
export function isSameDigest(a: Uint8Array, b: Uint8Array): boolean {
  let difference = 0;
  for (let at = 0; at < DIGEST_BYTES; at++) difference |= a[at] ^ b[at];
  return difference === 0;
}

/** The most blocks that are passed over after one that did not shrink. */
const MAX_REST = 32;

/** Compresses the blocks of one file, and tries less often while they do not shrink. */
export class Compressor {
  #rest = 0;
  #nextRest = 0;

  /** A smaller form of `block`, or `undefined` if it is to be sent as it is. */
  shrink(block: Uint8Array): Uint8Array | undefined {
    if (this.#rest-- > 0) return;
    const packed = zstdCompressSync(block, { params: { [constants.ZSTD_c_compressionLevel]: 1 } });
    const worthwhile = packed.length < block.length * 0.97;
    this.#rest = worthwhile ? 0 : this.#nextRest;
    this.#nextRest = worthwhile ? 0 : Math.min(2 * this.#nextRest + 1, MAX_REST);
    return worthwhile ? packed : undefined;
  }
}

export function expand(packed: Uint8Array): Uint8Array {
  try {
    const block = zstdDecompressSync(packed, { maxOutputLength: BLOCK_BYTES });
    return new Uint8Array(block.buffer, block.byteOffset, block.length);
  } catch {
    throw violation("compressed data that is damaged or larger than a block");
  }
}
