import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import { checkCount, checkMarker, checkOptions, type OptionKinds, unshared } from "./arguments.ts";
import { getUint } from "./bytes.ts";
import { decodeModifiedUtf8 } from "./modified_utf8.ts";
import { Search } from "./search.ts";
import { MAX_VARINT_BYTES, overlongVarint } from "./varint.ts";

/** The byte order of a number. */
export interface ByteOrder {
  /** Least significant byte first. Default: false, which is network order. */
  littleEndian?: boolean;
}

/** How bytes become text. Invalid text is a `CorruptError`. */
export interface TextEncoding {
  /** A `TextDecoder` label. A line needs an encoding that includes ASCII. Default: "utf-8". */
  encoding?: string;
}

const ORDER_OPTIONS: OptionKinds<ByteOrder> = { littleEndian: "boolean" };
const TEXT_OPTIONS: OptionKinds<TextEncoding> = { encoding: "string" };

export function isLittleEndian(order: ByteOrder | undefined, otherwise = false): boolean {
  if (order === undefined) return otherwise;
  return checkOptions(order, "{ littleEndian: true }", ORDER_OPTIONS).littleEndian ?? otherwise;
}

const LF = 0x0a;
const CR = 0x0d;
const NO_BYTES = new Uint8Array();
/** A view of each number's own bytes would cost more than this copy of them. */
const scratch = new DataView(new ArrayBuffer(8));
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/**
 * Reads the fields of a frame in order, with the methods of `ByteReader` and no waiting. A read
 * past the end is a `TruncatedError`, and a read that fails consumes nothing.
 *
 * @example
 * ```ts
 * import { FieldReader } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const fields = new FieldReader(Uint8Array.of(0xfe, 0xff, 2, 104, 105));
 * assert.equal(fields.readInt16({ littleEndian: true }), -2);
 * assert.equal(fields.readText(fields.readVarint()), "hi");
 * assert.equal(fields.atEnd(), true);
 * ```
 */
export class FieldReader {
  /** The unread bytes are those of `bytes` from `start` up to `end`. @internal */
  protected bytes: Uint8Array<ArrayBuffer> = NO_BYTES;
  /** @internal */
  protected start = 0;
  /** @internal */
  protected end = 0;
  /** The offset that index 0 of `bytes` has. @internal */
  protected origin = 0;
  // Kept beside `bytes` because reading them from a typed array costs as much as making a view.
  #storage = NO_BYTES.buffer;
  #base = 0;
  #search: Search | undefined;
  readonly #littleEndian: boolean;

  /** `bytes` are not copied. `order` is that of every number whose own read names none. */
  constructor(bytes: Uint8Array, order?: ByteOrder) {
    this.use(unshared(bytes));
    this.end = bytes.length;
    this.#littleEndian = isLittleEndian(order);
  }

  /** The position of the next byte to be read. */
  get offset(): number {
    return this.origin + this.start;
  }

  /** How many bytes are left. */
  get length(): number {
    return this.end - this.start;
  }

  /** Whether every byte has been read. */
  atEnd(): boolean {
    return this.end === this.start;
  }

  /** Returns the next `count` bytes and leaves them unread. They are a view, and not a copy. */
  peek(count: number): Uint8Array<ArrayBuffer> {
    this.need(count);
    return this.viewOf(0, count);
  }

  /** Discards exactly `count` bytes. */
  skip(count: number): void {
    this.need(count);
    this.start += count;
  }

