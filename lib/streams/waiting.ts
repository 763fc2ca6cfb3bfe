import { TimeoutError } from "../errors.ts";
import { checkOptions, checkPositive, checkTimes, type OptionKinds } from "./arguments.ts";
import { expireAfter } from "./turns.ts";

/** The silence after which a transfer, an upload or a download gives up. */
export const DEFAULT_TIMEOUT_MS = 60_000;

/** What every method that waits takes. */
export const WAIT_OPTIONS: OptionKinds<{ timeout?: number; signal?: AbortSignal }> = {
  timeout: "number",
  signal: "signal",
};

/** `setTimeout` fires at once when given more than this. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/** Handles a rejection that is reported elsewhere, or that no longer matters. */
export function ignore(): void {}

/** Settles as `work` does, or rejects with the signal's reason without waiting for it. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener("abort", abort, { once: true });
    work.finally(() => signal.removeEventListener("abort", abort)).then(resolve, reject);
  });
}

/**
 * As {@link abortable}, for work that outlasts many waits. A promise keeps every handler until it
 * settles, so this gives it only one, and a wait that is given up leaves nothing behind.
 */
export class SharedWait {
  #work: Promise<unknown> | undefined;
  #waiting = new Set<() => void>();

  on<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    if (!signal) return work;
    if (work !== this.#work) {
      const waiting = this.#waiting = new Set();
      const wake = () => {
        if (this.#work === work) this.#work = undefined;
        waiting.forEach((resume) => resume());
      };
      (this.#work = work).then(wake, wake);
    }
    const waiting = this.#waiting;
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => (waiting.delete(resume), reject(signal.reason));
      const resume = () => (signal.removeEventListener("abort", leave), resolve(work));
      waiting.add(resume);
      signal.addEventListener("abort", leave, { once: true });
    });
  }
}

/** Calls `listener` when `signal` aborts, or at once if it has, until the result is disposed of. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): Disposable {
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return { [Symbol.dispose]: () => signal?.removeEventListener("abort", listener) };
}

/** Aborts `controller` along with `signal`, until the result is disposed of. */
export function follow(signal: AbortSignal | undefined, controller: AbortController): Disposable {
  return onAbort(signal, () => controller.abort(signal!.reason));
}

export function timedOut(what: string, ms: number): TimeoutError {
  return new TimeoutError(`${what} for ${ms / 1000} s`);
}

/** Settles as `work` does, or rejects with the `TimeoutError` "`what` for N s". */
export function within<T>(work: Promise<T>, ms: number | undefined, what: string): Promise<T> {
  if (ms === undefined || ms > LONGEST_TIMER) return work;
  return new Promise((resolve, reject) => {
    const cancel = expireAfter(Math.max(0, Math.ceil(ms)), () => reject(timedOut(what, ms)));
    work.finally(cancel).then(resolve, reject);
  });
}

/** A signal that aborts with the `TimeoutError` "`what` in N s", or sooner along with another. */
export class Deadline {
  readonly signal: AbortSignal;
  readonly #cancel: () => void;
  readonly #link: Disposable;

  constructor(ms: number, what: string, other?: AbortSignal) {
    const controller = new AbortController();
    const expire = () => controller.abort(new TimeoutError(`${what} in ${ms / 1000} s`));
    this.signal = controller.signal;
    this.#cancel = ms > LONGEST_TIMER ? ignore : expireAfter(ms, expire);
    this.#link = follow(other, controller);
  }

  clear(): void {
    this.#cancel();
    this.#link[Symbol.dispose]();
  }
}

/**
 * Runs `work` for a method that takes `{ timeout, signal }`. The signal that `work` gets aborts
 * along with the caller's, or with the `TimeoutError` "`what` in N s". A timeout of zero is refused
 * unless `allowZero` is set.
 */
export async function waitWithin<T>(
  options: { timeout?: number; signal?: AbortSignal } | undefined,
  what: string,
  work: (signal: AbortSignal | undefined) => Promise<T>,
  { allowZero = false } = {},
): Promise<T> {
  const { timeout, signal } = checkOptions(options, "{ timeout: 5000 }", WAIT_OPTIONS);
  if (timeout === undefined) return await work(signal ?? undefined);
  if (allowZero) checkTimes({ timeout });
  else checkPositive("timeout", timeout);
  const deadline = new Deadline(timeout, what, signal);
  try {
    return await work(deadline.signal);
  } finally {
    deadline.clear();
  }
}

/** Waits until `work` settles, either way, but for `ms` at most. */
export async function waitAtMost(work: Promise<unknown>, ms: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const elapsed = new Promise((end) => timer = setTimeout(end, Math.min(ms, LONGEST_TIMER)));
  await Promise.race([work.catch(ignore), elapsed]);
  clearTimeout(timer);
}

/** Waits `ms`, or rejects as soon as `signal` aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const elapsed = new Promise<void>((end) => timer = setTimeout(end, Math.min(ms, LONGEST_TIMER)));
  return abortable(elapsed, signal).finally(() => clearTimeout(timer));
}

/** Lets tasks sleep until another has changed something that they are waiting on. */
export class Condition {
  #next: Promise<void> | undefined;
  #wake: (() => void) | undefined;

  /** Resolves at the next {@link notify}. Check the condition before and after. */
  wait(): Promise<void> {
    return this.#next ??= new Promise((resolve) => this.#wake = resolve);
  }

  notify(): void {
    this.#wake?.();
    this.#next = this.#wake = undefined;
  }
}

/**
 * Loads a module at its first use. Deno spends a round of the event loop on each `import()`, of a
 * loaded module too, so hundreds of clients would queue for it.
 */
export function lazily<T>(load: () => Promise<T>): () => Promise<T> {
  let loading: Promise<T> | undefined;
  return () => loading ??= load();
}
