/**
 * The reading end of a copy, as a stream to pipe from.
 *
 * @module
 */

import { type DirectRead, fastPathsOf } from "../streams/fast_paths.ts";
import { TimeLimit } from "../streams/time_limit.ts";
import { Condition, ignore } from "../streams/waiting.ts";

const FIRST_BUFFER = 64 * 1024;

export interface Intake {
  readonly stream: ReadableStream<Uint8Array>;
  /** Told of every write. */
  wrote?(bytes: number): void;
  /** Cancels the source and unlocks it, once the pipe from `stream` has let go. */
  release(reason: unknown): void;
}

export interface IntakeOptions {
  /** If given, one buffer of up to this size is read into again and again. */
  reuseUpTo?: number;
  idleTimeout?: number;
  /** Whether it is piped through transforms, which would be slow to let go of the source itself. */
  staged: boolean;
  /** Aborts before the intake is released early. */
  signal: AbortSignal;
}

export function intakeOf(source: ReadableStream<Uint8Array>, options: IntakeOptions): Intake {
  const { reuseUpTo, idleTimeout, signal } = options;
  if (reuseUpTo === undefined && idleTimeout === undefined && !options.staged) {
    if (source.locked) throw new TypeError("the source is locked: something else is reading it");
    return { stream: source, release: (reason) => void source.cancel(reason).catch(ignore) };
  }
  const reader = reuseUpTo === undefined
    ? source.getReader()
    : new ReusingReader(source, reuseUpTo);
  const limit = new TimeLimit(idleTimeout, "no data arrived");
  const stream = new ReadableStream<Uint8Array>({
    async pull(controller) {
      while ("lent" in reader && reader.lent > 0) await reader.returned.wait();
      const { done, value } = await limit.within(reader.read());
      signal.throwIfAborted(); // A cancelled source must not look like one that ended.
      if (done) controller.close();
      else controller.enqueue(value);
    },
  }, { highWaterMark: 0 });
  return {
    stream,
    wrote: "lent" in reader ? (bytes) => reader.takeBack(bytes) : undefined,
    release(reason) {
      limit[Symbol.dispose]();
      reader.cancel(reason).catch(ignore);
      reader.releaseLock();
    },
  };
}

/** Reads into one buffer again and again. The next read must wait until nothing is `lent`. */
class ReusingReader {
  lent = 0;
  readonly returned = new Condition();
  readonly #reader: ReadableStreamBYOBReader;
  readonly #direct: DirectRead | undefined;
  readonly #maxSize: number;
  #buffer: Uint8Array<ArrayBuffer>;

  constructor(stream: ReadableStream<Uint8Array>, maxSize: number) {
    this.#reader = stream.getReader({ mode: "byob" });
    this.#direct = fastPathsOf(stream).takeRead?.();
    this.#maxSize = maxSize;
    this.#buffer = new Uint8Array(Math.min(FIRST_BUFFER, maxSize));
  }

  async read(): Promise<ReadableStreamReadResult<Uint8Array>> {
    const { length } = this.#buffer;
    const count = await (this.#direct ? this.#direct(this.#buffer) : this.#readThroughStream());
    if (count === null) return { done: true, value: undefined };
    const value = this.#buffer.subarray(0, this.lent = count);
    // Only a source that fills the buffer earns a larger one, so idle clients stay cheap.
    if (count === length && length < this.#maxSize) {
      this.#buffer = new Uint8Array(Math.min(4 * length, this.#maxSize));
    }
    return { done: false, value };
  }

  takeBack(bytes: number): void {
    this.lent -= bytes;
    this.returned.notify();
  }

  cancel(reason: unknown): Promise<void> {
    return this.#reader.cancel(reason);
  }

  releaseLock(): void {
    this.#reader.releaseLock();
  }

  async #readThroughStream(): Promise<number | null> {
    const { done, value } = await this.#reader.read(this.#buffer);
    if (done) return null;
    this.#buffer = new Uint8Array(value.buffer);
    return value.length;
  }
}
