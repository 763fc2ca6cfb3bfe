import type { Hash } from "node:crypto";
import { RefusedError } from "../errors.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { nextRound } from "../streams/turns.ts";
import { abortable, waitAtMost, within } from "../streams/waiting.ts";
import type { Entrance } from "./entrance.ts";
import { Unstorable } from "./unstorable.ts";

/** How long a job that is failing waits for the user's `close` or `abort`. */
const LAST_WAIT_MS = 5000;

/**
 * Settles as `work` of the user's does, which is `what` in a message. A `RefusedError` is about its
 * file alone. Any other failure is the user's own, and the other end must not hear its words.
 */
export function outcomeOf<T>(work: Promise<T>, entrance: Entrance, what: string): Promise<T> {
  return within(work, entrance.routePatience, `${what} gave no answer`).catch((error) => {
    if (error instanceof RefusedError) throw Unstorable.refused(error.message);
    if (!entrance.signal.aborted) entrance.onUserError?.(error);
    throw error;
  });
}

/**
 * A stream that `route` has given for one file. Unlike the stream of a whole job, it can refuse its
 * file, by failing with a `RefusedError`, and the job goes on.
 */
export class RoutedStream extends StreamOutput {
  isClosing = false;
  readonly #entrance: Entrance;
  #isClosed = false;
  /** The wait for its end, once the job has failed. */
  #lastWait: Promise<void> | undefined;

  constructor(stream: WritableStream<Uint8Array>, entrance: Entrance, hash?: Hash) {
    super(stream, hash);
    this.#entrance = entrance;
  }

  get isOpen(): boolean {
    return !this.#isClosed && !this.aborting;
  }

  /** Resolves when the user's `abort`, if it has been called, has finished. */
  async untilAborted(): Promise<void> {
    if (this.aborting) await this.#wait(this.aborting);
  }

  override write(bytes: Uint8Array): Promise<number> {
    return this.#wait(super.write(bytes));
  }

  /** A close cannot be called off. So if the job fails meanwhile, it is given a while to finish. */
  override async commit(): Promise<void> {
    this.isClosing = true;
    const closing = super.commit().then(() => this.#isClosed = true).finally(() =>
      this.isClosing = false
    );
    await this.#wait(closing).catch(async (error) => {
      if (this.isClosing) await (this.#lastWait ??= waitAtMost(closing, LAST_WAIT_MS));
      if (!this.#isClosed) throw error;
    });
  }

  /** Its close would say that the file is whole. */
  override commitUnfinished(): Promise<void> {
    return Promise.reject(new Unstorable("it was still being written"));
  }

  /** For a job that has failed. An abort ends only after a write or a close that is under way. */
  async interrupt(reason: unknown): Promise<void> {
    this.abandon(reason);
    await (this.#lastWait ??= waitAtMost(this.aborting!, LAST_WAIT_MS));
    // A file whose close has just finished gets its outcome first.
    await nextRound();
  }

  #wait<T>(work: Promise<T>): Promise<T> {
    return abortable(outcomeOf(work, this.#entrance, "route's stream"), this.#entrance.signal);
  }
}
