/**
 * The receiving half of `framed`.
 *
 * @module
 */

import { ByteSource } from "../streams/byte_source.ts";
import type { StreamPair } from "../streams/byte_streams.ts";
import { ignore } from "../streams/waiting.ts";
import { type DecoderStream, driverOf, useUp } from "./decoder_stream.ts";

type Result<T> = IteratorResult<T, undefined>;

const END = { done: true, value: undefined } as const;

/** What is left of the input when its framing ends. */
export interface Remainder {
  /** The bytes that were taken from the stream, and are part of no message so far. */
  unread: Uint8Array<ArrayBuffer>;
  /** Whether the stream has been asked for more, and has not answered yet. */
  isReading: boolean;
}

/** Where messages come from. */
export interface Inlet<T> {
  /** The next message or the end, or `undefined` if {@link wait} must come first. */
  poll(): Result<T> | undefined;
  /** Never rejects: a failure is thrown by the next {@link poll}. */
  wait(): Promise<void>;
  cancel(reason: unknown): void;
  /**
   * Unlocks the stream, or throws at once. This method is absent if bytes may be held where they
   * cannot be reached.
   */
  release?(): Promise<Remainder>;
}

/** Decodes a message only when it is asked for, so the bytes after it may be anything. */
export function directInlet<T>(
  decoder: DecoderStream<T>,
  stream: ReadableStream<Uint8Array>,
): Inlet<T> {
  useUp(decoder);
  const source = new ByteSource(stream);
  const driver = driverOf(source, decoder);
  const cancel = (reason: unknown) => void source.cancel(reason).catch(ignore);
  /** A decoder may give several messages for the same bytes. They are held here, last first. */
  let held: T[] = [];
  let waiting: Promise<void> | undefined;
  return {
    poll() {
      try {
        const values = held.length > 0 ? held : driver.poll(1);
        if (!values) return values === null ? END : undefined;
        if (values !== held) held = values.reverse();
        return { done: false, value: held.pop() as T };
      } catch (error) {
        cancel(error);
        throw error;
      }
    },
    wait: () => waiting = driver.wait().then(() => waiting = undefined),
    cancel,
    release() {
      source.throwIfCancelled();
      if (held.length > 0) throw new TypeError("the decoder has more messages: receive them first");
      const [wasWaiting, { arrived }] = [waiting !== undefined, source];
      source.release();
      // A chunk may be on its way from the stream to the buffer.
      return Promise.resolve(waiting).then(() => ({
        unread: source.buffer.readAll(),
        isReading: wasWaiting && source.arrived === arrived,
      }));
    },
  };
}

export function pipedInlet<T>(
  decoder: StreamPair<T, Uint8Array<ArrayBuffer>>,
  stream: ReadableStream<Uint8Array>,
): Inlet<T> {
  const reader = stream.pipeThrough(decoder as StreamPair<T, Uint8Array>).getReader();
  let next: Result<T> | undefined;
  let failure: { error: unknown } | undefined;
  return {
    poll() {
      if (failure) throw failure.error;
      const result = next;
      next = undefined;
      return result;
    },
    wait: () =>
      reader.read().then(
        ({ done, value }) => void (next = done ? END : { done, value }),
        (error) => void (failure = { error }),
      ),
    cancel: (reason) => void reader.cancel(reason).catch(ignore),
  };
}

/** A place in the line for the next message. */
export interface Turn<T> {
  readonly result: Promise<Result<T>>;
  /** Rejects `result`, unless it has its message already. The next in line takes its place. */
  leave(reason: unknown): void;
}

/** Hands an inlet's messages out in order, to readers that may give up and lose none. */
export class ReaderLine<T> {
  readonly #inlet: Inlet<T>;
  readonly #line = new Set<{ resolve(result: Result<T>): void; reject(error: unknown): void }>();
  #isWaiting = false;

  constructor(inlet: Inlet<T>) {
    this.#inlet = inlet;
  }

  get isEmpty(): boolean {
    return this.#line.size === 0;
  }

  join(): Turn<T> {
    let leave!: Turn<T>["leave"];
    const result = new Promise<Result<T>>((resolve, reject) => {
      const reader = { resolve, reject };
      this.#line.add(reader);
      leave = (reason) => void (this.#line.delete(reader) && reject(reason));
    });
    this.#advance();
    return { result, leave };
  }

  /** Rejects every reader that waits. */
  dismiss(reason: unknown): void {
    for (const reader of this.#line) reader.reject(reason);
    this.#line.clear();
  }

  #advance(): void {
    for (const reader of this.#isWaiting ? [] : this.#line) {
      try {
        const result = this.#inlet.poll();
        if (!result) return void this.#wait();
        reader.resolve(result);
      } catch (error) {
        reader.reject(error);
      }
      this.#line.delete(reader);
    }
  }

  async #wait(): Promise<void> {
    this.#isWaiting = true;
    await this.#inlet.wait();
    this.#isWaiting = false;
    this.#advance();
  }
}
