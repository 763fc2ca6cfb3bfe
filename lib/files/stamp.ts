import { isSparse } from "./holes.ts";

/** File times move in steps of up to this many milliseconds, on all but old file systems. */
export const CLOCK_STEP_MS = 20;

/**
 * What shows whether a file has changed. Thousands are held at once, so it has no objects in it.
 */
export interface Stamp {
  size: number;
  mode: number | null;
  uid: number | null;
  gid: number | null;
  nlink: number | null;
  modified: number;
  /** Its ctime, which Deno gives in whole seconds. */
  changed: number;
  born: number;
  dev: number;
  ino: number | null;
  sparse: boolean;
}

export function stampOf(info: Deno.FileInfo): Stamp {
  const { size, mode, uid, gid, nlink, mtime, ctime, birthtime, dev, ino } = info;
  const modified = mtime?.getTime() ?? 0;
  const changed = ctime?.getTime() ?? 0;
  const born = birthtime?.getTime() ?? 0;
  return { size, mode, uid, gid, nlink, modified, changed, born, dev, ino, sparse: isSparse(info) };
}

export type Change = "shrank" | "grew" | "changed";

/**
 * How a file differs from its earlier stamp, or `undefined` if it does not. Some file systems give
 * a file a new inode number now and then, so that alone is no change.
 */
export function changeIn(before: Stamp, info: Deno.FileInfo): Change | undefined {
  const now = stampOf(info);
  if (now.size !== before.size) return now.size < before.size ? "shrank" : "grew";
  const same = now.modified === before.modified && now.changed === before.changed &&
    now.dev === before.dev && (now.ino === before.ino || now.born === before.born);
  return same ? undefined : "changed";
}

/**
 * False proves that they are two files. True proves that they are one only with an exact inode, and
 * while one is open: a removed file's number goes to the next entry, which may be a link or a FIFO.
 */
export function isSameFile(a: Deno.FileInfo, b: Deno.FileInfo | undefined): boolean {
  return a.dev === b?.dev && a.ino === b.ino && a.isFile === b.isFile &&
    a.isDirectory === b.isDirectory;
}

/** As {@link isSameFile}, for a file that was not held open, and so may have a new inode number. */
export function isStillThere(before: Deno.FileInfo, now: Deno.FileInfo | undefined): boolean {
  return isSameFile(before, now) || (Boolean(now?.isFile) && !changeIn(stampOf(before), now!));
}

/** How a file shows that it is still being written. */
export type Writing = "grew" | "changed";

/** The warning for a file that is still being written, of which a copy has `size` bytes. */
export function unfinishedWarning(writing: Writing, size: number): string {
  const copy = writing === "grew" ? `its first ${size} bytes` : "what it held before";
  return `it ${writing} meanwhile, so the copy has ${copy}, and it may not be finished`;
}
