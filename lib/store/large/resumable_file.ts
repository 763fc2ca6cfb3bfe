/**
 * The resumable path, for a file that comes in several messages. It is written as a partial file
 * beside its name, which outlasts a failure, and it is flushed and named on its own.
 *
 * @module
 */

import { applyAttributes, modeToCreate } from "../../entry.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";
import { isAnothers } from "../../files/claim.ts";
import { digestOf } from "../../files/digests.ts";
import { type CommitOptions, PartialFile, PRIVATE } from "../../files/partial_file.ts";
import { changeIn, type Stamp, stampOf } from "../../files/stamp.ts";
import { readFully } from "../../io/files.ts";
import { probe } from "../../io/system_errors.ts";
import type { Names } from "../commit/names.ts";
import type { Line, Pause } from "../entrance.ts";
import type { Stored } from "../outcomes.ts";
import type { Place } from "../paths/place.ts";
import { existingPaths, MOST_WRITERS, workingPath } from "../paths/working_files.ts";
import type { Planner } from "../plan/planner.ts";
import { Unstorable } from "../unstorable.ts";
import { addWriter, doublesOf, holderOf, removeWriter, type Writer } from "./rivals.ts";

/** A file on its way to `place`. Its partial file is claimed when it is first needed. */
export class ResumableFile implements Writer {
  readonly place: Place;
  readonly size: number | undefined;
  readonly line: Line | undefined;
  /** The path of its partial file, once it has claimed one. */
  path: string | undefined;
  hasUsualPath = false;
  isOvertaken = false;
  readonly #planner: Planner;
  readonly #names: Names;
  #hasFlushFailed = false;
  #state:
    | { name: "unclaimed" | "ended" }
    | { name: "open"; partial: PartialFile }
    | { name: "released"; stamp: Stamp | undefined; size: number } = { name: "unclaimed" };

