/**
 * Keeps busy loops from starving the rest of the program. Synchronous file calls, and socket calls
 * that succeed at once, never return to the event loop: no timer, signal or new client would be
 * seen until a copy was over. All loops share one turn, so that hundreds delay those no more than
 * one does.
 *
 * @module
 */

const TURN_MS = 5;
/** Browsers have only the slower of these. */
const later: (task: () => void) => unknown = globalThis.setImmediate ?? setTimeout;

/**
 * The most loops that start in one turn. Deno completes about 128 reads and writes in a round of
 * the event loop, and not the oldest: if there are always more, some wait for seconds.
 */
const MOST_RESUMED = 16;
/** The longest that busy loops are held back for new clients. */
const LONGEST_HOLD_MS = 100;

let ends = 0;
/** How many more rounds of the event loop are to pass without a turn. */
let held = 0;
/** The loops that wait for a turn, in order. */
const waiting: (() => void)[] = [];

/** Await this on every round. It costs nothing until the turn is over. */
export function shareTurn(): Promise<void> | undefined {
  if (waiting.length === 0 && performance.now() < ends) return;
  return new Promise((resume) => {
    if (waiting.push(resume) === 1) later(nextTurn);
  });
}

/** As {@link shareTurn}, for work that `signal` stops. */
export function pauseUnless(signal: AbortSignal): Promise<void> | undefined {
  signal.throwIfAborted();
  return shareTurn()?.then(() => signal.throwIfAborted());
}

/**
 * Keeps the next few rounds of the event loop short. A listener gets one client a round, so with a
 * turn in each, a rush of them would wait for many seconds.
 */
export function prioritizeAccepts(): void {
  held = 3;
}

/** Resolves in the next round of the event loop, when all that needed no waiting has been done. */
export function nextRound(): Promise<void> {
  return new Promise((resolve) => later(resolve));
}

/** Busy, Deno polls its sockets in every 61st round of the event loop. */
const POLL_ROUNDS = 64;

/** Returns a time by which all that had arrived has been read. */
export async function pollSockets(): Promise<number> {
  const start = performance.now();
  for (let round = 0; round < POLL_ROUNDS; round++) await nextRound();
  return start;
}

/**
 * Calls `expire` after `ms`, once what has arrived by then has been read, and returns the function
 * that cancels it. A process that was stopped or busy sees its timers before its sockets, and would
 * take an answer that waits there for silence.
 */
export function expireAfter(ms: number, expire: () => void): () => void {
  let poll: ReturnType<typeof setImmediate> | undefined;
  const after = (rounds: number) => {
    if (rounds === 0 || !globalThis.setImmediate) expire();
    else poll = setImmediate(after, rounds - 1);
  };
  const timer = setTimeout(after, ms, POLL_ROUNDS);
  return () => poll === undefined ? clearTimeout(timer) : clearImmediate(poll);
}

/** Shares the turn for a stream, but only now and then, so that a short exchange never queues. */
export class Effort {
  #spent = 0;

  /** Await this after each read or write of `bytes`. */
  spend(bytes: number): Promise<void> | undefined {
    if ((this.#spent += 2048 + bytes) < 64 * 1024) return;
    this.#spent = 0;
    return shareTurn();
  }
}

function nextTurn(): void {
  if (held-- > 0 && performance.now() < ends + LONGEST_HOLD_MS) return void later(nextTurn);
  ends = performance.now() + TURN_MS;
  for (const resume of waiting.splice(0, MOST_RESUMED)) resume();
  if (waiting.length > 0) later(nextTurn);
}
