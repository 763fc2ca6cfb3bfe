import type { DirectRead } from "./fast_paths.ts";
import { Condition } from "./waiting.ts";

/** Bytes that would follow the last ones within this time wait as long for more. */
const LINGER_MS = 2;

/**
 * Joins the reads of a fast producer, as a pipe gives only 64 KiB at a time and every chunk costs
 * both ends of a transfer. Bytes that come after a pause are given at once. Each chunk from `next`
 * need last only until it is called again. `poll` fills a buffer with what is there now, if anything.
 */
export function gathered(
  next: () => Promise<Uint8Array | null>,
  poll?: (buffer: Uint8Array) => number,
): DirectRead {
  const changed = new Condition();
  let held: Uint8Array = new Uint8Array();
  let [lastGiven, reading] = [-Infinity, false];
  let over: { error?: unknown } | undefined;

  const settle = (chunk: Uint8Array, ending: typeof over) => {
    [held, over, reading] = [chunk, ending, false];
    changed.notify();
  };
  /** A read may outlast the call that started it, and then serves the next. */
  const more = (): Promise<void> => {
    if (!reading) {
      [held, reading] = [new Uint8Array(), true];
      next().then(
        (chunk) => settle(chunk ?? held, chunk ? undefined : {}),
        (error) => settle(held, { error }),
      );
    }
    return changed.wait();
  };

  return async (buffer) => {
    let filled = 0;
    const take = () => {
      const part = held.subarray(0, buffer.length - filled);
      buffer.set(part, filled);
      [filled, held] = [filled + part.length, held.subarray(part.length)];
      // With a read under way, bytes could come out of order.
      for (let count = 1; poll && count > 0 && filled < buffer.length && !reading && !over;) {
        filled += count = poll(buffer.subarray(filled));
      }
    };
    for (take(); filled === 0 && !over; take()) await more();
    if (performance.now() - lastGiven < LINGER_MS) {
      let due = false;
      const timer = setTimeout(() => (due = true, changed.notify()), LINGER_MS);
      for (; filled < buffer.length && !over && !due; take()) await more();
      clearTimeout(timer);
    }
    lastGiven = performance.now();
    if (filled > 0) return filled;
    if ("error" in over!) throw over.error;
    return null;
  };
}
