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
const previews = new WeakMap<ReadableStream, Preview>();

export function readableFrom(source: Source): ReadableStream<Uint8Array<ArrayBuffer>> {
  let scratch: Uint8Array<ArrayBuffer> | undefined;
  let controller!: ReadableByteStreamController;
  const effort = new Effort();
  let count: number | null = 0;
  let cancelled = false;
  const preview = new Preview((buffer) => source.read(buffer));
  const stream = new ReadableStream({
    type: "bytes",
    start: (given) => void (controller = given),
    async pull() {
      try {
        await effort.spend(count ?? 0);
        if (cancelled) return;
        const request = controller.byobRequest;
        const buffer = request?.view as Uint8Array ?? (scratch ??= new Uint8Array(SCRATCH_BYTES));
        do count = await preview.read(buffer); while (count === 0);
        if (cancelled) return;
        if (count === null) {
          source.finish?.();
          controller.close();
          controller.byobRequest?.respond(0);
        } else if (request) {
          request.respond(count);
        } else {
          // A copy of the exact size, so that a small chunk does not keep a large buffer alive.
          controller.enqueue(scratch!.slice(0, count));
        }
      } catch (error) {
        if (!cancelled) source.finish?.(error);
        throw error;
      }
    },
    cancel(reason) {
      cancelled = true;
      source.finish?.(reason);
    },
  });
  previews.set(stream, preview);
  return markFiller(stream);
}

/** Looks at the start of an unread stream made by `readableFrom`, until there is `enough` of it. */
export function startOf(
  stream: ReadableStream,
  enough: (bytes: Uint8Array) => boolean,
): Promise<Start> {
  if (stream.locked) throw new TypeError("the stream is being read, so its start cannot be seen");
  return previews.get(stream)!.until(enough);
}

/** A stream that completes short writes. */
export function writableTo(sink: Sink): WritableStream<Uint8Array> {
  const effort = new Effort();
  const guarded = async (work: () => Eventually<void>) => {
    try {
      await work();
    } catch (error) {
      (sink.fail ?? sink.abort)?.(error);
      throw error;
    }
  };
  return markBorrower(
    new WritableStream<Uint8Array>({
      // The `abort` method would wait for a write in progress, which may never end.
      start: ({ signal }) => signal.addEventListener("abort", () => sink.abort?.(signal.reason)),
      write: (chunk) =>
        guarded(async () => {
          const { length } = checkBytes(chunk);
          for (let rest = chunk; rest.length > 0;) {
            rest = rest.subarray(await sink.write(rest));
          }
          await effort.spend(length);
        }),
      close: () => guarded(() => sink.close?.()),
    }),
  );
}
