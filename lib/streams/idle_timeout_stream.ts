import { checkPositive } from "./arguments.ts";
import { produce, PullTransform } from "./pull_transform.ts";
import { within } from "./waiting.ts";

/**
 * Fails with a `TimeoutError`, and cancels its source, when a reader has waited `ms` for a chunk.
 * The clock runs only while a reader waits, so a slow consumer is never taken for an idle peer.
 *
 * @example
 * ```ts
 * import { IdleTimeoutStream } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const guarded = new Blob(["prompt"]).stream().pipeThrough(new IdleTimeoutStream(30_000));
 * assert.equal(await new Response(guarded).text(), "prompt");
 * ```
 */
export class IdleTimeoutStream<T = Uint8Array> extends PullTransform<T, T> {
  /** Allows `ms` milliseconds of silence. */
  constructor(ms: number) {
    checkPositive("the timeout", ms);
    super((input) => {
      const reader = input.getReader();
      return produce({
        async next() {
          const { done, value } = await within(reader.read(), ms, "no data arrived");
          return done ? null : [value];
        },
        closed: reader.closed,
        cancel: (reason) => reader.cancel(reason),
      });
    });
  }
}
