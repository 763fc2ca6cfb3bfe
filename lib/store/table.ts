import { HashIndex, hashOfNumber, NumberRows, TextColumn } from "../columns.ts";
import type { Entry, ModeRule } from "../entry.ts";
import { LimitError } from "../errors.ts";
import { type Stamp, stampOf } from "../files/stamp.ts";
import { errnoOf, isExactInode } from "../files/system.ts";
import type { Arrival } from "../report/verdict.ts";
import type { Pause } from "./entrance.ts";
import { pathIn } from "./paths/destination.ts";
import type { Folder, Place } from "./paths/place.ts";

/** What is in place for an entry. An implied folder has no outcome of its own, and an unread file is
 * present by its size and time alone. Nothing is promised of either, so neither is looked at again.
 */
const STATES = [
  "transferred",
  "present",
  "unread",
  "folder",
  "implied folder",
  "link",
  "hardlink",
] as const;
export type State = typeof STATES[number];

/** The numbers that are kept of each entry, by their offsets, and how many they are. */
const [STATE, SIZE, MODIFIED, CHANGED, BORN, INODE, FIELDS] = [0, 1, 2, 3, 4, 5, 6];
/** Some file systems round a time later on, to as much as this. */
const ROUNDING_MS = 2000;
/** Bounds the paths of folders and links, which are held until the end, in UTF-16 code units. */
const MAX_HELD = 128 * 1024 * 1024;

/** An entry that was in place and no longer is. */
export interface Loss {
  path: string;
  /** The outcome that it had, if it is a file. */
  file: Pick<Arrival, "status" | "bytes"> | undefined;
  how: "removed" | "changed";
}

/** A file or symlink that is in place, and that a hard link may name too. */
export interface FirstName {
  disk: string;
  /** Its inode number as it was stored or found, or 0 if that is not known. */
  ino: number;
  /** A file's size, or that it is a symlink. */
  shape: number | "link";
}

/**
 * A folder that gets the attributes of `entry`, by `rule`, when nothing more will be added to it.
 */
export interface UnfinishedFolder {
  folder: Folder;
  entry: Entry;
  rule: ModeRule;
}

/** The tables of the deliveries that are under way in this process. */
const openTables = new Set<Table>();

/**
 * All that one delivery remembers of its entries. A job may have millions of files, so the entries
 * that are in place are kept in columns, with no object for each.
 */
export class Table implements Disposable {
  /** Each folder comes before those that it holds. */
  readonly unfinishedFolders: UnfinishedFolder[] = [];
  /** The links that are to be made in the end, by their paths below the destination. */
  readonly plannedLinks: Map<string, Place> = new Map();
  readonly #paths = new TextColumn();
  readonly #folders: Folder[] = [];
  readonly #numbers = new NumberRows(FIELDS);
  /** By row, the places of entries whose names on the disk are not the sender's. */
  readonly #renamed = new Map<number, Place>();
  /** By their paths on the disk, the samples of the files that came with one. */
  readonly #samples = new Map<string, string>();
  /** By path on the disk: each new time that an equal file was given, and our row count then. */
  readonly #retimed = new Map<string, { from: number; to: number; rows: number }[]>();
  /** Two indexes that are built on demand. `rows` is how many rows each has so far. */
  readonly #inodes = { rows: 0, known: new HashIndex() };
  readonly #byPath = { rows: 0, known: new Map<string, number[]>() };
  #heldText = 0;

