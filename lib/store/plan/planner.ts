/**
 * Says, from an entry and what is on the disk, what will happen to the entry. Nothing in this
 * folder writes. An entry that will be refused throws `Unstorable`.
 *
 * @module
 */

import { join } from "node:path";
import { isExact } from "../../entry.ts";
import type { Shape } from "../../files/numbering.ts";
import { isSameFile } from "../../files/stamp.ts";
import { readLink } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance, Pause, Policy } from "../entrance.ts";
import type { Destination } from "../paths/destination.ts";
import type { Place } from "../paths/place.ts";
import type { FirstName, Table } from "../table.ts";
import { Unstorable } from "../unstorable.ts";
import { followLink, leadsToFolderOutside, lookAt, type View } from "./link_targets.ts";
import { type Candidate, Occupancy } from "./occupancy.ts";
import { Occupant } from "./occupant.ts";

/** A smaller file is sent whole, as that costs less than the round trips of patching. */
const WORTH_PATCHING = 4 * 1024 * 1024;

export type FilePlan =
  /**
   * An equal file is there, and stands for the entry. If `unread`, its size and time alone say so.
   */
  | { action: "keep"; occupant: Occupant; unread?: boolean }
  /**
   * The file that is there may be equal. It is compared, and if it differs the plan is made again.
   */
  | { action: "compare"; occupant: Occupant }
  /** The file that is there is replaced, and the parts that it shares with the entry are reused. */
  | { action: "patch"; occupant: Occupant }
  /** The entry's bytes are written. What is `there` is replaced, or with `keepBoth` passed by. */
  | { action: "write"; there?: Deno.FileInfo };

export type FolderPlan =
  /** A folder is at `place`, and the entry is merged into it. */
  | { action: "enter"; place: Place; there: Deno.FileInfo }
  /** A folder is made at `place`. A file or symlink that is `there` is replaced. */
  | { action: "make"; place: Place; there?: Deno.FileInfo };

export type LinkPlan =
  /** The same link is at `place`. */
  | { action: "keep"; place: Place; there: Deno.FileInfo }
  /** A symlink is made at `place`. A file or symlink that is `there` is replaced. */
  | { action: "make"; place: Place; there?: Deno.FileInfo; toFolder: boolean }
  /** `first` is given the name of `place` too. A file or symlink that is `there` is replaced. */
  | { action: "share"; place: Place; there?: Deno.FileInfo; first: FirstName };

/** What is known of a file's content, besides its entry. */
export interface KnownContent {
  /** The SHA-256 of a file of up to a block. */
  digest?: Uint8Array;
  /** The size that a stream will have, if the other end knows it. */
  expectedSize?: number;
  /** Set when the file has been compared too often with one that keeps changing. */
  skipsComparing?: boolean;
}

export class Planner {
  readonly occupancy: Occupancy;
  readonly #options: Policy;
  readonly #entrance: Entrance;
  readonly #table: Table;
  readonly #destination: Destination;

