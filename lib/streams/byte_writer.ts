import { checkBytes, checkCount, checkOptions } from "./arguments.ts";
import { offerClose } from "./controls.ts";
import { type ByteTarget, closeWriter, writableOf } from "./ends.ts";
import type { ByteOrder } from "./field_reader.ts";
import { FieldWriter, lineBytes, textBytes, type WriteLineOptions } from "./field_writer.ts";
import { ignore } from "./waiting.ts";

/** Options for {@link ByteWriter}. */
export interface ByteWriterOptions {
  /** How many bytes are gathered before they are sent without a flush. Default: 64 KiB. */
  bufferSize?: number;
}

/**
 * The mirror of `ByteReader`. Small writes are gathered, and sent as one chunk by {@link flush} or
 * when the buffer is full. Writes keep the order of their calls; await them for backpressure. A
 * value that does not fit its type throws at once and writes nothing: it never wraps around.
 *
 * @example
 * ```ts
 * import { ByteWriter } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const chunks: Uint8Array[] = [];
 * const writer = new ByteWriter(new WritableStream({ write: (chunk) => void chunks.push(chunk) }));
 * await writer.writeUint16(2);
 * await writer.writeText("hi");
 * await writer.close();
 * assert.deepEqual(chunks, [Uint8Array.of(0, 2, 104, 105)]);
 * ```
 */
export class ByteWriter implements AsyncDisposable {
  readonly #stream: WritableStream<Uint8Array>;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  readonly #buffer: Uint8Array;
  #length = 0;
  #sent: Promise<void> = Promise.resolve();
  /** Set by the first of `close`, `release` and `abort`. */
  #ending: { how: "closed" | "released" | "aborted"; done: Promise<void> } | undefined;

  /** Locks `destination`. Closing ends a socket's outgoing direction, and leaves the other open. */
  constructor(destination: ByteTarget, options?: ByteWriterOptions) {
    const { bufferSize = 65536 } = checkOptions(options, "{ bufferSize: 1024 }", {
      bufferSize: "number",
    });
    this.#buffer = new Uint8Array(checkCount("bufferSize", bufferSize));
    this.#stream = writableOf(destination);
    this.#writer = this.#stream.getWriter();
    offerClose(this.#stream, () => this.#ending?.done ?? this.close());
  }

  /** Writes all of `bytes`. An array larger than the buffer is passed on without a copy. */
  write(bytes: Uint8Array): Promise<void> {
    if (this.#ending) throw endedAs(this.#ending.how);
    if (checkBytes(bytes).length > this.#buffer.length - this.#length) this.flush();
    if (bytes.length > this.#buffer.length) return this.#send(bytes);
    this.#buffer.set(bytes, this.#length);
    this.#length += bytes.length;
    return this.#sent;
  }

  /** Writes `text` as UTF-8. */
  writeText(text: string): Promise<void> {
    return this.write(textBytes(text));
  }

  /** Writes `text` as UTF-8, and a line ending. Text that holds CR or LF is a `RangeError`. */
  writeLine(text: string, options?: WriteLineOptions): Promise<void> {
    return this.write(lineBytes(text, options));
  }

  /** Writes an unsigned byte. */
  writeUint8(value: number): Promise<void> {
    return this.write(new FieldWriter().writeUint8(value).bytes());
  }

  /** Writes a signed byte. */
  writeInt8(value: number): Promise<void> {
    return this.write(new FieldWriter().writeInt8(value).bytes());
  }

  /** Writes an unsigned 16-bit integer. */
  writeUint16(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeUint16(value, order).bytes());
  }

  /** Writes a signed 16-bit integer. */
  writeInt16(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeInt16(value, order).bytes());
  }

  /** Writes an unsigned 32-bit integer. */
  writeUint32(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeUint32(value, order).bytes());
  }

  /** Writes a signed 32-bit integer. */
  writeInt32(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeInt32(value, order).bytes());
  }

  /** Writes an unsigned 64-bit integer. */
  writeBigUint64(value: bigint, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeBigUint64(value, order).bytes());
  }

  /** Writes a signed 64-bit integer. */
  writeBigInt64(value: bigint, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeBigInt64(value, order).bytes());
  }

  /** Writes a 32-bit float. */
  writeFloat32(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeFloat32(value, order).bytes());
  }

  /** Writes a 64-bit float. */
  writeFloat64(value: number, order?: ByteOrder): Promise<void> {
    return this.write(new FieldWriter().writeFloat64(value, order).bytes());
  }

  /** Writes an unsigned LEB128 integer. */
  writeVarint(value: number): Promise<void> {
    return this.write(new FieldWriter().writeVarint(value).bytes());
  }

  /** Writes a string as Java's `DataOutput.writeUTF` does. Over 65,535 bytes is a `LimitError`. */
  writeUTF(text: string): Promise<void> {
    return this.write(new FieldWriter().writeUTF(text).bytes());
  }

  /** Sends what is gathered, and resolves when the stream has taken every write so far. */
  flush(): Promise<void> {
    const length = this.#length;
    this.#length = 0;
    return length === 0 ? this.#sent : this.#send(this.#buffer.slice(0, length));
  }

  /** Flushes, then closes the stream. */
  close(): Promise<void> {
    return this.#end("closed", () => closeWriter(this.#writer));
  }

  /** Flushes, then unlocks the stream and leaves it open, so that `copy` can follow a header. */
  release(): Promise<void> {
    return this.#end("released", () => {
      offerClose(this.#stream, undefined);
      this.#writer.releaseLock();
    });
  }

  /** Drops what is gathered and aborts the stream, so that its reader sees a failure. */
  abort(reason?: unknown): Promise<void> {
    const done = this.#writer.abort(reason);
    this.#ending ??= { how: "aborted", done };
    // A later flush must not resolve for bytes that were dropped.
    if (this.#length > 0) (this.#sent = Promise.reject(reason ?? endedAs("aborted"))).catch(ignore);
    this.#length = 0;
    return done;
  }

  /**
   * Flushes, then closes the stream, unless it was closed, released or aborted before. Disposal
   * cannot see an exception, so where an end means success, as for a `WholeFile`, put the `using`
   * on the destination and call {@link close} yourself.
   */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#ending) await this.close();
  }

  /** A writer that has ended in another way rejects, as `last` will never be done. */
  #end(how: "closed" | "released", last: () => void | Promise<void>): Promise<void> {
    const ending = this.#ending ??= { how, done: this.flush().then(last) };
    return ending.how === how ? ending.done : Promise.reject(endedAs(ending.how));
  }

  #send(chunk: Uint8Array): Promise<void> {
    this.#sent = this.#writer.write(chunk);
    // A failed stream fails every later write too, so the caller cannot miss this one.
    this.#sent.catch(ignore);
    return this.#sent;
  }
}

function endedAs(how: string): TypeError {
  return new TypeError(`the writer has been ${how}`);
}
