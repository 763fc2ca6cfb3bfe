/**
 * Streams over anything with `read` and `write`. Deno's own close a whole socket when one
 * direction ends, and allocate a buffer for every read.
 *
 * @module
 */

import { checkBytes } from "./arguments.ts";
import { Ending } from "./ending.ts";
import { addControls, controlsOf, reportFailure } from "./controls.ts";
import { addFastPaths, type DirectRead, type DirectWrite } from "./fast_paths.ts";
import { Preview, type Start } from "./preview.ts";
import { Effort } from "./turns.ts";

/** A pair of byte streams to and from one peer. */
export interface Duplex<Chunk extends Uint8Array = Uint8Array> {
  /** What the peer sends. */
  readonly readable: ReadableStream<Chunk>;
  /** What the peer receives. Closing it leaves `readable` open. */
  readonly writable: WritableStream<Uint8Array>;
}

/** A `TransformStream`, or any other two streams of which one gives what the other was given. */
export interface StreamPair<Output, Input> {
  /** What comes out. */
  readonly readable: ReadableStream<Output>;
  /** What goes in. */
  readonly writable: WritableStream<Input>;
}

export type Eventually<T> = T | Promise<T>;

export interface Source {
  /** Fills some of `buffer` and returns the count, or returns `null` at the end. */
  read(buffer: Uint8Array): Eventually<number | null>;
  /** Called when the stream has ended, failed or been cancelled. */
  finish?(reason?: unknown): void;
  /** What a cancel waits for. */
  released?(): Promise<void>;
}

export interface Sink {
  /** Takes some of `bytes` and returns the count. It keeps no reference to them. */
  write(bytes: Uint8Array): Eventually<number>;
  close?(): Eventually<void>;
  /** Called at once, even during a write, when the stream is aborted. */
  abort?(reason: unknown): void;
  /** What an abort waits for. */
  released?(): Promise<void>;
  /** Is given a way to fail the stream between two writes. */
  start?(fail: (error: unknown) => void): void;
  /** Called when a write or the close has failed. Default: `abort`. */
  fail?(error: unknown): void;
}

const SCRATCH_BYTES = 64 * 1024;

export function readableFrom(source: Source): ReadableStream<Uint8Array<ArrayBuffer>> {
  const preview = new Preview((buffer) => source.read(buffer));
  const effort = new Effort();
  let scratch: Uint8Array<ArrayBuffer> | undefined;
  let controller!: ReadableByteStreamController;
  let count: number | null = 0;
  let cancelled = false;

  const finish = (reason: unknown) => {
    reportFailure(stream, reason);
    source.finish?.(reason);
  };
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
      if (!cancelled) finish(error);
      controller.error(error);
      throw error;
    }
  };
  let used = false;
  const stream: ReadableStream<Uint8Array<ArrayBuffer>> = new ReadableStream({
    type: "bytes",
    start: (given) => void (controller = given),
    async pull() {
      used = true;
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
      used = true;
      finish(reason);
      return source.released?.();
    },
  });
  const takeRead = () => used ? undefined : (used = true, read);
  return addFastPaths(addControls(stream, { preview }), { fillsInPlace: true, takeRead });
}

/** Looks at the start of an unread stream made by `readableFrom`, until there is `enough` of it. */
export function startOf(
  stream: ReadableStream,
  enough: (bytes: Uint8Array) => boolean,
  signal?: AbortSignal,
): Promise<Start> {
  if (stream.locked) throw new TypeError("the stream is being read, so its start cannot be seen");
  const { preview } = controlsOf(stream);
  if (!preview) throw new TypeError("the stream is not a peer's own, so its start cannot be seen");
  return preview.until(enough, signal);
}

/** A stream that completes short writes. */
export function writableTo(sink: Sink): WritableStream<Uint8Array> {
  const effort = new Effort();
  let controller!: WritableStreamDefaultController;
  const failed = (error: unknown) => {
    ending.settle({ error });
    (sink.fail ?? sink.abort)?.(error);
    controller.error(error);
    return error;
  };
  const write: DirectWrite = async (bytes) => {
    try {
      const { length } = checkBytes(bytes);
      ending.begin(length);
      for (let at = 0; at < length;) at += await sink.write(at === 0 ? bytes : bytes.subarray(at));
      const turn = effort.spend(length);
      if (turn) await turn;
      ending.rest();
    } catch (error) {
      throw failed(error);
    }
  };
  const close = async () => {
    ending.begin();
    try {
      await sink.close?.();
      ending.settle("closed");
    } catch (error) {
      throw failed(error);
    }
  };
  const ending: Ending = new Ending(close);
  const stream = new WritableStream<Uint8Array>({
    start(given) {
      const { signal } = controller = given;
      sink.start?.(failed);
      // The `abort` method would wait for a write in progress, which may never end.
      signal.addEventListener("abort", () => {
        ending.settle({ error: signal.reason });
        sink.abort?.(signal.reason);
      });
    },
    write: (chunk) => (ending.queued--, write(chunk)),
    close,
    abort: sink.released,
  }, { size: () => (ending.queued++, 1) });
  const takeWrite = () => ending.isIdle ? write : undefined;
  return addFastPaths(addControls(stream, { ending }), { borrows: true, takeWrite });
}
