/**
 * The one driver under every codec. Buffering, limits, the end of input and the order of frames
 * and errors are settled here, so a codec is only a synchronous function.
 *
 * @module
 */

import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import { checkLimit, DEFAULT_LIMIT } from "../streams/arguments.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import { borrow, type ByteReader } from "../streams/byte_reader.ts";
import { ByteSource } from "../streams/byte_source.ts";
import { concat } from "../streams/bytes.ts";
import { produce, type Producer, PullTransform } from "../streams/pull_transform.ts";

/** Finds frames in bytes. It does no I/O, and it may keep state between calls. */
export interface Decoder<T> {
  /** Consumes and returns one frame, or returns `undefined` to wait for more bytes. */
  decode(input: DecoderInput): T | undefined;
  /**
   * Called in place of waiting once the stream has ended, until it returns `undefined`. Bytes that
   * are still unconsumed then are a `TruncatedError`.
   */
  end?(input: DecoderInput): T | undefined;
  /** Set by a format that marks its own end, once that mark is consumed. */
  readonly done?: boolean;
}

/** Options for {@link DecoderStream}. */
export interface DecoderOptions {
  /** The most bytes that the decoder may wait for. More is a `LimitError`. Default: 32 MiB. */
  maxBufferBytes?: number;
}

/** For a codec that checks a limit of its own, in its own terms. */
export const SELF_LIMITED: DecoderOptions = { maxBufferBytes: Infinity };

/** Bounds the work and memory of one step when a single chunk holds a great many frames. */
const MAX_BATCH = 8192;

/** Runs a decoder over a source, and yields the frames of each chunk together. */
export class Driver<T> implements Producer<T> {
  readonly #source: ByteSource;
  readonly #decoder: Decoder<T>;
  readonly #limit: number;
  #ended = false;
  #failure: { error: unknown } | undefined;

  constructor(source: ByteSource, decoder: Decoder<T>, limit = Infinity) {
    this.#source = source;
    this.#decoder = decoder;
    this.#limit = limit;
  }

