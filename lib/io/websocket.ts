/**
 * A WebSocket as byte streams. With flow control, a writer stays within {@link WINDOW} bytes of the
 * reader, which says `read N` in a text message for each N that it takes; `end` ends one direction,
 * and `stop` says that a reader which has cancelled is throwing bytes away. Each end opens with
 * {@link HELLO}, by which one without flow control knows to fail.
 *
 * @module
 */

import { CorruptError, LimitError, NetworkError } from "../errors.ts";
import { checkLimit, DEFAULT_LIMIT } from "../streams/arguments.ts";
import { type Duplex, writableTo } from "../streams/byte_streams.ts";
import { produce } from "../streams/pull_transform.ts";
import { Condition, sleep, waitAtMost, within } from "../streams/waiting.ts";

export interface WebSocketOptions {
  writeTimeout?: number;
  flowControl?: boolean;
  maxQueuedBytes?: number;
}

const WINDOW = 4 * 1024 * 1024;
/** The largest message that is sent, and the most that may wait in the socket's own buffer. */
const MESSAGE_BYTES = 256 * 1024;
/** No event says that the buffer has drained. */
const POLL_MS = 1;
const [NORMAL, NO_STATUS, GIVEN_UP] = [1000, 1005, 4000];
/** A grant of nothing, in a form that no program is likely to send as data. */
const HELLO = "read 000000000000000";
/** How long a close waits for the other end to show that it has flow control too. */
const ANSWER_MS = 10_000;
const MISMATCH = "flowControl is set at only one end of the WebSocket";

