import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import { checkBytes, checkCount, checkLimit, unshared } from "./arguments.ts";

type Controller = TransformStreamDefaultController<Uint8Array<ArrayBuffer>>;

/** Lets a set number of bytes through. */
class Allowance {
  left: number;

  constructor(bytes: number) {
    this.left = bytes;
  }

  /**
   * Passes on as much of `chunk` as is allowed, and says whether that was all of it. A transformer
   * runs only while a reader waits, so this one chunk is delivered even if an error follows.
   */
  pass(chunk: Uint8Array, controller: Controller): boolean {
    const count = Math.min(checkBytes(chunk).length, this.left);
    this.left -= count;
    if (count > 0) controller.enqueue(unshared(chunk).subarray(0, count));
    return count === chunk.length;
  }
}

/**
 * Passes exactly `length` bytes. Fewer is a `TruncatedError`; more is a `CorruptError`, after the
 * first `length` have been delivered.
 *
 * @example
 * ```ts
 * import { ExactLengthStream, TruncatedError } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const checked = new Blob(["half"]).stream().pipeThrough(new ExactLengthStream(8));
 * await assert.rejects(checked.pipeTo(new WritableStream()), TruncatedError);
 * ```
 */
export class ExactLengthStream extends TransformStream<Uint8Array, Uint8Array<ArrayBuffer>> {
  /** Expects `length` bytes. */
  constructor(length: number) {
    const allowance = new Allowance(checkCount("length", length));
    super({
      transform(chunk, controller) {
        if (allowance.pass(chunk, controller)) return;
        throw new CorruptError(`the stream is longer than the expected ${length} bytes`);
      },
      flush() {
        const received = length - allowance.left;
        if (received === length) return;
        throw new TruncatedError("the stream", { expected: length, received });
      },
    });
  }
}

/**
 * Passes up to `maxBytes` bytes. More is a `LimitError`, after those have been delivered.
 *
 * @example
 * ```ts
 * import { ByteLimitStream, LimitError } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const limited = new Blob(["too long"]).stream().pipeThrough(new ByteLimitStream(4));
 * await assert.rejects(limited.pipeTo(new WritableStream()), LimitError);
 * ```
 */
export class ByteLimitStream extends TransformStream<Uint8Array, Uint8Array<ArrayBuffer>> {
  /** Allows `maxBytes` bytes. */
  constructor(maxBytes: number) {
    const allowance = new Allowance(checkLimit("maxBytes", maxBytes));
    super({
      transform(chunk, controller) {
        if (!allowance.pass(chunk, controller)) throw new LimitError("the stream", maxBytes);
      },
    });
  }
}

/**
 * Passes the first `count` bytes, then ends and cancels its source. As with `head -c`, a shorter
 * source is no error: add an {@link ExactLengthStream} to make it one.
 *
 * @example
 * ```ts
 * import { FirstBytesStream } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const endless = new ReadableStream({ pull: (out) => out.enqueue(new Uint8Array(7)) });
 * const head = await new Response(endless.pipeThrough(new FirstBytesStream(10))).bytes();
 * assert.equal(head.length, 10);
 * ```
 */
export class FirstBytesStream extends TransformStream<Uint8Array, Uint8Array<ArrayBuffer>> {
  /** Stops after `count` bytes. */
  constructor(count: number) {
    const allowance = new Allowance(checkCount("count", count));
    super({
      start(controller) {
        if (count === 0) controller.terminate();
      },
      transform(chunk, controller) {
        allowance.pass(chunk, controller);
        if (allowance.left === 0) controller.terminate();
      },
    });
  }
}

/** Throws if `what` has more bytes than `expected`, or has `ended` with fewer. */
export function checkLength(what: string, received: number, expected = received, { ended = true }) {
  if (ended && received < expected) throw new TruncatedError(what, { expected, received });
  if (received <= expected) return;
  throw new CorruptError(`${what} is longer than the expected ${expected} bytes`);
}
