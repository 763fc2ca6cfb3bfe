import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import { checkCount, checkLimit, checkMarker, DEFAULT_LIMIT } from "./arguments.ts";
import type { ByteBuffer } from "./byte_buffer.ts";
import { ByteSource } from "./byte_source.ts";
import { viewOf } from "./bytes.ts";
import { decodeModifiedUtf8 } from "./modified_utf8.ts";
import { produce } from "./pull_transform.ts";
import { varintValue, varintWidth } from "./varint.ts";
import { ignore } from "./waiting.ts";

/** The byte order of a number. */
export interface ByteOrder {
  /** Least significant byte first. Default: false, which is network order. */
  littleEndian?: boolean;
}

/** A bound on what a read holds in memory. */
export interface ReadLimit {
  /** More than this is a `LimitError`. Default: the reader's own, and for the reader 32 MiB. */
  maxBytes?: number;
}

/** Options for {@link ByteReader.readLine}. */
export interface ReadLineOptions extends ReadLimit {
  /** A `TextDecoder` label for an encoding that includes ASCII. Default: "utf-8". */
  encoding?: string;
}

/** Sole use of a reader's source, for a stream that reads on its behalf. */
export interface Loan {
  source: ByteSource;
  /** Resolves when the source is at the reader's position. */
  ready(): Promise<void>;
  /** Gives the source back, with `unread` bytes for the reader to skip. */
  end(unread?: number): void;
}

/** Lends the source to the framing driver, without making that part of the public class. */
export let borrow: (reader: ByteReader) => Loan;

const LF = Uint8Array.of(0x0a);
const CR = 0x0d;

/**
 * Exact reads from a stream, whatever its chunks. Text and binary reads mix freely.
 *
 * A read that meets the end of the stream fails with a `TruncatedError` and consumes nothing,
 * unless its own description says otherwise. Ask {@link atEnd} between messages to tell a clean
 * end from a cut. One read runs at a time: starting another is a `TypeError`.
 *
 * @example
 * ```ts
 * import { ByteReader } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * await using reader = new ByteReader(new Blob(["3\r\n", Uint8Array.of(7, 8, 9)]).stream());
 * const size = Number(await reader.readLine());
 * assert.deepEqual(await reader.readExactly(size), Uint8Array.of(7, 8, 9));
 * assert.equal(await reader.atEnd(), true);
 * ```
 */
export class ByteReader implements AsyncDisposable {
  readonly #source: ByteSource;
  readonly #buffer: ByteBuffer;
  readonly #maxBytes: number;
  #busy = false;
  /** Bytes to be skipped before the next read, left by `skip` or a cancelled `take`. */
  #unread = 0;

  static {
    borrow = (reader) => reader.#lend();
  }

  /** Locks `stream`. `maxBytes` bounds every read that returns its bytes whole. */
  constructor(stream: ReadableStream<Uint8Array>, { maxBytes = DEFAULT_LIMIT }: ReadLimit = {}) {
    this.#maxBytes = checkLimit("maxBytes", maxBytes);
    this.#source = new ByteSource(stream);
    this.#buffer = this.#source.buffer;
  }

  /** The position in the stream of the next byte to be read. */
  get offset(): number {
    return this.#buffer.offset + this.#unread;
  }

  /** Waits for the next byte, and returns true if the stream ends instead. */
  atEnd(): Promise<boolean> {
    return this.#alone(async () => !await this.#source.request(1));
  }

  /** Reads from 1 to `count` bytes, as soon as there are any. Returns `null` at the end. */
  read(count: number = Infinity): Promise<Uint8Array | null> {
    return this.#alone(() => this.#some(checkLimit("count", count)));
  }

