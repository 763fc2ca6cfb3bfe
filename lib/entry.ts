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
import type { Stamp } from "./files/stamp.ts";
import { bestEffort, setMode } from "./files/system.ts";

/** What is kept of an entry besides its content. A stream has none, and an upload only a time. */
export interface Attributes {
  /** The mode of its source, before the umask. Setuid, setgid and sticky are never set from it. */
  mode?: number;
  /** Milliseconds since 1970. */
  modified?: number;
}

/** A file, a folder or a symlink, as its sender describes it. */
export interface Entry extends Attributes {
  /** "unknown" is a kind that a later version has added. */
  kind: "file" | "folder" | "link" | "unknown";
  /** The sender's name for it, with `/` between folders. */
  path: string;
  /** The size of a file. A stream is a file that has none. */
  size?: number;
  /** Where a symlink leads. */
  target?: string;
}

/**
 * What becomes of the mode that something has on the disk. "narrow" only takes away the bits that
 * the entry lacks. "update" also adds the entry's other bits, as far as the umask allows.
 */
export type ModeRule = "keep" | "narrow" | "update";

/** The range of a `Date`, in milliseconds either side of 1970. */
const LATEST = 8.64e15;

export function isStream({ kind, size }: Entry): boolean {
  return kind === "file" && size === undefined;
}

/** The attributes to send for a source that has `stamp`. */
export function attributesOf(stamp: Stamp | undefined, kind: string): Required<Attributes> {
  return {
    mode: portableMode(stamp?.mode ?? null, { folder: kind === "folder" }),
    modified: stamp?.modified ?? 0,
  };
}

/** The permission bits to make an entry with. The system then applies the umask. */
export function modeToCreate({ kind, mode }: Entry): number {
  return mode === undefined ? kind === "folder" ? 0o777 : 0o666 : plainMode(mode);
}

/**
 * Gives the entry's attributes to what is at `path`. `file` is that file if it is open, and `found`
 * its stat if that is known. What the file system refuses is left as it is.
 */
export function applyAttributes(
  entry: Entry,
  { path, file, found }: { path: string; file?: Deno.FsFile; found?: Deno.FileInfo },
  rule: ModeRule,
): void {
  if (entry.modified !== undefined) setTime(entry, timeOf(entry.modified), { path, file });
  if (entry.mode !== undefined && rule !== "keep") {
    found ??= bestEffort(() => Deno.lstatSync(path));
    const mode = found && newMode(entry.mode, found, rule);
    if (mode !== undefined) setMode(path, mode);
  }
}

/** Whether applying the entry's attributes with "update" would leave `found` as it is. */
export function hasAttributes({ mode, modified }: Entry, found: Deno.FileInfo): boolean {
  return (modified === undefined || +timeOf(modified) === found.mtime?.getTime()) &&
    (mode === undefined || newMode(mode, found, "update") === undefined);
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
