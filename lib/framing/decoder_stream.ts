import {
  checkLimit,
  checkOptions,
  checkSynchronous,
  DEFAULT_LIMIT,
  describeValue,
} from "../streams/arguments.ts";
import { borrow, ByteReader } from "../streams/byte_reader.ts";
import { ByteSource } from "../streams/byte_source.ts";
import type { StreamPair } from "../streams/byte_streams.ts";
import { controlsOf } from "../streams/controls.ts";
import { reportingTo } from "../streams/failures.ts";
import { produce, type Producer, PullTransform } from "../streams/pull_transform.ts";
import { ignore } from "../streams/waiting.ts";
import { type Decoder, Driver } from "./driver.ts";

/** Options for {@link DecoderStream}. */
export interface DecoderOptions {
  /**
   * The most bytes that the decoder may wait for. More is a `LimitError`, even if they have all
   * arrived in one chunk. Default: 32 MiB.
   */
  maxBufferBytes?: number;
}

/** For a codec that checks a limit of its own, in its own terms. */
export const SELF_LIMITED: DecoderOptions = { maxBufferBytes: Infinity };

/**
 * As piping `source` through `stream`, with no copy: a frame lies in the source's own buffer, and
 * is valid only until the next is read. The source stays open, whatever becomes of the result.
 */
export let decodeInPlace: <T>(source: ByteSource, stream: DecoderStream<T>) => ReadableStream<T>;

/** Runs `stream`'s decoder over `source`, for `framed`. */
export let driverOf: <T>(source: ByteSource, stream: DecoderStream<T>) => Driver<unknown, T>;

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
 *     const colon = input.indexOf(":");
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
  readonly #decoder: Decoder<unknown>;
  readonly #limit: number;
  /** Set by {@link map}. Without it, the decoder's frames are the values. */
  #parse: ((frame: unknown) => T) | undefined;

  static {
    decodeInPlace = (source, stream) => {
      const driver = stream.#drive(source, { takesAll: false });
      return produce({ next: () => driver.next(), cancel: ignore });
    };
    driverOf = (source, stream) => stream.#drive(source, { takesAll: false });
  }

  /** Drives `decoder`. */
  constructor(decoder: Decoder<T>, options?: DecoderOptions) {
    super(() => produce(this.#wholeInput()));
    const { maxBufferBytes = DEFAULT_LIMIT } = checkOptions(options, "{ maxBufferBytes: 1000 }", {
      maxBufferBytes: "number",
    });
    if (typeof decoder?.decode !== "function") {
      throw new TypeError(`a decoder is { decode(input) { ... } }, not ${describeValue(decoder)}`);
    }
    if (decoder.decode.constructor.name === "AsyncFunction") {
      throw new TypeError("decode() must be synchronous: do the waiting where the frames are read");
    }
    this.#decoder = decoder;
    this.#limit = checkLimit("maxBufferBytes", maxBufferBytes);
  }

  /**
   * The same decoder, with each frame turned into a value by `parse`. It takes the place of this
   * stream. If `parse` throws, the stream fails with that error, after the values before it.
   *
   * @example
   * ```ts
   * import { LineDecoderStream } from "@sluice/sluice/framing";
   * import assert from "node:assert/strict";
   *
   * const json = new LineDecoderStream().map(({ text }) => JSON.parse(text));
   * const values = new Blob(['{"a":1}\nnull\n']).stream().pipeThrough(json);
   * assert.deepEqual(await Array.fromAsync(values), [{ a: 1 }, null]);
   * ```
   */
  map<Value>(parse: (frame: T) => Value): DecoderStream<Value> {
    const [first, second] = [this.#parse, checkSynchronous("parse", parse)];
    useUp(this);
    const mapped = new DecoderStream(this.#decoder as Decoder<Value>, {
      maxBufferBytes: this.#limit,
    });
    mapped.#parse = first ? (frame) => second(first(frame)) : second as (frame: unknown) => Value;
    return mapped;
  }

  /**
   * Use this in place of the stream itself to get the frames of each chunk as one array, which is
   * several times faster for small frames. Nothing waits for an array to fill.
   */
  batched(): StreamPair<T[], Uint8Array> {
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
    if (!(reader instanceof ByteReader)) {
      throw new TypeError(
        `from() takes a ByteReader, not ${describeValue(reader)}: for a stream, use pipeThrough()`,
      );
    }
    checkUnused(this);
    const loan = borrow(reader);
    const driver = this.#drive(loan.source, { takesAll: false });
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
    const source = new ByteSource(reportingTo(this.writable, this.input));
    const driver = this.#drive(source, { takesAll: true });
    return {
      next: () => driver.next(),
      cancel: (reason) => driver.cancel(reason),
      closed: source.closed,
    };
  }

  #drive(source: ByteSource, { takesAll }: { takesAll: boolean }): Driver<unknown, T> {
    const carriesMessages = () => controlsOf(this.writable).carriesMessages ?? false;
    const [limit, parse] = [this.#limit, this.#parse];
    return new Driver(source, this.#decoder, { limit, parse, takesAll, carriesMessages });
  }
}

/** A decoder keeps the state of one input, so its stream may not be given a second. */
export function useUp(decoder: { writable: WritableStream<Uint8Array> }): void {
  checkUnused(decoder);
  decoder.writable.getWriter();
}

function checkUnused({ writable }: { writable: WritableStream<Uint8Array> }): void {
  if (writable.locked) throw new TypeError("this decoder is in use: make a new one for each input");
}
