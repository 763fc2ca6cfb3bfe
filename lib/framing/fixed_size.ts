import { CorruptError } from "../errors.ts";
import { checkBytes, checkCount, checkOptions, type OptionKinds } from "../streams/arguments.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { onTail, type TailPolicy } from "./tail.ts";

/** Options for {@link FixedSizeDecoderStream}. */
export interface FixedSizeOptions {
  /** What becomes of a last record that is too short. Default: "error". */
  tail?: TailPolicy;
}

const EXAMPLE = '{ tail: "emit" }';
const OPTIONS: OptionKinds<FixedSizeOptions> = { tail: "string" };

/**
 * Splits bytes into records of one size.
 *
 * @example
 * ```ts
 * import { FixedSizeDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const records = new Blob([new Uint8Array(300)]).stream()
 *   .pipeThrough(new FixedSizeDecoderStream(128, { tail: "emit" }));
 * assert.deepEqual(await Array.fromAsync(records, (record) => record.length), [128, 128, 44]);
 * ```
 */
export class FixedSizeDecoderStream extends DecoderStream<Uint8Array<ArrayBuffer>> {
  /** Each record is `size` bytes. */
  constructor(size: number, options?: FixedSizeOptions) {
    const { tail = "error" } = checkOptions(options, EXAMPLE, OPTIONS);
    checkCount("size", size, 1);
    super({
      decode: (input) => input.has(size) ? input.take(size) : undefined,
      end: onTail(tail, (input) => input.take(input.length)),
    }, SELF_LIMITED);
  }
}

/**
 * Passes records of one size. Any other size would shift every later record, so it is a
 * `CorruptError`.
 *
 * @example
 * ```ts
 * import { CorruptError, FixedSizeEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from([new Uint8Array(127)])
 *   .pipeThrough(new FixedSizeEncoderStream(128));
 * await assert.rejects(wire.pipeTo(new WritableStream()), CorruptError);
 * ```
 */
export class FixedSizeEncoderStream extends EncoderStream<Uint8Array> {
  /** Each record must be `size` bytes, whatever `tail` the decoder's options allow. */
  constructor(size: number, options?: FixedSizeOptions) {
    checkOptions(options, EXAMPLE, OPTIONS);
    checkCount("size", size, 1);
    super({
      encode(record) {
        if (checkBytes(record).length === size) return [record];
        throw new CorruptError(`a record has ${record.length} bytes, not ${size}`);
      },
    });
  }
}
