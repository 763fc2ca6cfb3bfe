import { ByteBuffer } from "./byte_buffer.ts";
import { reportFailure } from "./controls.ts";
import { type DirectRead, fastPathsOf, type Lend } from "./fast_paths.ts";
import { ignore, within } from "./waiting.ts";

export interface ByteSourceOptions {
  /**
   * Reads into the same storage again and again, where the stream is one of ours. Bytes taken from
   * the buffer are then valid only until the next `fill`, and must never reach a user's code.
   */
  reuse?: boolean;
}

/** The storage that one source may take for speed alone, and that all of them may take together. */
const [MOST_ROOM, SHARED_ROOM] = [2 * 1024 * 1024, 16 * 1024 * 1024];
/** How many sources that reuse their storage are open. */
let reusing = 0;

/** The share of each source that reuses its storage. It takes more only for a frame that needs it. */
export function roomEach(): number {
  return Math.min(MOST_ROOM, SHARED_ROOM / reusing);
}

/** A stream with a buffer in front of it: the part that readers and decoders share. */
export class ByteSource {
  readonly buffer: ByteBuffer = new ByteBuffer();
  /** Milliseconds that `fill` waits before it fails with a `TimeoutError`. */
  idleTimeout: number | undefined;
  /** Stands between `fill` and its read, so that the waiting can end while the read goes on. */
  watch: (<T>(read: Promise<T>) => Promise<T>) | undefined;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array> | ReadableStreamBYOBReader;
  readonly #stream: ReadableStream<Uint8Array>;
  readonly #reuse: boolean;
  readonly #lend: Lend | undefined;
  #direct: DirectRead | undefined;
  /** Ends the wait for a direct read, which a cancel of the stream does not. */
  #endRead: (result: { done: true }) => void = ignore;
  #ended = false;
  #filling: Promise<boolean> | undefined;
  #cancelled: { reason: unknown } | undefined;

  constructor(
    stream: ReadableStream<Uint8Array>,
    { reuse = false }: ByteSourceOptions = {},
  ) {
    const { takeLend, takeRead, fillsInPlace = false } = reuse ? fastPathsOf(stream) : {};
    this.#stream = stream;
    this.#lend = takeLend?.();
    this.#reuse = fillsInPlace && !this.#lend;
    this.#reader = this.#reuse ? stream.getReader({ mode: "byob" }) : stream.getReader();
    if (!this.#reuse) return;
    this.#direct = takeRead?.();
    reusing++;
    this.closed.catch(ignore).then(() => reusing--);
  }

  /** Settles when the stream has ended or failed, though bytes may still be in the buffer. */
  get closed(): Promise<unknown> {
    return this.#reader.closed;
  }

  /** How many bytes have come from the stream so far. */
  get arrived(): number {
    return this.buffer.offset + this.buffer.length;
  }

  /** With `reuse`, keeps the bytes taken so far valid for good. No `fill` may be under way. */
  keep(): void {
    if (this.#reuse) this.buffer.leaveStorage();
    this.#lend?.keep();
  }

  /** Adds at least one byte to the buffer, or returns false at the end of the stream. */
  fill(): Promise<boolean> {
    // A consumer that gave up may have left a read waiting. The next one waits on that same read.
    this.#filling ??= this.#read().finally(() => this.#filling = undefined);
    return this.watch?.(this.#filling) ??
      within(this.#filling, this.idleTimeout, "no data arrived");
  }

  async #read(): Promise<boolean> {
    while (!this.#ended) {
      if (this.#lend) {
        const chunk = await this.#lend.next().catch((error) =>
          Promise.reject(this.#cancelled?.reason ?? error)
        );
        if (chunk) return (this.buffer.push(chunk), true);
        this.#ended = true;
        break;
      }
      const reader = this.#reader as ReadableStreamDefaultReader<Uint8Array>;
      const { done, value } = await (this.#reuse ? this.#readInPlace() : reader.read());
      this.#ended = done;
      if (this.#reuse) this.buffer.filled(value as Uint8Array<ArrayBuffer> | undefined, { done });
      else if (!done) this.buffer.push(value!);
      if (!done && value!.length > 0) return true;
    }
    this.throwIfCancelled();
    return false;
  }

  /** Reads into the buffer's own storage, past the stream where that offers a way. */
  #readInPlace(): Promise<{ done: boolean; value?: Uint8Array }> {
    const [room, direct] = [this.buffer.room(roomEach()), this.#direct];
    if (!direct) return (this.#reader as ReadableStreamBYOBReader).read(room);
    return new Promise((resolve, reject) => {
      this.#endRead = resolve;
      direct(room).then(
        (count) => resolve({ done: count === null, value: room.subarray(0, count ?? 0) }),
        // The stream has the error too, and gives it to every later read.
        (error) => (this.#direct = undefined, reject(error)),
      );
    });
  }

  /** Fills until `count` bytes are buffered, or returns false if the stream ends first. */
  async request(count: number): Promise<boolean> {
    while (!this.buffer.has(count)) if (!await this.fill()) return false;
    return true;
  }

  /** Discards everything up to the end of the stream. */
  async drain(): Promise<void> {
    do this.buffer.skip(this.buffer.length); while (await this.fill());
  }

  /** Unlocks the stream. A `fill` that waits rejects, and its bytes stay in the stream. */
  release(): void {
    this.#reader.releaseLock();
  }

  throwIfCancelled(): void {
    if (this.#cancelled) throw this.#cancelled.reason;
  }

  /** A stream tells a waiting read that a cancel is its end, but `fill` rejects with the reason. */
  cancel(reason?: unknown): Promise<void> {
    this.#cancelled ??= {
      reason: reason ?? new DOMException("reading was cancelled", "AbortError"),
    };
    reportFailure(this.#stream, reason);
    this.#direct = undefined;
    this.#endRead({ done: true });
    return this.#reader.cancel(reason);
  }
}
