/**
 * Owners and groups by number, and the modes that depend on them.
 *
 * @module
 */

import fs from "node:fs";
import { bestEffort, setMode } from "./system.ts";

/** In place of an owner or a group that is not known. As for `chown`, it changes nothing. */
export const NO_ID = 0xffffffff;
const [SETUID, SETGID] = [0o4000, 0o2000];

/** Who may do what with an entry. `mode` has all twelve bits. */
export interface Access {
  owner: number;
  group: number;
  mode: number;
}

export function accessOf({ uid, gid, mode }: Pick<Deno.FileInfo, "uid" | "gid" | "mode">): Access {
  return { owner: uid ?? NO_ID, group: gid ?? NO_ID, mode: (mode ?? 0) & 0o7777 };
}

/** The parts of `wanted` that `found` lacks, in words. The mode of a symlink means nothing. */
export function accessLacking(wanted: Access, found: Access, { isLink }: { isLink: boolean }) {
  return [
    !isMet(wanted.owner, found.owner) && `owner ${wanted.owner}`,
    !isMet(wanted.group, found.group) && `group ${wanted.group}`,
    !isLink && wanted.mode !== found.mode && `mode ${wanted.mode.toString(8).padStart(4, "0")}`,
  ].filter((part) => typeof part === "string");
}

/** Gives what is at `path` as much of `wanted` as the system allows. It follows no symlink. */
export function setAccess(path: string, wanted: Access): void {
  let info = Deno.lstatSync(path);
  const { owner, group } = accessOf(info);
  if (!isMet(wanted.owner, owner) || !isMet(wanted.group, group)) {
    const chown = (uid: number) => bestEffort(() => (fs.lchownSync(path, uid, wanted.group), true));
    // Only root can give a file away, but any user can choose among their own groups.
    if (!chown(wanted.owner)) chown(NO_ID);
    info = Deno.lstatSync(path);
  }
  // The mode comes second, as a change of owner clears setuid and setgid.
  if (!info.isSymlink) setMode(path, safeMode(wanted, accessOf(info)));
}

/** Rights that were meant for one owner or group are not given to another. */
export function safeMode({ owner, group, mode }: Access, found: Access): number {
  if (owner !== found.owner) mode &= ~SETUID;
  if (group !== found.group) mode &= ~SETGID;
  return isMet(group, found.group) ? mode : mode & (0o7707 | (mode & 0o7) << 3);
}

function isMet(wanted: number, found: number): boolean {
  return wanted === NO_ID || wanted === found;
}
