/**
 * Does on the disk what has been planned, in this order: write under a working name, flush, give
 * the name, flush the name. Whatever changes the disk meanwhile is planned for again as it is met.
 *
 * @module
 */

import { mayWorkBeside } from "../../files/names.ts";
import { errnoOf } from "../../files/system.ts";
import { makeFolder } from "../../files/target.ts";
import { cannot } from "../../io/system_errors.ts";
import type { Eventually } from "../../streams/byte_streams.ts";
import type { Entrance, StoreOptions } from "../entrance.ts";
import type { Outcomes, Stored } from "../outcomes.ts";
import type { Destination } from "../paths/destination.ts";
import { type Folder, isImplied, type Place } from "../paths/place.ts";
import type { FolderPlan, Planner } from "../plan/planner.ts";
import { Unstorable } from "../unstorable.ts";
import { type Staged, StagedBatch } from "./batch.ts";
import { Folders, type Replaced } from "./folders.ts";
import { removeLeftovers } from "./leftovers.ts";
import { commitLink } from "./links.ts";
import { Names } from "./names.ts";
import { nameSmall, outcomeOf, SpoiledStage, writeSmall } from "./small_files.ts";

/**
 * Failures that the entries of the batch may cause: by their names, or by the room that they take.
 */
const CAUSED_BY_BATCH = ["EEXIST", "ENAMETOOLONG", "ENOSPC", "EDQUOT", "EMFILE"];

export interface CommitterParts {
  options: StoreOptions;
  entrance: Entrance;
  destination: Destination;
  planner: Planner;
  outcomes: Outcomes;
  /** The job's list of the names at the top that were written or written into. */
  writtenNames: Set<string>;
}

export class Committer {
  readonly names: Names;
  readonly batch: StagedBatch;
  /** Set when a file has been built on a partial file of an earlier run. */
  hasResumed = false;
  readonly #parts: CommitterParts;
  readonly #folders: Folders;

  constructor(parts: CommitterParts) {
    const { options, entrance, destination, planner: { occupancy }, outcomes, writtenNames } =
      parts;
    this.#parts = parts;
    this.names = new Names(options, { destination, occupancy, writtenNames });
    this.#folders = new Folders(options, destination, outcomes.table, this.names);
    this.batch = new StagedBatch({
      flusher: this.names.flusher,
      name: (staged, how) => this.#name(staged, how),
      onFailure: (error) => entrance.onBroken?.(error),
    });
  }

  /** Makes the folder that the output names, if entries go into it. */
  makeOutput(): void {
    const { destination } = this.#parts;
    if (destination.isInto) makeFolder(destination.home);
  }

  /** Runs `work`. If the batch may have made it fail, commits the batch and runs it again. */
  retryAfterCommit<T>(work: () => T): Eventually<T> {
    try {
      return work();
    } catch (error) {
      if (this.batch.isEmpty || !CAUSED_BY_BATCH.includes(errnoOf(error) ?? "")) throw error;
      return Promise.resolve(this.batch.commit()).then(work);
    }
  }

