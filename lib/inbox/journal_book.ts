import { basename } from "node:path";
import { discard } from "../files/discard.ts";
import { isSameFile, type Stamp } from "../files/stamp.ts";
import { bestEffort } from "../files/system.ts";
import { writeFully } from "../io/files.ts";
import { probe } from "../io/system_errors.ts";
import type { Place } from "./place.ts";

/** Naming a file moves its ctime, which is recorded just before. */
const NAMING_MS = 1000;

/** An entry as a job left it. `copy` is its name if it was numbered. */
export type Written = [
  size: number | "folder" | "partial",
  modified?: number,
  changed?: number,
  ino?: number | null,
  copy?: string,
];

export interface JournalRecord {
  origin: string;
  path: string;
  written: Written;
}

export function writtenAs({ disk, original }: Place, stamp: Stamp): Written {
  const { size, modified, changed, ino } = stamp;
  return original ? [size, modified, changed, ino, basename(disk)] : [size, modified, changed, ino];
}

/** A record may be of a file that then found its name taken, by another with its size and time. */
export function isAsWritten([size, modified, changed = 0, ino]: Written, info: Deno.FileInfo) {
  const since = (info.ctime?.getTime() ?? 0) - changed;
  return info.size === size && info.mtime?.getTime() === modified && info.ino === ino &&
    since <= NAMING_MS;
}

/** One file of a journal. Several jobs may append to it. It never fails: records are only lost. */
export class Book implements Disposable {
  readonly #path: string;
  #file: Deno.FsFile | undefined;
  /** How many of its bytes are ours, once it has been opened. */
  #appended: number | undefined;
  #byPath: Map<string, JournalRecord[]> | undefined;

  constructor(path: string) {
    this.#path = path;
  }

  get exists(): boolean {
    return bestEffort(() => probe(this.#path)) !== undefined;
  }

  get isBegun(): boolean {
    return this.#appended !== undefined;
  }

  /** With no entries, it only makes the file. */
  append(origin: string, entries: [path: string, ...Written][]): void {
    // The line break comes first, in case an earlier run was killed in the middle of a line.
    const line = entries.length > 0 ? `\n${JSON.stringify([origin, ...entries])}` : "";
    const bytes = new TextEncoder().encode(line);
    this.#appended = (this.#appended ?? 0) + bytes.length;
    const file = this.#file ??= bestEffort(() => openToAppend(this.#path));
    if (file) bestEffort(() => writeFully(file, bytes));
  }

  /** The file is read only now, as few reruns meet an entry that differs. The newest comes first. */
  recordsOf(path: string): JournalRecord[] {
    this.#byPath ??= Map.groupBy(read(this.#path).reverse(), ({ path }) => path);
    return this.#byPath.get(path) ?? [];
  }

  /** Whether it has any record that is not ours. */
  get isShared(): boolean {
    return (bestEffort(() => probe(this.#path))?.size ?? 0) !== (this.#appended ?? 0);
  }

  records(): JournalRecord[] {
    return read(this.#path);
  }

  /** Leaves only `records` in it, and with none removes it. */
  reduceTo(records: JournalRecord[]): void {
    this[Symbol.dispose]();
    if (records.length === 0) return discard(this.#path);
    // In place, as another job may have it open.
    this.#file = bestEffort(() => openToAppend(this.#path));
    bestEffort(() => this.#file?.truncateSync());
    for (const [origin, theirs] of Map.groupBy(records, ({ origin }) => origin)) {
      this.append(origin, theirs.map(({ path, written }) => [path, ...written]));
    }
    this[Symbol.dispose]();
  }

  /** Closes its file until it is needed again. */
  [Symbol.dispose](): void {
    this.#file?.close();
    this.#file = undefined;
  }
}

/** It takes no lock, as a job's dead connection may still have it open. It follows no link. */
function openToAppend(path: string): Deno.FsFile | undefined {
  const there = probe(path);
  if (there && (!there.isFile || (there.nlink ?? 1) > 1)) return;
  const file = Deno.openSync(path, { write: true, append: true, createNew: !there, mode: 0o600 });
  if (!there || isSameFile(file.statSync(), there)) return file;
  file.close();
}

function read(path: string): JournalRecord[] {
  const records: JournalRecord[] = [];
  const text = bestEffort(() => probe(path)?.isFile ? Deno.readTextFileSync(path) : "") ?? "";
  for (const line of text.split("\n")) {
    try {
      const [origin, ...entries] = JSON.parse(line);
      for (const [path, ...written] of entries) {
        records.push({ origin: `${origin}`, path: `${path}`, written: written as Written });
      }
    } catch {
      // A line that a kill has cut short is about files that got no name.
    }
  }
  return records;
}
