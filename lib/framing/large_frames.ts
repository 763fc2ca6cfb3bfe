import { checkCount, checkKeys, checkSynchronous, type OptionKinds } from "../streams/arguments.ts";
import { ByteSource } from "../streams/byte_source.ts";
import { readableOf } from "../streams/ends.ts";
import { reportingTo } from "../streams/failures.ts";
import { ExactLengthStream } from "../streams/length_streams.ts";
import { produce, type Producer, PullTransform } from "../streams/pull_transform.ts";
import { Condition, ignore } from "../streams/waiting.ts";
import { checkCodecOptions } from "./codec_options.ts";
import { useUp } from "./decoder_stream.ts";
import { type Decoder, Driver } from "./driver.ts";
import { LengthLayout, type LengthPrefix } from "./length_layout.ts";
import { lengthPrefixPieces, type Piece } from "./pieces.ts";

/** A frame whose bytes are a stream. */
export interface LargeFrame<Chunk extends Uint8Array = Uint8Array> {
  /** How many bytes `body` holds. */
  length: number;
  /** The bytes. */
  body: ReadableStream<Chunk>;
}

/** Options for {@link LargeFrameDecoderStream} and {@link LargeFrameEncoderStream}. */
export interface LargeFrameOptions {
  /** Default: "u64". */
  prefix?: LengthPrefix;
  /** Least significant byte first. Default: false. */
  littleEndian?: boolean;
  /** A longer frame is a `LimitError`. Default: none, as no frame is held in memory. */
  maxFrameBytes?: number;
}

const OPTIONS: OptionKinds<LargeFrameOptions> = {
  prefix: "string",
  littleEndian: "boolean",
  maxFrameBytes: "number",
};

function layoutOf(options: LargeFrameOptions) {
  const { prefix = "u64", littleEndian, maxFrameBytes } = checkCodecOptions(
    options,
    '{ prefix: "u32" }',
    OPTIONS,
  );
  return new LengthLayout({ prefix, littleEndian, maxFrameBytes }, Infinity);
}

/** Hands the pieces of successive frames to one body after another. */
class Bodies implements Producer<LargeFrame<Uint8Array<ArrayBuffer>>> {
  readonly closed: Promise<unknown>;
  readonly #driver: Driver<Piece>;
  readonly #bodyEnded = new Condition();
  #pieces: Piece[] = [];
  #index = 0;
  #loading: Promise<Piece[] | null> | undefined;
  /** The body that has not had its last piece. */
  #open: { body: ReadableStream<Uint8Array>; wanted: boolean } | undefined;

  constructor(source: ByteSource, decoder: Decoder<Piece>) {
    this.#driver = new Driver(source, decoder);
    this.closed = source.closed;
  }

