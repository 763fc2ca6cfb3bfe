import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { violation } from "../../errors.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";

/** The most blocks that are passed over after one that did not shrink. */
const MAX_SKIPPED = 32;

/** A Zstandard frame of `bytes`, or `undefined` if that saves too little. */
export function shrink(bytes: Uint8Array, level: number): Uint8Array | undefined {
  const params = { [constants.ZSTD_c_compressionLevel]: level };
  const frame = zstdCompressSync(bytes, { params, chunkSize: BLOCK_BYTES + 1024 });
  return frame.length < bytes.length * 0.97 ? frame : undefined;
}

/**
 * For a receiver that takes no bundles. Compresses the blocks of one file, and tries less often
 * while they do not shrink.
 */
export class Compressor {
  #skip = 0;
  #nextSkip = 0;

  /** A smaller form of `block`, or `undefined` if it is to be sent as it is. */
  shrink(block: Uint8Array): Uint8Array | undefined {
    if (this.#skip-- > 0) return;
    const packed = shrink(block, 1);
    this.#skip = packed ? 0 : this.#nextSkip;
    this.#nextSkip = packed ? 0 : Math.min(2 * this.#nextSkip + 1, MAX_SKIPPED);
    return packed;
  }
}

export function expand(packed: Uint8Array, most = BLOCK_BYTES): Uint8Array<ArrayBuffer> {
  try {
    const block = zstdDecompressSync(packed, { maxOutputLength: most, chunkSize: most + 1 });
    return new Uint8Array(block.buffer as ArrayBuffer, block.byteOffset, block.length);
  } catch {
    throw violation("compressed data that is damaged or too large");
  }
}
