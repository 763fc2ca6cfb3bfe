import { CorruptError, LimitError } from "../errors.ts";
import { checkBytes, checkLimit, checkMarker, DEFAULT_LIMIT } from "../streams/arguments.ts";
import { ByteBuffer, type DecoderInput } from "../streams/byte_buffer.ts";
import { concat } from "../streams/bytes.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { onTail, type TailPolicy } from "./tail.ts";

/** Options for {@link DelimiterDecoderStream}. */
export interface DelimiterOptions {
  /** The most bytes in a frame, not counting its delimiter. Default: 32 MiB. */
  maxFrameBytes?: number;
  /** What becomes of bytes after the last delimiter. Default: "error". */
  tail?: TailPolicy;
}

/**
 * Returns a function that gives the length of the next frame, or -1 to wait.
 */
export function delimiterSearch(delimiter: Uint8Array, limit: number, what = "frame") {
  return (input: DecoderInput): number => {
    const index = input.indexOf(delimiter);
    if ((index < 0 ? input.length - delimiter.length + 1 : index) > limit) {
      throw new LimitError(`the ${what} at offset ${input.offset}`, limit);
    }
    return index;
  };
}

/**
 * Splits bytes at a delimiter, which may be any bytes and may arrive split anywhere. The delimiter
 * is not part of the frame.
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
export class DelimiterDecoderStream extends DecoderStream<Uint8Array> {
  /** A `delimiter` given as text is taken as UTF-8. */
  constructor(delimiter: Uint8Array | string, options: DelimiterOptions = {}) {
    const marker = checkMarker("delimiter", delimiter);
    const limit = checkLimit("maxFrameBytes", options.maxFrameBytes ?? DEFAULT_LIMIT);
    const search = delimiterSearch(marker, limit);
    super({
      decode(input) {
        const length = search(input);
        if (length < 0) return;
        const frame = input.take(length);
        input.skip(marker.length);
        return frame;
      },
      end: onTail(options.tail ?? "error", (input) => {
        if (input.length <= limit) return input.take(input.length);
        throw new LimitError(`the frame at offset ${input.offset}`, limit);
      }),
    }, SELF_LIMITED);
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
  /** A `delimiter` given as text is taken as UTF-8. */
  constructor(delimiter: Uint8Array | string) {
    const marker = checkMarker("delimiter", delimiter);
    super({
      encode(frame) {
        const bytes = concat([checkBytes(frame), marker]);
        const check = new ByteBuffer();
        check.push(bytes);
        const index = check.indexOf(marker);
        if (index === frame.length) return [bytes];
        throw new CorruptError(`a frame holds its own delimiter, at byte ${index}`);
      },
    });
  }
}
