/**
 * Permission bits. A new entry is made with its source's bits, and the system takes away those that
 * the umask or a default ACL forbids. No later change gives back what the umask forbids.
 *
 * @module
 */

import { mayAskSystem } from "../io/permissions.ts";
import { bestEffort, setMode, system } from "./system.ts";

/** Setuid, setgid and sticky: never set by a sender, and never taken away by one. */
export const SPECIAL = 0o7000;
export const STICKY = 0o1000;
const OWNER = 0o700;

/** The nine permission bits. A folder that all may write in is safe only while it is sticky. */
export function plainMode(mode: number): number {
  return mode & (mode & STICKY ? 0o755 : 0o777);
}

/**
 * The permission bits to tell another machine, and whether a folder is sticky. Windows knows only
 * whether a file is read-only.
 */
export function portableMode(mode: number | null, { folder }: { folder: boolean }): number {
  if (system.os !== "windows" && mode !== null) return mode & (folder ? STICKY | 0o777 : 0o777);
  return folder ? 0o755 : (mode ?? 0o200) & 0o200 ? 0o644 : 0o444;
}

/**
 * The mode for an entry that is there already as `found`, and whose source has the mode `wanted`.
 */
export function updatedMode(found: Deno.FileInfo, wanted: number): number {
  const mode = (found.mode ?? 0) & 0o7777;
  // A program that runs with another's rights is opened to nobody new.
  const addable = found.isFile && mode & SPECIAL ? 0 : ~(umask() ?? 0o077);
  return mode & SPECIAL | wanted & (mode | addable);
}

/** Lets the owner fill a folder that has just been made, whatever the umask is. */
export function openNewFolder(path: string): void {
  const found = (Deno.lstatSync(path).mode ?? 0) & 0o7777;
  // Outside the folder's group, a change of mode costs its setgid bit, so none is made without
  // need.
  if ((found | OWNER) !== found) setMode(path, found | OWNER);
}

/** Opens the file at `path` to just those who could open the file that it will replace. */
export function takeAccess(path: string, ours: Deno.FileInfo, replaced: Deno.FileInfo): void {
  const mode = (replaced.mode ?? 0o666) & 0o777;
  const hasGroup = ours.gid === replaced.gid ||
    bestEffort(() => (Deno.chownSync(path, null, replaced.gid), true));
  // Another group gets no more than everyone has.
  const wanted = hasGroup ? mode : mode & (0o707 | mode << 3);
  if (wanted !== ((ours.mode ?? 0) & 0o7777)) setMode(path, wanted);
}

/** `undefined` where there is none, or Deno does not allow the question. */
export function umask(): number | undefined {
  return system.os !== "windows" && mayAskSystem("umask") ? Deno.umask() : undefined;
}
