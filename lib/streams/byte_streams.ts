/**
 * Streams over anything with `read` and `write`. Deno's own close a whole socket when one
 * direction ends, and allocate a buffer for every read.
 *
 * @module
 */

import { checkBytes } from "./arguments.ts";
import { markBorrower, markFiller } from "./lending.ts";
import { Preview, type Start } from "./preview.ts";
import { Effort } from "./turns.ts";

/** A pair of byte streams to and from one peer. */
export interface Duplex<Chunk extends Uint8Array = Uint8Array> {
  /** What the peer sends. */
  readonly readable: ReadableStream<Chunk>;
  /** What the peer receives. Closing it leaves `readable` open. */
  readonly writable: WritableStream<Uint8Array>;
}

type Eventually<T> = T | Promise<T>;

export interface Source {
  /** Fills some of `buffer` and returns the count, or returns `null` at the end. */
  read(buffer: Uint8Array): Eventually<number | null>;
  /** Called when the stream has ended, failed or been cancelled. */
  finish?(reason?: unknown): void;
}

export interface Sink {
  /** Takes some of `bytes` and returns the count. It keeps no reference to them. */
  write(bytes: Uint8Array): Eventually<number>;
  close?(): Eventually<void>;
  /** Called at once, even during a write, when the stream is aborted. */
  abort?(reason: unknown): void;
  /** Called when a write or the close has failed. Default: `abort`. */
  fail?(error: unknown): void;
}

const SCRATCH_BYTES = 64 * 1024;

/** Reads as `Source.read` does, but never gives 0. */
export type DirectRead = (buffer: Uint8Array) => Promise<number | null>;
/** Writes all of `bytes`, and keeps no reference to them. */
export type DirectWrite = (bytes: Uint8Array) => Promise<void>;

/** What lies under each of our streams. A stream is `untouched` until its first read or write. */
const readables = new WeakMap<
  ReadableStream,
  { preview: Preview; read: DirectRead; untouched: boolean }
>();
const writables = new WeakMap<WritableStream, { write: DirectWrite; untouched: boolean }>();

export function readableFrom(source: Source): ReadableStream<Uint8Array<ArrayBuffer>> {
  const preview = new Preview((buffer) => source.read(buffer));
  const effort = new Effort();
  let scratch: Uint8Array<ArrayBuffer> | undefined;
  let controller!: ReadableByteStreamController;
  let count: number | null = 0;
  let cancelled = false;

  const read: DirectRead = async (buffer) => {
    try {
      const turn = effort.spend(count ?? 0);
      if (turn) await turn;
      do count = cancelled ? null : await preview.read(buffer); while (count === 0);
      if (cancelled) return null;
      if (count !== null) return count;
      source.finish?.();
      controller.close();
      controller.byobRequest?.respond(0);
      return null;
    } catch (error) {
      if (!cancelled) source.finish?.(error);
      controller.error(error);
      throw error;
    }
  };
  const inner = { preview, read, untouched: true };
  const stream = new ReadableStream({
    type: "bytes",
    start: (given) => void (controller = given),
    async pull() {
      inner.untouched = false;
      const request = controller.byobRequest;
      const count = await read(
        request?.view as Uint8Array ?? (scratch ??= new Uint8Array(SCRATCH_BYTES)),
      );
      if (count === null) return;
      if (request) request.respond(count);
      // A copy of the exact size, so that a small chunk does not keep a large buffer alive.
      else controller.enqueue(scratch!.slice(0, count));
    },
    cancel(reason) {
      cancelled = true;
      inner.untouched = false;
      source.finish?.(reason);
    },
  });
  readables.set(stream, inner);
  return markFiller(stream);
}

/** Looks at the start of an unread stream made by `readableFrom`, until there is `enough` of it. */
export function startOf(
  stream: ReadableStream,
  enough: (bytes: Uint8Array) => boolean,
): Promise<Start> {
  if (stream.locked) throw new TypeError("the stream is being read, so its start cannot be seen");
  return readables.get(stream)!.preview.until(enough);
}

/** Whether nothing has been read from a stream made by `readableFrom`, so that it has nothing queued. */
export function isUntouched(stream: ReadableStream): boolean {
  return readables.get(stream)!.untouched;
}

/** Takes the bytes that {@link startOf} has seen, for a reader that goes round the stream. */
export function takePreviewed(stream: ReadableStream): Promise<Uint8Array | undefined> {
  return readables.get(stream)!.preview.take();
}

/** A stream that completes short writes. */
export function writableTo(sink: Sink): WritableStream<Uint8Array> {
  const effort = new Effort();
  let controller!: WritableStreamDefaultController;
  const failed = (error: unknown) => {
    (sink.fail ?? sink.abort)?.(error);
    controller.error(error);
    return error;
  };
  const write: DirectWrite = async (bytes) => {
    try {
      const { length } = checkBytes(bytes);
      for (let at = 0; at < length;) at += await sink.write(at === 0 ? bytes : bytes.subarray(at));
      const turn = effort.spend(length);
      if (turn) await turn;
    } catch (error) {
      throw failed(error);
    }
  };
  const inner = { write, untouched: true };
  const stream = new WritableStream<Uint8Array>({
    start(given) {
      const { signal } = controller = given;
      // The `abort` method would wait for a write in progress, which may never end.
      signal.addEventListener("abort", () => {
        inner.untouched = false;
        sink.abort?.(signal.reason);
      });
    },
    write: (chunk) => (inner.untouched = false, write(chunk)),
    async close() {
      inner.untouched = false;
      try {
        await sink.close?.();
      } catch (error) {
        throw failed(error);
      }
    },
  });
  writables.set(stream, inner);
  return markBorrower(stream);
}

/**
 * The function under one of our streams, for whoever holds its lock. A stream's own queue and
 * promises cost as much as reading or writing tens of kilobytes. There is none for a stream that has
 * been used, as it may have something queued or under way.
 */
export function takeDirectRead(stream: ReadableStream): DirectRead | undefined {
  return take(readables.get(stream))?.read;
}

/** The counterpart of {@link takeDirectRead}. */
export function takeDirectWrite(stream: WritableStream): DirectWrite | undefined {
  return take(writables.get(stream))?.write;
}

function take<T extends { untouched: boolean }>(inner: T | undefined): T | undefined {
  if (!inner?.untouched) return;
  inner.untouched = false;
  return inner;
}