  /** Asking for the next frame skips a body that is not being read yet. */
  async idle(): Promise<void> {
    while (this.#open?.wanted) await this.#bodyEnded.wait();
  }

  async next(): Promise<LargeFrame<Uint8Array<ArrayBuffer>>[] | null> {
    while (this.#open?.wanted && this.#open.body.locked) await this.#bodyEnded.wait();
    if (this.#open) {
      this.#open.wanted = false;
      while (await this.#load() && !this.#pieces[this.#index++].last);
      this.#open = undefined;
    }
    if (!await this.#load()) return null;
    const length = this.#pieces[this.#index].length!;
    if (length > 0) return [{ length, body: this.#body() }];
    this.#index++;
    return [{ length, body: new ReadableStream({ start: (body) => body.close() }) }];
  }

  cancel(reason: unknown): Promise<void> {
    return this.#driver.cancel(reason);
  }

  #body(): ReadableStream<Uint8Array<ArrayBuffer>> {
    let whole = false;
    const body = produce<Uint8Array<ArrayBuffer>>({
      next: async () => {
        while (!whole) {
          if (open.wanted) await this.#load();
          if (!open.wanted) throw new TypeError("this body was skipped: read it before the next");
          const { bytes, last } = this.#pieces[this.#index++];
          if (last) {
            whole = true;
            this.#open = undefined;
            this.#bodyEnded.notify();
          }
          if (bytes.length > 0) return [bytes];
        }
        return null;
      },
      cancel: () => {
        open.wanted = false;
        this.#bodyEnded.notify();
      },
    });
    const open = { body, wanted: true };
    this.#open = open;
    return body;
  }

  /** Makes a piece ready, or returns false at the end. A cancelled body may be waiting too. */
  async #load(): Promise<boolean> {
    if (this.#index < this.#pieces.length) return true;
    this.#loading ??= this.#driver.next().then((pieces) => {
      this.#pieces = pieces ?? [];
      this.#index = 0;
      this.#loading = undefined;
      return pieces;
    });
    return await this.#loading !== null;
  }
}

/**
 * Splits bytes into length-prefixed frames of any size, each a stream of its own. Read a body
 * before asking for the next frame: one that is not being read by then is skipped, and reading it
 * later is a `TypeError`. A cut fails both the body and this stream with a `TruncatedError`.
 *
 * @example
 * ```ts
 * import { LargeFrameDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = new Blob([Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 2), "hi"]).stream();
 * for await (const { length, body } of wire.pipeThrough(new LargeFrameDecoderStream())) {
 *   assert.deepEqual([length, await new Response(body).text()], [2, "hi"]);
 * }
 * ```
 */
export class LargeFrameDecoderStream<T = LargeFrame<Uint8Array<ArrayBuffer>>>
  extends PullTransform<Uint8Array, T> {
  readonly #options: LargeFrameOptions;
  #parse = (frame: LargeFrame<Uint8Array<ArrayBuffer>>) => frame as T;

  /** By default, a frame is a big-endian 64-bit length and that many bytes. */
  constructor(options: LargeFrameOptions = {}) {
    const decoder = lengthPrefixPieces(layoutOf(options));
    super((input) => {
      const bodies = new Bodies(new ByteSource(reportingTo(this.writable, input)), decoder);
      return produce({
        next: async () => (await bodies.next())?.map(this.#parse) ?? null,
        cancel: (reason) => bodies.cancel(reason),
        idle: () => bodies.idle(),
        closed: bodies.closed,
      });
    });
    this.#options = { ...options };
  }

  /** As `DecoderStream.map`. A body must still be read before the next value is asked for. */
  map<Value>(parse: (frame: T) => Value): LargeFrameDecoderStream<Value> {
    const [first, second] = [this.#parse, checkSynchronous("parse", parse)];
    useUp(this);
    const mapped = new LargeFrameDecoderStream<Value>(this.#options);
    mapped.#parse = (frame) => second(first(frame));
    return mapped;
  }
}

/** The bytes of one frame, for `framed`. It throws at once for a frame that cannot be begun. */
export let bytesOfFrame: <T>(
  encoder: LargeFrameEncoderStream<T>,
  value: T,
) => ReadableStream<Uint8Array<ArrayBuffer>>;

/**
 * Writes each frame's length, then streams its body. A body shorter than its `length` is a
 * `TruncatedError`, and a longer one a `CorruptError`.
 *
 * @example
 * ```ts
 * import { LargeFrameEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from([{ length: 2, body: new Blob(["hi"]).stream() }])
 *   .pipeThrough(new LargeFrameEncoderStream());
 * assert.equal((await new Response(wire).bytes()).length, 8 + 2);
 * ```
 */
export class LargeFrameEncoderStream<T = LargeFrame>
  extends PullTransform<T, Uint8Array<ArrayBuffer>> {
  readonly #options: LargeFrameOptions;
  readonly #layout: LengthLayout;
  #format = (value: T) => value as LargeFrame;

  static {
    bytesOfFrame = (encoder, value) => encoder.#bytesOf(value);
  }

  /** By default, a frame is a big-endian 64-bit length and that many bytes. */
  constructor(options: LargeFrameOptions = {}) {
    const layout = layoutOf(options);
    super((input) => {
      const values = input.getReader();
      let frame: ReadableStreamDefaultReader<Uint8Array<ArrayBuffer>> | undefined;
      return produce({
        next: async () => {
          while (true) {
            const chunk = await frame?.read();
            if (chunk?.value) return [chunk.value];
            const { done, value } = await values.read();
            if (done) return null;
            frame = this.#bytesOf(value).getReader();
          }
        },
        closed: values.closed,
        async cancel(reason) {
          await Promise.all([frame?.cancel(reason).catch(ignore), values.cancel(reason)]);
        },
      });
    });
    [this.#options, this.#layout] = [{ ...options }, layout];
  }

  /** As `EncoderStream.map`. */
  map<Value>(format: (value: Value) => T): LargeFrameEncoderStream<Value> {
    const [first, second] = [checkSynchronous("format", format), this.#format];
    const mapped = new LargeFrameEncoderStream<Value>(this.#options);
    mapped.#format = (value) => second(first(value));
    return mapped;
  }

  #bytesOf(value: T): ReadableStream<Uint8Array<ArrayBuffer>> {
    const { length, body } = checkKeys("a large frame", this.#format(value), ["length", "body"]);
    const head = [this.#layout.head(checkCount("length", length)).bytes];
    const rest = readableOf(body).pipeThrough(new ExactLengthStream(length)).getReader();
    return produce({
      async next() {
        const chunk = head.pop() ?? (await rest.read()).value;
        return chunk ? [chunk] : null;
      },
      cancel: (reason) => rest.cancel(reason),
    });
  }
}
