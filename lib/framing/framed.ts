import { reasonOf, TimeoutError, TruncatedError } from "../errors.ts";
import { unshared } from "../streams/arguments.ts";
import type { ReadWait } from "../streams/byte_reader.ts";
import type { Duplex, StreamPair } from "../streams/byte_streams.ts";
import { addControls, controlsOf, offerClose, reportFailure } from "../streams/controls.ts";
import { closeWriter, duplexOf } from "../streams/ends.ts";
import type { NodeSocket } from "../streams/node_socket.ts";
import { produce } from "../streams/pull_transform.ts";
import type { Socket } from "../streams/socket.ts";
import { ignore, waitAtMost, waitWithin } from "../streams/waiting.ts";
import { DecoderStream } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { type Encoder, encoderOf, EncoderStream } from "./encoder_stream.ts";
import { directInlet, type Inlet, pipedInlet, ReaderLine } from "./inlet.ts";
import { bytesOfFrame, LargeFrameDecoderStream, LargeFrameEncoderStream } from "./large_frames.ts";
import { directOutlet, type Outlet, pipedOutlet, streamingOutlet } from "./outlet.ts";

/** A connection that carries whole messages: `In` from the peer, and `Out` to it. */
export interface Framed<In, Out> extends AsyncIterable<In>, AsyncDisposable {
  /**
   * The next message, which must come: the end of the peer's messages is a `TruncatedError` here.
   * When `timeout` or `signal` stops it, no message is lost. Calls get their messages in the order
   * they were made.
   */
  receive(options?: ReadWait): Promise<In>;
  /**
   * As `receive`, where the peer may have finished. The result is `done` if it has ended between
   * two messages. An end inside a message, or a reset, rejects.
   */
  next(options?: ReadWait): Promise<IteratorResult<In, undefined>>;
  /**
   * Resolves when the connection has taken the message: await it for backpressure. Messages keep
   * the order of the calls. One that cannot be encoded is rejected, and nothing of it is sent.
   *
   * An encoder that is a transform of your own promises less. What it holds back leaves only later,
   * at the latest with `close`, and its failure is that of the connection.
   */
  send(message: Out): Promise<void>;
  /** Tells the peer that there are no more messages, after those sent. Its own can still be read. */
  close(): Promise<void>;
  /**
   * Ends the framing and leaves the connection open, for STARTTLS or an upgrade. It resolves when
   * the connection has taken every message that was sent. The connection is then yours to close,
   * and disposal does nothing. It is a `TypeError` while a `receive` waits, and with a codec that
   * reads ahead or holds back: a transform of your own, `batched()`, or the large-frame decoder.
   */
  release(): Promise<Unframed>;
  /** Ends both directions at once, so that the peer sees a failure where the transport can say so. */
  abort(reason?: unknown): void;
  /**
   * Lets go of the connection. It cannot see an exception, so without `close` it is an `abort`. A
   * `close` that is under way gets 5 s; after that, both reject with a `TimeoutError`.
   */
  [Symbol.asyncDispose](): Promise<void>;
}

/**
 * A connection after its last message. Its `readable` begins with the first byte that the decoder has
 * not consumed. That is the one after the message, unless a later `receive` has skipped some.
 */
export interface Unframed extends Duplex<Uint8Array<ArrayBuffer>> {
  /**
   * For going on with the socket or stream itself, and not with `readable`: the bytes that have
   * been taken from it already. A `receive` that was stopped leaves its read of a socket under way,
   * and if that was not answered before the release, this is a `TypeError`.
   */
  readonly unread: Uint8Array<ArrayBuffer>;
}

/** After a failed write, reading goes on for as long as it never pauses this long. */
const LAST_WORDS_MS = 250;
/** How long disposal waits for a `close` that is under way. */
const CLOSING_MS = 5000;

/**
 * Joins a peer and a codec into a message connection. Each half of the codec is a stream, or the
 * plain `Decoder` or `Encoder` of your own format.
 *
 * `for await` gives the peer's messages until it closes; leaving the loop leaves the connection
 * open. A failure of either direction rejects it, after the messages that had arrived. The
 * exception is a peer that has only stopped reading: it may still answer, so the loop goes on.
 *
 * @example
 * ```ts
 * import { framed, LineDecoderStream, LineEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const echo = new TransformStream<Uint8Array, Uint8Array>({}, {}, { highWaterMark: 1 });
 * await using lines = framed(echo, new LineDecoderStream(), new LineEncoderStream());
 * await lines.send("hello");
 * await lines.close();
 * for await (const { text } of lines) assert.equal(text, "hello");
 * ```
 */
