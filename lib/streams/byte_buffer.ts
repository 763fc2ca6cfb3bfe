import { checkBytes, checkSynchronous, isThenable, unshared } from "./arguments.ts";
import { free } from "./bytes.ts";
import { FieldReader } from "./field_reader.ts";
import { ignore } from "./waiting.ts";

/**
 * The bytes that have arrived and are not yet consumed, as a decoder sees them. It has the reads of
 * a {@link FieldReader}, and its `offset` is the position in the stream. Ask {@link has} before you
 * read, or read inside {@link tryRead}. Otherwise a read past `length` is a `RangeError`.
 */
export interface DecoderInput extends Omit<FieldReader, "atEnd" | "readAll"> {
  /** Whether `count` bytes are here. If not, `count` is what a `TruncatedError` will expect. */
  has(count: number): boolean;
  /** The same as `readExactly`. */
  take(count: number): Uint8Array<ArrayBuffer>;
  /**
   * Returns what `read` returns. If `read` comes to bytes that have not arrived, it is broken off,
   * nothing is consumed, and the result is `undefined`. Each try starts from the first field.
   */
  tryRead<T>(read: (fields: FieldReader) => T): T | undefined;
}

/** Room starts small, so that an idle client costs little, and doubles while a stream keeps filling it. */
const FIRST_ROOM = 4 * 1024;

/** The error that breaks off a `tryRead`. It is made once, as each stack costs microseconds. */
const NOT_YET = new RangeError("those bytes have not arrived yet");

/**
 * One contiguous run of unread bytes. It is fed either by {@link push}, and then never overwrites
 * a byte that it has handed out, or by {@link room} and {@link filled}, which reuse its storage.
 */
export class ByteBuffer extends FieldReader implements DecoderInput {
  /** What a decoder's callback has promised. Nothing is decoded until it settles. */
  pause: Promise<unknown> | undefined;
  /** Whether the bytes are a connection's messages, and no file's content. */
  carriesMessages = false;
  /** The count that was last found wanting, and the offset from which it counts. */
  #wanted = 0;
  #wantedFrom = 0;
  /** The largest count that {@link has} grants. */
  #reach = Infinity;
  /** The offset at which the {@link tryRead} that is under way began, or -1. */
  #tryFrom = -1;
  #fellShort = false;

  constructor() {
    super(new Uint8Array());
  }

  /** The count that was last found wanting, or 0 if bytes were consumed since. */
  get wanted(): number {
    return this.#wantedFrom === this.offset ? this.#wanted : 0;
  }

