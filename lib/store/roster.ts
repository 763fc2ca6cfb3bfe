import { type Entry, isExact, isStream } from "../entry.ts";
import { printable } from "../files/names.ts";
import type { JobState } from "./context.ts";
import type { Entrance } from "./entrance.ts";
import { Limits, notOneFile } from "./limits.ts";
import { Outcomes } from "./outcomes.ts";
import type { Destination } from "./paths/destination.ts";
import type { Folder, Place } from "./paths/place.ts";
import { type FolderPlan, type KnownContent, Planner } from "./plan/planner.ts";
import { Unstorable } from "./unstorable.ts";

/** What the other end says of a file, besides its entry. */
export interface Offer extends Omit<KnownContent, "skipsComparing"> {
  /** Whether the job has its name for another file too. It is then numbered, as by `keepBoth`. */
  namesake?: boolean;
  /** Sums of some of its content. Two files with different samples need no comparing. */
  sample?: string;
}

/** What a roster's owner does about the folders that only the path of an entry implies. */
export interface ImpliedFolders {
  /** Called before the folders of each such path are planned. */
  prepare?(): void;
  enter(plan: FolderPlan): Folder;
}

/** The path that `route` has given a file, and the sender's entries for the folders on that path. */
export interface RoutedPath {
  path: string;
  folders: ReadonlyMap<string, Entry>;
}

type Job = Pick<JobState, "options" | "streams" | "device"> & Partial<Pick<JobState, "history">>;

/**
 * The first step for every entry of a delivery. It counts the entry, holds it to the options, and
 * finds its place. It writes nothing.
 */
export class Roster {
  readonly outcomes: Outcomes;
  readonly limits: Limits;
  /** Absent if the output is a stream. */
  readonly disk: { destination: Destination; planner: Planner } | undefined;
  /** Whether the options make sense for one file only. */
  readonly takesOneFile: boolean;
  readonly #job: Job;
  readonly #entrance: Entrance;
  readonly #implied: ImpliedFolders;
  /** The implied folders that are in the table. */
  readonly #impliedSeen = new Set<Folder>();
  #isOpen = true;