  constructor(options: Policy, entrance: Entrance, table: Table, destination: Destination) {
    [this.#options, this.#entrance] = [options, entrance];
    [this.#table, this.#destination] = [table, destination];
    this.occupancy = new Occupancy(options, table, destination);
  }

  file(place: Place, { digest, expectedSize, skipsComparing }: KnownContent = {}): FilePlan {
    const [{ occupancy }, { size, modified }] = [this, place.entry];
    const there = occupancy.expectedAt(place);
    if (!there) return { action: "write" };
    const canStore = occupancy.canStore(place, there);
    // A stream, or an upload from curl, shows what it holds only by arriving. If it can be stored
    // either way, it is compared once it has been written.
    const describes = size === undefined ? "nothing" : this.#entrance.describes;
    if (describes === "nothing" && canStore) return { action: "write", there };

    const candidates = occupancy.candidates(place, size ?? expectedSize ?? there.size, there);
    const isAlike = ({ info }: Candidate) => info.mtime?.getTime() === modified;
    const alike = this.#options.quick && size !== undefined && candidates.find(isAlike);
    if (alike) return { action: "keep", occupant: new Occupant(alike), unread: true };
    const isDecided = size === 0 || digest !== undefined;
    for (const candidate of isDecided ? candidates : []) {
      const occupant = new Occupant(candidate);
      if (size === 0 || occupant.hasDigest(digest!)) return { action: "keep", occupant };
      this.ruleOut(place, occupant);
    }
    const [candidate] = isDecided || skipsComparing ? [] : candidates;
    const isPatchable = describes === "chunks" && there.isFile &&
      Math.min(64 * there.size, size!) >= WORTH_PATCHING && occupancy.mayReplace(place, there);
    // Blocks are far cheaper to compare than chunks, and a file with the same time is seldom new.
    if (candidate && (!isPatchable || there.mtime?.getTime() === modified)) {
      return { action: "compare", occupant: new Occupant(candidate) };
    }
    if (isPatchable) return { action: "patch", occupant: new Occupant({ place, info: there }) };
    if (canStore) return { action: "write", there };
    if (!skipsComparing || candidates.length === 0) throw Unstorable.inTheWay(there);
    throw new Unstorable("the file that has its name keeps changing", "busy");
  }

  /** Finds a file that has the name of `place`, or is a copy of that, and has the given blocks. */
  async twinOf(
    place: Place,
    size: number,
    digestAt: (index: number) => Uint8Array,
    pause: Pause,
  ): Promise<Occupant | undefined> {
    const { occupancy } = this;
    for (const candidate of occupancy.candidates(place, size, occupancy.at(place))) {
      using occupant = new Occupant(candidate);
      if (await occupant.hasBlocks(digestAt, pause)) return occupant;
      occupancy.ruleOut(place, candidate);
    }
  }

  /** Notes that `occupant` is not equal to the file for `place`. Throws if it could not be read. */
  ruleOut(place: Place, occupant: Occupant): void {
    this.occupancy.ruleOut(place, occupant);
    if (occupant.isUnreadable && !this.occupancy.canStore(place, occupant.info)) {
      throw new Unstorable("a file that cannot be read is in the way", "in the way");
    }
  }

  /** With `checksDisk`, it does not take for granted that a name in a new folder is free. */
  folder(place: Place, { checksDisk = false } = {}): FolderPlan {
    const { occupancy } = this;
    const there = checksDisk ? occupancy.at(place) : occupancy.expectedAt(place);
    if (!there) return { action: "make", place };
    if (there.isDirectory) return { action: "enter", place, there };
    if (place.isNamed) {
      throw new Unstorable("the file that the output names is in the way", "obstacle");
    }
    const isUsersLink = there.isSymlink && leadsToFolderOutside(place.disk, this.#destination.home);
    if (isUsersLink && !this.#options.keepBoth) {
      throw new Unstorable("an outside folder's symlink is in the way", "obstacle");
    }
    if (!isUsersLink && occupancy.mayReplace(place, there)) {
      const isOurs = there.nlink === 1 && this.#table.hasInodeOf(there);
      if (isOurs) throw new Unstorable("a file of the same transfer is in the way", "obstacle");
      return { action: "make", place, there };
    }
    const copy = occupancy.copiesOf(place, "folder").find(({ disk }) => probe(disk)?.isDirectory);
    return this.folder(copy ?? occupancy.placeDespite(place, there), { checksDisk: true });
  }

  /**
   * Gives each link of the job with a way to plan it. Use each before the next, and only once all
   * else is in the table. Hard links come last, as one may name a symlink. A dry run says how to
   * `look` at what it has not really made.
   */
  *links(look?: View["look"]): Generator<[Place, plan: () => LinkPlan]> {
    const byKind = Object.groupBy(this.#table.plannedLinks.values(), ({ entry }) => entry.kind);
    const { link: symlinks = [], hardlink: hardLinks = [] } = byKind;
    for (const place of symlinks) yield [place, () => this.link(place, look)];
    const firsts = this.#table.firstNames(new Set(hardLinks.map(({ entry }) => entry.target!)));
    for (const place of hardLinks) {
      yield [place, () => this.#hardLink(place, firsts.get(place.entry.target!))];
    }
  }

  /** Call it once all the links of the job are in the table, as one may lead through another. */
  link(place: Place, look?: View["look"]): LinkPlan {
    const [{ occupancy }, { home }, target] = [this, this.#destination, place.entry.target!];
    look ??= (path) => lookAt(join(home, path));
    const plannedTarget: View["plannedTarget"] = (path, there) => {
      const link = this.#table.plannedLinks.get(path);
      return link && (!there || occupancy.mayReplace(link, there)) ? link.entry.target : undefined;
    };
    // An exact copy may lead anywhere. Nothing is ever written through it.
    const end = isExact(place.entry)
      ? []
      : followLink(home, this.#destination.stepsTo(place), target, { look, plannedTarget });
    if (!end) throw new Unstorable("the symlink leads outside the destination");
    const kept = this.#sameLink(
      place,
      "link",
      (info, disk) =>
        info.isSymlink && readLink(disk) === target &&
        (!isExact(place.entry) || occupancy.mayKeep(place, info)),
    );
    if (kept) return kept;
    const toFolder = Object(lookAt(join(home, ...end))).isDirectory === true;
    return { action: "make", ...this.wayFor(place), toFolder };
  }

  /** A hard link can name only what this delivery has itself stored, or found to be equal. */
  #hardLink(place: Place, first: FirstName | undefined): LinkPlan {
    if (!first) {
      throw new Unstorable(`it is a hard link to ${place.entry.target}, which is not stored`);
    }
    const isFirst = (info: Deno.FileInfo) =>
      info.ino === first.ino && isSameFile(info, probe(first.disk));
    const kept = this.#sameLink(place, first.shape, isFirst);
    if (kept) return kept;
    const there = this.occupancy.at(place);
    if (there?.isFile && !this.occupancy.canStore(place, there)) {
      const message = `a file is in the way that is no hard link to ${place.entry.target}`;
      throw new Unstorable(message, "in the way");
    }
    return { action: "share", ...this.wayFor(place), first };
  }

  /** Finds the link for `place` among what has its name, and the numbered copies of that. */
  #sameLink(
    place: Place,
    shape: Shape,
    isSame: (info: Deno.FileInfo, disk: string) => boolean,
  ): LinkPlan | undefined {
    const there = this.occupancy.at(place);
    for (const twin of there ? [place, ...this.occupancy.copiesOf(place, shape)] : []) {
      const info = twin === place ? there : probe(twin.disk);
      if (info && isSame(info, twin.disk)) return { action: "keep", place: twin, there: info };
    }
  }

  /** Where an entry goes that has no equal here, and what it replaces. Throws if it cannot go. */
  wayFor(wanted: Place): { place: Place; there?: Deno.FileInfo } {
    const there = this.occupancy.at(wanted);
    const place = this.occupancy.placeDespite(wanted, there);
    return { place, there: place === wanted ? there : undefined };
  }
}
