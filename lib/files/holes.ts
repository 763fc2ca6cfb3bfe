/**
 * Runs of zeros, and files that keep them as holes.
 *
 * @module
 */

import { readFully, writeFully } from "../io/files.ts";
import { viewOf } from "../streams/bytes.ts";
import { bestEffort } from "./system.ts";

/** The unit in which common file systems leave holes. */
export const PAGE_BYTES = 4096;

let zeros: Uint8Array | undefined;

/** Some zeros, `count` at most, which nobody may change. */
export function someZeros(count: number): Uint8Array {
  return (zeros ??= new Uint8Array(512 * 1024)).subarray(0, count);
}

/**
 * Where `bytes`, which lie at `offset` in a file, have whole pages of zeros: starts and ends. With
 * `edges`, the part of a page at either end counts too, as its neighbour may bring the rest.
 */
export function zeroRunsIn(
  bytes: Uint8Array,
  offset: number,
  { edges = false } = {},
): [start: number, end: number][] {
  const runs: [number, number][] = [];
  let view: DataView | undefined;
  for (let at = 0, end; at < bytes.length; at = end) {
    end = Math.min(at + PAGE_BYTES - (offset + at) % PAGE_BYTES, bytes.length);
    if (bytes[at] !== 0) continue;
    const zero = end - at === PAGE_BYTES
      ? isZeroPage(view ??= viewOf(bytes), at)
      : edges && bytes.subarray(at, end).every((byte) => byte === 0);
    if (!zero) continue;
    const last = runs.at(-1);
    if (last?.[1] === at) last[1] = end;
    else runs.push([at, end]);
  }
  return runs;
}

/** Whether `view` has a page's length of zeros at `start`. */
export function isZeroPage(view: DataView, start: number): boolean {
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

/**
 * Writes `bytes` at `offset`, where a regular file of `size` bytes stands, and gives their zeros no
 * room that they do not have yet.
 */
export function writeSparsely(
  file: Deno.FsFile,
  bytes: Uint8Array,
  offset: number,
  size: number,
): void {
  let at = 0;
  for (const [start, end] of zeroRunsIn(bytes, offset, { edges: true })) {
    writeFully(file, bytes.subarray(at, start));
    const inside = Math.min(Math.max(size - offset, start), end);
    if (inside > start) clear(file, offset + start, inside - start);
    at = inside === end || extendWithHole(file, offset + end) ? end : inside;
  }
  writeFully(file, bytes.subarray(at));
}

/** Makes zeros of the next `length` bytes, from `offset`. It writes only the pages that need it. */
function clear(file: Deno.FsFile, offset: number, length: number): void {
  const found = new Uint8Array(length);
  readFully(file, found);
  let at = 0;
  for (const [start, end] of [...zeroRunsIn(found, offset, { edges: true }), [length, length]]) {
    file.seekSync(offset + at, Deno.SeekMode.Start);
    writeFully(file, found.subarray(at, start).fill(0));
    at = end;
  }
}
