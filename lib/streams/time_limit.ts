import { expireAfter } from "./turns.ts";
import { LONGEST_TIMER, timedOut } from "./waiting.ts";

/**
 * As `within`, for one wait after another. Starting and stopping a timer costs as much as moving tens
 * of kilobytes, so this leaves its timer running between waits, and starts the next when that fires.
 * Until it is disposed of, that timer may keep the process alive.
 */
export class TimeLimit implements Disposable {
  readonly #ms: number;
  readonly #what: string;
  #wait: { due: number; reject(error: Error): void } | undefined;
  #timer: { due: number; cancel(): void } | undefined;
  #disposed = false;

  constructor(ms: number | undefined, what: string) {
    [this.#ms, this.#what] = [ms ?? Infinity, what];
  }

  /** `spent` is how much of the time has passed already. Only the latest wait is timed. */
  within<T>(work: Promise<T>, spent = 0): Promise<T> {
    if (this.#disposed || this.#ms > LONGEST_TIMER) return work;
    return new Promise((resolve, reject) => {
      const wait = this.#wait = { due: performance.now() + this.#ms - spent, reject };
      if (!this.#timer || this.#timer.due > wait.due) this.#start(wait.due);
      const end = () => this.#wait === wait && (this.#wait = undefined);
      work.then((value) => (end(), resolve(value)), (error) => (end(), reject(error)));
    });
  }

  /** From now on, waits have no limit. */
  [Symbol.dispose](): void {
    this.#disposed = true;
    this.#timer?.cancel();
  }

  #start(due: number): void {
    this.#timer?.cancel();
    const cancel = expireAfter(Math.max(0, Math.ceil(due - performance.now())), () => {
      const wait = this.#wait;
      this.#timer = undefined;
      if (wait && wait.due > due) this.#start(wait.due);
      else wait?.reject(timedOut(this.#what, this.#ms));
    });
    this.#timer = { due, cancel };
  }
}
