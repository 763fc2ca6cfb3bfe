import { LimitError } from "../errors.ts";
import {
  checkBytes,
  checkChoice,
  checkCount,
  checkOptions,
  checkType,
  describeValue,
} from "./arguments.ts";
import { type ByteOrder, isLittleEndian } from "./field_reader.ts";
import { encodeModifiedUtf8 } from "./modified_utf8.ts";
import { encodeVarint } from "./varint.ts";

/** Options for `writeLine`. */
export interface WriteLineOptions {
  /** Default: LF. */
  ending?: "\n" | "\r\n";
}

/** The most bytes that V8 keeps on its own heap, where an array costs the least to make. */
const FIRST_BYTES = 64;

const utf8 = new TextEncoder();
/** Each number is put here, with its most significant byte first, and then copied. */
const scratch = new DataView(new ArrayBuffer(8));

/**
 * Builds a frame from its fields, with the methods of `ByteWriter` and no waiting. Each returns the
 * writer. A value that does not fit its type throws and writes nothing: it never wraps around.
 *
 * @example
 * ```ts
 * import { FieldWriter } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const fields = new FieldWriter().writeInt16(-2, { littleEndian: true }).writeText("hi");
 * assert.deepEqual(fields.bytes(), Uint8Array.of(0xfe, 0xff, 104, 105));
 * ```
 */
export class FieldWriter {
  #bytes = new Uint8Array(FIRST_BYTES);
  #length = 0;
  readonly #littleEndian: boolean;

  /** `order` is that of every number whose own write names none. */
  constructor(order?: ByteOrder) {
    this.#littleEndian = isLittleEndian(order);
  }

  /** How many bytes have been written. */
  get length(): number {
    return this.#length;
  }

  /** A copy of all that has been written so far. */
  bytes(): Uint8Array<ArrayBuffer> {
    return this.#bytes.slice(0, this.#length);
  }

  /** Writes all of `bytes`. */
  write(bytes: Uint8Array): this {
    const at = this.#extend(checkBytes(bytes).length);
    this.#bytes.set(bytes, at);
    return this;
  }

  /** Writes `text` as UTF-8. */
  writeText(text: string): this {
    return this.write(textBytes(text));
  }

  /** Writes `text` as UTF-8, and a line ending. Text that holds CR or LF is a `RangeError`. */
  writeLine(text: string, options?: WriteLineOptions): this {
    return this.write(lineBytes(text, options));
  }

  /** Writes an unsigned byte. */
  writeUint8(value: number): this {
    return this.#integer(value, "u", 1);
  }

  /** Writes a signed byte. */
  writeInt8(value: number): this {
    return this.#integer(value, "i", 1);
  }

  /** Writes an unsigned 16-bit integer. */
  writeUint16(value: number, order?: ByteOrder): this {
    return this.#integer(value, "u", 2, order);
  }

  /** Writes a signed 16-bit integer. */
  writeInt16(value: number, order?: ByteOrder): this {
    return this.#integer(value, "i", 2, order);
  }

  /** Writes an unsigned 32-bit integer. */
  writeUint32(value: number, order?: ByteOrder): this {
    return this.#integer(value, "u", 4, order);
  }

  /** Writes a signed 32-bit integer. */
  writeInt32(value: number, order?: ByteOrder): this {
    return this.#integer(value, "i", 4, order);
  }

  /** Writes an unsigned 64-bit integer. */
  writeBigUint64(value: bigint, order?: ByteOrder): this {
    return this.#integer(value, "u", 8, order);
  }

  /** Writes a signed 64-bit integer. */
  writeBigInt64(value: bigint, order?: ByteOrder): this {
    return this.#integer(value, "i", 8, order);
  }

  /** Writes a 32-bit float. */
  writeFloat32(value: number, order?: ByteOrder): this {
    if (
      Number.isFinite(checkType("value", value, "number")) && !Number.isFinite(Math.fround(value))
    ) {
      throw new RangeError(`${value} does not fit in f32`);
    }
    scratch.setFloat32(4, value);
    return this.#number(4, order);
  }

  /** Writes a 64-bit float. */
  writeFloat64(value: number, order?: ByteOrder): this {
    scratch.setFloat64(0, checkType("value", value, "number"));
    return this.#number(8, order);
  }

  /** Writes an unsigned LEB128 integer. */
  writeVarint(value: number): this {
    return this.write(encodeVarint(checkCount("a varint", value)));
  }

  /** Writes a string as Java's `DataOutput.writeUTF` does. Over 65,535 bytes is a `LimitError`. */
  writeUTF(text: string): this {
    const bytes = encodeModifiedUtf8(checkType("text", text, "string"));
    if (bytes.length > 0xffff) throw new LimitError(`a string of ${bytes.length} bytes`, 0xffff);
    return this.writeUint16(bytes.length, { littleEndian: false }).write(bytes);
  }

  #integer(value: number | bigint, sign: "u" | "i", width: number, order?: ByteOrder): this {
    const span = 2 ** (8 * width);
    const least = sign === "u" ? 0 : -span / 2;
    const isWhole = typeof value === "bigint" || Number.isInteger(value);
    if (!isWhole || value < least || value >= least + span) {
      throw new RangeError(`${describeValue(value)} does not fit in ${sign}${8 * width}`);
    }
    if (width === 8) scratch.setBigUint64(0, BigInt(value));
    else scratch.setUint32(4, Number(value));
    return this.#number(width, order);
  }

  /** Writes the last `width` bytes of the scratch. */
  #number(width: number, order: ByteOrder | undefined): this {
    const isReversed = isLittleEndian(order, this.#littleEndian);
    const at = this.#extend(width);
    for (let index = 0; index < width; index++) {
      this.#bytes[at + index] = scratch.getUint8(isReversed ? 7 - index : 8 - width + index);
    }
    return this;
  }

  /** Makes room for `count` more bytes, and returns where they start. */
  #extend(count: number): number {
    const at = this.#length;
    if (at + count > this.#bytes.length) {
      const larger = new Uint8Array(Math.max(2 * this.#bytes.length, at + count));
      larger.set(this.#bytes);
      this.#bytes = larger;
    }
    this.#length += count;
    return at;
  }
}

export function textBytes(text: string): Uint8Array {
  return utf8.encode(checkType("text", text, "string"));
}

export function lineBytes(text: string, options: WriteLineOptions | undefined): Uint8Array {
  const { ending = "\n" } = checkOptions(options, '{ ending: "\\r\\n" }', { ending: "string" });
  if (/[\r\n]/.test(checkType("text", text, "string"))) {
    throw new RangeError("a line must not contain CR or LF");
  }
  return utf8.encode(text + checkChoice("ending", ending, ["\n", "\r\n"]));
}
