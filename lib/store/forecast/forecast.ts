/**
 * A dry run. It takes the place of a `Store` and its delivery, and has the same roster and the same
 * planner. But it has no committer, and says what each plan would do.
 *
 * @module
 */

import { sep } from "node:path";
import { type Entry, hasAttributes, isExact } from "../../entry.ts";
import { printable } from "../../files/names.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { inspectTarget, meansInto } from "../../files/target.ts";
import { probe } from "../../io/system_errors.ts";
import { release } from "../../streams/socket.ts";
import type { Finished } from "../delivery.ts";
import type { Entrance, Policy } from "../entrance.ts";
import { Destination, type Location } from "../paths/destination.ts";
import type { Folder, Place } from "../paths/place.ts";
import { lookAt, type Sighting } from "../plan/link_targets.ts";
import type { FolderPlan } from "../plan/planner.ts";
import { type Offer, Roster } from "../roster.ts";
import { Unstorable } from "../unstorable.ts";
import { ForeseenFile } from "./foreseen_file.ts";
import { checkMayMake, foreseeInexact, whyForbidden } from "./rights.ts";

/**
 * A file that has been offered. Without `foreseen`, it would go to the stream that is the output.
 */
export interface OfferedFile {
  readonly entry: Entry;
  readonly foreseen?: ForeseenFile;
}

/** Is told of each entry that would be written, or would get other attributes. */
type OnPlanned = (
  entry: Entry,
  how: { status: "new" | "replaced" | "updated"; storedAs?: string },
) => void;

export class Forecast implements Disposable {
  /** Whether an equal file, or a folder that is there, gets the attributes of its entry. */
  readonly #updates: boolean;
  readonly #entrance: Entrance;
  readonly #onPlanned: OnPlanned;
  readonly #roster: Roster;
  /** By their paths below the destination: the folders, and the files in place of others. */
  readonly #made = new Map<string, Sighting>();
  /** What is at the path of each folder, unless that would be new. */
  readonly #found = new Map<Folder, Deno.FileInfo | undefined>();