  async next(): Promise<T[] | null> {
    while (true) {
      if (this.#failure) throw this.#failure.error;
      const frames: T[] = [];
      try {
        this.#decode(frames);
      } catch (error) {
        this.#failure = { error };
      }
      if (frames.length > 0) return frames;
      if (this.#failure) continue;
      if (this.#ended || this.#decoder.done) return null;
      this.#ended = !await this.#source.fill();
    }
  }

  cancel(reason: unknown): Promise<void> {
    return this.#source.cancel(reason);
  }

  #decode(frames: T[]): void {
    const decoder = this.#decoder;
    const input = this.#source.buffer;
    while (!decoder.done) {
      let frame = decoder.decode(input);
      if (frame === undefined && this.#ended && !decoder.done) frame = decoder.end?.(input);
      if (frame === undefined) break;
      if (frames.push(frame) === MAX_BATCH) return;
    }
    if (decoder.done) return;
    const { offset, length, wanted } = input;
    if (Math.max(length, wanted) > this.#limit) {
      throw new LimitError(`the frame at offset ${offset}`, this.#limit);
    }
    if (this.#ended && length > 0) {
      const expected = wanted > length ? wanted : undefined;
      throw new TruncatedError(`the frame at offset ${offset}`, { expected, received: length });
    }
  }
}

/**
 * Turns a {@link Decoder} into a `TransformStream`. Any split of the input gives the same frames,
 * every whole frame is delivered before an error, and input that ends inside a frame is a
 * `TruncatedError`. Frames may be views of the input chunks, which the source must not reuse.
 *
 * @example Netstrings: `5:hello,`
 * ```ts
 * import { CorruptError, DecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const text = new TextDecoder();
 * const netstrings = new DecoderStream({
 *   decode(input) {
 *     const colon = input.indexOf(Uint8Array.of(0x3a));
 *     if (colon < 0 && input.length < 10) return;
 *     const digits = text.decode(input.peek(Math.max(colon, 0)));
 *     if (!/^\d{1,9}$/.test(digits)) throw new CorruptError(`no length at ${input.offset}`);
 *     const size = colon + 1 + Number(digits) + 1;
 *     if (!input.has(size)) return;
 *     if (input.uint(size - 1, 1) !== 0x2c) throw new CorruptError("no comma");
 *     return text.decode(input.take(size).subarray(colon + 1, -1));
 *   },
 * });
 * const words = new Blob(["5:hello,0:,"]).stream().pipeThrough(netstrings);
 * assert.deepEqual(await Array.fromAsync(words), ["hello", ""]);
 * ```
 */
export class DecoderStream<T> extends PullTransform<Uint8Array, T> {
  readonly #decoder: Decoder<T>;
  readonly #limit: number;

  /** Drives `decoder`. */
  constructor(decoder: Decoder<T>, { maxBufferBytes = DEFAULT_LIMIT }: DecoderOptions = {}) {
    super(() => produce(this.#wholeInput()));
    this.#decoder = decoder;
    this.#limit = checkLimit("maxBufferBytes", maxBufferBytes);
  }

  /**
   * Use this in place of the stream itself to get the frames of each chunk as one array, which is
   * several times faster for small frames. Nothing waits for an array to fill.
   */
  batched(): ReadableWritablePair<T[], Uint8Array> {
    const frames = this.#wholeInput();
    const readable = produce({
      next: () => frames.next().then((batch) => batch && [batch]),
      cancel: frames.cancel,
      closed: frames.closed,
    });
    return { readable, writable: this.writable };
  }

  /**
   * Decodes straight from `reader`. If the format marks its own end, as chunked coding does, the
   * reader is usable again after it, with nothing lost. Cancelling cancels the reader.
   */
  from(reader: ByteReader): ReadableStream<T> {
    const loan = borrow(reader);
    const driver = new Driver(loan.source, this.#decoder, this.#limit);
    return produce({
      async next() {
        await loan.ready();
        const frames = await driver.next();
        if (frames === null) loan.end();
        return frames;
      },
      cancel: (reason) => driver.cancel(reason),
    });
  }

  #wholeInput(): Producer<T> {
    const source = new ByteSource(this.input);
    const driver = new Driver(source, this.#decoder, this.#limit);
    return {
      async next() {
        const frames = await driver.next();
        if (frames !== null || !await source.request(1)) return frames;
        throw new CorruptError(`bytes follow the end mark, at offset ${source.buffer.offset}`);
      },
      cancel: (reason) => driver.cancel(reason),
      closed: source.closed,
    };
  }
}

/**
 * Turns a value into the bytes of its frame.
 *
 * @internal
 */
export interface Encoder<T> {
  encode(value: T): Uint8Array[];
  /** The bytes that end the stream. */
  end?(): Uint8Array[];
}

/** Up to this size, copying a frame into one chunk costs less than writing its parts apart. */
const MAX_JOINED = 64 * 1024;

/**
 * Turns an {@link Encoder} into a `TransformStream`.
 *
 * @internal
 */
export class EncoderStream<T> extends PullTransform<T, Uint8Array> {
  constructor(encoder: Encoder<T>) {
    super((input) => {
      const reader = input.getReader();
      let [ended, cancelled] = [false, false];
      return produce({
        async next() {
          while (!ended) {
            const { done, value } = await reader.read();
            if (cancelled) break;
            ended = done;
            const parts = done ? encoder.end?.() ?? [] : encoder.encode(value);
            const size = parts.reduce((sum, part) => sum + part.length, 0);
            if (size > MAX_JOINED) return parts.filter((part) => part.length > 0);
            if (size > 0) return [parts.length === 1 ? parts[0] : concat(parts)];
          }
          return null;
        },
        cancel(reason) {
          cancelled = true;
          return reader.cancel(reason);
        },
        closed: reader.closed,
      });
    });
  }
}