  constructor(place: Place, planner: Planner, names: Names, line: Line | undefined) {
    [this.place, this.#planner, this.#names] = [place, planner, names];
    [this.size, this.line] = [place.entry.size, line];
  }

  get isOpen(): boolean {
    return this.#state.name === "open";
  }

  /** The partial file. Unless {@link claim} came first, it starts empty. */
  get partial(): PartialFile {
    if (this.#state.name === "open") return this.#state.partial;
    const partial = this.claim();
    partial.truncate(0);
    return partial;
  }

  /** The partial files that earlier runs have left for its name, the largest first. */
  keptPaths(): string[] {
    const sizes = new Map<string, number | undefined>();
    const exists = (path: string) => sizes.set(path, probe(path)?.size).get(path) !== undefined;
    return existingPaths(this.place.disk, "partial", exists)
      .sort((a, b) => sizes.get(b)! - sizes.get(a)!);
  }

  /**
   * Locks a partial file, with whatever is in it: the first of `preferred` that is free, if any is.
   */
  claim(preferred: string[] = []): PartialFile {
    if (this.#state.name === "ended") throw new Unstorable("it was given up");
    const { disk, entry } = this.place;
    const isPrivate = entry.mode === undefined && this.#replacesFile;
    const how = { mode: isPrivate ? PRIVATE : modeToCreate(entry), fsync: this.#names.flushes };
    for (const path of this.#pathsToTry(preferred)) {
      const partial = PartialFile.resume(path, how);
      if (!partial) continue;
      [this.path, this.hasUsualPath] = [path, path === workingPath(disk, "partial")];
      this.#state = { name: "open", partial };
      addWriter(disk, this);
      return partial;
    }
    throw Unstorable.busy();
  }

  /** Lets go of the partial file for now. Returns its size. */
  release(): number {
    if (this.#state.name !== "open") return 0;
    const { partial } = this.#state;
    this.#leave({ name: "unclaimed" });
    const info = this.#close(partial, { keep: partial.isUntouched() }) && probe(partial.path);
    this.#state = { name: "released", stamp: info ? stampOf(info) : undefined, size: partial.size };
    return info ? info.size : 0;
  }

  /**
   * Takes the partial file back. Returns false, and leaves it, unless it has the bytes that it had.
   */
  reclaim(): boolean {
    if (this.#state.name !== "released") return true;
    const { stamp, size } = this.#state;
    if (!stamp) return size === 0;
    const partial = this.claim([this.path!]);
    if (partial.size === size && !changeIn(stamp, partial.info)) return true;
    this.abandon({ keep: true });
    return false;
  }

  /**
   * Flushes the file, which has all its bytes, and gives it its name. Another transfer may have
   * stored it since it was planned, so whatever has the name by now is compared with it.
   */
  async commit(pause: Pause, onDisplaced: CommitOptions["onDisplaced"]): Promise<Stored> {
    const [wanted, planner, { partial }] = [this.place, this.#planner, this];
    const { occupancy } = planner;
    const digestAt = digestsOf(partial);
    // A flush from before the file was last released may yet fail.
    await this.#names.flusher.idle();
    for (let [place, isCompared] = [wanted, false];; isCompared = true) {
      const stamp = await this.#name(place, { isCompared, onDisplaced });
      if (stamp) return { place, status: "transferred", stamp };
      const twin = await planner.twinOf(wanted, partial.size, digestAt, pause);
      if (twin && partial.isUntouched()) {
        this.abandon({ keep: false });
        return this.#names.keep(twin);
      }
      place = occupancy.placeDespite(wanted, occupancy.at(wanted));
    }
  }

  /** Ends without naming the file. Returns how many of its bytes are kept. */
  abandon({ keep }: { keep: boolean }): number {
    const state = this.#state;
    this.#leave({ name: "ended" });
    keep &&= !this.isOvertaken;
    return state.name === "open" && this.#close(state.partial, { keep }) ? state.partial.size : 0;
  }

  /**
   * Returns `undefined` if something has the name that may not be replaced, or is not compared yet.
   */
  async #name(
    place: Place,
    { isCompared, onDisplaced }: { isCompared: boolean } & Pick<CommitOptions, "onDisplaced">,
  ): Promise<Stamp | undefined> {
    const [{ partial }, { entry }, names, { occupancy }] = [
      this,
      place,
      this.#names,
      this.#planner,
    ];
    // The system has applied the umask to a new file, but an earlier run may have had another mode.
    const rule = partial.isNew ? "narrow" : "update";
    const info = await partial.commit(place.disk, {
      finish: (file, found) => applyAttributes(entry, { path: partial.path, file, found }, rule),
      modified: entry.modified,
      hasMode: entry.mode !== undefined,
      beforeNaming: () => names.beforeGiving(place),
      mayReplace() {
        const there = occupancy.at(place);
        return !there || (isCompared && occupancy.mayReplace(place, there));
      },
      onDisplaced,
    });
    if (!info) return;
    this.#leave({ name: "ended" });
    const doubles = occupancy.keepsBoth(place) ? [] : doublesOf(place.disk, this.size);
    for (const double of doubles) double.isOvertaken = true;
    names.flusher.missedAny ||= partial.isUnflushed;
    names.given(place);
    return stampOf(info);
  }

  *#pathsToTry(preferred: string[]): Generator<string> {
    const { disk } = this.place;
    const usual = workingPath(disk, "partial");
    yield* new Set([...preferred, usual]);
    // A holder whose sender is lost or silent keeps its bytes, but must not block the name for
    // hours.
    const line = holderOf(disk)?.line;
    const isHolderAway = line !== undefined && line.silence >= line.deadAfter;
    // Whichever of two writers ends second is compared with the first.
    const mayShare = this.#planner.occupancy.keepsBoth(this.place) || isHolderAway ||
      doublesOf(disk, this.size).length > 0 || isAnothers(usual);
    for (let number = 2; mayShare && number <= MOST_WRITERS; number++) {
      yield workingPath(disk, "partial", number);
    }
  }

  get #replacesFile(): boolean {
    const { occupancy } = this.#planner;
    const there = occupancy.at(this.place);
    return Boolean(there?.isFile && occupancy.mayReplace(this.place, there));
  }

  /** Returns the partial file's path if it stays. A flush that then fails still fails the job. */
  #close(partial: PartialFile, how: { keep: boolean }): string | undefined {
    const kept = partial.abandon({ keep: how.keep && !this.#hasFlushFailed });
    const settling = partial.settle().then(() => true, (error) => {
      // By now the file may have been claimed again, and so could not be removed.
      this.#hasFlushFailed = true;
      throw error;
    });
    this.#names.flusher.add(settling);
    return kept;
  }

  #leave(state: { name: "unclaimed" | "ended" }): void {
    if (this.isOpen) removeWriter(this.place.disk, this);
    this.#state = state;
  }
}

/** Reads each block of a partial file when its digest is first wanted. */
function digestsOf(partial: PartialFile): (index: number) => Uint8Array {
  const length = partial.size;
  const digests: Uint8Array[] = [];
  let block: Uint8Array | undefined;
  const read = (file: Deno.FsFile, index: number) => {
    file.seekSync(index * BLOCK_BYTES, Deno.SeekMode.Start);
    block ??= new Uint8Array(Math.min(length, BLOCK_BYTES));
    const wanted = block.subarray(0, length - index * BLOCK_BYTES);
    return digestOf(wanted.subarray(0, readFully(file, wanted)));
  };
  return (index) => digests[index] ??= partial.read((file) => read(file, index));
}
