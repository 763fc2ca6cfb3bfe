import { sep } from "node:path";
import type { Flusher } from "../../files/flush.ts";
import type { Stamp } from "../../files/stamp.ts";
import { spareDescriptors } from "../../files/system.ts";
import { release } from "../../streams/socket.ts";
import { ignore } from "../../streams/waiting.ts";
import type { Folder, Place } from "../paths/place.ts";
import { Stage } from "./stage.ts";

/** A batch is committed once it has this many entries, or is this old. A kill loses one batch. */
const MOST_ENTRIES = 2048;
const LONGEST_MS = 500;

/** An entry that has been written in a stage, and has no name yet. */
export interface Staged {
  readonly place: Place;
  /** Where it is for now. */
  readonly path: string;
  /** Its stage, unless it lies in a new folder that is itself staged. */
  readonly stage: Stage | undefined;
  /** For a file. */
  stamp?: Stamp;
  sha256?: string;
  /** Whether the file system has taken the time that the file was given. */
  isTimeKept?: boolean;
  /** For a folder. */
  folder?: Folder;
}

export interface BatchOptions {
  flusher: Flusher;
  /** Gives an entry its name and its outcome. `isIntact` is false if its stage has been removed. */
  name(staged: Staged, how: { isIntact: boolean }): void;
  /** Called when a commit that the timer has started fails. */
  onFailure(error: unknown): void;
}

/** The entries that are written and not yet named. It names none until all of them are flushed. */
export class StagedBatch {
  readonly #options: BatchOptions;
  /** By the folders that they lie in. */
  readonly #stages = new Map<Folder, Stage>();
  #entries: Staged[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;
  #committing: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(options: BatchOptions) {
    this.#options = options;
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  /**
   * Says where to write the entry for `place`. Pass the result to {@link add} once it is written.
   */
  prepare(place: Place): Staged {
    this.check();
    const { folder, name } = place;
    const stage = folder.staged === undefined ? this.#stageFor(place) : undefined;
    return { place, path: (folder.staged ?? stage!.path) + sep + name, stage };
  }

  add(staged: Staged): void {
    this.#entries.push(staged);
  }

  /** Await this between entries. It commits a batch that is full, and waits for open files. */
  ready(): Promise<void> | undefined {
    // Each stage holds a descriptor, and all the batches of the process share those.
    const hasTooManyStages = this.#stages.size > 1 && Stage.count >= spareDescriptors();
    const isFull = this.#entries.length >= MOST_ENTRIES || hasTooManyStages;
    if (isFull || this.#committing || this.#failure) return this.commit();
    return this.#options.flusher.room();
  }

  /** Waits for the flushes, and then names the entries. After a failure it names no more, ever. */
  commit(): Promise<void> | undefined {
    if (this.#committing) return this.#committing.then(() => this.commit());
    const { flusher } = this.#options;
    if (flusher.isIdle) return void this.#nameAll();
    const flushing = async () => {
      // An entry may be added meanwhile. A flush that has failed is thrown by `nameAll`.
      while (!flusher.isIdle) await flusher.idle()?.catch(ignore);
      this.#committing = undefined;
      this.#nameAll();
    };
    return this.#committing = flushing();
  }

  /** Throws if the batch has failed. That failure is never about just the entry that met it. */
  check(): void {
    if (this.#failure) throw this.#failure.error;
  }

  /** Makes sure that nothing more is named. Returns `error`, which every commit then throws. */
  fail(error: unknown): unknown {
    return (this.#failure ??= { error }).error;
  }

  #stageFor({ folder, disk, original = disk }: Place): Stage {
    let stage = this.#stages.get(folder);
    if (stage) return stage;
    this.#stages.set(folder, stage = Stage.beside(original));
    const commit = () => Promise.try(() => this.commit()).catch(this.#options.onFailure);
    this.#timer ??= setTimeout(commit, LONGEST_MS);
    return stage;
  }

  #nameAll(): void {
    const [entries, stages] = [this.#entries, [...this.#stages.values()]];
    clearTimeout(this.#timer);
    [this.#entries, this.#timer] = [[], undefined];
    this.#stages.clear();
    try {
      this.check();
      this.#options.flusher.check();
      const removed = new Set(stages.filter((stage) => !stage.isIntact()));
      for (const staged of entries) {
        this.#options.name(staged, { isIntact: !removed.has(staged.stage!) });
      }
    } catch (error) {
      throw this.fail(error);
    } finally {
      stages.forEach(release);
    }
  }
}
