import { basename } from "node:path";
import { isPlainName } from "../files/names.ts";
import { Numbering, type Shape } from "../files/numbering.ts";
import { Listings } from "../files/spelling.ts";
import { isExactInode } from "../files/system.ts";
import { probe } from "../io/system_errors.ts";
import type { InboxOptions } from "./entrance.ts";
import type { History } from "./history.ts";
import type { Journal } from "./journal.ts";
import { isAsWritten, type Written } from "./journal_book.ts";
import { asCopy, type Place } from "./place.ts";
import { Unstorable } from "./unstorable.ts";

/** A file that an unfinished job from the same paths has stored, and that is untouched since. */
export interface EarlierVersion {
  place: Place;
  info: Deno.FileInfo;
  /** Call it if the new version starts with this one, as then nothing is lost by replacing it. */
  outgrown(): void;
}

/** What already has the name of an entry, whose it is, and so what may be done about it. */
export class Occupancy {
  readonly #options: InboxOptions;
  readonly #journal: Journal;
  readonly #history: History | undefined;
  /** The inodes of this delivery's entries, by device. */
  readonly #inodes = new Map<number, Set<number>>();
  readonly #outgrown = new Map<string, Written>();
  /** Those of this delivery's files, by their paths on the disk. */
  readonly #samples = new Map<string, string>();
  readonly #listings = new Listings();
  readonly #numbering = new Numbering();

  constructor(options: InboxOptions, journal: Journal, history: History | undefined) {
    [this.#options, this.#journal, this.#history] = [options, journal, history];
  }

  /**
   * Notes an entry as this delivery's. Two names that differ in case, or in Unicode form, may be one
   * name here. `Spellings` knows the usual ways, and the inode hints at any other.
   */
  own({ disk, sample }: Place, { dev, ino, nlink, isDirectory }: Deno.FileInfo): void {
    this.#listings.add(disk);
    if (sample) this.#samples.set(disk, sample);
    if (!isExactInode(ino) || (!isDirectory && nlink !== 1)) return;
    this.#inodes.set(dev, (this.#inodes.get(dev) ?? new Set<number>()).add(ino));
  }

  isOwn({ dev, ino }: Deno.FileInfo): boolean {
    return this.#inodes.get(dev)?.has(ino ?? 0) ?? false;
  }

  /** Whether something different at `place` stays, and the entry is numbered. */
  keepsBoth({ namesake }: Place): boolean {
    return Boolean(namesake ?? this.#options.keepBoth);
  }

  /** What is already at `place`. Throws if it is another entry of this same delivery. */
  at(place: Place): Deno.FileInfo | undefined {
    const { disk, repeated, named } = place;
    const info = probe(disk);
    if (!info) return;
    const own = this.isOwn(info);
    const twice = repeated && (info.isDirectory ? own : !this.keepsBoth(place));
    if (twice || (own && !this.#listings.isSpelledSo(disk))) throw Unstorable.collision();
    if (!named && this.#listings.isShortForm(disk)) {
      throw new Unstorable("its name is the short form of another one here");
    }
    return info;
  }

  /** Whether an earlier connection or run of this job stored it, and nothing has touched it since. */
  isFromThisJob(place: Place, info: Deno.FileInfo): boolean {
    return this.#recordsOf(place).some((written) =>
      this.#diskOf(place, written) === place.disk && isAsWritten(written, info)
    );
  }

  /** Only files and symlinks ever may be replaced. What is from this job needs no `force`. */
  mayReplace(place: Place, info: Deno.FileInfo): boolean {
    const forced = Boolean(this.#options.force) && !place.namesake;
    return (info.isFile || info.isSymlink) && (forced || this.isFromThisJob(place, info));
  }

  /** Whether an entry can be stored although `info` is at its place: over that, or beside it. */
  hasWay(place: Place, info: Deno.FileInfo): boolean {
    return this.keepsBoth(place) || this.mayReplace(place, info) ||
      this.earlierVersionOf(place) !== undefined;
  }

  earlierVersionOf(wanted: Place): EarlierVersion | undefined {
    for (const written of this.#journal.relatedRecordsOf(wanted.path)) {
      const disk = this.#diskOf(wanted, written);
      const info = disk === wanted.disk || this.keepsBoth(wanted) ? probe(disk) : undefined;
      if (!info?.isFile || !isAsWritten(written, info)) continue;
      const place = disk === wanted.disk ? wanted : asCopy(wanted, disk);
      return { place, info, outgrown: () => this.#outgrown.set(wanted.path, written) };
    }
  }

  /** Where an entry goes that is not equal to `info`: over it, or beside it. Throws if neither. */
  wayPast(place: Place, info: Deno.FileInfo): Place {
    if (this.mayReplace(place, info)) return place;
    if (!this.keepsBoth(place)) throw Unstorable.inTheWay(info);
    // A rerun does not number anew.
    for (const written of this.#recordsOf(place)) {
      const disk = this.#diskOf(place, written);
      const there = probe(disk);
      if (there && isAsWritten(written, there)) return asCopy(place, disk);
    }
    return asCopy(place, this.#numbering.firstFree(place.original ?? place.disk));
  }

  /** The places of the numbered copies of an entry that may have `shape`. */
  copiesOf(place: Place, shape: Shape): Place[] {
    if (!this.keepsBoth(place)) return [];
    const copies = this.#numbering.copiesOf(place.original ?? place.disk, shape);
    return copies.filter((disk) => this.mayHold(disk, place)).map((disk) => asCopy(place, disk));
  }

  /** False if this delivery has put a file at `disk` that is known to differ from that for `place`. */
  mayHold(disk: string, { sample }: Place): boolean {
    return !sample || (this.#samples.get(disk) ?? sample) === sample;
  }

  /** With `keepBoth` a record is not enough, as another disk may since have been mounted there. */
  #recordsOf({ path, repeated }: Place): Written[] {
    // What was stored under a name that comes twice may be the other entry.
    if (repeated) return [];
    const recorded = this.#options.keepBoth ? [] : this.#journal.recordsOf(path);
    return [this.#history?.written.get(path), this.#outgrown.get(path), ...recorded]
      .filter((written) => written !== undefined);
  }

  #diskOf({ disk, original = disk }: Place, [, , , , copy]: Written): string {
    if (typeof copy !== "string" || !isPlainName(copy)) return original;
    return original.slice(0, original.lastIndexOf(basename(original))) + copy;
  }
}
