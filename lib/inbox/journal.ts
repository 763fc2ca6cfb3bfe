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

import { dirname, sep } from "node:path";
import { besideOf, mayWorkBeside, workingName } from "../files/names.ts";
import { lineageOf } from "../files/origin.ts";
import { release } from "../streams/socket.ts";
import { Book, type JournalRecord, type Written } from "./journal_book.ts";
import type { Place } from "./place.ts";

const SUFFIX = "sluice-job-v1.part";
const MOST_UNWRITTEN = 128;
/** In place of a tree's name, for the book of the entries at the top. */
const LOOSE = "";

/** What the job that is ending knows of an entry that is recorded. */
export interface Outcome {
  holds(path: string): boolean;
  /** Whether it, or its partial file, is on the disk. */
  exists(path: string): boolean;
}

export class Journal implements Disposable {
  /** In hex. Without it, nothing is recorded or believed. */
  origin: string | undefined;
  /** By the sender's name for the tree. */
  readonly #books = new Map<string, Book | undefined>();
  /** Only one is open at a time. These are the records that wait for it. */
  #open: Book | undefined;
  readonly #unwritten: [path: string, ...Written][] = [];

  /** Called for each folder at the top. Returns whether an unfinished job has been in it. */
  addTree({ path: name, disk }: Place): boolean {
    const book = bookAt(besideOf(disk, SUFFIX));
    this.#books.set(name, book);
    return book?.exists ?? false;
  }

  /** Called for each other entry at the top. */
  addLoose({ disk }: Place): void {
    if (this.origin === undefined || this.#books.has(LOOSE)) return;
    const name = workingName(lineageOf(this.origin), SUFFIX);
    this.#books.set(LOOSE, bookAt(dirname(disk) + sep + name));
  }

  /** Called before anything is left in a tree, so that a rerun knows to look for it. */
  begin(place: Place): void {
    const book = place.top === undefined ? this.#bookOf(place.path) : undefined;
    if (book && !book.isBegun) this.#turnTo(book).append(this.origin!, []);
  }

  /** Called for a large file. At the top, where nothing else removes one, it starts no book. */
  notePartial(place: Place): void {
    if (!this.#bookOf(place.path)?.isBegun) return;
    this.note(place, ["partial"]);
    this.flush();
  }

  /** Takes effect by the next {@link flush}. */
  note({ path }: Place, written: Written): void {
    const book = this.#bookOf(path);
    if (!book) return;
    this.#turnTo(book);
    if (this.#unwritten.push([path, ...written]) === MOST_UNWRITTEN) this.flush();
  }

  flush(): void {
    if (this.#unwritten.length > 0) this.#open!.append(this.origin!, this.#unwritten.splice(0));
  }

  /** What this very job has recorded of an entry. */
  recordsOf(path: string): Written[] {
    return this.#recordsOf(path, (origin) => origin === this.origin);
  }

  /** What has been recorded of an entry by any job from the same paths, which may be another. */
  relatedRecordsOf(path: string): Written[] {
    return this.#recordsOf(path, (origin) => this.#isRelated(origin));
  }

  /** The entries of which other unfinished jobs have partial files. */
  begunByOthers(outcome: Outcome): string[] {
    return [...this.#books.keys()].flatMap((name) => this.#ofOthers(name, outcome))
      .filter(({ written: [size] }) => size === "partial").map(({ path }) => path);
  }

  /** Called when the job has its verdict. What other jobs need stays, and our records of `kept`. */
  clear(outcome: Outcome, kept: ReadonlySet<string> = new Set()): void {
    const isKept = ({ origin, path }: JournalRecord) => origin === this.origin && kept.has(path);
    for (const [name, book] of this.#books) {
      const ours = kept.size > 0 ? book?.records().filter(isKept) : undefined;
      book?.reduceTo([...this.#ofOthers(name, outcome), ...ours ?? []]);
    }
    this.#books.clear();
  }

  /** Closes its file until it is needed again. */
  [Symbol.dispose](): void {
    if (this.#open) release(this.#open);
  }

  /**
   * A tree from the same path takes the place of an earlier one. Files at the top do so if they have
   * a name in common with it, as when a pattern matches other names by now.
   */
  #ofOthers(name: string, { holds, exists }: Outcome): JournalRecord[] {
    const book = this.#books.get(name);
    const records = book?.isShared ? book.records() : [];
    const continued = new Set(
      records.filter(({ path }) => holds(path)).map(({ origin }) => origin),
    );
    const isOurs = (origin: string) =>
      name === LOOSE ? origin === this.origin || continued.has(origin) : this.#isRelated(origin);
    return records.filter(({ origin, path }) => !isOurs(origin) && !holds(path) && exists(path));
  }

  #isRelated(origin: string): boolean {
    return this.origin !== undefined && lineageOf(origin) === lineageOf(this.origin);
  }

  #recordsOf(path: string, counts: (origin: string) => boolean): Written[] {
    const records = this.#bookOf(path)?.recordsOf(path) ?? [];
    return records.filter(({ origin }) => counts(origin)).map(({ written }) => written);
  }

  #bookOf(path: string): Book | undefined {
    if (this.origin === undefined) return;
    return this.#books.get(path.slice(0, Math.max(0, path.indexOf("/"))));
  }

  #turnTo(book: Book): Book {
    if (this.#open !== book) {
      this.flush();
      this[Symbol.dispose]();
    }
    return this.#open = book;
  }
}

function bookAt(path: string): Book | undefined {
  return mayWorkBeside(path) ? new Book(path) : undefined;
}
