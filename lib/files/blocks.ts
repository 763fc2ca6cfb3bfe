/**
 * The unit in which files are sent and compared. No I/O.
 *
 * @module
 */

export const BLOCK_BYTES = 512 * 1024;
export const DIGEST_BYTES = 32;

/** Bytes from `start` up to, but not including, `end`. */
export type Range = [start: number, end: number];

export function bytesIn(ranges: readonly Range[]): number {
  return ranges.reduce((sum, [start, end]) => sum + (end - start), 0);
}
