import { unfinishedWarning, type Writing } from "../../files/stamp.ts";
import type { Progress } from "../../report/progress.ts";
import type { Tally } from "../../report/verdict.ts";
import { needsSnapshot, SourceFile } from "../../sources/source_file.ts";
import { mayBeUnfinished, WatchList, watchWriter } from "../../sources/unfinished.ts";
import { unlessUnsendable, Unsendable } from "../../sources/unsendable.ts";
import type { DiskEntry } from "../../sources/entries.ts";
import type { Outbox } from "../wire/outbox.ts";
import type { Offered } from "./offered.ts";

/**
 * Sends a file that is still being written as it stood at one moment, and says which those were.
 */
export class Growth {
  /** Whether the receiver can take back bytes that it has been given. A stream cannot. */
  rewinds = true;
  readonly #outbox: Outbox;
  readonly #progress: Progress;
  readonly #tally: Tally;
  /** The option of `send`. */
  readonly #allowGrowing: boolean | undefined;
  /** The files that were fresh when they were delivered, to be looked at again in the end. */
  readonly #watched = new WatchList();
  readonly #reported = new Set<DiskEntry>();

  constructor(
    outbox: Outbox,
    { progress, tally, allowGrowing }: { progress: Progress; tally: Tally; allowGrowing?: boolean },
  ) {
    [this.#outbox, this.#progress, this.#tally] = [outbox, progress, tally];
    this.#allowGrowing = allowGrowing;
  }

  /** Whether a file that grows is sent at all. */
  get mayGrow(): boolean {
    return this.#allowGrowing !== false;
  }

  /** Chooses the version to offer. A file that cannot be read is reported when it is asked for. */
  async beforeOffer(entry: DiskEntry): Promise<void> {
    try {
      using file = new SourceFile(entry);
      file.refresh();
      const how = { canRevise: this.rewinds, allowGrowing: this.#allowGrowing };
      await file.prepareForGrowth(how, this.#outbox.signal);
    } catch (error) {
      unlessUnsendable(error);
    }
  }

  /** Called before each pass over a file that the receiver has asked about. */
  async beforeReading(entry: DiskEntry): Promise<void> {
    const { signal } = this.#outbox;
    await SourceFile.settle(entry, { signal, allowGrowing: this.#allowGrowing });
    if (entry.snapshot) return;
    using file = new SourceFile(entry);
    await file.watch({ mayGrow: this.mayGrow }, signal, (bytes) => this.#progress.checked(bytes));
  }

  /**
   * Offers a file again as it is now, if `error` says that it has grown. The receiver compares what
   * it has of it so far, as a rerun does. Throws `error` if that cannot be done.
   */
  async revise(id: number, offered: Offered, entry: DiskEntry, error: unknown): Promise<void> {
    const possible = this.rewinds || !offered.begun;
    if (!this.mayGrow || !possible || !needsSnapshot(error, entry)) throw error;
    using file = new SourceFile(entry);
    await file.takeSnapshot(this.#outbox.signal, (bytes) => this.#progress.checked(bytes));
    this.#progress.passed(-offered.counted);
    Object.assign(offered, { waiting: true, counted: 0, sha256: undefined });
    const { size, modified } = entry.stamp;
    await this.#outbox.send({ type: "revise", id, size, modified });
  }

  /**
   * Called before a file's end is marked, as the receiver must know before it replaces anything.
   */
  async beforeEnd(entry: DiskEntry): Promise<void> {
    const writing = mayBeUnfinished(entry) && await watchWriter(entry, this.#outbox.signal);
    if (writing && !this.mayGrow) throw new Unsendable(writing);
    if (!writing) return;
    this.#reported.add(entry);
    await this.#report(entry.path, entry.stamp.size, writing);
  }

  /** Called for each file that the receiver has in full. */
  delivered(entry: DiskEntry): void {
    if (!this.#reported.delete(entry) && mayBeUnfinished(entry)) this.#watched.add(entry);
  }

  /** Called once all is sent. Reports the files that have been written to since their turn. */
  async finish(): Promise<void> {
    for (const file of this.#watched) {
      let writing = watchWriter(file, this.#outbox.signal);
      if (writing instanceof Promise) writing = await writing;
      const turn = writing
        ? this.#report(file.path, file.stamp.size, writing)
        : this.#outbox.pause();
      if (turn) await turn;
    }
  }

  async #report(path: string, size: number, writing: Writing): Promise<void> {
    const [allowed, grew] = [Boolean(this.#allowGrowing), writing === "grew"];
    this.#tally.growing(path, unfinishedWarning(writing, size), { allowed });
    await this.#outbox.send({ type: "unfinished", path, size, grew, allowed });
  }
}