export function framed<In, Out>(
  peer: Duplex | Socket | NodeSocket,
  decoder: StreamPair<In, Uint8Array<ArrayBuffer>> | Decoder<In>,
  encoder: StreamPair<Uint8Array, Out> | Encoder<Out>,
): Framed<In, Out> {
  const isSwapped = decoder instanceof EncoderStream ||
    decoder instanceof LargeFrameEncoderStream ||
    encoder instanceof DecoderStream || encoder instanceof LargeFrameDecoderStream;
  if (isSwapped) throw new TypeError("framed takes the peer, then the decoder, then the encoder");
  const decoding = isPair(decoder) ? decoder : new DecoderStream(decoder);
  const encoding = isPair(encoder) ? encoder : new EncoderStream(encoder);
  const { readable, writable } = duplexOf(peer);
  addControls(decoding.writable, { carriesMessages: true });
  const inlet: Inlet<In> = decoding instanceof DecoderStream
    ? directInlet(decoding, readable)
    : pipedInlet(decoding, readable);
  const readers = new ReaderLine(inlet);
  const writer = writable.getWriter();
  const outlet = outletOf<Out>(encoding, writer);

  const [aborted, broken] = [new AbortController(), new AbortController()];
  // Node prints a warning for a signal with many listeners, so the calls that wait are kept here.
  const [rejectSends, warnReads] = [new Set<(error: unknown) => void>(), new Set<() => void>()];
  broken.signal.addEventListener("abort", () => warnReads.forEach((warn) => warn()));
  let [closing, sent]: (Promise<void> | undefined)[] = [];
  let [received, isClosed, isReleased] = [0, false, false];

  const stopSending = (reason: unknown) => {
    outlet.abort?.(reason);
    writer.abort(reason).catch(ignore);
  };
  /** Half of a message may have left, so nothing may follow it. */
  const breakOff = (error: unknown) => {
    broken.abort(error);
    stopSending(error);
  };
  outlet.piped?.catch(breakOff);
  writer.closed.catch((error) => isReleased || leavesReadingWhole(error) || breakOff(error));
  /** A failure of the connection rejects all that follows, so it cannot be missed. */
  const reported = (work: Promise<unknown>) => {
    const result = new Promise<void>((resolve, reject) => {
      if (aborted.signal.aborted) reject(aborted.signal.reason);
      rejectSends.add(reject);
      work.then(() => resolve(), reject).then(() => rejectSends.delete(reject));
    });
    result.catch(breakOff);
    return result;
  };
  const checkFramed = () => {
    if (isReleased) throw new TypeError("the connection has been released");
    aborted.signal.throwIfAborted();
  };

  const read = async (signal?: AbortSignal) => {
    checkFramed();
    signal?.throwIfAborted();
    const { result, leave } = readers.join();
    let lastWords: ReturnType<typeof setTimeout> | undefined;
    const onStopped = () => leave(signal!.reason);
    // The peer's reason for not listening may be on its way.
    const onBroken = () => lastWords = setTimeout(() => leave(broken.signal.reason), LAST_WORDS_MS);
    if (broken.signal.aborted) onBroken();
    else warnReads.add(onBroken);
    signal?.addEventListener("abort", onStopped);
    try {
      const next = await result;
      aborted.signal.throwIfAborted();
      if (next.done) broken.signal.throwIfAborted();
      else received++;
      return next;
    } catch (error) {
      throw broken.signal.aborted && !signal?.aborted ? broken.signal.reason : error;
    } finally {
      clearTimeout(lastWords);
      warnReads.delete(onBroken);
      signal?.removeEventListener("abort", onStopped);
    }
  };
  const next = (options?: ReadWait) => waitWithin(options, "no message came", read);
  const close = () => {
    if (isReleased) return Promise.reject(new TypeError("the connection has been released"));
    return closing ??= reported(
      outlet.end().then(() => closeWriter(writer)).finally(() => isClosed = true),
    );
  };
  const abort = (
    reason: unknown = new DOMException("the connection was given up", "AbortError"),
  ) => {
    if (isReleased) return;
    aborted.abort(reason);
    for (const reject of rejectSends) reject(aborted.signal.reason);
    stopSending(reason);
    readers.dismiss(reason);
    inlet.cancel(reason);
  };
  offerClose(writable, close);

  return {
    async *[Symbol.asyncIterator]() {
      for (let next = await read(); !next.done; next = await read()) yield next.value;
    },
    next,
    async receive(options) {
      const { done, value } = await next(options);
      if (!done) return value;
      const error = new TruncatedError(`message ${received + 1}`, { received: 0 });
      reportFailure(readable, error);
      throw error;
    },
    send(message) {
      try {
        checkFramed();
        if (closing) throw new TypeError("the connection is closed for sending");
        return sent = reported(outlet.write(message));
      } catch (error) {
        return Promise.reject(error);
      }
    },
    close,
    async release() {
      checkFramed();
      if (!inlet.release || outlet.piped) {
        throw new TypeError("this codec may hold bytes of its own, so it cannot be released");
      }
      for (let last; last !== (closing ?? sent);) await (last = closing ?? sent);
      checkFramed();
      if (!readers.isEmpty) throw new TypeError("a receive is waiting: await it or stop it first");
      const remainder = inlet.release();
      isReleased = true;
      offerClose(writable, undefined);
      writer.releaseLock();
      const { unread, isReading } = await remainder;
      const { letGoOfSocket } = controlsOf(readable);
      letGoOfSocket?.();
      const isBusy = isReading && letGoOfSocket !== undefined;
      return unframed({ readable, writable }, unread, { isBusy });
    },
    abort,
    async [Symbol.asyncDispose]() {
      if (closing) await waitAtMost(closing, CLOSING_MS);
      if (!closing || isClosed || aborted.signal.aborted) return abort();
      const error = new TimeoutError(`the last messages were not taken in ${CLOSING_MS / 1000} s`);
      abort(error);
      throw error;
    },
  };
}

