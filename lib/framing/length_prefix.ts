import { checkBytes, checkLimit, DEFAULT_LIMIT, type OptionKinds } from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { concat } from "../streams/bytes.ts";
import { checkCodecOptions } from "./codec_options.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { LengthLayout, type LengthPrefixOptions } from "./length_layout.ts";
import { Dropper, type OversizedOptions } from "./oversized.ts";

/** Options for {@link LengthPrefixEncoderStream}. */
export interface LengthPrefixEncoderOptions extends LengthPrefixOptions {
  /** The bytes that the decoder strips, such as a magic number before the length. Default: zeros. */
  header?: Uint8Array;
}

/** Options for {@link LengthPrefixDecoderStream}. */
export interface LengthPrefixDecoderOptions extends LengthPrefixOptions, OversizedOptions {}

const EXAMPLE = '{ prefix: "u16" }';

const OPTIONS: OptionKinds<LengthPrefixDecoderOptions & LengthPrefixEncoderOptions> = {
  prefix: "string",
  littleEndian: "boolean",
  maxFrameBytes: "number",
  lengthOffset: "number",
  lengthAdjustment: "number",
  stripBytes: "number",
  keepHeader: "boolean",
  header: "bytes",
  onOversized: "function",
};

export function lengthPrefixDecoder(
  options: LengthPrefixDecoderOptions,
): Decoder<Uint8Array<ArrayBuffer>> {
  const dropper = Dropper.from(options);
  const limit = checkLimit("maxFrameBytes", options.maxFrameBytes ?? DEFAULT_LIMIT);
  const layout = new LengthLayout({ ...options, maxFrameBytes: dropper ? Infinity : limit }, limit);
  return {
    decode(input: ByteBuffer) {
      if (dropper?.active) return dropper.dropCounted(input);
      const size = layout.measure(input);
      if (size === 0) return;
      const { strip, kept } = layout;
      if (dropper && size - strip + kept > limit) return dropper.dropCounted(input, size);
      if (!input.has(size)) return;
      if (kept > 0) return withoutLength(input.take(size), layout);
      input.skip(strip);
      return input.readExactly(size - strip);
    },
    end: (input: ByteBuffer) => dropper?.end(input, "error"),
  };
}

function withoutLength(frame: Uint8Array, { kept, strip }: LengthLayout): Uint8Array<ArrayBuffer> {
  return concat([frame.subarray(0, kept), frame.subarray(strip)]);
}

/**
 * Splits bytes into frames that each carry their length. Memory grows with the bytes received,
 * not with what a header claims.
 *
 * @example
 * ```ts
 * import { LengthPrefixDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = new Blob([Uint8Array.of(0, 2, 7, 8, 0, 0)]).stream();
 * const frames = wire.pipeThrough(new LengthPrefixDecoderStream({ prefix: "u16" }));
 * assert.deepEqual(await Array.fromAsync(frames), [Uint8Array.of(7, 8), Uint8Array.of()]);
 * ```
 *
 * @example Frames fit the platform's APIs
 * ```ts
 * import { LengthPrefixDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = new Blob([Uint8Array.of(0, 0, 0, 2), "{}"]).stream();
 * for await (const frame of wire.pipeThrough(new LengthPrefixDecoderStream())) {
 *   assert.deepEqual(await new Response(frame).json(), {});
 * }
 * ```
 */
export class LengthPrefixDecoderStream extends DecoderStream<Uint8Array<ArrayBuffer>> {
  /** By default, a frame is a big-endian 32-bit length and that many bytes. */
  constructor(options?: LengthPrefixDecoderOptions) {
    super(lengthPrefixDecoder(checkCodecOptions(options, EXAMPLE, OPTIONS)), SELF_LIMITED);
  }
}

/**
 * The inverse of {@link LengthPrefixDecoderStream} with the same options: each chunk is what that
 * decoder would deliver. Where a length of a fixed width is not stripped, the chunk holds room for
 * it, and the output has it filled in. A varint must be there already: use `keepHeader` to leave it
 * out. A frame over the limit, or too long for the prefix, is a `LimitError`.
 *
 * @example
 * ```ts
 * import { LengthPrefixEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from([Uint8Array.of(7, 8)])
 *   .pipeThrough(new LengthPrefixEncoderStream());
 * assert.deepEqual(await new Response(wire).bytes(), Uint8Array.of(0, 0, 0, 2, 7, 8));
 * ```
 */
export class LengthPrefixEncoderStream extends EncoderStream<Uint8Array> {
  /** By default, a frame is a big-endian 32-bit length and that many bytes. */
  constructor(options: LengthPrefixEncoderOptions = {}) {
    const { header, lengthOffset, stripBytes } = options = checkCodecOptions(
      options,
      EXAMPLE,
      OPTIONS,
    );
    if (header?.length && !lengthOffset && stripBytes === undefined) {
      throw new TypeError("header needs lengthOffset or stripBytes, or there is no room for it");
    }
    const layout = new LengthLayout(options, DEFAULT_LIMIT);
    if (header && layout.kept) {
      throw new TypeError("with keepHeader, each frame has its own header");
    }
    super({
      encode(frame) {
        const { bytes, overlap } = layout.head(checkBytes(frame).length, header, frame);
        return [bytes, overlap > 0 ? frame.subarray(overlap) : frame];
      },
    });
  }
}
