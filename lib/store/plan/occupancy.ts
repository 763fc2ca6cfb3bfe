import { hasAttributes } from "../../entry.ts";
import { Numbering, type Shape } from "../../files/numbering.ts";
import {
  fold,
  HUGE_FOLDER_BYTES,
  isWorthListing,
  Listings,
  namesIn,
  sizeOfFolder,
} from "../../files/spelling.ts";
import { changeIn, stampOf } from "../../files/stamp.ts";
import { probe } from "../../io/system_errors.ts";
import type { StoreOptions } from "../entrance.ts";
import { type Destination, pathIn } from "../paths/destination.ts";
import { asCopy, type Folder, type Place } from "../paths/place.ts";
import type { Table } from "../table.ts";
import { Unstorable } from "../unstorable.ts";
import type { Sighting } from "./link_targets.ts";

/** A folder in which this many names were missing is listed, unless that would cost more. */
const MISSES_BEFORE_LISTING = 4;

/** A file that is there already, and may be equal to one that is offered. */
export interface Candidate {
  place: Place;
  info: Deno.FileInfo;
}

/** What already has the name of an entry, and what may be done about it. It only reads. */
export class Occupancy {
  readonly #options: StoreOptions;
  readonly #table: Table;
  readonly #destination: Destination;
  readonly #listings = new Listings();
  /** The paths that this delivery has named, of names that have lookalikes. */
  readonly #namedLookalikes = new Set<string>();
  readonly #numbering = new Numbering();
  /**
   * The folder of the last entry, how many names were missing there, its size and its folded names.
   */
  #last: { folder: Folder; misses: number; size?: number; names?: Set<string> } | undefined;

