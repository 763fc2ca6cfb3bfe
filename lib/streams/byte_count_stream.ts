import { checkBytes, checkType, unshared } from "./arguments.ts";

/**
 * Passes bytes through and counts them, exactly up to 2^53 - 1.
 *
 * @example
 * ```ts
 * import { ByteCountStream } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const counter = new ByteCountStream();
 * await new Blob(["hello"]).stream().pipeThrough(counter).pipeTo(new WritableStream());
 * assert.equal(counter.bytes, 5);
 * ```
 */
export class ByteCountStream extends TransformStream<Uint8Array, Uint8Array<ArrayBuffer>> {
  #bytes = 0;

  /** `onCount` is called with the total after each chunk. */
  constructor(onCount?: (bytes: number) => void) {
    if (onCount !== undefined) checkType("onCount", onCount, "function");
    super({
      transform: (chunk, controller) => {
        this.#bytes += checkBytes(chunk).length;
        controller.enqueue(unshared(chunk));
        // The stream waits for a promise, and fails if that rejects.
        return onCount?.(this.#bytes);
      },
    });
  }

  /** The bytes that have passed so far. */
  get bytes(): number {
    return this.#bytes;
  }
}
