/**
 * The one record of something that is sent, and the one function that applies its attributes.
 *
 * To carry another attribute, add it to {@link Attributes}, read it in {@link attributesOf}, and
 * apply it in {@link applyAttributes} and {@link hasAttributes}. It also needs a field in the
 * `entry` message (`transfer/wire/messages.ts`, filled by `messageOf`), and in `Stamp` if that
 * lacks it.
 *
 * @module
 */

import fs from "node:fs";
import { plainMode, portableMode, SPECIAL, STICKY, updatedMode } from "./files/modes.ts";
import { type Access, accessLacking, accessOf, NO_ID, setAccess } from "./files/owners.ts";
import type { Stamp } from "./files/stamp.ts";
import { bestEffort, setMode } from "./files/system.ts";

/** What is kept of an entry besides its content. A stream has none, and an upload only a time. */
export interface Attributes {
  /** The mode of its source. Unless it is kept exactly, the umask applies, and no special bit. */
  mode?: number;
  /** Milliseconds since 1970. */
  modified?: number;
  /** By number. They count only for an entry that is kept exactly. */
  owner?: number;
  group?: number;
}

/** A file, a folder or a link, as its sender describes it. */
export interface Entry extends Attributes {
  /**
   * A "link" is a symlink, and a "hardlink" is one more name for an earlier file or symlink.
   * "unknown" is a kind that a later version has added.
   */
  kind: "file" | "folder" | "link" | "hardlink" | "unknown";
  /** The sender's name for it, with `/` between folders. */
  path: string;
  /** The size of a file. A stream is a file that has none. */
  size?: number;
  /** Where a symlink leads, or the `path` of the entry that a hard link names too. */
  target?: string;
  /** Set by a store for a folder that it knows only from the paths in it. */
  isImplied?: true;
  /**
   * Set by a store that keeps the entry exactly, and never by a sender. It is told of the
   * attributes that the entry does not get, in words such as "owner 1000".
   */
  onInexact?(lacking: string[], found?: Deno.FileInfo): void;
}

/**
 * What becomes of the mode that something has on the disk. "narrow" only takes away the bits that
 * the entry lacks. "update" also adds the entry's other bits, as far as the umask allows.
 */
export type ModeRule = "keep" | "narrow" | "update";

/** The range of a `Date`, in milliseconds either side of 1970. */
const LATEST = 8.64e15;
/** A file system may round a time to a whole second that is this many milliseconds away. */
const ROUNDING_MS = 2000;

export function isStream({ kind, size }: Entry): boolean {
  return kind === "file" && size === undefined;
}

export function isExact({ onInexact }: Entry): boolean {
  return onInexact !== undefined;
}

/** The attributes to send for a source that has `stamp`. Only an `exact` copy gets special bits. */
export function attributesOf(
  stamp: Stamp | undefined,
  { kind, exact }: { kind: string; exact: boolean },
): Required<Attributes> {
  const { mode = null, uid = null, gid = null, modified = 0 } = stamp ?? {};
  const special = exact && mode !== null ? mode & SPECIAL : 0;
  return {
    mode: portableMode(mode, { folder: kind === "folder" }) | special,
    modified,
    owner: exact ? uid ?? NO_ID : NO_ID,
    group: exact ? gid ?? NO_ID : NO_ID,
  };
}

/** The permission bits to make an entry with. The system then applies the umask. */
export function modeToCreate(entry: Entry): number {
  const { kind, mode } = entry;
  if (mode === undefined) return kind === "folder" ? 0o777 : 0o666;
  // Until it has its own owner and group, the other bits would let in the wrong users.
  return isExact(entry) ? mode & 0o700 : plainMode(mode);
}

/**
 * Gives the entry's attributes to what is at `path`. `file` is that file if it is open, and `found`
 * its stat if that is known. What the file system refuses is left as it is. An entry that is kept
 * exactly follows no `rule`, and is told what was refused.
 */
export function applyAttributes(
  entry: Entry,
  { path, file, found }: { path: string; file?: Deno.FsFile; found?: Deno.FileInfo },
  rule: ModeRule,
): void {
  if (entry.modified !== undefined) setTime(entry, timeOf(entry.modified), { path, file });
  if (isExact(entry)) {
    setAccess(path, accessIn(entry));
    reportInexact(entry, Deno.lstatSync(path));
  } else if (entry.mode !== undefined && rule !== "keep") {
    found ??= bestEffort(() => Deno.lstatSync(path));
    const mode = found && newMode(entry.mode, found, rule);
    if (mode !== undefined) setMode(path, mode);
  }
}

/** Whether applying the entry's attributes with "update" would leave `found` as it is. */
export function hasAttributes(entry: Entry, found: Deno.FileInfo): boolean {
  const { mode, modified } = entry;
  if (modified !== undefined && +timeOf(modified) !== found.mtime?.getTime()) return false;
  if (isExact(entry)) return lackingIn(entry, found).length === 0;
  return mode === undefined || newMode(mode, found, "update") === undefined;
}

/** Tells an entry that is kept exactly which of its attributes `found` lacks, if any. */
export function reportInexact(entry: Entry, found: Deno.FileInfo): void {
  const lacking = isExact(entry) ? lackingIn(entry, found) : [];
  if (lacking.length > 0) entry.onInexact!(lacking, found);
}

function lackingIn(entry: Entry, found: Deno.FileInfo): string[] {
  const lacking = accessLacking(accessIn(entry), accessOf(found), { isLink: found.isSymlink });
  const time = Number(found.mtime);
  const offBy = Math.abs(time - (entry.modified ?? time));
  return offBy > (time % 1000 === 0 ? ROUNDING_MS : 0) ? [...lacking, "time"] : lacking;
}

export function accessIn({ owner = NO_ID, group = NO_ID, mode = 0 }: Entry): Access {
  return { owner, group, mode };
}

function setTime(
  { kind }: Entry,
  time: Date,
  { path, file }: { path: string; file?: Deno.FsFile },
) {
  if (file) return bestEffort(() => file.utimeSync(time, time));
  if (kind !== "link") return bestEffort(() => Deno.utimeSync(path, time, time));
  // Deno's own API cannot set the time of a link, and this one takes no fraction before 1970.
  const settable = +time < 0 ? new Date(1000 * Math.floor(+time / 1000)) : time;
  bestEffort(() => fs.lutimesSync(path, settable, settable));
}

function timeOf(modified: number): Date {
  return new Date(Math.max(-LATEST, Math.min(modified, LATEST)));
}

/** The mode that `found` is to get from a source that has `mode`, unless it has that already. */
function newMode(mode: number, found: Deno.FileInfo, rule: ModeRule): number | undefined {
  const had = (found.mode ?? 0) & 0o7777;
  // A folder that is sticky here too can be as open as its source.
  const wanted = found.isDirectory && had & mode & STICKY ? mode & 0o777 : plainMode(mode);
  if (wanted === had) return;
  const result = rule === "narrow" ? had & (wanted | SPECIAL) : updatedMode(found, wanted);
  return result === had ? undefined : result;
}