export function webSocketStreams(
  socket: WebSocket,
  { writeTimeout, flowControl = false, maxQueuedBytes = DEFAULT_LIMIT }: WebSocketOptions,
): Duplex<Uint8Array<ArrayBuffer>> {
  const limit = Math.max(checkLimit("maxQueuedBytes", maxQueuedBytes), flowControl ? WINDOW : 0);
  const changed = new Condition();
  let queue: Uint8Array<ArrayBuffer>[] = [];
  let [queued, taken, credit] = [0, 0, flowControl ? WINDOW : Infinity];
  let [heardEnd, sentEnd, reading] = [false, false, true];
  let [heardMessage, heardSignal, wrote] = [false, false, false];
  let [heardStop, sentStop] = [false, false];
  let failWritable: (error: unknown) => void;
  let failure: unknown;

  const fail = (error: unknown, reason?: string) => {
    failure ??= error;
    socket.close(GIVEN_UP, reason);
    changed.notify();
  };
  const closeIfDone = () => sentEnd && (heardEnd || !reading) && socket.close(NORMAL);
  const acknowledge = (count: number) => {
    if (!flowControl || (taken += count) < WINDOW / 4 || socket.readyState !== socket.OPEN) return;
    socket.send(`read ${taken}`);
    taken = 0;
  };
  const signal = (text: string) =>
    flowControl && socket.readyState === socket.OPEN && socket.send(text);
  const greet = () => signal(HELLO);
  const tellOfLoss = () => {
    if (!sentStop) signal("stop");
    sentStop = true;
  };
  const stopped = () =>
    new NetworkError("the other end has stopped reading", { reason: "NOT_READING" });
  const onSignal = (text: string) => {
    if (text === "end") heardEnd = true;
    else if (text === "stop") {
      heardStop = true;
      if (!sentEnd) failWritable(stopped());
    } else if (/^read \d{1,15}$/.test(text)) credit += Number(text.slice(5));
    else {
      const error = new CorruptError("the other end sent text, so it does not use flowControl");
      return fail(error, MISMATCH);
    }
    // An end that began to listen late has missed our hello, and its close would wait for one.
    if (!heardSignal) greet();
    heardSignal = true;
    closeIfDone();
  };
  const onBytes = (bytes: Uint8Array<ArrayBuffer>) => {
    if (!reading) return tellOfLoss();
    if (queued + bytes.length > limit) fail(new LimitError("the unread data", limit));
    else if (bytes.length > 0) {
      queue.push(bytes);
      queued += bytes.length;
    }
  };

  socket.binaryType = "arraybuffer";
  greet();
  socket.addEventListener("open", () => {
    greet();
    changed.notify();
  });
  socket.addEventListener("message", ({ data }) => {
    if (failure) return;
    if (typeof data !== "string") onBytes(new Uint8Array(data));
    else if (flowControl) onSignal(data);
    else if (data === HELLO && !heardMessage) fail(new CorruptError(MISMATCH), MISMATCH);
    else onBytes(new TextEncoder().encode(data));
    heardMessage = true;
    changed.notify();
  });
  socket.addEventListener("close", ({ code, reason }) => {
    const closedNormally = !failure && (code === NORMAL || code === NO_STATUS);
    if (!flowControl && closedNormally) heardEnd = true;
    // An end with flow control says `end` before it closes normally.
    if (reason === MISMATCH || (flowControl && closedNormally && !heardSignal && !sentEnd)) {
      failure ??= new CorruptError(MISMATCH);
    }
    // The reason is lost if the other end closes while our messages are still arriving.
    const hint = flowControl && wrote && !heardSignal
      ? "; is flowControl set at the other end?"
      : "";
    const why = reason ? `: ${JSON.stringify(reason)}` : hint;
    failure ??= new NetworkError(`the WebSocket was closed with code ${code}${why}`);
    changed.notify();
  });
  if (socket.readyState === socket.CLOSED) failure = new NetworkError("the WebSocket is closed");

  const untilRoom = async (needsCredit: boolean) => {
    while (true) {
      if (heardStop) throw stopped();
      if (failure) throw failure;
      if (socket.readyState !== socket.OPEN || (needsCredit && credit === 0)) await changed.wait();
      else if (socket.bufferedAmount > (needsCredit ? MESSAGE_BYTES : 0)) await sleep(POLL_MS);
      else return;
    }
  };
  const room = async (kind: "data" | "end") => {
    await within(untilRoom(kind === "data"), writeTimeout, "the peer took no data");
    // The first hello is lost on an end that had not yet begun to listen.
    if (!wrote && !heardSignal) greet();
    wrote = true;
  };
  const untilAnswered = async () => {
    while (!heardSignal && !failure) await changed.wait();
  };

  /** Messages are handed over one by one, so that a cancel knows whether any are unread. */
  let ready: typeof queue = [];
  const readable = produce({
    async next() {
      while (queued === 0 && !heardEnd && !failure && reading) await changed.wait();
      if (ready.length === 0) [ready, queue] = [queue.reverse(), []];
      const chunk = ready.pop();
      if (!chunk && !heardEnd) throw failure;
      queued -= chunk?.length ?? 0;
      acknowledge(chunk?.length ?? 0);
      return chunk ? [chunk] : null;
    },
    cancel() {
      reading = false;
      if (queued > 0) tellOfLoss();
      [ready, queue, queued] = [[], [], 0];
      closeIfDone();
      changed.notify();
    },
  });
  const writable = writableTo({
    start: (fail) => failWritable = fail,
    async write(bytes) {
      await room("data");
      const message = bytes.slice(0, Math.min(credit, MESSAGE_BYTES));
      credit -= message.length;
      socket.send(message);
      return message.length;
    },
    async close() {
      if (!flowControl && heardEnd) return;
      await room("end");
      if (flowControl) {
        socket.send("end");
        await waitAtMost(untilAnswered(), ANSWER_MS);
        if (!heardSignal) throw failure ?? new CorruptError(MISMATCH);
      }
      sentEnd = true;
      if (!flowControl) return socket.close(NORMAL);
      closeIfDone();
    },
    abort: (reason) => fail(reason ?? new NetworkError("the WebSocket was given up")),
    fail(error) {
      if (!heardStop) return fail(error);
      // As with a socket, what the other end sends can still be read.
      sentEnd = true;
      closeIfDone();
    },
  });
  return { readable, writable };
}