  /** Writes a whole small file. It gets its name and its outcome with the batch. */
  writeSmall(place: Place, bytes: Uint8Array, sha256: string | undefined): void {
    if (place.folder.isLost) return this.#parts.outcomes.tally.dropped();
    const staged = this.batch.prepare(place);
    try {
      staged.stamp = writeSmall(staged, bytes, this.#parts.planner.occupancy, this.names);
    } catch (error) {
      if (!(error instanceof SpoiledStage)) throw error;
      throw this.batch.fail(cannot(`write ${place.disk}`, error.cause));
    }
    staged.sha256 = sha256;
    this.batch.add(staged);
  }

  /**
   * Makes or enters a folder, and lets entries into it. Returns true if it has been staged, and so
   * gets its outcome with the batch.
   */
  folder(plan: FolderPlan): { folder: Folder; isStaged: boolean } {
    const { place } = plan;
    const { destination, planner } = this.#parts;
    if (plan.action === "enter") {
      const folder = destination.enter(place, { isNew: false });
      this.#folders.enter(place, folder, plan.there);
      return { folder, isStaged: false };
    }
    // Deno's permissions may end at the output itself.
    const mayStage = !isImplied(place.entry) &&
      (place.top === undefined || mayWorkBeside(place.disk));
    const staged = mayStage ? this.batch.prepare(place) : undefined;
    if (staged && (staged.stage?.takesFolders ?? true)) {
      this.#folders.make(place, staged.path);
      const folder = staged.folder = destination.enter(place, { isNew: true });
      folder.staged = staged.path;
      this.batch.add(staged);
      return { folder, isStaged: true };
    }
    try {
      this.#folders.name(plan, () => this.#folders.make(place, place.disk));
    } catch (error) {
      // Another process may have made the same folder just now.
      const now = error instanceof Deno.errors.AlreadyExists &&
        planner.folder(place, { checksDisk: true });
      if (now && now.action === "enter") return this.folder(now);
      throw error;
    }
    // Other uploads may fill an implied folder between two requests.
    const folder = destination.enter(place, { isNew: !isImplied(place.entry) });
    this.#folders.made(place, folder);
    return { folder, isStaged: false };
  }

  /** Makes the links. Call it once all else has its name. */
  async links(): Promise<void> {
    const { planner, outcomes, entrance } = this.#parts;
    for (const [place, planLink] of planner.links()) {
      this.#unlessRefused(place, () => {
        if (place.folder.isLost) return outcomes.tally.dropped();
        const plan = planLink();
        const kind = place.entry.kind === "link" ? "link" : "hardlink";
        outcomes.placed(plan.place, kind, commitLink(plan, this.names));
      });
      await entrance.pause();
    }
  }

  /** Names and flushes all that has been written so far. */
  async flush(): Promise<void> {
    await this.batch.commit();
    if (!await this.names.flush()) this.#parts.outcomes.tally.unflushed();
  }

  /** Tidies up if the job `isWhole`, gives the folders their attributes, and flushes everything. */
  async finish({ isWhole }: { isWhole: boolean }): Promise<void> {
    const { options: { force = false }, entrance, destination, outcomes } = this.#parts;
    const { hasResumed } = this;
    const sweep = { entrance, force, hasResumed };
    const asides = isWhole ? await removeLeftovers(outcomes.table, sweep) : [];
    if (isWhole && destination.isNamedFolder) destination.marker?.moveOut();
    this.#warnOfAside(await this.#folders.discardReplaced(outcomes.incomplete, asides));
    await this.#folders.finish(entrance.pause);
    await this.flush();
  }

  /**
   * Removes the notes that only a rerun would need. An output that names a file needs its marker
   * only until that file is stored.
   */
  forget({ isWhole, files = 0 }: { isWhole: boolean; files?: number }): void {
    const { destination } = this.#parts;
    if (isWhole) this.#folders.forget();
    if (isWhole || (files > 0 && !destination.isNamedFolder)) destination.marker?.clear();
  }

  /** Names the entries of the batch, as they are whole and a rerun need not send them. */
  async interrupt(reason: unknown): Promise<void> {
    try {
      await this.batch.commit();
      this.batch.fail(reason);
      await this.names.flusher.idle();
    } catch {
      // The failure that has ended the delivery is the one to report.
    }
    this.#warnOfAside(this.#folders.takeReplaced());
  }

  #name(staged: Staged, { isIntact }: { isIntact: boolean }): void {
    const [{ place, folder, stage }, { outcomes }] = [staged, this.#parts];
    if (folder) folder.staged = undefined;
    // The entries of a new folder have moved with it, and so have their names.
    const hasMoved = !stage && place.folder.isNew;
    const stored = place.folder.isLost
      ? void outcomes.tally.dropped()
      : this.#unlessRefused(place, (): Stored | Folder => {
        if (!isIntact) throw new Unstorable("something else has removed it before it had its name");
        if (folder) return this.#nameFolder(staged, folder, { hasMoved });
        if (hasMoved) return outcomeOf(staged, place);
        return nameSmall(staged, this.#parts.planner.occupancy, this.names);
      });
    if (!folder) return stored && outcomes.stored(stored as Stored);
    if (stored) outcomes.placed(place, "folder");
    else folder.isLost = true;
  }

  /**
   * If another transfer has made the folder meanwhile, the entries in ours are named one by one.
   */
  #nameFolder(
    { place, path }: Staged,
    folder: Folder,
    { hasMoved }: { hasMoved: boolean },
  ): Folder {
    const plan = hasMoved ? undefined : this.#renameFolder(place, path);
    folder.isNew = plan?.action !== "enter";
    if (plan?.action === "enter") this.#folders.enter(place, folder, plan.there);
    else this.#folders.made(place, folder);
    return folder;
  }

  #renameFolder(place: Place, path: string, triesLeft = 2): FolderPlan {
    const plan = this.#parts.planner.folder(place, { checksDisk: true });
    if (plan.place.disk !== place.disk) {
      throw new Unstorable("something else has taken its name meanwhile", "busy");
    }
    try {
      if (plan.action === "make") this.#folders.name(plan, () => Deno.renameSync(path, place.disk));
      return plan;
    } catch (error) {
      const isTaken = ["EEXIST", "ENOTEMPTY"].includes(errnoOf(error) ?? "");
      if (!isTaken || triesLeft === 0) throw error;
      return this.#renameFolder(place, path, triesLeft - 1);
    }
  }

  /**
   * Runs `work`. If it fails in a way that is about this entry alone, that is the entry's outcome.
   */
  #unlessRefused<T>({ entry, disk }: Place, work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.#parts.outcomes.refuse(entry.path, Unstorable.from(error, disk));
    }
  }

  #warnOfAside(replaced: Replaced[]): void {
    for (const { path, aside } of replaced) {
      const text = `what had this name is kept as ${aside}, until the folder is whole`;
      this.#parts.entrance.progress.warn(path, text);
    }
  }
}