/**
 * Whether `writable` has failed in a way after which the peer may still answer. Node's `Duplex.toWeb`
 * aborts it when the peer says a normal goodbye. The next `send` or `close` reports either.
 */
function leavesReadingWhole(error: unknown): boolean {
  return reasonOf(error) === "NOT_READING" || Object(error).code === "ABORT_ERR";
}

function isPair<Output, Input>(half: unknown): half is StreamPair<Output, Input> {
  return "readable" in Object(half);
}

function outletOf<T>(
  encoder: StreamPair<Uint8Array, T>,
  writer: WritableStreamDefaultWriter<Uint8Array>,
): Outlet<T> {
  if (encoder instanceof EncoderStream) return directOutlet(encoderOf(encoder), writer);
  if (!(encoder instanceof LargeFrameEncoderStream)) return pipedOutlet(encoder, writer);
  return streamingOutlet((message) => bytesOfFrame(encoder, message), writer);
}

/** `isBusy` says that a read of the socket is under way, whose bytes only `readable` will get. */
function unframed(
  { readable, writable }: Duplex,
  unread: Uint8Array<ArrayBuffer>,
  { isBusy }: { isBusy: boolean },
): Unframed {
  const first = unread.length > 0 ? [unread] : [];
  // The stream is locked only once it is read, as the caller may go on with it in place of this.
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  const rest = produce({
    async next() {
      const chunk = first.pop() ?? (await (reader ??= readable.getReader()).read()).value;
      return chunk ? [unshared(chunk)] : null;
    },
    cancel: (reason) => (reader ?? readable).cancel(reason),
  });
  // It may be framed, and released, again.
  addControls(rest, { letGoOfSocket: controlsOf(readable).letGoOfSocket });
  const unreadUnlessBusy = () => {
    if (!isBusy) return unread;
    throw new TypeError("a receive that was stopped is still reading the socket: use `readable`");
  };
  return Object.defineProperty({ readable: rest, writable } as Unframed, "unread", {
    get: unreadUnlessBusy,
  });
}