  constructor(options: Policy, entrance: Entrance, onPlanned: OnPlanned) {
    [this.#updates, this.#onPlanned] = [Boolean(options.force || options.archive), onPlanned];
    // Chunks serve only to send less of a file.
    this.#entrance = entrance = { ...entrance, describes: "blocks" };
    const path = typeof options.output === "string" ? options.output : undefined;
    const inPlace = path !== undefined && !meansInto(path) &&
      inspectTarget(path, { force: true }).inPlace;
    const streams = inPlace || options.output !== path;
    const job = { options, streams, device: inPlace ? path : undefined };
    const destination = streams ? undefined : new Destination(path, options);
    if (destination?.isInto) checkMayMake(destination.home);
    this.#roster = new Roster(job, entrance, destination, { enter: (plan) => this.#folder(plan) });
  }

  /** Whether the output is on a disk, and is no stream. */
  get resumable(): boolean {
    return this.#roster.disk !== undefined;
  }

  get location(): Location | undefined {
    return this.#roster.disk?.destination.location;
  }

  expect(totals: { roots: number }): void {
    this.#roster.expect(totals);
  }

  /** Takes a folder or a link, and returns whether it would be accepted. */
  add(entry: Entry): boolean {
    const roster = this.#roster;
    const place = roster.announceAndLocate(entry);
    return Boolean(
      place && this.#unlessRefused(entry, () => {
        if (entry.kind !== "folder") return roster.deferLink(place);
        const plan = roster.disk!.planner.folder(place);
        this.#folder(plan);
        return (roster.outcomes.placed(plan.place, "folder"), true);
      }),
    );
  }

  /**
   * Takes a file. Unless it is refused, call {@link settle} or {@link withdraw} for it in the end.
   */
  file(entry: Entry, offer: Offer): OfferedFile | undefined {
    const roster = this.#roster;
    roster.announceFile(entry, offer);
    return this.#unlessRefused(entry, () => {
      const place = roster.disk && roster.locate(entry, offer);
      if (roster.disk && !place) return void roster.outcomes.tally.dropped();
      const foreseen = place &&
        new ForeseenFile(place, offer, roster.disk!.planner, this.#entrance);
      roster.limits.admit(entry.size ?? 0);
      return { entry, foreseen };
    });
  }

  /** Takes a file again that has grown at the other end. */
  revise({ entry: before, foreseen }: OfferedFile, size: number, modified: number) {
    const entry = { ...before, size, modified };
    if (!foreseen) return { entry };
    release(foreseen);
    return this.#unlessRefused(entry, () => {
      const place = { ...foreseen.place, entry, differing: undefined };
      return {
        entry,
        foreseen: new ForeseenFile(place, {}, this.#roster.disk!.planner, this.#entrance),
      };
    });
  }

  /** Passes on digests, and returns false if they show that the file would be refused. */
  async compare({ entry, foreseen }: OfferedFile, digests: Uint8Array[]): Promise<boolean> {
    return await foreseen!.compare(digests).then(() => true, (error) => {
      release(foreseen!);
      return (this.#refuse(entry, error), false);
    });
  }

  /** Gives its outcome to a file whose fate is known. */
  settle({ entry, foreseen }: OfferedFile): void {
    const [{ outcomes, disk }, { path, size = 0 }] = [this.#roster, entry];
    const fate = foreseen?.fate;
    if (!foreseen) {
      this.#onPlanned(entry, { status: "new" });
      return outcomes.tally.arrived({ path, status: "transferred", bytes: size });
    }
    if (typeof fate === "object") {
      const { occupant: { place, info }, unread } = fate;
      this.#keep(place, info, { mayChange: this.#updates });
      return outcomes.stored({ place, status: "present", stamp: stampOf(info), unread });
    }
    this.#unlessRefused(entry, () => {
      const way = disk!.planner.wayFor(foreseen.place);
      this.#write(way);
      outcomes.stored({ place: way.place, status: "transferred", stamp: { size } as Stamp });
    });
  }

  /** Called when the other end finds that it cannot read a file. */
  withdraw({ entry, foreseen }: OfferedFile, reason: string): void {
    if (foreseen) release(foreseen);
    this.#roster.outcomes.withheld(entry.path, reason, { streamed: !foreseen });
  }

  omit(path: string, reason: string): void {
    this.#roster.omit(path, reason);
  }

  growing(path: string, warning: string, how: { allowed: boolean }): void {
    this.#roster.outcomes.tally.growing(path, warning, how);
  }

  async finish(): Promise<Finished> {
    const { outcomes, outcomes: { tally }, disk } = this.#roster;
    this.#roster.finish();
    for (const [{ entry }, planLink] of disk?.planner.links(this.#lookAt) ?? []) {
      this.#unlessRefused(entry, () => {
        const [plan, kind] = [
          planLink(),
          entry.kind === "link" ? "link" as const : "hardlink" as const,
        ];
        if (plan.action === "keep") {
          this.#keep(plan.place, plan.there, { mayChange: isExact(entry) && kind === "link" });
        } else this.#write(plan);
        outcomes.placed(plan.place, kind, plan.action === "keep" ? stampOf(plan.there) : undefined);
      });
      await this.#entrance.pause();
    }
    return { receipt: tally.close(), confirm() {}, verdict: () => tally.verdict() };
  }

  [Symbol.dispose](): void {
    release(this.#roster.outcomes.table);
  }

  #folder(plan: FolderPlan): Folder {
    const { place, there, action } = plan;
    if (action === "make" && !this.#made.has(this.#pathOf(place))) this.#write(plan);
    const folder = this.#roster.disk!.destination.enter(place, { isNew: action === "make" });
    // Like a folder in a stage, a new one holds nothing, whatever is at its path now.
    if (action === "make") folder.staged = place.disk;
    else this.#keep(place, there, { mayChange: this.#updates });
    this.#found.set(folder, action === "make" ? undefined : there);
    return folder;
  }

  /** Notes an entry for which `found` would stay, and get other attributes if `mayChange`. */
  #keep(
    { entry, storedAs }: Place,
    found: Deno.FileInfo,
    { mayChange }: { mayChange: boolean },
  ): void {
    foreseeInexact(entry, found);
    // The time of a folder or a symlink is always set, and is not worth a line.
    const wanted = entry.kind === "file" ? entry : { ...entry, modified: undefined };
    const isOwnName = found.isDirectory || (found.nlink ?? 1) <= 1;
    if (mayChange && isOwnName && !hasAttributes(wanted, found)) {
      this.#onPlanned(entry, { status: "updated", storedAs });
    }
  }

  /** Notes an entry that would be written over what is `there`. Throws if it could not be. */
  #write({ place, there }: { place: Place; there?: Deno.FileInfo }): void {
    const { entry, entry: { kind }, folder, storedAs } = place;
    const isTop = folder.top === undefined;
    const above = this.#found.getOrInsertComputed(folder, () => probe(folder.disk, Deno.statSync));
    // The options that give a folder its source's mode also open it while they fill it.
    const why = above && whyForbidden(above, { opens: this.#updates && !isTop, replaced: there });
    if (why) throw new Unstorable(`cannot store it: ${why}`);
    if (kind === "folder" || (kind === "file" && there)) {
      const sighting = {
        isDirectory: kind === "folder",
        isFile: kind === "file",
        isSymlink: false,
      };
      this.#made.set(this.#pathOf(place), sighting);
    }
    foreseeInexact(entry);
    this.#onPlanned(entry, { status: there ? "replaced" : "new", storedAs });
  }

  #pathOf(place: Place): string {
    return this.#roster.disk!.destination.stepsTo(place).join("/");
  }

  /** What would be at `path` below the destination, once all but the links is in place. */
  readonly #lookAt = (path: string) => {
    for (let above = path; above.includes("/") && !this.#made.has(path);) {
      if (this.#made.has(above = above.slice(0, above.lastIndexOf("/")))) return;
    }
    return this.#made.get(path) ?? lookAt(this.#roster.disk!.destination.home + sep + path);
  };

  #unlessRefused<T>(entry: Entry, work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.#refuse(entry, error);
    }
  }

  #refuse({ path }: Entry, error: unknown): void {
    this.#roster.outcomes.refuse(path, Unstorable.from(error, printable(path)));
  }
}
