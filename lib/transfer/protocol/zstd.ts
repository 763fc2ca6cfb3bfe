import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { violation } from "../../errors.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";

/** The most blocks that are passed over after one that did not shrink. */
const MAX_SKIPPED = 32;

/** Compresses the blocks of one file, and tries less often while they do not shrink. */
export class Compressor {
  #skip = 0;
  #nextSkip = 0;

  /** A smaller form of `block`, or `undefined` if it is to be sent as it is. */
  shrink(block: Uint8Array): Uint8Array | undefined {
    if (this.#skip-- > 0) return;
    const packed = zstdCompressSync(block, { params: { [constants.ZSTD_c_compressionLevel]: 1 } });
    const worthwhile = packed.length < block.length * 0.97;
    this.#skip = worthwhile ? 0 : this.#nextSkip;
    this.#nextSkip = worthwhile ? 0 : Math.min(2 * this.#nextSkip + 1, MAX_SKIPPED);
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