  /** Reads exactly `count` bytes. */
  readExactly(count: number, limit?: ReadLimit): Promise<Uint8Array> {
    return this.#alone(async () => {
      await this.#require(this.#bounded(count, limit));
      return this.#buffer.take(count);
    });
  }

  /** Returns a copy of the next `count` bytes and leaves them unread; fewer only at the end. */
  peek(count: number, limit?: ReadLimit): Promise<Uint8Array> {
    return this.#alone(async () => {
      await this.#source.request(this.#bounded(count, limit));
      return this.#buffer.peek(Math.min(count, this.#buffer.length)).slice();
    });
  }

  /** Discards exactly `count` bytes, in constant memory. If it fails, the rest is consumed. */
  skip(count: number): Promise<void> {
    return this.#alone(() => {
      this.#unread = checkCount("count", count);
      return this.#catchUp();
    });
  }

  /** Reads up to `delimiter`, which is consumed but not returned. `null` if nothing is left. */
  readUntil(delimiter: Uint8Array | string, limit?: ReadLimit): Promise<Uint8Array | null> {
    return this.#alone(async () => {
      const marker = checkMarker("delimiter", delimiter);
      const length = await this.#find(marker, this.#limit(limit));
      return length === null ? null : this.#buffer.take(length + marker.length).subarray(0, length);
    });
  }

  /**
   * Reads a line that ends in LF or CRLF, without that ending. `null` if nothing is left. Invalid
   * text is a `CorruptError`, and a UTF-8 byte order mark at offset 0 is dropped. For files, whose
   * last line may have no ending, use `LineDecoderStream`.
   */
  readLine({ encoding = "utf-8", ...limit }: ReadLineOptions = {}): Promise<string | null> {
    return this.#alone(async () => {
      const decoder = new TextDecoder(encoding, { fatal: true, ignoreBOM: this.offset > 0 });
      if (decoder.encoding.startsWith("utf-16")) {
        throw new RangeError("readLine cannot split UTF-16: use LineDecoderStream");
      }
      const length = await this.#find(LF, this.#limit(limit));
      if (length === null) return null;
      const line = this.#buffer.peek(length);
      try {
        const text = decoder.decode(line.at(-1) === CR ? line.subarray(0, -1) : line);
        this.#buffer.skip(length + 1);
        return text;
      } catch (cause) {
        const message = `the line at offset ${this.offset} is not valid ${decoder.encoding}`;
        throw new CorruptError(message, { cause });
      }
    });
  }

  /** Reads to the end of the stream. */
  readAll(limit?: ReadLimit): Promise<Uint8Array> {
    return this.#alone(async () => {
      const maxBytes = this.#limit(limit);
      do {
        if (this.#buffer.length > maxBytes) throw new LimitError("the stream", maxBytes);
      } while (await this.#source.fill());
      return this.#buffer.take(this.#buffer.length);
    });
  }

  /** Reads an unsigned byte. */
  async readUint8(): Promise<number> {
    return viewOf(await this.readExactly(1)).getUint8(0);
  }

  /** Reads a signed byte. */
  async readInt8(): Promise<number> {
    return viewOf(await this.readExactly(1)).getInt8(0);
  }

  /** Reads an unsigned 16-bit integer. */
  async readUint16(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(2)).getUint16(0, order?.littleEndian);
  }

  /** Reads a signed 16-bit integer. */
  async readInt16(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(2)).getInt16(0, order?.littleEndian);
  }

  /** Reads an unsigned 32-bit integer. */
  async readUint32(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(4)).getUint32(0, order?.littleEndian);
  }

  /** Reads a signed 32-bit integer. */
  async readInt32(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(4)).getInt32(0, order?.littleEndian);
  }

  /** Reads an unsigned 64-bit integer. */
  async readBigUint64(order?: ByteOrder): Promise<bigint> {
    return viewOf(await this.readExactly(8)).getBigUint64(0, order?.littleEndian);
  }

  /** Reads a signed 64-bit integer. */
  async readBigInt64(order?: ByteOrder): Promise<bigint> {
    return viewOf(await this.readExactly(8)).getBigInt64(0, order?.littleEndian);
  }

  /** Reads a 32-bit float. */
  async readFloat32(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(4)).getFloat32(0, order?.littleEndian);
  }

  /** Reads a 64-bit float. */
  async readFloat64(order?: ByteOrder): Promise<number> {
    return viewOf(await this.readExactly(8)).getFloat64(0, order?.littleEndian);
  }

  /** Reads an unsigned LEB128 integer. One above 2^53 - 1 is a `LimitError`. */
  readVarint(): Promise<number> {
    return this.#alone(async () => {
      let width: number;
      while (!(width = varintWidth(this.#buffer, 0))) await this.#require(this.#buffer.length + 1);
      const value = varintValue(this.#buffer, 0, width);
      if (!Number.isSafeInteger(value)) {
        throw new LimitError(`the varint at offset ${this.offset}`, 53, "bits");
      }
      this.#buffer.skip(width);
      return value;
    });
  }

  /** Reads a string as Java's `DataInput.readUTF` does. Invalid text is a `CorruptError`. */
  readUTF(): Promise<string> {
    return this.#alone(async () => {
      await this.#require(2);
      const size = 2 + this.#bounded(this.#buffer.uint(0, 2));
      await this.#require(size);
      const text = decodeModifiedUtf8(this.#buffer.peek(size).subarray(2));
      if (text === undefined) {
        throw new CorruptError(`the string at offset ${this.offset} is not valid modified UTF-8`);
      }
      this.#buffer.skip(size);
      return text;
    });
  }

  /**
   * The next `count` bytes as a stream, which fails with a `TruncatedError` if there are fewer.
   * Read it to its end or cancel it before using this reader again; cancelling skips the rest.
   */
  take(count: number): ReadableStream<Uint8Array> {
    let left = checkCount("count", count);
    const loan = this.#lend();
    if (left === 0) loan.end();
    let cancelled = false;
    const next = async () => {
      if (left === 0) return null;
      await loan.ready();
      const more = await this.#source.request(1);
      if (cancelled) return null;
      if (!more) throw this.#truncated(count, count - left);
      const chunk = this.#buffer.take(Math.min(left, this.#buffer.length));
      left -= chunk.length;
      if (left === 0) loan.end();
      return [chunk];
    };
    return produce({
      next,
      cancel() {
        cancelled = true;
        if (left > 0) loan.end(left);
      },
    });
  }

  /** All that is left, as a stream. It replaces this reader, and cancelling it cancels the source. */
  rest(): ReadableStream<Uint8Array> {
    const loan = this.#lend();
    return produce({
      next: async () => {
        await loan.ready();
        const chunk = await this.#some(Infinity);
        return chunk && [chunk];
      },
      cancel: (reason) => this.cancel(reason),
    });
  }

  /** Cancels the source. A read that is waiting sees the end of the stream. */
  cancel(reason?: unknown): Promise<void> {
    return this.#source.cancel(reason);
  }

  /** Cancels the source. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.cancel().catch(ignore);
  }

  #lend(): Loan {
    if (this.#busy) {
      throw new TypeError("the reader is busy: await its last read, or finish its last stream");
    }
    this.#busy = true;
    return {
      source: this.#source,
      ready: () => this.#catchUp(),
      end: (unread = 0) => {
        this.#busy = false;
        this.#unread += unread;
      },
    };
  }

  async #alone<T>(read: () => Promise<T>): Promise<T> {
    const loan = this.#lend();
    try {
      if (this.#unread > 0) await loan.ready();
      return await read();
    } finally {
      loan.end();
    }
  }

  async #catchUp(): Promise<void> {
    const expected = this.#unread;
    while (this.#unread > 0) {
      if (!await this.#source.request(1)) {
        const received = expected - this.#unread;
        this.#unread = 0;
        throw this.#truncated(expected, received);
      }
      const count = Math.min(this.#unread, this.#buffer.length);
      this.#buffer.skip(count);
      this.#unread -= count;
    }
  }

  async #some(count: number): Promise<Uint8Array | null> {
    if (count > 0 && !await this.#source.request(1)) return null;
    return this.#buffer.take(Math.min(count, this.#buffer.length));
  }

  async #require(count: number): Promise<void> {
    if (this.#buffer.has(count) || await this.#source.request(count)) return;
    throw this.#truncated(count, this.#buffer.length);
  }

  /** How many bytes precede `marker`, or `null` if the stream has ended cleanly. */
  async #find(marker: Uint8Array, maxBytes: number): Promise<number | null> {
    for (let from = 0;;) {
      const index = this.#buffer.indexOf(marker, from);
      from = this.#buffer.length - marker.length + 1;
      if ((index < 0 ? from : index) > maxBytes) {
        throw new LimitError(`the message at offset ${this.offset}`, maxBytes);
      }
      if (index >= 0) return index;
      if (await this.#source.fill()) continue;
      if (this.#buffer.length === 0) return null;
      throw this.#truncated(undefined, this.#buffer.length);
    }
  }

  #limit(limit: ReadLimit | undefined): number {
    return checkLimit("maxBytes", limit?.maxBytes ?? this.#maxBytes);
  }

  #bounded(count: number, limit?: ReadLimit): number {
    const maxBytes = this.#limit(limit);
    if (count > maxBytes) throw new LimitError(`a read of ${count} bytes`, maxBytes);
    return checkCount("count", count);
  }

  #truncated(expected: number | undefined, received: number): TruncatedError {
    const end = this.#buffer.offset + this.#buffer.length;
    return new TruncatedError(`the message at offset ${end - received}`, { expected, received });
  }
}
