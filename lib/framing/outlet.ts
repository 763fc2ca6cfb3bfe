/**
 * The sending half of `framed`.
 *
 * @module
 */

import type { StreamPair } from "../streams/byte_streams.ts";
import { nextRound } from "../streams/turns.ts";
import { ignore } from "../streams/waiting.ts";
import { chunksOf, type Encoder } from "./encoder_stream.ts";

type Writer = WritableStreamDefaultWriter<Uint8Array>;

/** Turns messages into writes. It does not close or abort the connection's writer. */
export interface Outlet<T> {
  /**
   * Resolves when the writer has taken the message. It throws at once for a message of which
   * nothing has been sent, and rejects if the connection can no longer be used.
   */
  write(message: T): Promise<unknown>;
  /** Resolves when the writer has taken all messages, and whatever marks their end. */
  end(): Promise<unknown>;
  /** Lets go of what is still to be sent. */
  abort?(reason: unknown): void;
  /** Set if the encoder may hold bytes back. It rejects if that encoder fails. */
  readonly piped?: Promise<unknown>;
}

/** Encoding in the call ties an error to its message, and leaves the connection whole. */
export function directOutlet<T>(encoder: Encoder<T>, writer: Writer): Outlet<T> {
  let last: Promise<unknown> = Promise.resolve();
  const put = (encoded: Uint8Array | Uint8Array[]) => {
    const writes = chunksOf(encoded).map((chunk) => writer.write(chunk));
    return last = writes.length > 1 ? Promise.all(writes) : writes[0] ?? last;
  };
  return {
    write: (message) => put(encoder.encode(message)),
    end: async () => await put(encoder.end?.() ?? []),
  };
}

/** For messages that are streams themselves. Each is read when those before it have been sent. */
export function streamingOutlet<T>(
  bytesOf: (message: T) => ReadableStream<Uint8Array>,
  writer: Writer,
): Outlet<T> {
  const unsent = new Set<ReadableStreamDefaultReader<Uint8Array>>();
  const stop = new AbortController();
  let last: Promise<unknown> = Promise.resolve();
  return {
    write(message) {
      const reader = bytesOf(message).getReader();
      unsent.add(reader);
      return last = last.then(async () => {
        for (let next; !(next = await reader.read()).done;) await writer.write(next.value);
        // A stream that was cancelled ends as a whole one does.
        stop.signal.throwIfAborted();
        unsent.delete(reader);
      });
    },
    end: () => last,
    abort(reason) {
      stop.abort(reason);
      for (const reader of unsent) reader.cancel(reason).catch(ignore);
    },
  };
}

/**
 * For any other transform, which does not say what bytes belong to a message. So a write lasts until
 * the transform has taken its message, and has given nothing more for a round of the event loop.
 */
export function pipedOutlet<T>(encoder: StreamPair<Uint8Array, T>, writer: Writer): Outlet<T> {
  const messages = encoder.writable.getWriter();
  let [last, written]: Promise<unknown>[] = [Promise.resolve(), Promise.resolve()];
  const piped = encoder.readable.pipeTo(
    new WritableStream({ write: (chunk) => (written = writer.write(chunk)) as Promise<void> }),
  );
  const send = async (message: T) => {
    await messages.write(message);
    for (let seen; seen !== written;) await (seen = written).then(nextRound);
  };
  return {
    piped,
    write: (message) => last = last.then(() => send(message)),
    end: () => Promise.all([piped, last.then(() => messages.close())]),
    abort: (reason) => void messages.abort(reason).catch(ignore),
  };
}
