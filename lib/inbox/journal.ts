/**
 * What an unfinished job has stored. A rerun cannot otherwise tell those files from the user's, and
 * would stop at each whose source has changed since, as a live log has.
 *
 * A record counts only for a sender of the same `origin`, and only while the file is untouched.
 * Each is written before its file has a name, and all are removed when the job has its outcome.
 * A journal that is lost or cannot be written costs a conflict, and never a file.
 *
 * @module
 */

import { basename, dirname, sep } from "node:path";
import { discard } from "../files/discard.ts";
import { besideOf, mayWorkBeside, workingName } from "../files/names.ts";
import { isSameFile, type Stamp } from "../files/stamp.ts";
import { bestEffort } from "../files/system.ts";
import { writeFully } from "../io/files.ts";
import { probe } from "../io/system_errors.ts";
import type { Place } from "./place.ts";

const SUFFIX = "sluice-job-v1.part";
/** Naming a file moves its ctime, which is recorded just before. */
const NAMING_MS = 1000;

/** An entry as this job left it. `copy` is its name if it was numbered. A folder has no size. */
export type Written = [
  size: number | null,
  modified: number,
  changed: number,
  ino: number | null,
  copy?: string,
];

export const WRITTEN_FOLDER: Written = [null, 0, 0, null];

export function writtenAs({ disk, original }: Place, stamp: Stamp): Written {
  const { size, modified, changed, ino } = stamp;
  return original ? [size, modified, changed, ino, basename(disk)] : [size, modified, changed, ino];
}

/** A record may be of a file that then found its name taken, by another with its size and time. */
export function isAsWritten([size, modified, changed, ino]: Written, info: Deno.FileInfo): boolean {
  const since = (info.ctime?.getTime() ?? 0) - changed;
  return info.size === size && info.mtime?.getTime() === modified && info.ino === ino &&
    since >= 0 && since <= NAMING_MS;
}

/** One file of records: that of a tree, or that of the files at the top. */
interface Book {
  readonly path: string;
  begun?: boolean;
  pending: [path: string, ...Written][];
  records?: Map<string, Written[]>;
}

export class Journal implements Disposable {
  /** Tells the folder that is sent from. Without it, nothing is recorded or believed. */
  origin: string | undefined;
  /** By the sender's name for the tree. The empty name is for the files at the top. */
  readonly #books = new Map<string, Book | undefined>();
  readonly #unwritten = new Set<Book>();
  #open: { book: Book; file: Deno.FsFile | undefined } | undefined;

  /** Called for each folder at the top. Returns whether an unfinished job has been in it. */
  addTree({ path: name, disk }: Place): boolean {
    const book = bookAt(besideOf(disk, SUFFIX));
    this.#books.set(name, book);
    return book !== undefined && bestEffort(() => probe(book.path)) !== undefined;
  }

  /** Called for each other entry at the top. */
  addLoose({ disk }: Place): void {
    if (this.origin === undefined || this.#books.has("")) return;
    this.#books.set("", bookAt(dirname(disk) + sep + workingName(this.origin, SUFFIX)));
  }

  /** Called before anything is left in a tree, so that a rerun knows to look for it. */
  begin(place: Place): void {
    const book = place.top === undefined ? this.#bookOf(place) : undefined;
    if (book && !book.begun) this.#fileOf(book);
  }

  /** Takes effect at the next {@link flush}. */
  note(place: Place, written: Written): void {
    const book = this.#bookOf(place);
    if (book) this.#unwritten.add(book);
    book?.pending.push([place.path, ...written]);
  }

  flush(): void {
    for (const book of this.#unwritten) {
      // The line break comes first, in case an earlier run was killed in the middle of a line.
      const line = `\n${JSON.stringify([this.origin, ...book.pending.splice(0)])}`;
      const file = this.#fileOf(book);
      if (file) bestEffort(() => writeFully(file, new TextEncoder().encode(line)));
    }
    this.#unwritten.clear();
  }

  /** The book is read only now, as few reruns meet a file that differs. */
  recordsOf(place: Pick<Place, "path">): Written[] {
    const book = this.#bookOf(place);
    return book && (book.records ??= read(book.path, this.origin!)).get(place.path) || [];
  }

  /** Called when no rerun is to come. */
  clear(): void {
    this[Symbol.dispose]();
    for (const book of this.#books.values()) if (book) discard(book.path);
  }

  /** Closes its file until it is needed again. */
  [Symbol.dispose](): void {
    this.#open?.file?.close();
    this.#open = undefined;
  }

  #bookOf({ path }: Pick<Place, "path">): Book | undefined {
    if (this.origin === undefined) return;
    return this.#books.get(path.slice(0, Math.max(0, path.indexOf("/"))));
  }

  #fileOf(book: Book): Deno.FsFile | undefined {
    if (this.#open?.book === book) return this.#open.file;
    this[Symbol.dispose]();
    book.begun = true;
    this.#open = { book, file: bestEffort(() => openToAppend(book.path)) };
    return this.#open.file;
  }
}

function bookAt(path: string): Book | undefined {
  return mayWorkBeside(path) ? { path, pending: [] } : undefined;
}

/** It takes no lock, as a job's dead connection may still have it open. It follows no link. */
function openToAppend(path: string): Deno.FsFile | undefined {
  const there = probe(path);
  if (there && (!there.isFile || (there.nlink ?? 1) > 1)) return;
  const file = Deno.openSync(path, { append: true, createNew: !there, mode: 0o600 });
  if (!there || isSameFile(file.statSync(), there)) return file;
  file.close();
}

function read(path: string, origin: string): Map<string, Written[]> {
  const records = new Map<string, Written[]>();
  const text = bestEffort(() => probe(path)?.isFile ? Deno.readTextFileSync(path) : "") ?? "";
  for (const line of text.split("\n")) {
    try {
      const [theirs, ...entries] = JSON.parse(line);
      for (const [path, ...written] of theirs === origin ? entries : []) {
        records.set(path, [written as Written, ...records.get(path) ?? []]);
      }
    } catch {
      // A line that a kill has cut short is about files that got no name.
    }
  }
  return records;
}
