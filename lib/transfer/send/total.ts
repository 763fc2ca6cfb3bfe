import type { Progress } from "../../report/progress.ts";
import { sizeOf, type SourceEntry } from "../../sources/entries.ts";
import type { Tree } from "../../sources/walk.ts";
import { shareTurn } from "../../streams/turns.ts";
import { sleep } from "../../streams/waiting.ts";
import type { Outbox } from "../wire/outbox.ts";

/** A transfer that is over by now needs no second walk to find its total. */
const MEASURE_AFTER_MS = 2000;

/** Finds the size of all that is sent, for the progress at both ends. */
export class Total {
  readonly #progress: Progress;
  readonly #outbox: Outbox;
  /** False if a stream has no size. */
  #isKnowable: boolean;
  readonly #stop = new AbortController();
  #offeredBytes = 0;
  #isUntold = false;

  constructor({ roots }: Tree, progress: Progress, outbox: Outbox) {
    [this.#progress, this.#outbox] = [progress, outbox];
    this.#isKnowable = roots.every(hasSize);
  }

  offered(entry: SourceEntry): void {
    this.#offeredBytes += sizeOf(entry);
    this.#isKnowable &&= hasSize(entry);
  }

  /** Called when a file that has been offered has grown. */
  grew(bytes: number): void {
    const { total } = this.#progress.counts;
    this.#offeredBytes += bytes;
    if (total !== undefined) this.#learn(total + bytes);
  }

  allOffered(): void {
    this.stop();
    this.#learn(this.#offeredBytes);
  }

  stop(): void {
    this.#stop.abort();
  }

  /** Sends the total to the receiver, if it has changed since the last call. */
  tell(): Promise<void> | undefined {
    if (!this.#isUntold) return;
    this.#isUntold = false;
    return this.#outbox.send({ type: "total", bytes: this.#progress.counts.total! });
  }

  /**
   * The offers reach the end of a large tree late, so its total comes from a `walk` of its own.
   * With `quick`, offers are as fast as that walk, which therefore waits until a file is read.
   */
  async measure(walk: Iterable<SourceEntry | Promise<unknown>>, { quick }: { quick: boolean }) {
    const [{ signal }, { counts }] = [this.#stop, this.#progress];
    const hasReadNothing = () => counts.transferred + counts.checked === 0;
    do await sleep(MEASURE_AFTER_MS, signal); while (quick && hasReadNothing());
    let bytes = 0;
    for (const entry of walk) {
      if (entry instanceof Promise) await entry;
      else bytes += sizeOf(entry);
      await shareTurn();
      signal.throwIfAborted();
    }
    this.#learn(bytes);
  }

  #learn(bytes: number): void {
    if (this.#isKnowable) [this.#progress.counts.total, this.#isUntold] = [bytes, true];
  }
}

function hasSize(entry: SourceEntry): boolean {
  return entry.kind !== "stream" || entry.size !== undefined;
}
