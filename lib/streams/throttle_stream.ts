import { checkPositive, unshared } from "./arguments.ts";
import { produce, PullTransform } from "./pull_transform.ts";
import { sleep } from "./waiting.ts";

/** The size of one step, and the most that a pause can save up, in milliseconds of traffic. */
const STEP_MS = 50;

/** Spreads bytes over time at a set rate. */
export class Pacer {
  /** How many bytes make one even step. */
  readonly step: number;
  readonly #bytesPerMs: number;
  #due: number | undefined;

  constructor(bytesPerSecond: number) {
    this.#bytesPerMs = checkPositive("bytesPerSecond", bytesPerSecond) / 1000;
    this.step = Math.ceil(this.#bytesPerMs * STEP_MS);
  }

  /** Waits until `bytes` more bytes are within the rate. */
  async spend(bytes: number, signal: AbortSignal): Promise<void> {
    const now = performance.now();
    this.#due = Math.max(this.#due ?? now, now - STEP_MS) + bytes / this.#bytesPerMs;
    if (this.#due - now >= 1) await sleep(this.#due - now, signal);
  }
}

/**
 * Limits the rate of a stream. Large chunks are split, so that the flow is even, and a pause earns
 * no burst beyond 50 ms of traffic.
 *
 * @example
 * ```ts
 * import { ThrottleStream } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const slow = new Blob(["steady"]).stream().pipeThrough(new ThrottleStream(1000));
 * assert.equal(await new Response(slow).text(), "steady");
 * ```
 */
export class ThrottleStream extends PullTransform<Uint8Array, Uint8Array<ArrayBuffer>> {
  /** Passes `bytesPerSecond` at most. */
  constructor(bytesPerSecond: number) {
    const pacer = new Pacer(bytesPerSecond);
    super((input) => {
      const reader = input.getReader();
      const stop = new AbortController();
      let rest = new Uint8Array();
      return produce({
        async next() {
          while (rest.length === 0) {
            const { done, value } = await reader.read();
            if (done) return null;
            rest = unshared(value);
          }
          const step = rest.subarray(0, pacer.step);
          rest = rest.subarray(step.length);
          await pacer.spend(step.length, stop.signal);
          return [step];
        },
        closed: reader.closed,
        cancel(reason) {
          stop.abort();
          return reader.cancel(reason);
        },
      });
    });
  }
}
