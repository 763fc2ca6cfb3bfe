/**
 * Takes the committer's place in a dry run. It says what each plan would do, and writes nothing.
 *
 * @module
 */

import { sep } from "node:path";
import { foreseeInexact } from "../../entry.ts";
import { accessOf, mayAddTo } from "../../files/owners.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance, Policy } from "../entrance.ts";
import type { Evidence, Outcomes, Stored } from "../outcomes.ts";
import type { Destination } from "../paths/destination.ts";
import { type Folder, isImplied, type Place } from "../paths/place.ts";
import { Unstorable } from "../unstorable.ts";
import { lookAt, type Sighting } from "./link_targets.ts";
import type { Candidate } from "./occupancy.ts";
import type { FolderPlan, Planner } from "./planner.ts";

interface Parts {
  options: Policy;
  entrance: Entrance;
  destination: Destination;
  planner: Planner;
  outcomes: Outcomes;
}

/** Where an entry would be written, and what it would replace there. */
type Way = { place: Place; there?: Deno.FileInfo };

export class Forecast {
  readonly #parts: Parts;
  /** By their paths below the destination: the folders, and the files in place of others. */
  readonly #made = new Map<string, Sighting>();
  /** Whether each folder would take new entries. */
  readonly #writable = new Map<Folder, boolean>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  keep({ place, info }: Candidate, evidence: Evidence = {}): Stored {
    foreseeInexact(place.entry, info);
    return { place, status: "present", stamp: stampOf(info), ...evidence };
  }

  /** A file that would be sent for `wanted`. */
  file(wanted: Place): Stored {
    const way = this.#parts.planner.wayFor(wanted);
    this.#tell(way);
    if (way.there) this.#note(way.place);
    const stamp = { size: wanted.entry.size ?? 0, ino: null } as Stamp;
    return { place: way.place, status: "transferred", stamp };
  }

  folder(plan: FolderPlan): { folder: Folder; isStaged: boolean } {
    const [{ place, there, action }, { options, destination }] = [plan, this.#parts];
    if (action === "make" && !this.#made.has(this.#pathOf(place))) this.#tell(plan);
    const folder = destination.enter(place, { isNew: action === "make" });
    if (action === "make") {
      // Like a folder in a stage, it holds nothing, whatever is at its path now.
      folder.staged = place.disk;
      this.#note(place);
    } else foreseeInexact(place.entry, there);
    // These two options open a read-only folder while they fill it.
    const opens = Boolean(options.force || options.archive) && !isImplied(place.entry);
    this.#writable.set(folder, action === "make" || mayAddTo(accessOf(there), { opens }));
    return { folder, isStaged: false };
  }

  async links(): Promise<void> {
    const { planner, outcomes, entrance } = this.#parts;
    for (const [place, planLink] of planner.links(this.#lookAt)) {
      try {
        const plan = planLink();
        const kind = place.entry.kind === "link" ? "link" : "hardlink";
        if (plan.action !== "keep") this.#tell(plan);
        else if (kind === "link") foreseeInexact(place.entry, plan.there);
        outcomes.placed(plan.place, kind, plan.action === "keep" ? stampOf(plan.there) : undefined);
      } catch (error) {
        outcomes.refuse(place.entry.path, Unstorable.from(error, place.disk));
      }
      await entrance.pause();
    }
  }

  /** Throws if the entry could not be written. */
  #tell({ place: { entry, folder, storedAs }, there }: Way): void {
    if (!this.#writable.getOrInsertComputed(folder, isWritableOutput)) {
      throw new Unstorable("cannot store it: permission denied");
    }
    if (entry.kind !== "hardlink") foreseeInexact(entry);
    this.#parts.entrance.onPlanned?.(entry, { replaces: there !== undefined, storedAs });
  }

  #note(place: Place): void {
    const isDirectory = place.entry.kind === "folder";
    this.#made.set(this.#pathOf(place), { isDirectory, isFile: !isDirectory, isSymlink: false });
  }

  #pathOf(place: Place): string {
    return this.#parts.destination.stepsTo(place).join("/");
  }

  /** What would be at `path` below the destination, once all but the links is in place. */
  readonly #lookAt = (path: string) => {
    for (let above = path; above.includes("/") && !this.#made.has(path);) {
      if (this.#made.has(above = above.slice(0, above.lastIndexOf("/")))) return;
    }
    return this.#made.get(path) ?? lookAt(this.#parts.destination.home + sep + path);
  };
}

/** An output that is missing would be made. */
function isWritableOutput({ disk }: Folder): boolean {
  const info = probe(disk, Deno.statSync);
  return !info || mayAddTo(accessOf(info), { opens: false });
}
