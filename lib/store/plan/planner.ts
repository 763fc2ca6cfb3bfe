import { Numbering, type Shape } from "../../files/numbering.ts";
import { Listings } from "../../files/spelling.ts";
import { isExactInode } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { StoreOptions } from "../entrance.ts";
import { asCopy, type Place } from "../paths/place.ts";
import { Unstorable } from "../unstorable.ts";

/** What already has the name of an entry, and what may be done about it. */
export class Occupancy {
  readonly #options: StoreOptions;
  /** The inodes of this delivery's entries, by device. */
  readonly #inodes = new Map<number, Set<number>>();
  /** Those of this delivery's files, by their paths on the disk. */
  readonly #samples = new Map<string, string>();
  readonly #listings = new Listings();
  readonly #numbering = new Numbering();

  constructor(options: StoreOptions) {
    this.#options = options;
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

  /** Only `force` replaces anything, and only a file or a symlink. */
  mayReplace(place: Place, info: Deno.FileInfo): boolean {
    return Boolean(this.#options.force) && !place.namesake && (info.isFile || info.isSymlink);
  }

  /** Whether an entry can be stored although `info` is at its place: over that, or beside it. */
  hasWay(place: Place, info: Deno.FileInfo): boolean {
    return this.keepsBoth(place) || this.mayReplace(place, info);
  }

  /** Where an entry goes that is not equal to `info`: over it, or beside it. Throws if neither. */
  wayPast(place: Place, info: Deno.FileInfo): Place {
    if (this.mayReplace(place, info)) return place;
    if (!this.keepsBoth(place)) throw Unstorable.inTheWay(info);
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
}
