import { checkBytes, DEFAULT_LIMIT } from "../streams/arguments.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { LengthLayout, type LengthPrefixOptions } from "./length_layout.ts";

/** Options for {@link LengthPrefixEncoderStream}. */
export interface LengthPrefixEncoderOptions extends LengthPrefixOptions {
  /** The bytes that the decoder strips, such as a magic number before the length. Default: zeros. */
  header?: Uint8Array;
}

export function lengthPrefixDecoder(options: LengthPrefixOptions): Decoder<Uint8Array> {
  const layout = new LengthLayout(options, DEFAULT_LIMIT);
  return {
    decode(input) {
      const size = layout.measure(input);
      if (size === 0 || !input.has(size)) return;
      input.skip(layout.strip);
      return input.take(size - layout.strip);
    },
  };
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
 */
export class LengthPrefixDecoderStream extends DecoderStream<Uint8Array> {
  /** By default, a frame is a big-endian 32-bit length and that many bytes. */
  constructor(options: LengthPrefixOptions = {}) {
    super(lengthPrefixDecoder(options), SELF_LIMITED);
  }
}

/**
 * The inverse of {@link LengthPrefixDecoderStream} with the same options: each chunk is what that
 * decoder would deliver. Where the length is not stripped, the chunk holds room for it, and the
 * output has it filled in. A frame over the limit, or too long for the prefix, is a `LimitError`.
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
    const layout = new LengthLayout(options, DEFAULT_LIMIT);
    super({
      encode(frame) {
        const { bytes, overlap } = layout.head(checkBytes(frame).length, options.header, frame);
        return [bytes, overlap > 0 ? frame.subarray(overlap) : frame];
      },
    });
  }
}
