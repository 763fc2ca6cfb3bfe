/**
 * Runs of zeros, and files that keep them as holes.
 *
 * @module
 */

import { writeFully } from "../io/files.ts";
import { viewOf } from "../streams/bytes.ts";
import { bestEffort } from "./system.ts";

/** The unit in which common file systems leave holes. */
const PAGE_BYTES = 4096;

let zeros: Uint8Array | undefined;

/** Some zeros, `count` at most, which nobody may change. */
export function someZeros(count: number): Uint8Array {
  return (zeros ??= new Uint8Array(512 * 1024)).subarray(0, count);
}

/** Where `bytes`, which lie at `offset` in a file, have whole pages of zeros: starts and ends. */
export function zeroRunsIn(bytes: Uint8Array, offset: number): [start: number, end: number][] {
  const runs: [number, number][] = [];
  let view: DataView | undefined;
  const first = (PAGE_BYTES - offset % PAGE_BYTES) % PAGE_BYTES;
  for (let at = first; at + PAGE_BYTES <= bytes.length; at += PAGE_BYTES) {
    if (bytes[at] !== 0 || !isZeroPage(view ??= viewOf(bytes), at)) continue;
    const last = runs.at(-1);
    if (last?.[1] === at) last[1] += PAGE_BYTES;
    else runs.push([at, at + PAGE_BYTES]);
  }
  return runs;
}

function isZeroPage(view: DataView, start: number): boolean {
  for (let at = start; at < start + PAGE_BYTES; at += 16) {
    const bits = view.getInt32(at, true) | view.getInt32(at + 4, true) |
      view.getInt32(at + 8, true) | view.getInt32(at + 12, true);
    if (bits !== 0) return false;
  }
  return true;
}

/** Whether a file takes less room than its size. */
export function isSparse({ size, blocks }: Deno.FileInfo): boolean {
  return blocks !== null && 512 * blocks + PAGE_BYTES <= size;
}

/** Makes a regular file `size` long with a hole, and moves to its end. False if it has no holes. */
export function extendWithHole(file: Deno.FsFile, size: number): boolean {
  return bestEffort(() => (file.truncateSync(size), file.seekSync(size, Deno.SeekMode.Start))) !==
    undefined;
}

/** Adds `bytes` to a regular file that ends at `offset`, with holes for their pages of zeros. */
export function appendSparsely(file: Deno.FsFile, bytes: Uint8Array, offset: number): void {
  let at = 0;
  for (const [start, end] of zeroRunsIn(bytes, offset)) {
    writeFully(file, bytes.subarray(at, start));
    at = extendWithHole(file, offset + end) ? end : start;
  }
  writeFully(file, bytes.subarray(at));
}
