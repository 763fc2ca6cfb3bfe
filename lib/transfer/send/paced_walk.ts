import type { SourceEntry } from "../../sources/entries.ts";
import { MOST_HELD_BYTES } from "../../sources/supply.ts";

/**
 * A sender's way through its tree. It never makes the sender wait: while it has no entry to give,
 * those that were offered go on.
 */
export class PacedWalk {
  /** What has ended it early. The entries before that are still to be sent. */
  failure: { error: unknown } | undefined;
  isOver = false;
  readonly #entries: Iterator<SourceEntry | Promise<unknown>>;
  readonly #isSupplied: boolean;
  readonly #onReady: () => void;
  /** Whether it waits for the listing of a huge folder, or for the next source. */
  #isWaiting = false;
  #held = 0;

  /** `isSupplied` says that an iterable makes the sources. `onReady` is called after each wait. */
  constructor(
    entries: Iterable<SourceEntry | Promise<unknown>>,
    { isSupplied, onReady }: { isSupplied: boolean; onReady(): void },
  ) {
    this.#entries = entries[Symbol.iterator]();
    [this.#isSupplied, this.#onReady] = [isSupplied, onReady];
  }

  /** Whether {@link next} may be called. */
  get isReady(): boolean {
    return !this.isOver && !this.#isWaiting && !(this.#isSupplied && this.#held >= MOST_HELD_BYTES);
  }

  /** Returns `undefined` if the walk turns out to be over, or has to wait. */
  next(): SourceEntry | undefined {
    const { done, value } = this.#entries.next();
    if (done) this.isOver = true;
    else if (value instanceof Promise) this.#wait(value);
    else return (this.#held += heldBy(value), value);
  }

  /** Called when an entry needs nothing more. */
  finished(entry: SourceEntry): void {
    this.#held -= heldBy(entry);
  }

  async #wait(step: Promise<unknown>): Promise<void> {
    this.#isWaiting = true;
    await step.catch((error) => [this.isOver, this.failure] = [true, { error }]);
    this.#isWaiting = false;
    this.#onReady();
  }
}

/** The next source may need what a stream holds, such as a cursor, so none is made before it ends. */
function heldBy(entry: SourceEntry): number {
  return entry.kind === "stream" ? MOST_HELD_BYTES : entry.kind === "bytes" ? entry.size : 0;
}
