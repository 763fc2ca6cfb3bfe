/**
 * A dry run. It takes the place of a `Store` and its delivery, and has the same roster and the same
 * planner. But it has no committer, and says what each plan would do.
 *
 * @module
 */

import { sep } from "node:path";
import { type Entry, isStream } from "../../entry.ts";
import { printable } from "../../files/names.ts";
import { accessOf } from "../../files/owners.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { inspectTarget, meansInto } from "../../files/target.ts";
import { probe } from "../../io/system_errors.ts";
import type { PlannedEntry } from "../../report/verdict.ts";
import { release } from "../../streams/socket.ts";
import type { Finished } from "../delivery.ts";
import type { Entrance, Policy } from "../entrance.ts";
import { Destination, type Location } from "../paths/destination.ts";
import { type Folder, isImplied, type Place } from "../paths/place.ts";
import { lookAt, type Sighting } from "../plan/link_targets.ts";
import type { FolderPlan } from "../plan/planner.ts";
import { type Offer, Roster } from "../roster.ts";
import { Unstorable } from "../unstorable.ts";
import { ForeseenFile } from "./foreseen_file.ts";
import { foreseeInexact, mayAddTo } from "./rights.ts";

/** A file that has been offered. Without `foreseen`, it would go to the stream that is the output. */
export interface OfferedFile {
  readonly entry: Entry;
  readonly foreseen?: ForeseenFile;
}

export class Forecast implements Disposable {
  readonly #options: Policy;
  readonly #entrance: Entrance;
  readonly #onPlanned: (entry: PlannedEntry) => void;
  readonly #roster: Roster;
  /** By their paths below the destination: the folders, and the files in place of others. */
  readonly #made = new Map<string, Sighting>();
  /** Whether each folder would take new entries. */
  readonly #writable = new Map<Folder, boolean>();

  /** `onPlanned` is told of each entry that would be written. */
  constructor(options: Policy, entrance: Entrance, onPlanned: (entry: PlannedEntry) => void) {
    [this.#options, this.#onPlanned] = [options, onPlanned];
    // Chunks serve only to send less of a file.
    this.#entrance = entrance = { ...entrance, describes: "blocks" };
    const path = typeof options.output === "string" ? options.output : undefined;
    const inPlace = path !== undefined && !meansInto(path) &&
      inspectTarget(path, { force: true }).inPlace;
    const streams = inPlace || options.output !== path;
    const job = { options, streams, device: inPlace ? path : undefined };
    const destination = streams ? undefined : new Destination(path, options);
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

  /** Takes a file. Unless it is refused, call {@link settle} or {@link withdraw} for it in the end. */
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
      this.#tell(entry, {});
      return outcomes.tally.arrived({ path, status: "transferred", bytes: size });
    }
    if (typeof fate === "object") {
      const { occupant: { place, info }, unread } = fate;
      foreseeInexact(entry, info);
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
        if (plan.action === "keep") foreseeInexact(entry, plan.there);
        else this.#write(plan);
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
    const [{ place, there, action }, { force, archive }] = [plan, this.#options];
    if (action === "make" && !this.#made.has(this.#pathOf(place))) this.#write(plan);
    const folder = this.#roster.disk!.destination.enter(place, { isNew: action === "make" });
    // Like a folder in a stage, a new one holds nothing, whatever is at its path now.
    if (action === "make") folder.staged = place.disk;
    else foreseeInexact(place.entry, there);
    // These two options open a read-only folder while they fill it.
    const opens = Boolean(force || archive) && !isImplied(place.entry);
    this.#writable.set(folder, action === "make" || mayAddTo(accessOf(there), { opens }));
    return folder;
  }

  /** Notes an entry that would be written over what is `there`. Throws if it could not be. */
  #write({ place, there }: { place: Place; there?: Deno.FileInfo }): void {
    const { entry, entry: { kind }, folder, storedAs } = place;
    if (!this.#writable.getOrInsertComputed(folder, isWritableOutput)) {
      throw new Unstorable("cannot store it: permission denied");
    }
    if (kind === "folder" || (kind === "file" && there)) {
      const sighting = {
        isDirectory: kind === "folder",
        isFile: kind === "file",
        isSymlink: false,
      };
      this.#made.set(this.#pathOf(place), sighting);
    }
    foreseeInexact(entry);
    this.#tell(entry, { replaces: there !== undefined, storedAs });
  }

  #tell(entry: Entry, { replaces, storedAs }: { replaces?: boolean; storedAs?: string }): void {
    const kind = isStream(entry) ? "stream" : entry.kind as PlannedEntry["kind"];
    const status = replaces ? "replaced" : "new";
    this.#onPlanned({ path: entry.path, status, kind, bytes: entry.size, storedAs });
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

/** An output that is missing would be made. */
function isWritableOutput({ disk }: Folder): boolean {
  const info = probe(disk, Deno.statSync);
  return !info || mayAddTo(accessOf(info), { opens: false });
}