  /** Reads exactly `count` bytes. They are a view, and not a copy. */
  readExactly(count: number): Uint8Array<ArrayBuffer> {
    this.need(count);
    const at = this.#base + this.start;
    this.start += count;
    return new Uint8Array(this.#storage, at, count);
  }

  /** Reads all that is left. */
  readAll(): Uint8Array<ArrayBuffer> {
    return this.readExactly(this.length);
  }

  /** Reads up to `delimiter`, which must be there, and is consumed but not returned. */
  readUntil(delimiter: Uint8Array | string): Uint8Array<ArrayBuffer> {
    const marker = checkMarker("delimiter", delimiter);
    const length = this.#before(marker);
    return this.readExactly(length + marker.length).subarray(0, length);
  }

  /** Reads exactly `count` bytes as text. For all that is left, give {@link length}. */
  readText(count: number, options?: TextEncoding): string {
    const text = this.#decode("the text", this.peek(count), decoderFor(options));
    this.start += count;
    return text;
  }

  /** Reads a line that ends in LF or CRLF, without that ending. */
  readLine(options?: TextEncoding): string {
    const decoder = lineDecoderFor(options);
    const line = this.peek(this.#before(LF));
    const text = this.#decode(
      "the line",
      line.at(-1) === CR ? line.subarray(0, -1) : line,
      decoder,
    );
    this.skip(line.length + 1);
    return text;
  }

  /** Reads an unsigned byte. */
  readUint8(): number {
    return this.#number(1).getUint8(0);
  }

  /** Reads a signed byte. */
  readInt8(): number {
    return this.#number(1).getInt8(0);
  }

  /** Reads an unsigned 16-bit integer. */
  readUint16(order?: ByteOrder): number {
    return this.#number(2, order).getUint16(0);
  }

  /** Reads a signed 16-bit integer. */
  readInt16(order?: ByteOrder): number {
    return this.#number(2, order).getInt16(0);
  }

  /** Reads an unsigned 32-bit integer. */
  readUint32(order?: ByteOrder): number {
    return this.#number(4, order).getUint32(0);
  }

  /** Reads a signed 32-bit integer. */
  readInt32(order?: ByteOrder): number {
    return this.#number(4, order).getInt32(0);
  }

  /** Reads an unsigned 64-bit integer. */
  readBigUint64(order?: ByteOrder): bigint {
    return this.#number(8, order).getBigUint64(0);
  }

  /** Reads a signed 64-bit integer. */
  readBigInt64(order?: ByteOrder): bigint {
    return this.#number(8, order).getBigInt64(0);
  }

  /** Reads a 32-bit float. */
  readFloat32(order?: ByteOrder): number {
    return this.#number(4, order).getFloat32(0);
  }

  /** Reads a 64-bit float. */
  readFloat64(order?: ByteOrder): number {
    return this.#number(8, order).getFloat64(0);
  }

  /** Reads an unsigned LEB128 integer. One above 2^53 - 1 is a `LimitError`. */
  readVarint(): number {
    for (
      let [width, value, weight] = [1, 0, 1];
      width <= MAX_VARINT_BYTES;
      width++, weight *= 128
    ) {
      const byte = this.uint(width - 1, 1);
      value += weight * (byte & 127);
      if (byte >= 128) continue;
      if (!Number.isSafeInteger(value)) {
        throw new LimitError(`the varint at offset ${this.offset}`, 53, "bits");
      }
      this.start += width;
      return value;
    }
    throw overlongVarint(this.offset);
  }

  /** Reads a string as Java's `DataInput.readUTF` does. Invalid text is a `CorruptError`. */
  readUTF(): string {
    const size = 2 + this.uint(0, 2);
    const text = decodeModifiedUtf8(this.peek(size).subarray(2));
    if (text === undefined) {
      throw new CorruptError(`the string at offset ${this.offset} is not valid modified UTF-8`);
    }
    this.start += size;
    return text;
  }

  /** The unsigned big-endian integer of `width` bytes at `index`, without consuming it. */
  uint(index: number, width: number): number {
    if (!(index >= 0 && index + width <= this.end - this.start)) {
      this.need(index < 0 ? index : index + width);
    }
    return getUint(this.bytes, this.start + index, width);
  }

  /**
   * The index of the first whole `marker` at or after `from`, or -1. Text is taken as UTF-8, and a
   * number as one byte. Asking again when more has arrived searches only the new bytes.
   */
  indexOf(marker: Uint8Array | string | number, from = 0): number {
    const { bytes, origin, start, end } = this;
    const search = this.#search ??= new Search();
    search.passed(this.earliest);
    const at = search.find(bytes, origin, start + Math.max(from, 0), end, markerOf(marker));
    return at < 0 ? at : at - start;
  }

  /** A view of `count` unread bytes from `index` on, which must be there. @internal */
  protected viewOf(index: number, count: number): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.#storage, this.#base + this.start + index, count);
  }

  /** The offset before which nothing will be read again. @internal */
  protected get earliest(): number {
    return this.offset;
  }

  /** Throws unless `count` bytes are left. @internal */
  protected need(count: number): void {
    if (!(count >= 0 && count <= this.end - this.start && Number.isInteger(count))) {
      this.#refuse(count);
    }
  }

  /** Fails a read of `count` bytes, or of an unknown number of them. @internal */
  protected overrun(count?: number): never {
    const shortfall = { expected: count, received: this.length };
    throw new TruncatedError(`the field at offset ${this.offset}`, shortfall);
  }

  /** @internal */
  protected use(bytes: Uint8Array<ArrayBuffer>): void {
    this.bytes = bytes;
    this.#storage = bytes.buffer;
    this.#base = bytes.byteOffset;
  }

  /** Apart from {@link need}, so that the compiler finds that small enough to inline. */
  #refuse(count: number): never {
    this.overrun(checkCount("count", count));
  }

  /** Consumes `width` bytes, and returns a view that has them with the most significant first. */
  #number(width: number, order?: ByteOrder): DataView {
    const isReversed = isLittleEndian(order, this.#littleEndian);
    this.need(width);
    for (let index = 0; index < width; index++) {
      scratch.setUint8(isReversed ? width - 1 - index : index, this.bytes[this.start++]);
    }
    return scratch;
  }

  #before(marker: Uint8Array | number): number {
    const index = this.indexOf(marker);
    return index < 0 ? this.overrun() : index;
  }

  #decode(what: string, bytes: Uint8Array, decoder: typeof utf8) {
    try {
      return decoder.decode(bytes);
    } catch (cause) {
      const message = `${what} at offset ${this.offset} is not valid ${decoder.encoding}`;
      throw new CorruptError(message, { cause });
    }
  }
}

function decoderFor(options: TextEncoding | undefined): typeof utf8 {
  const { encoding } = checkOptions(options, '{ encoding: "latin1" }', TEXT_OPTIONS);
  return encoding ? new TextDecoder(encoding, { fatal: true, ignoreBOM: true }) : utf8;
}

/** Throws unless lines can be found in the bytes of that encoding. */
export function lineDecoderFor(options: TextEncoding | undefined): typeof utf8 {
  const decoder = decoderFor(options);
  if (!decoder.encoding.startsWith("utf-16")) return decoder;
  throw new RangeError("readLine cannot split UTF-16: use LineDecoderStream");
}

/** The markers of one byte, by its value. To make one costs more than most searches do. */
const ONE_BYTE: Uint8Array[] = [];

function markerOf(marker: Uint8Array | string | number): Uint8Array {
  if (marker instanceof Uint8Array && marker.length > 0) return marker;
  const byte = typeof marker === "number" && marker === (marker & 255);
  return byte
    ? ONE_BYTE[marker] ??= Uint8Array.of(marker)
    : checkMarker("the marker", marker as string);
}