  /** Called when a delivery has changed the time of a file and nothing else, which is no loss. */
  static retimed(disk: string, from: number, to: number): void {
    for (const table of openTables) {
      const step = { from, to, rows: table.#paths.length };
      table.#retimed.set(disk, (table.#retimed.get(disk) ?? []).concat(step));
    }
  }

  /** Records an entry that is in place. A file must have a `stamp`. */
  add(place: Place, state: State, stamp?: Stamp): void {
    const row = this.#paths.length;
    this.#paths.push(place.entry.path);
    if (row === 0) openTables.add(this);
    if (place.isNamed || place.isRerouted || place.original !== undefined) {
      this.#renamed.set(row, place);
    }
    if (place.sample) this.#samples.set(place.disk, place.sample);
    this.#folders.push(place.folder);
    const { size = 0, modified = 0, changed = 0, born = 0, ino } = stamp ?? {};
    this.#numbers.set(row, [STATES.indexOf(state), size, modified, changed, born, ino ?? 0]);
  }

  /** Accounts for the text of a folder or a link, which is held until the end. */
  hold(text: string): void {
    this.#heldText += text.length + 64;
    if (this.#heldText > MAX_HELD) throw new LimitError("the list of folders and links", MAX_HELD);
  }

  /** Whether `info` has the inode number of one of its entries. */
  hasInodeOf({ ino }: Deno.FileInfo): boolean {
    const index = this.#inodes;
    const has = (inode: number) =>
      index.known.find(hashOfNumber(inode), (row) => this.#numbers.get(row, INODE) === inode) !==
        undefined;
    for (; index.rows < this.#paths.length; index.rows++) {
      const inode = this.#numbers.get(index.rows, INODE);
      if (isExactInode(inode) && !has(inode)) index.known.add(hashOfNumber(inode), index.rows);
    }
    return isExactInode(ino) && has(ino);
  }

  /** The sample of the file that this delivery has put at `disk`, if it came with one. */
  sampleAt(disk: string): string | undefined {
    return this.#samples.get(disk);
  }

  /** Where the files called `path` are that have `size`, or without a size the folders. */
  find(path: string, size: number | undefined): Pick<Place, "disk" | "storedAs">[] {
    const index = this.#byPath;
    for (; index.rows < this.#paths.length; index.rows++) {
      const key = `${this.#fileAt(index.rows)?.bytes ?? this.#stateAt(index.rows)}/`;
      const known = index.known.getOrInsert(key + this.#paths.at(index.rows), []);
      known.push(index.rows);
    }
    return (index.known.get(`${size ?? "folder"}/${path}`) ?? []).map((row) => {
      const above = this.#folders[row].storedAs;
      const storedAs = this.#renamed.get(row)?.storedAs ?? (above && `${above}/${nameIn(path)}`);
      return { disk: this.#diskAt(row), storedAs };
    });
  }

  /**
   * The files and symlinks that are in place for any of the sender's `paths`, by those paths. A path
   * that two entries have is left out.
   */
  firstNames(paths: ReadonlySet<string>): Map<string, FirstName> {
    const [found, repeated] = [new Map<string, FirstName>(), new Set<string>()];
    for (let row = 0; paths.size > 0 && row < this.#paths.length; row++) {
      const shape = this.#stateAt(row) === "link" ? "link" : this.#fileAt(row)?.bytes;
      const path = this.#paths.at(row);
      if (shape === undefined || !paths.has(path)) continue;
      if (found.has(path)) repeated.add(path);
      found.set(path, { disk: this.#diskAt(row), ino: this.#numbers.get(row, INODE), shape });
    }
    for (const path of repeated) found.delete(path);
    return found;
  }

  *files(): Generator<[disk: string, size: number]> {
    for (const row of this.#folders.keys()) {
      const file = this.#fileAt(row);
      if (file) yield [this.#diskAt(row), file.bytes];
    }
  }

  /**
   * The folders that were there before, each with how many entries it got, and with their paths on
   * the disk before any numbering.
   */
  *oldFolders(): Generator<{ folder: Folder; count: number; paths(): Generator<string> }> {
    const rowsByFolder = new Map<Folder, number[]>();
    for (const [row, folder] of this.#folders.entries()) {
      if (!folder.isNew) rowsByFolder.getOrInsertComputed(folder, () => []).push(row);
    }
    for (const [folder, rows] of rowsByFolder) {
      yield { folder, count: rows.length, paths: () => this.#unnumberedPaths(rows) };
    }
  }

  /** Looks at every entry once more, and tells `onLoss` of each that is no longer as it was. */
  async check(onLoss: (loss: Loss) => void, pause: Pause): Promise<void> {
    for (let row = 0; row < this.#paths.length; row++) {
      const how = this.#lossAt(row);
      if (how) onLoss({ path: this.#paths.at(row), file: this.#fileAt(row), how });
      const turn = pause();
      if (turn) await turn;
    }
  }

  [Symbol.dispose](): void {
    openTables.delete(this);
  }

  *#unnumberedPaths(rows: number[]): Generator<string> {
    for (const row of rows) yield this.#renamed.get(row)?.original ?? this.#diskAt(row);
  }

  #stateAt(row: number): State {
    return STATES[this.#numbers.get(row, STATE)];
  }

  #fileAt(row: number): Loss["file"] {
    const state = this.#stateAt(row);
    const status = state === "unread" ? "present" : state;
    const isFile = status === "transferred" || status === "present";
    return isFile ? { status, bytes: this.#numbers.get(row, SIZE) } : undefined;
  }

  #diskAt(row: number): string {
    return this.#renamed.get(row)?.disk ?? pathIn(this.#folders[row], nameIn(this.#paths.at(row)));
  }

  #lossAt(row: number): Loss["how"] | undefined {
    const state = this.#stateAt(row);
    if (state === "implied folder" || state === "unread") return;
    const disk = this.#diskAt(row);
    let info: Deno.FileInfo;
    try {
      info = Deno.lstatSync(disk);
    } catch (error) {
      // Another sender of the same tree may have given a folder a mode that shuts us out.
      if (errnoOf(error) === "EACCES") return;
      if (errnoOf(error) === undefined) throw error;
      return "removed";
    }
    const isSame = state === "folder"
      ? info.isDirectory
      : state === "link"
      ? info.isSymlink
      : state === "hardlink"
      ? (info.ino ?? 0) === this.#numbers.get(row, INODE)
      : info.isFile && this.#isSameFile(row, disk, stampOf(info));
    return isSame ? undefined : "changed";
  }

  #isSameFile(row: number, disk: string, now: Stamp): boolean {
    let modified = this.#numbers.get(row, MODIFIED);
    // The lookup is skipped while the map is empty, as hashing the path is slow.
    for (const { from, to, rows } of this.#retimed.size > 0 && this.#retimed.get(disk) || []) {
      if (row < rows && from === modified) modified = to;
    }
    const isRounded = now.modified % 1000 === 0 && Math.abs(now.modified - modified) < ROUNDING_MS;
    if (now.size !== this.#numbers.get(row, SIZE) || (now.modified !== modified && !isRounded)) {
      return false;
    }
    // One difference proves nothing: a new name or mode moves the ctime, and some file systems give
    // a file new inode numbers. A time of birth that is known and unchanged outweighs both.
    const born = this.#numbers.get(row, BORN);
    if (born > 0 && born === now.born) return true;
    const differences = Number((now.ino ?? 0) !== this.#numbers.get(row, INODE)) +
      Number(now.changed !== this.#numbers.get(row, CHANGED)) + Number(now.born !== born);
    return differences < 2;
  }
}

function nameIn(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}
