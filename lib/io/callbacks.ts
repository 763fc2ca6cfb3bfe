/**
 * What becomes of a callback that throws, or returns a promise. See docs/library.md.
 *
 * @module
 */

import { RefusedError } from "../errors.ts";
import { isThenable } from "../streams/arguments.ts";
import { abortable, follow, ignore } from "../streams/waiting.ts";

type Callback = (...values: never[]) => unknown;

/**
 * The `on...` callbacks of one call. A throw never unwinds the code that was reporting, which may
 * be halfway through its own work. Like a rejection, it aborts {@link failure}.
 */
export class Callbacks {
  readonly #failed = new AbortController();
  readonly #pending = new Set<Promise<void>>();

  /** Aborts with the first error of any callback. */
  get failure(): AbortSignal {
    return this.#failed.signal;
  }

  /** Takes an error from any other code of the user's as that of a callback. */
  readonly fail = (error: unknown): void => {
    this.#failed.abort(error ?? new Error("a callback has failed"));
  };

  /**
   * What the other end may be told of `error`. The words of the user's own errors stay here, as they
   * may name a database, unless they are those of a refusal.
   */
  forOtherEnd(error: unknown): unknown {
    const isUsers = this.failure.aborted && error === this.failure.reason;
    return isUsers && !(error instanceof RefusedError) ? new Error("a callback has failed") : error;
  }

  /** A copy of `options` whose callbacks are guarded. `kinds` has the names of all the options. */
  guard<Options extends object>(options: Options, kinds: object): Options {
    const guarded: Record<string, unknown> = {};
    for (const name of Object.keys(kinds)) {
      const value = options[name as keyof Options];
      if (value === undefined) continue;
      const isCallback = typeof value === "function" && /^on[A-Z]/.test(name);
      guarded[name] = isCallback ? this.#guarded(value.bind(options)) : value;
    }
    return guarded as Options;
  }

  /** Waits for the promises that callbacks have returned, and throws if any callback has failed. */
  async settled(signal?: AbortSignal): Promise<void> {
    while (this.#pending.size > 0) {
      await abortable(abortable(Promise.all(this.#pending), this.failure), signal);
    }
    this.failure.throwIfAborted();
  }

  #guarded(callback: Callback): Callback {
    const { fail } = this;
    return (...values) => {
      try {
        const result = callback(...values);
        if (!isThenable(result)) return;
        const waiting: Promise<void> = Promise.resolve(result).catch(fail)
          .then(() => void this.#pending.delete(waiting));
        this.#pending.add(waiting);
      } catch (error) {
        fail(error);
      }
    };
  }
}

/**
 * Runs the `work` of a call, with options whose `signal` also aborts when a callback fails. The
 * call succeeds only once its callbacks have.
 */
export async function withCallbacks<Options extends { signal?: AbortSignal }, Result>(
  options: Options,
  kinds: object,
  work: (options: Options & { signal: AbortSignal }, callbacks: Callbacks) => Promise<Result>,
): Promise<Result> {
  const [callbacks, stop] = [new Callbacks(), new AbortController()];
  using _user = follow(options.signal, stop);
  using _failure = follow(callbacks.failure, stop);
  const result = await work({ ...callbacks.guard(options, kinds), signal: stop.signal }, callbacks);
  await callbacks.settled(options.signal);
  return result;
}

/**
 * Calls a handler's `callback` about something that needs no more work. A throw fails the request.
 * A rejection is dropped: its request has been answered, and the server must go on for the others.
 */
export function tell<Values extends unknown[]>(
  callback: ((...values: Values) => unknown) | undefined,
  ...values: Values
): void {
  Promise.resolve(callback?.(...values)).catch(ignore);
}
