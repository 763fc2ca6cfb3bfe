/**
 * A socket of `node:net` or `node:tls` as a `Socket`, by its shape alone. Node's own
 * `Duplex.toWeb` ends both directions together, and drops what has arrived when a reset follows.
 *
 * @module
 */

import { ignore } from "./waiting.ts";

/** What Sluice needs of a Node socket. Those of `node:net` and `node:tls` have it. */
export interface NodeSocket {
  /** Sluice sets it, so that the two directions end apart. */
  allowHalfOpen: boolean;
  /** Whether it is closed. */
  readonly destroyed: boolean;
  /** Why it is closed, if it has failed. */
  readonly errored: Error | null;
  /** Whether all that the peer sent has been read. */
  readonly readableEnded: boolean;
  /** How many bytes wait to be read. */
  readonly readableLength: number;
  /** Whether `end` has been called. */
  readonly writableEnded: boolean;
  /** How many bytes wait to be sent. */
  readonly writableLength: number;
  /** Whether its outgoing direction has ended. */
  readonly writableFinished: boolean;
  /** Gives bytes that have arrived, or `null`. */
  read(size?: number): unknown;
  /** Sends `bytes`, and calls `done` when the system has taken them. */
  write(bytes: Uint8Array, done: (error?: Error | null) => void): unknown;
  /** Ends the outgoing direction. */
  end(done: () => void): unknown;
  /** Closes it. */
  destroy(): unknown;
  /** Adds a listener. */
  on(event: string, listener: () => void): unknown;
  /** Removes a listener. */
  off(event: string, listener: () => void): unknown;
}

export function isNodeSocket(value: unknown): value is NodeSocket {
  const { allowHalfOpen, read, write } = Object(value);
  return typeof allowHalfOpen === "boolean" && typeof read === "function" &&
    typeof write === "function";
}

/** On a socket: the error of a write that has failed. Its reader may be another adapter. */
const WRITE_FAILURE = Symbol("write failure");

type Done = (error?: Error | null) => void;

/** `_write` is the method by which a Node stream hands each chunk to the system. */
type Writing = NodeSocket & {
  _write(chunk: unknown, encoding: unknown, done: Done): void;
  [WRITE_FAILURE]?: Error & { code?: string };
};

const READ_EVENTS = ["readable", "end", "close"];

/** It listens only while a read waits, so that the socket can go on to TLS or to other code. */
export class NodeSocketAdapter {
  readonly #socket: Writing;
  /** Ends the wait of the read that is under way. */
  #wake: () => void = ignore;
  #isReading = true;

  constructor(socket: NodeSocket) {
    this.#socket = socket as Writing;
    socket.allowHalfOpen = true;
    // With no listener, a failure would end the process. The next read or write reports it.
    socket.off("error", ignore);
    socket.on("error", ignore);
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    const socket = this.#socket;
    while (this.#isReading) {
      // A socket that has failed still gives what came before the failure.
      const chunk = socket.read(Math.min(buffer.length, socket.readableLength || 1));
      if (chunk instanceof Uint8Array) return (buffer.set(chunk), chunk.length);
      if (chunk !== null) throw new TypeError("it gives text, as setEncoding() was called on it");
      if (socket.readableEnded) return await this.#endUnlessReset();
      if (socket.destroyed) throw this.#failure();
      const wake = await new Promise<() => void>((resolve) => {
        const wake = this.#wake = () => resolve(wake);
        for (const event of READ_EVENTS) socket.on(event, wake);
      });
      for (const event of READ_EVENTS) socket.off(event, wake);
    }
    return null;
  }

  stopReading(): void {
    this.#isReading = false;
    this.#wake();
  }

  write(bytes: Uint8Array): Promise<number> {
    const socket = this.#socket;
    return new Promise((resolve, reject) => {
      if (socket[WRITE_FAILURE]) throw socket[WRITE_FAILURE];
      // Node closes a socket whose write fails, and what the system holds unread is then lost. So
      // the failure is taken from under the stream, which never learns of it.
      const { _write } = socket;
      socket._write = (chunk, encoding, done) =>
        _write.call(socket, chunk, encoding, (error) => {
          socket[WRITE_FAILURE] ??= error ?? undefined;
          done();
        });
      try {
        socket.write(bytes, (error) => {
          // Node reports no error for a write that was under way when its socket was destroyed.
          if (error || socket.destroyed || socket[WRITE_FAILURE]) reject(this.#failure(error));
          else resolve(bytes.length);
        });
      } finally {
        socket._write = _write;
      }
    });
  }

  closeWrite(): Promise<void> {
    const socket = this.#socket;
    return new Promise((resolve, reject) => {
      const settle = (error?: Error | null) => {
        socket.off("close", settle as () => void);
        if (socket.writableFinished || !(error || socket.destroyed)) resolve();
        else reject(this.#failure());
      };
      if (socket[WRITE_FAILURE]) throw socket[WRITE_FAILURE];
      if (socket.destroyed) return settle();
      socket.on("close", settle);
      socket.end(settle);
    });
  }

  setNoDelay(noDelay: boolean): void {
    (this.#socket as { setNoDelay?(noDelay: boolean): void }).setNoDelay?.(noDelay);
  }

  [Symbol.dispose](): void {
    this.#socket.destroy();
  }

  /** Node takes a reset that comes right after data for a normal end. An empty write finds it. */
  async #endUnlessReset(): Promise<null> {
    const socket = this.#socket;
    const isIdle = !socket.writableEnded && socket.writableLength === 0;
    // Its failure is looked at next. Any but a reset came after the peer's own end.
    if (isIdle) await this.write(new Uint8Array()).catch(ignore);
    if (socket[WRITE_FAILURE]?.code === "ECONNRESET") throw socket[WRITE_FAILURE];
    return null;
  }

  #failure(otherwise?: Error | null): Error {
    const { errored, destroyed, [WRITE_FAILURE]: failure } = this.#socket;
    return errored ?? failure ??
      (otherwise && !destroyed ? otherwise : new Error("the socket is closed"));
  }
}
