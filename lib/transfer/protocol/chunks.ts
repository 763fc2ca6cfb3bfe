import { violation } from "../../errors.ts";
import { DIGEST_BYTES } from "../../files/blocks.ts";
import type { Chunk } from "../../files/chunks.ts";
import { getUint, putUint } from "../../streams/bytes.ts";

/** `offset u64`, `length u32`, `crc u32` and the digest. */
const RECORD_BYTES = 8 + 4 + 4 + DIGEST_BYTES;

export function writeChunks(chunks: Chunk[]): Uint8Array {
  const bytes = new Uint8Array(chunks.length * RECORD_BYTES);
  for (const [index, { offset, length, crc, digest }] of chunks.entries()) {
    const at = index * RECORD_BYTES;
    putUint(bytes, at, 8, offset);
    putUint(bytes, at + 8, 4, length);
    putUint(bytes, at + 12, 4, crc);
    bytes.set(digest!, at + 16);
  }
  return bytes;
}

export function readChunks(bytes: Uint8Array): Required<Chunk>[] {
  return recordsIn(bytes, RECORD_BYTES, "a chunk's record").map((record) => ({
    offset: getUint(record, 0, 8),
    length: getUint(record, 8, 4),
    crc: getUint(record, 12, 4),
    digest: record.subarray(16),
  }));
}

/** Splits a list of digests, or of chunks. `what` names one of them. */
export function recordsIn(bytes: Uint8Array, size: number, what: string): Uint8Array[] {
  if (bytes.length % size !== 0) throw violation(`part of ${what}`);
  const length = bytes.length / size;
  return Array.from({ length }, (_, index) => bytes.subarray(index * size, (index + 1) * size));
}