  constructor(
    job: Job,
    entrance: Entrance,
    destination: Destination | undefined,
    implied: ImpliedFolders,
  ) {
    const { options, options: { expectedBytes, expectedSha256 } } = job;
    [this.#job, this.#entrance, this.#implied] = [job, entrance, implied];
    [this.outcomes, this.limits] = [new Outcomes(entrance), new Limits(job, entrance.name)];
    this.disk = destination &&
      { destination, planner: new Planner(options, entrance, this.outcomes.table, destination) };
    this.takesOneFile = job.streams || (expectedBytes ?? expectedSha256) !== undefined;
  }

  /** Takes what the other end now says of the whole delivery. It is held to all of it. */
  expect({ roots, bytes, entries }: { roots?: number; bytes?: number; entries?: number }): void {
    const { tally } = this.outcomes;
    if (bytes !== undefined) this.limits.checkTotal(bytes);
    if (entries !== undefined) tally.announce(Math.max(0, entries - tally.announced));
    if (roots === undefined) return;
    // A sender that does not know its count is refused at its second entry.
    if (this.takesOneFile && roots !== 1 && roots !== Infinity) throw notOneFile();
    this.disk?.destination.allowRoots(this.#job.options.route ? Infinity : roots);
  }

  /**
   * Counts an entry. Some options allow only a single file, and `mayBeAlone` says whether this
   * entry could be that file.
   */
  announce(path: string, { mayBeAlone }: { mayBeAlone: boolean }): void {
    const { tally } = this.outcomes;
    this.#checkOpen();
    this.#job.history?.mention(path);
    if (this.takesOneFile && (tally.announced > 0 || !mayBeAlone)) throw notOneFile();
    tally.announce();
  }

  /** Counts a file that is offered. Call {@link locate} next, unless the output is a stream. */
  announceFile(entry: Entry, { expectedSize }: Offer): void {
    const { path, size } = entry;
    this.announce(path, { mayBeAlone: !path.includes("/") || this.#isNamedBySender(entry) });
    if (size === undefined) this.#job.streams = true;
    else this.limits.checkSize(size, { ended: true });
    this.limits.checkRoom(size ?? expectedSize);
  }

  /**
   * For any other entry. Returns `undefined` if it has no place, and has been given its outcome.
   */
  announceAndLocate(entry: Entry): Place | undefined {
    const { outcomes } = this;
    this.announce(entry.path, { mayBeAlone: false });
    let place: Place | undefined;
    try {
      place = this.locate(entry);
    } catch (error) {
      return void outcomes.refuse(entry.path, Unstorable.from(error, printable(entry.path)));
    }
    if (!place) outcomes.tally.dropped();
    else if (entry.kind !== "file") {
      outcomes.table.hold(place.disk + entry.path + (entry.target ?? ""));
    }
    return place;
  }

  /** As `Destination.locate`. */
  locate(entry: Entry, offer?: Offer): Place | undefined {
    if (this.#job.options.archive && entry.mode !== undefined) this.outcomes.requireExact(entry);
    this.enterImpliedFolders(entry);
    const place = this.disk!.destination.locate(entry, offer);
    if (place && offer) place.sample = offer.sample;
    return place;
  }

  /** As {@link locate}, for a file that goes where `route` has said. */
  locateRouted(entry: Entry, offer: Offer, way: RoutedPath): Place | undefined {
    const { path } = way;
    this.enterRouted(way);
    const place = this.disk!.destination.locate({ ...entry, path }, offer);
    if (place) place.sample = offer.sample;
    if (!place || path === entry.path) return place;
    return { ...place, entry, storedAs: place.storedAs ?? path, isRerouted: true };
  }

  /** Its folders may end up with no file, so they replace nothing. */
  enterRouted({ path, folders }: RoutedPath): void {
    this.#enterAbove(path, { folders, mayReplace: false });
  }

  /** Implied folders are looked at for each entry, as a long time may pass between two. */
  enterImpliedFolders(entry: Entry): void {
    const isInTree = this.#entrance.order === "tree";
    if (!this.disk || (isInTree && !this.#isNamedBySender(entry))) return;
    // An output that does not exist would stand for the first folder. The next stream would then
    // find it there, and make that folder inside it.
    if (isInTree && entry.path.includes("/") && !this.disk.destination.isInto) {
      throw new Unstorable(
        "its name has folders, so the output must be a folder too: give it a slash at its end",
      );
    }
    // A stream may have been cut, so its folder replaces no file, even with `force`.
    this.#enterAbove(entry.path, { mayReplace: !isStream(entry) });
  }

  /** Whether it comes from no disk, so that the folders in its name are not announced. */
  #isNamedBySender(entry: Entry): boolean {
    return isStream(entry) || (this.#entrance.order === "tree" && entry.mode === undefined);
  }

  /** Makes or enters each folder of `path`. One that is made gets the attributes in `folders`. */
  #enterAbove(
    path: string,
    { folders, mayReplace }: { folders?: RoutedPath["folders"]; mayReplace: boolean },
  ): void {
    const { destination, planner } = this.disk!;
    this.#implied.prepare?.();
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      const above = path.slice(0, end);
      const { mode, modified } = folders?.get(above) ?? {};
      const place = destination.locate({
        kind: "folder",
        path: above,
        mode,
        modified,
        isImplied: true,
      });
      if (!place) continue;
      const plan = planner.folder(place);
      if (plan.action === "make" && plan.there && !mayReplace) {
        throw new Unstorable("a file or a symlink has the name of its folder", "obstacle");
      }
      const folder = this.#implied.enter(plan);
      if (this.#impliedSeen.has(folder)) continue;
      this.#impliedSeen.add(folder);
      this.outcomes.table.add(plan.place, "implied folder");
      this.outcomes.tellName(plan.place);
    }
  }

  /** Links are made last, so that nothing is written through one. */
  deferLink(place: Place): true {
    const [{ kind, target = "" }, { plannedLinks }] = [place.entry, this.outcomes.table];
    if (kind === "unknown") throw new Unstorable("this version does not know its kind");
    if (kind === "hardlink" && !isExact(place.entry)) {
      throw new Unstorable("it is a hard link, which the receiver has not asked for");
    }
    if (target === "" || target.includes("\0")) throw new Unstorable("the symlink has no target");
    const path = this.disk!.destination.stepsTo(place).join("/");
    if (plannedLinks.has(path)) throw Unstorable.collision();
    plannedLinks.set(path, place);
    return true;
  }

  /** Called when the other end cannot offer an entry. */
  omit(path: string, reason: string): void {
    this.#checkOpen();
    // Each folder above it is remembered as incomplete, so those must be folders that were offered.
    if (this.#entrance.order === "tree" && !this.#job.options.route) {
      this.disk?.destination.checkOnTrail(path);
    }
    this.#job.history?.mention(path);
    this.outcomes.tally.announce();
    this.outcomes.withheld(path, reason, { streamed: !this.disk });
  }

  /** Takes no more entries. Throws if there has been none, and the output needs one. */
  finish(): void {
    this.#checkOpen();
    const isEmpty = this.outcomes.tally.announced === 0;
    if (isEmpty && this.takesOneFile) throw notOneFile();
    if (isEmpty) this.disk?.destination.checkMayStayEmpty();
    this.close();
  }

  close(): void {
    this.#isOpen = false;
  }

  #checkOpen(): void {
    if (!this.#isOpen) throw new TypeError("the delivery has ended");
  }
}
