import { LimitError, SluiceError, TimeoutError, TruncatedError } from "../errors.ts";
import {
  checkCount,
  checkLimit,
  checkMarker,
  checkOptions,
  checkPositive,
  DEFAULT_LIMIT,
  type OptionKinds,
} from "./arguments.ts";
import type { ByteBuffer } from "./byte_buffer.ts";
import { ByteSource } from "./byte_source.ts";
import { viewOf } from "./bytes.ts";
import { type ByteOrigin, readableOf } from "./ends.ts";
import { type Controls, controlsOf } from "./controls.ts";
import { type ByteOrder, lineDecoderFor, type TextEncoding } from "./field_reader.ts";
import { produce } from "./pull_transform.ts";
import { varintWidth } from "./varint.ts";
import { Deadline, ignore, SharedWait, WAIT_OPTIONS } from "./waiting.ts";

/** A bound on what a read holds in memory. */
export interface ReadLimit {
  /** More than this is a `LimitError`. Default: the reader's own, and for the reader 32 MiB. */
  maxBytes?: number;
}

/** When a read stops waiting. The reader is usable afterwards, and no byte is lost. */
export interface ReadWait {
  /** Milliseconds for the whole read, then a `TimeoutError`. Default: the reader's own, or none. */
  timeout?: number;
  /** Rejects the read with the signal's reason. */
  signal?: AbortSignal;
}

/** Options for {@link ByteReader.readLine} and {@link ByteReader.readText}. */
export interface ReadLineOptions extends TextEncoding, ReadLimit, ReadWait {}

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
const LIMITS = "{ maxBytes: 1000, timeout: 5000 }";

/** Every read takes a limit, so that one object can serve them all. */
const READ_OPTIONS: OptionKinds<ReadLimit & ReadWait> = { ...WAIT_OPTIONS, maxBytes: "number" };
const LINE_OPTIONS: OptionKinds<ReadLineOptions> = { ...READ_OPTIONS, encoding: "string" };
/** Likewise every typed read takes a byte order, though a varint and `readUTF` have their own. */
const NUMBER_OPTIONS: OptionKinds<ByteOrder & ReadLimit & ReadWait> = {
  ...READ_OPTIONS,
  littleEndian: "boolean",
};

/**
 * Exact reads from a stream, whatever its chunks. Text and binary reads mix freely.
 *
 * A read that meets the end of the stream fails with a `TruncatedError` and consumes nothing,
 * unless its own description says otherwise. Ask {@link atEnd} between messages to tell a clean
 * end from a cut. One read runs at a time: starting another is a `TypeError`. Every read takes a
 * `timeout` and a `signal`; one that they stop consumes nothing either.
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
 *
 * @example What it gives fits the platform's APIs
 * ```ts
 * import { ByteReader } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const packed = new Blob(["body"]).stream().pipeThrough(new CompressionStream("gzip"));
 * const reader = new ByteReader(new Blob(["id", await new Response(packed).bytes()]).stream());
 * const bytes = await reader.readExactly(2, { timeout: 5000 });
 * assert.equal(await new Blob([bytes]).text(), "id");
 * assert.equal((await crypto.subtle.digest("SHA-256", bytes)).byteLength, 32);
 * const body = reader.rest().pipeThrough(new DecompressionStream("gzip"));
 * assert.equal(await new Response(body).text(), "body");
 * ```
 */
export class ByteReader implements AsyncDisposable {
  readonly #source: ByteSource;
  readonly #buffer: ByteBuffer;
  readonly #maxBytes: number;
  readonly #wait: ReadWait;
  readonly #onReading: Controls["onReading"];
  readonly #waits = new SharedWait();
  #failed = false;
  #busy = false;
  /** Whether a stream is reading on this reader's behalf. */
  #handedOver = false;
  #disposed = false;
  /** Bytes to be skipped before the next read, left by `skip` or a cancelled `take`. */
  #unread = 0;

  static {
    borrow = (reader) => reader.#handOver();
  }

  /**
   * Locks `source`. A socket stays open at its end, and is yours to close. `maxBytes` bounds every
   * read that returns its bytes whole, and `timeout` and `signal` are the defaults for each read.
   */
  constructor(source: ByteOrigin, options?: ReadLimit & ReadWait) {
    const { maxBytes = DEFAULT_LIMIT, timeout, signal } = checkOptions(
      options,
      LIMITS,
      READ_OPTIONS,
    );
    this.#maxBytes = checkLimit("maxBytes", maxBytes);
    this.#wait = { timeout: checkPositive("timeout", timeout ?? Infinity), signal };
    const stream = readableOf(source);
    this.#onReading = controlsOf(stream).onReading;
    this.#source = new ByteSource(stream);
    this.#buffer = this.#source.buffer;
  }

  /** The position in the stream of the next byte to be read. */
  get offset(): number {
    return this.#buffer.offset + this.#unread;
  }

  /** Waits for the next byte, and returns true if the stream ends instead. */
  atEnd(options?: ReadWait): Promise<boolean> {
    return this.#alone(options, async () => !await this.#source.request(1));
  }

