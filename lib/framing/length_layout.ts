import { CorruptError, LimitError } from "../errors.ts";
import { checkChoice, checkCount, checkLimit } from "../streams/arguments.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import { putUint } from "../streams/bytes.ts";
import { encodeVarint, varintValue, varintWidth } from "../streams/varint.ts";

/** How a length is written: an unsigned integer of so many bits, or unsigned LEB128. */
export type LengthPrefix = "u8" | "u16" | "u24" | "u32" | "u64" | "varint";

/**
 * Where the length is and what it counts, with the meanings of Netty's
 * `LengthFieldBasedFrameDecoder`.
 *
 * ```text
 * |<------------- E ------------>|<- value + lengthAdjustment ->|
 * +----------------+-------------+------------------------------+
 * |  lengthOffset  |    value    |                              |
 * +----------------+-------------+------------------------------+
 * |<-- stripBytes (default E) -->|<-------- delivered --------->|
 * ```
 */
export interface LengthPrefixOptions {
  /** Default: "u32". */
  prefix?: LengthPrefix;
  /** Least significant byte first. Default: false. */
  littleEndian?: boolean;
  /** The most bytes delivered for one frame, checked at its header. Default: 32 MiB. */
  maxFrameBytes?: number;
  /** How many bytes come before the length. Default: 0. */
  lengthOffset?: number;
  /** Added to the length to give the bytes that follow it. Default: 0. */
  lengthAdjustment?: number;
  /** How many bytes are dropped from the front. Default: everything up to the length's end. */
  stripBytes?: number;
  /**
   * In place of `stripBytes`: only the length is taken out, so a frame is the `lengthOffset` bytes
   * and then the body. It suits a type before the length, as in MQTT or PostgreSQL. Default: false.
   */
  keepHeader?: boolean;
}

const WIDTHS = { u8: 1, u16: 2, u24: 3, u32: 4, u64: 8, varint: 0 } as const;
const VARINT_WIDTHS = [1, 2, 3, 4, 5, 6, 7, 8];

export const LENGTH_PREFIXES = Object.keys(WIDTHS) as LengthPrefix[];

/** The arithmetic of a length header, in both directions. */
export class LengthLayout {
  /** How many bytes to drop from the frame that {@link measure} last measured. */
  strip = 0;
  /** How many of those bytes, from the first on, are delivered all the same. */
  readonly kept: number;
  readonly #prefix: LengthPrefix;
  readonly #width: number;
  readonly #littleEndian: boolean;
  readonly #limit: number;
  readonly #offset: number;
  readonly #adjustment: number;
  readonly #strip: number | undefined;

  constructor(options: LengthPrefixOptions, defaultLimit: number) {
    const { prefix = "u32", lengthOffset = 0, lengthAdjustment = 0, stripBytes } = options;
    this.#prefix = checkChoice("prefix", prefix, LENGTH_PREFIXES);
    this.#width = WIDTHS[prefix];
    this.#littleEndian = (options.littleEndian ?? false) && prefix !== "varint";
    this.#limit = checkLimit("maxFrameBytes", options.maxFrameBytes ?? defaultLimit);
    this.#offset = checkCount("lengthOffset", lengthOffset);
    this.#adjustment = checkCount("lengthAdjustment", lengthAdjustment, -Number.MAX_SAFE_INTEGER);
    this.#strip = stripBytes === undefined ? undefined : checkCount("stripBytes", stripBytes);
    this.kept = options.keepHeader ? lengthOffset : 0;
    if (options.keepHeader && (this.kept === 0 || stripBytes !== undefined)) {
      throw new TypeError("keepHeader needs lengthOffset, and takes the place of stripBytes");
    }
  }

  /** The size on the wire of the next frame, or 0 if its length has not all arrived. */
  measure(input: DecoderInput): number {
    const width = this.#width || varintWidth(input, this.#offset);
    const end = this.#offset + width;
    if (width === 0 || !input.has(end)) return 0;
    const value = this.#value(input, width);
    const size = value + this.#adjustment + end;
    this.strip = this.#strip ?? end;
    const delivered = size - this.strip + this.kept;
    if (value > Number.MAX_SAFE_INTEGER || delivered > this.#limit) {
      throw tooLong(Number.isSafeInteger(size) ? delivered : "2^53 or more", input, this.#limit);
    }
    if (size < end || size < this.strip) throw tooShort(value, input);
    return size;
  }

  /**
   * The start of a frame that delivers `length` bytes. It takes the place of the first `overlap` of
   * them, which are taken from `delivered`: a header that is kept, or a length that is not stripped.
   */
  head(length: number, stripped?: Uint8Array, delivered?: Uint8Array) {
    if (length > this.#limit) throw new LimitError(`a frame of ${length} bytes`, this.#limit);
    if (length < this.kept) throw new CorruptError(`a frame of ${length} bytes lacks its header`);
    for (const width of this.#width ? [this.#width] : VARINT_WIDTHS) {
      const end = this.#offset + width;
      const strip = this.#strip ?? end;
      const size = strip + length - this.kept;
      const value = size - end - this.#adjustment;
      if (value < 0 || size < end) break;
      if (this.#width && value >= 256 ** width) {
        const most = 256 ** width - 1 - (value - length);
        throw new LimitError(`a frame of ${length} bytes behind a ${this.#prefix} prefix`, most);
      }
      if (!this.#width && encodeVarint(value).length !== width) continue;
      const bytes = new Uint8Array(Math.max(strip, end));
      const [at, overlap] = this.kept ? [0, this.kept] : [strip, bytes.length - strip];
      if (stripped) bytes.set(stripped.subarray(0, strip));
      if (delivered && overlap > 0) bytes.set(delivered.subarray(0, overlap), at);
      if (this.#width) putUint(bytes, this.#offset, width, value);
      else bytes.set(encodeVarint(value), this.#offset);
      if (this.#littleEndian) bytes.subarray(this.#offset, end).reverse();
      // Nobody can leave room for a length whose width is not known, so other bytes there are data.
      if (
        !this.#width && bytes.subarray(at, at + overlap).some((byte, i) => byte !== delivered![i])
      ) {
        throw new CorruptError(
          "the frame does not hold its own varint length, which would overwrite its data: " +
            "give keepHeader in place of stripBytes, and leave the length out",
        );
      }
      return { bytes, overlap };
    }
    throw new CorruptError(`no ${this.#prefix} length fits a frame of ${length} bytes here`);
  }

  #value(input: DecoderInput, width: number): number {
    if (!this.#width) return varintValue(input, this.#offset, width);
    if (!this.#littleEndian) return input.uint(this.#offset, width);
    let value = 0;
    while (width-- > 0) value = value * 256 + input.uint(this.#offset + width, 1);
    return value;
  }
}

// The errors are made apart from `measure`, so that the compiler finds that small enough to inline.

function tooLong(claim: number | string, { offset }: DecoderInput, limit: number): LimitError {
  return new LimitError(`the frame of ${claim} bytes at offset ${offset}`, limit);
}

function tooShort(value: number, { offset }: DecoderInput): CorruptError {
  return new CorruptError(
    `the length ${value} at offset ${offset} makes a frame shorter than its header`,
  );
}