  has(count: number): boolean {
    if (count <= this.end - this.start && count <= this.#reach) return true;
    if (!(count > 0)) throw new RangeError(`has() needs a number of bytes, not ${count}`);
    this.#wanted = count;
    this.#wantedFrom = this.offset;
    return false;
  }

  take(count: number): Uint8Array<ArrayBuffer> {
    return this.readExactly(count);
  }

  tryRead<T>(read: (fields: FieldReader) => T): T | undefined {
    if (this.#tryFrom >= 0) throw new TypeError("tryRead() cannot be called inside tryRead()");
    const { start } = this;
    this.#tryFrom = this.offset;
    try {
      const result = checkSynchronous("the function of tryRead()", read)(this);
      // `read` may have caught the error that was to break it off.
      if (!this.#fellShort) return result;
    } catch (error) {
      if (!this.#fellShort) throw error;
    } finally {
      if (this.#fellShort) this.start = start;
      this.#fellShort = false;
      this.#tryFrom = -1;
    }
  }

  override atEnd(): boolean {
    return (this.#checkNotTrying("atEnd"), super.atEnd());
  }

  override readAll(): Uint8Array<ArrayBuffer> {
    return (this.#checkNotTrying("readAll"), super.readAll());
  }

  /** As `peek(end).subarray(start)`, which takes twice as long. */
  view(start: number, end: number): Uint8Array<ArrayBuffer> {
    this.need(end);
    return this.viewOf(start, end - start);
  }

  /** Makes decoding wait for what a decoder's callback has returned, if that is a promise. */
  pauseFor(result: unknown): void {
    if (!isThenable(result)) return;
    // The driver meets its rejection, but may come to it late or never.
    (this.pause = Promise.resolve(result)).catch(ignore);
  }

  /**
   * Runs `work` as if bytes came one at a time and could not pile up beyond `limit`: it sees one
   * more than that at most, and waits in vain for a count above it.
   */
  within<T>(limit: number, work: () => T): T {
    const { end } = this;
    this.end = Math.min(end, this.start + limit + 1);
    this.#reach = limit;
    try {
      return work();
    } finally {
      this.end = end;
      this.#reach = Infinity;
    }
  }

  /** Appends `chunk`. It is copied only if earlier bytes are still waiting. */
  push(chunk: Uint8Array): void {
    checkBytes(chunk);
    if (this.length === 0) {
      this.use(unshared(chunk));
      this.#rewind();
    } else {
      if (this.end + chunk.length > this.bytes.length) this.#move(this.#capacityFor(chunk));
      this.bytes.set(chunk, this.end);
    }
    this.end += chunk.length;
  }

  /** Space for a BYOB read. Every view handed out before is void from here on. */
  room(ample: number): Uint8Array<ArrayBuffer> {
    const capacity = this.bytes.length;
    const needed = Math.max(this.wanted, this.length + 1);
    if (needed > capacity || (this.end === capacity && capacity < ample)) {
      const outgrown = this.bytes;
      this.#move(
        Math.floor(Math.max(FIRST_ROOM, needed + needed / 64, Math.min(2 * capacity, ample))),
      );
      free(outgrown);
    } else if (this.length === 0 || this.start + needed > capacity) {
      this.bytes.copyWithin(0, this.start, this.end);
      this.#rewind();
    }
    return this.bytes.subarray(this.end);
  }

  /**
   * Moves to new storage, so that {@link room} leaves the views that were handed out as they are.
   */
  leaveStorage(): void {
    this.#move(this.bytes.length);
  }

  /** Takes back what {@link room} lent, with the new bytes. A cancelled read gives nothing back. */
  filled(view: Uint8Array<ArrayBuffer> | undefined, { done }: { done: boolean }): void {
    if (view && !(done && this.length === 0)) {
      this.use(new Uint8Array(view.buffer));
      this.end += view.length;
      return;
    }
    if (view) free(view);
    this.use(new Uint8Array());
    this.end = this.start;
    this.#rewind();
  }

  protected override get earliest(): number {
    return this.#tryFrom < 0 ? this.offset : this.#tryFrom;
  }

  protected override overrun(count?: number): never {
    if (this.#tryFrom < 0) {
      const what = count === undefined ? "the end of the field" : `byte ${count}`;
      throw new RangeError(`cannot reach ${what} in ${this.length} bytes: ask has() first`);
    }
    const wanted = count === undefined ? 0 : this.offset + count - this.#tryFrom;
    // One byte beyond the limit can be read if it has come, so it must be waited for if it has not.
    this.#wanted = wanted === this.#reach + 1 ? 0 : wanted;
    [this.#wantedFrom, this.#fellShort] = [this.#tryFrom, true];
    throw NOT_YET;
  }

  #checkNotTrying(method: string): void {
    if (this.#tryFrom < 0) return;
    throw new TypeError(`${method}() cannot be used in tryRead(), as more may be on its way`);
  }

  /**
   * Growth is geometric, so time is linear. With a known goal the steps are quarters of it: a
   * false claim reserves at most four times what has arrived, and a true one wastes a third.
   */
  #capacityFor(chunk: Uint8Array): number {
    const size = this.length + chunk.length;
    if (this.wanted <= size) return size + this.length;
    let capacity = this.wanted + this.wanted / 16 + chunk.length;
    while (capacity / 4 >= size) capacity /= 4;
    return Math.ceil(capacity);
  }

  #move(capacity: number): void {
    const bytes = new Uint8Array(capacity);
    bytes.set(this.bytes.subarray(this.start, this.end));
    this.#rewind();
    this.use(bytes);
  }

  /** Called when the unread bytes have moved to the front of their storage. */
  #rewind(): void {
    this.origin += this.start;
    this.end -= this.start;
    this.start = 0;
  }
}