  /** Reads from 1 to `count` bytes, as soon as there are any. Returns `null` at the end. */
  read(
    count: number = Infinity,
    options?: ReadLimit & ReadWait,
  ): Promise<Uint8Array<ArrayBuffer> | null> {
    return this.#alone(options, () => {
      const most = checkLimit("maxBytes", options?.maxBytes ?? Infinity);
      return this.#some(Math.min(checkLimit("count", count), most));
    });
  }

  /** Reads exactly `count` bytes. */
  readExactly(count: number, options?: ReadLimit & ReadWait): Promise<Uint8Array<ArrayBuffer>> {
    return this.#alone(options, async () => {
      await this.#require(this.#bounded(count, options));
      return this.#buffer.take(count);
    });
  }

  /** Returns a copy of the next `count` bytes and leaves them unread; fewer only at the end. */
  peek(count: number, options?: ReadLimit & ReadWait): Promise<Uint8Array<ArrayBuffer>> {
    return this.#alone(options, async () => {
      await this.#source.request(this.#bounded(count, options));
      return this.#buffer.peek(Math.min(count, this.#buffer.length)).slice();
    });
  }

  /**
   * Discards exactly `count` bytes, in constant memory. If there are fewer, they are consumed. If
   * the waiting is stopped, the next read still starts after all `count` of them.
   */
  skip(count: number, options?: ReadWait): Promise<void> {
    return this.#alone(options, () => {
      this.#unread = checkCount("count", count);
      return this.#catchUp();
    });
  }

  /** Reads up to `delimiter`, which is consumed but not returned. `null` if nothing is left. */
  readUntil(
    delimiter: Uint8Array | string,
    options?: ReadLimit & ReadWait,
  ): Promise<Uint8Array<ArrayBuffer> | null> {
    return this.#alone(options, async () => {
      const marker = checkMarker("delimiter", delimiter);
      const length = await this.#find(marker, this.#limit(options));
      return length === null ? null : this.#buffer.take(length + marker.length).subarray(0, length);
    });
  }

  /**
   * Reads a line that ends in LF or CRLF, without that ending. `null` if nothing is left. Invalid
   * text is a `CorruptError`, and a UTF-8 byte order mark at offset 0 is dropped. For files, whose
   * last line may have no ending, use `LineDecoderStream`.
   */
  readLine(options?: ReadLineOptions): Promise<string | null> {
    return this.#alone(options, async () => {
      const [text, isFirst] = [{ encoding: options?.encoding }, this.offset === 0];
      lineDecoderFor(text);
      if (await this.#find(LF, this.#limit(options)) === null) return null;
      const line = this.#buffer.readLine(text);
      return isFirst ? line.replace(/^\ufeff/, "") : line;
    }, LINE_OPTIONS);
  }

  /** Reads exactly `count` bytes as text. Invalid text is a `CorruptError`. */
  readText(count: number, options?: ReadLineOptions): Promise<string> {
    return this.#alone(options, async () => {
      await this.#require(this.#bounded(count, options));
      return this.#buffer.readText(count, { encoding: options?.encoding });
    }, LINE_OPTIONS);
  }

  /** Reads to the end of the stream. */
  readAll(options?: ReadLimit & ReadWait): Promise<Uint8Array<ArrayBuffer>> {
    return this.#alone(options, async () => {
      const maxBytes = this.#limit(options);
      do {
        if (this.#buffer.length > maxBytes) throw new LimitError("the stream", maxBytes);
      } while (await this.#source.fill());
      return this.#buffer.take(this.#buffer.length);
    });
  }

  /** Reads an unsigned byte. */
  async readUint8(options?: ReadWait): Promise<number> {
    return (await this.#number(1, options)).getUint8(0);
  }

  /** Reads a signed byte. */
  async readInt8(options?: ReadWait): Promise<number> {
    return (await this.#number(1, options)).getInt8(0);
  }

  /** Reads an unsigned 16-bit integer. */
  async readUint16(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(2, options)).getUint16(0, options?.littleEndian);
  }

  /** Reads a signed 16-bit integer. */
  async readInt16(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(2, options)).getInt16(0, options?.littleEndian);
  }

  /** Reads an unsigned 32-bit integer. */
  async readUint32(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(4, options)).getUint32(0, options?.littleEndian);
  }

  /** Reads a signed 32-bit integer. */
  async readInt32(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(4, options)).getInt32(0, options?.littleEndian);
  }

  /** Reads an unsigned 64-bit integer. */
  async readBigUint64(options?: ByteOrder & ReadWait): Promise<bigint> {
    return (await this.#number(8, options)).getBigUint64(0, options?.littleEndian);
  }

  /** Reads a signed 64-bit integer. */
  async readBigInt64(options?: ByteOrder & ReadWait): Promise<bigint> {
    return (await this.#number(8, options)).getBigInt64(0, options?.littleEndian);
  }

  /** Reads a 32-bit float. */
  async readFloat32(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(4, options)).getFloat32(0, options?.littleEndian);
  }

  /** Reads a 64-bit float. */
  async readFloat64(options?: ByteOrder & ReadWait): Promise<number> {
    return (await this.#number(8, options)).getFloat64(0, options?.littleEndian);
  }

  /** Reads an unsigned LEB128 integer. One above 2^53 - 1 is a `LimitError`. */
  readVarint(options?: ReadWait): Promise<number> {
    return this.#alone(options, async () => {
      while (!varintWidth(this.#buffer, 0)) await this.#require(this.#buffer.length + 1);
      return this.#buffer.readVarint();
    }, NUMBER_OPTIONS);
  }

  /** Reads a string as Java's `DataInput.readUTF` does. Invalid text is a `CorruptError`. */
  readUTF(options?: ReadLimit & ReadWait): Promise<string> {
    return this.#alone(options, async () => {
      await this.#require(2);
      await this.#require(2 + this.#bounded(this.#buffer.uint(0, 2), options));
      return this.#buffer.readUTF();
    }, NUMBER_OPTIONS);
  }

  /**
   * The next `count` bytes as a stream, which fails with a `TruncatedError` if there are fewer.
   * Read it to its end or cancel it before using this reader again; cancelling skips the rest.
   */
  take(count: number): ReadableStream<Uint8Array<ArrayBuffer>> {
    let left = checkCount("count", count);
    const loan = this.#handOver();
    if (left === 0) loan.end();
    let cancelled = false;
    const next = async () => {
      if (left === 0) return null;
      await loan.ready();
      const more = await this.#source.request(1);
      if (cancelled) return null;
      if (!more) {
        const error = this.#truncated(count, count - left);
        this.#onReading?.({ error });
        throw error;
      }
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
  rest(): ReadableStream<Uint8Array<ArrayBuffer>> {
    const loan = this.#handOver();
    return produce({
      next: async () => {
        await loan.ready();
        const chunk = await this.#some(Infinity);
        return chunk && [chunk];
      },
      cancel: (reason) => this.cancel(reason),
    });
  }

  /** Cancels the source. A read that is waiting, and every later one, rejects with `reason`. */
  cancel(reason?: unknown): Promise<void> {
    return this.#source.cancel(reason);
  }

  /** Cancels the source, but only once a stream that was handed over has finished with it. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#disposed = true;
    if (!this.#handedOver) await this.cancel().catch(ignore);
  }

  #occupy(): void {
    if (this.#busy) {
      throw new TypeError("the reader is busy: await its last read, or finish its last stream");
    }
    this.#busy = true;
    if (this.#failed) this.#onReading?.();
    this.#failed = false;
  }

  #handOver(): Loan {
    this.#occupy();
    this.#handedOver = true;
    return {
      source: this.#source,
      ready: () => this.#catchUp(),
      end: (unread = 0) => {
        this.#busy = this.#handedOver = false;
        this.#unread += unread;
        if (this.#disposed) this.cancel().catch(ignore);
      },
    };
  }

  async #alone<T>(
    options: ReadWait | undefined,
    read: () => Promise<T>,
    kinds: OptionKinds<ReadWait> = READ_OPTIONS,
  ): Promise<T> {
    const { timeout = this.#wait.timeout! } = checkOptions(
      options,
      kinds === NUMBER_OPTIONS ? "{ littleEndian: true }" : LIMITS,
      kinds,
    );
    const signal = options?.signal ?? this.#wait.signal;
    checkPositive("timeout", timeout);
    signal?.throwIfAborted();
    this.#source.throwIfCancelled();
    this.#occupy();
    // The clock starts at the first wait, so a read that the buffer can answer sets no timer.
    let deadline: Deadline | undefined;
    if (signal || timeout < Infinity) {
      this.#source.watch = (filling) =>
        this.#waits.on(
          filling,
          (deadline ??= new Deadline(timeout, "the read got no answer", signal)).signal,
        );
    }
    try {
      if (this.#unread > 0) await this.#catchUp();
      return await read();
    } catch (error) {
      this.#failed = error instanceof SluiceError && !(error instanceof TimeoutError);
      if (this.#failed) this.#onReading?.({ error });
      throw error;
    } finally {
      deadline?.clear();
      this.#source.watch = undefined;
      this.#busy = false;
    }
  }

  #number(width: number, options: (ReadLimit & ReadWait) | undefined): Promise<DataView> {
    return this.#alone(options, async () => {
      await this.#require(this.#bounded(width, options));
      return viewOf(this.#buffer.take(width));
    }, NUMBER_OPTIONS);
  }

  async #catchUp(): Promise<void> {
    this.#source.throwIfCancelled();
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

  async #some(count: number): Promise<Uint8Array<ArrayBuffer> | null> {
    if (count > 0 && !await this.#source.request(1)) return null;
    return this.#buffer.take(Math.min(count, this.#buffer.length));
  }

  async #require(count: number): Promise<void> {
    if (this.#buffer.has(count) || await this.#source.request(count)) return;
    throw this.#truncated(count, this.#buffer.length);
  }

  /** How many bytes precede `marker`, or `null` if the stream has ended cleanly. */
  async #find(marker: Uint8Array, maxBytes: number): Promise<number | null> {
    while (true) {
      const index = this.#buffer.indexOf(marker);
      if ((index < 0 ? this.#buffer.length - marker.length + 1 : index) > maxBytes) {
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
