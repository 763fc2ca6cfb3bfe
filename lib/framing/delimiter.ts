import { CorruptError, LimitError } from "../errors.ts";
import {
  checkBytes,
  checkLimit,
  checkMarker,
  DEFAULT_LIMIT,
  type OptionKinds,
} from "../streams/arguments.ts";
import { ByteBuffer } from "../streams/byte_buffer.ts";
import { concat } from "../streams/bytes.ts";
import { checkCodecOptions } from "./codec_options.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { Dropper, type OversizedOptions } from "./oversized.ts";
import { checkTail, onTail, type TailPolicy } from "./tail.ts";

/** Options for {@link DelimiterDecoderStream}. */
export interface DelimiterOptions extends OversizedOptions {
  /** The most bytes in a frame, not counting its delimiter. Default: 32 MiB. */
  maxFrameBytes?: number;
  /** What becomes of bytes after the last delimiter. Default: "error". */
  tail?: TailPolicy;
  /** Leaves the delimiter at the end of its frame. Default: false. */
  keepDelimiter?: boolean;
}

const OPTIONS: OptionKinds<DelimiterOptions> = {
  maxFrameBytes: "number",
  tail: "string",
  keepDelimiter: "boolean",
  onOversized: "function",
};

class DelimiterDecoder implements Decoder<Uint8Array<ArrayBuffer>> {
  /** The longest first, so that it wins where several start together. */
  readonly #markers: Uint8Array[];
  readonly #limit: number;
  readonly #keep: boolean;
  readonly #tail: TailPolicy;
  readonly #dropper: Dropper | undefined;
  #ended = false;

  constructor(delimiters: readonly (Uint8Array | string)[], options: DelimiterOptions) {
    if (delimiters.length === 0) throw new RangeError("there must be at least one delimiter");
    this.#markers = delimiters.map((delimiter) => checkMarker("delimiter", delimiter))
      .sort((a, b) => b.length - a.length);
    this.#limit = checkLimit("maxFrameBytes", options.maxFrameBytes ?? DEFAULT_LIMIT);
    this.#keep = options.keepDelimiter ?? false;
    this.#tail = checkTail(options.tail ?? "error");
    this.#dropper = Dropper.from(options);
  }

  decode(input: ByteBuffer): Uint8Array<ArrayBuffer> | undefined {
    // The frame has at least `length` bytes, and exactly so many if a `width` of delimiter follows.
    let [length, width] = [input.length, 0];
    for (const marker of this.#markers) {
      const index = input.indexOf(marker);
      const start = index >= 0 || this.#ended ? index : startOfPart(input, marker);
      if (start >= 0 && start < length) [length, width] = [start, index < 0 ? 0 : marker.length];
    }
    if (length > this.#limit || this.#dropper?.active) {
      if (!this.#dropper) throw new LimitError(`the frame at offset ${input.offset}`, this.#limit);
      return width
        ? this.#dropper.finish(input, length + width)
        : this.#dropper.drop(input, length);
    }
    if (width === 0) return;
    if (this.#keep) return input.take(length + width);
    const frame = input.take(length);
    input.skip(width);
    return frame;
  }

  end(input: ByteBuffer): Uint8Array<ArrayBuffer> | undefined {
    this.#ended = true;
    const { offset } = input;
    const frame = this.decode(input);
    if (frame || input.offset > offset) return frame;
    this.#dropper?.end(input, this.#tail);
    return onTail(this.#tail, () => input.take(input.length))(input);
  }
}

/** Where the last bytes of `input` could still grow into `marker`, or -1. */
function startOfPart(input: ByteBuffer, marker: Uint8Array): number {
  for (let at = Math.max(0, input.length - marker.length + 1); at < input.length; at++) {
    let matched = 0;
    while (at + matched < input.length && input.uint(at + matched, 1) === marker[matched]) {
      matched++;
    }
    if (at + matched === input.length) return at;
  }
  return -1;
}

/**
 * Splits bytes at a delimiter, which may be any bytes and may arrive split anywhere. The delimiter
 * is not part of the frame. Of several, the one that starts first ends the frame, and of those the
 * longest: given CR and CRLF, a frame waits for the byte after its CR.
 *
 * @example
 * ```ts
 * import { DelimiterDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const frames = new Blob(["a<", ">b"]).stream()
 *   .pipeThrough(new DelimiterDecoderStream("<>", { tail: "emit" }));
 * assert.deepEqual(await Array.fromAsync(frames), [Uint8Array.of(97), Uint8Array.of(98)]);
 * ```
 */
export class DelimiterDecoderStream extends DecoderStream<Uint8Array<ArrayBuffer>> {
  /** A `delimiter` given as text is taken as UTF-8. */
  constructor(
    delimiter: Uint8Array | string | readonly (Uint8Array | string)[],
    options?: DelimiterOptions,
  ) {
    const delimiters = Array.isArray(delimiter) ? delimiter : [delimiter];
    super(
      new DelimiterDecoder(delimiters, checkCodecOptions(options, '{ tail: "emit" }', OPTIONS)),
      SELF_LIMITED,
    );
  }
}

/**
 * Ends each chunk with a delimiter. A chunk that would not be decoded as one frame, because the
 * delimiter occurs in it, is a `CorruptError`.
 *
 * @example
 * ```ts
 * import { DelimiterEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from([Uint8Array.of(97), Uint8Array.of(98)])
 *   .pipeThrough(new DelimiterEncoderStream(";"));
 * assert.equal(await new Response(wire).text(), "a;b;");
 * ```
 */
export class DelimiterEncoderStream extends EncoderStream<Uint8Array> {
  /** Text is taken as UTF-8. Given the decoder's options, it keeps to their `maxFrameBytes`. */
  constructor(delimiter: Uint8Array | string, options?: DelimiterOptions) {
    const { maxFrameBytes = Infinity } = checkCodecOptions(
      options,
      "{ maxFrameBytes: 1000 }",
      OPTIONS,
    );
    const limit = checkLimit("maxFrameBytes", maxFrameBytes);
    const marker = checkMarker("delimiter", delimiter);
    super({
      encode(frame) {
        const { length } = checkBytes(frame);
        if (length > limit) throw new LimitError(`a frame of ${length} bytes`, limit);
        const bytes = concat([frame, marker]);
        const check = new ByteBuffer();
        check.push(bytes);
        const index = check.indexOf(marker);
        if (index === length) return [bytes];
        throw new CorruptError(`a frame holds its own delimiter, at byte ${index}`);
      },
    });
  }
}