  constructor(options: StoreOptions, table: Table, destination: Destination) {
    [this.#options, this.#table, this.#destination] = [options, table, destination];
  }

  /** Called when this delivery has given an entry its name. */
  noteName({ folder, name, disk }: Place): void {
    this.#listings.add(disk);
    if (folder.spellings.lookalikesOf(name)) this.#namedLookalikes.add(disk);
  }

  /** What has the name of `place`. Throws if that is another entry of this same delivery. */
  at(place: Place): Deno.FileInfo | undefined {
    const { entry, folder, disk, isRepeated, isNamed } = place;
    const info = folder.staged === undefined && !folder.isLost ? probe(disk) : undefined;
    if (!info) return;
    const isNumbered = this.keepsBoth(place) && !(info.isDirectory && entry.kind === "folder");
    if (isRepeated && !isNumbered) throw Unstorable.collision();
    if (isNamed) return info;
    this.#checkSpelling(place, info);
    if (!this.#listings.isShortForm(disk)) return info;
    throw new Unstorable("its name is the short form of another one here");
  }

  /**
   * As {@link at}, for planning. It does not ask the disk for a name that is known to be free, as
   * Deno takes ten times as long to report a missing file as to find one.
   */
  expectedAt(place: Place): Deno.FileInfo | undefined {
    const { entry, folder, name, isRepeated } = place;
    if (isRepeated || folder.spellings.lookalikesOf(name)) return this.at(place);
    if (folder.isNew) return;
    if (this.#last?.folder !== folder) this.#last = { folder, misses: 0 };
    const last = this.#last;
    if (entry.kind === "file" && last.names?.has(fold(name)) === false) return;
    const there = this.at(place);
    if (there || last.names || ++last.misses < MISSES_BEFORE_LISTING) return there;
    last.size ??= sizeOfFolder(folder.disk);
    if (last.size < HUGE_FOLDER_BYTES && isWorthListing(last.size, last.misses)) {
      last.names = new Set(namesIn(folder.disk).map(fold));
    }
  }

  /** Whether something different at `place` stays, and the entry is numbered. */
  keepsBoth({ isNamesake }: Place): boolean {
    return Boolean(isNamesake || this.#options.keepBoth);
  }

  /** Only `force` replaces anything, and only a file or a symlink. */
  mayReplace(place: Place, there: Sighting): boolean {
    return Boolean(this.#options.force) && !place.isNamesake && (there.isFile || there.isSymlink);
  }

  /** Whether an entry can be stored although `there` has its name: over that, or beside it. */
  canStore(place: Place, there: Deno.FileInfo | undefined): boolean {
    return !there || this.keepsBoth(place) || this.mayReplace(place, there);
  }

  /**
   * Where an entry goes that differs from what is `there`: over it, or beside it. Throws if
   * neither.
   */
  placeDespite(place: Place, there: Deno.FileInfo | undefined): Place {
    if (!there || this.mayReplace(place, there)) return place;
    if (!this.keepsBoth(place)) throw Unstorable.inTheWay(there);
    return asCopy(place, this.#numbering.nextFree(place.original ?? place.disk));
  }

  /** The places of the latest numbered copies of an entry that may have `shape`. */
  copiesOf(place: Place, shape: Shape): Place[] {
    if (!this.keepsBoth(place)) return [];
    // Each of the entries at the top may have this same name.
    const { roots } = this.#destination;
    const older = place.top === undefined || roots === Infinity ? 0 : roots;
    const copies = this.#numbering.copiesOf(place.original ?? place.disk, shape, { older });
    return copies.map((disk) => asCopy(place, disk));
  }

  /**
   * The files that may be equal to one of `size`: what is `there`, and then its numbered copies.
   */
  candidates(place: Place, size: number, there: Deno.FileInfo | undefined): Candidate[] {
    if (!there) return [];
    const found = this.#mayEqual(place, there, size) ? [{ place, info: there }] : [];
    for (const copy of this.copiesOf(place, size)) {
      const info = probe(copy.disk);
      if (info && this.#mayEqual(copy, info, size)) found.push({ place: copy, info });
    }
    return found;
  }

  /** Notes that `candidate` differs from the file for `place`. It counts again once it changes. */
  ruleOut(place: Place, candidate: Candidate): void {
    (place.differing ??= new Map()).set(candidate.place.disk, stampOf(candidate.info));
  }

  /**
   * Whether an equal file can stand for the entry. With `force` it must take the entry's
   * attributes, and a file that has a second name would pass those on to that name, which may be
   * anywhere.
   */
  mayKeep({ entry, isNamesake }: Place, info: Deno.FileInfo): boolean {
    const isShared = (info.nlink ?? 1) > 1;
    return !isShared || !this.#options.force || Boolean(isNamesake) || hasAttributes(entry, info);
  }

  #mayEqual(place: Place, info: Deno.FileInfo, size: number): boolean {
    const { disk, sample, differing } = place;
    if (!info.isFile || info.size !== size || !this.mayKeep(place, info)) return false;
    if (sample && (this.#table.sampleAt(disk) ?? sample) !== sample) return false;
    const known = differing?.get(disk);
    return !known || changeIn(known, info) !== undefined;
  }

  /**
   * Two names that differ in case, or in Unicode form, may be one name here. `Spellings` knows the
   * usual ways in which they do, and an inode number of this delivery hints at any other.
   */
  #checkSpelling({ folder, disk, name }: Place, info: Deno.FileInfo): void {
    const lookalikes = folder.spellings.lookalikesOf(name);
    // The first spelling keeps its claim, unless a later one has been given the name meanwhile.
    const isContested = this.#table.hasInodeOf(info) || (lookalikes !== undefined &&
      (lookalikes[0] !== name ||
        lookalikes.some((one) => this.#namedLookalikes.has(pathIn(folder, one)))));
    if (isContested && this.#listings.isAlias(disk)) {
      throw Unstorable.collision(lookalikes?.find((other) => other !== name));
    }
    for (const earlier of lookalikes?.slice(0, lookalikes.indexOf(name)) ?? []) {
      const path = pathIn(folder, earlier);
      if (probe(path) && this.#listings.isAlias(path)) throw Unstorable.collision(earlier);
    }
  }
}
