/**
 * A socket of `node:net` or `node:tls` as a `Socket`, by its shape alone. Node's own
 * `Duplex.toWeb` ends both directions together, and drops what has arrived when a reset follows.
 *
 * @module
 */

import { Condition, ignore } from "./waiting.ts";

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
  const { allowHalfOpen, setNoDelay } = Object(value);
  return typeof allowHalfOpen === "boolean" && typeof setNoDelay === "function";
}

/**
 * Whether `value` has the class of a socket, but nothing shows that it will be written to, like a
 * child's stdout and our stdin. Whoever reads such a pipe closes it.
 */
export function isNodePipe(value: unknown): boolean {
  const { allowHalfOpen, pending, server, localPort } = Object(value);
  return isNodeSocket(value) && !allowHalfOpen && !pending && !server && localPort === undefined;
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

/** Reads, writes and ends a Node socket through the methods of a `Socket`. */
export class NodeSocketAdapter {
  readonly #socket: Writing;
  readonly #changed = new Condition();
  readonly #wake = () => this.#changed.notify();
  #isListening = false;
  #isReading = true;
  #isWaiting = false;

  constructor(socket: NodeSocket) {
    this.#socket = socket as Writing;
    socket.allowHalfOpen = true;
    // With no listener, a failure would end the process. The next read or write reports it.
    socket.off("error", ignore);
    socket.on("error", ignore);
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    const socket = this.#socket;
    // The listeners stay between reads, as without them a `resume()` would throw data away.
    this.#listen("on");
    while (this.#isReading) {
      // A socket that has failed still gives what came before the failure.
      const chunk = socket.read(Math.min(buffer.length, socket.readableLength || 1));
      if (chunk instanceof Uint8Array) return (buffer.set(chunk), chunk.length);
      if (chunk !== null) {
        throw new TypeError("the socket gives text: do not call its setEncoding()");
      }
      if (socket.readableEnded) return await this.#endUnlessReset();
      if (socket.destroyed) throw this.#failure();
      this.#isWaiting = true;
      await this.#changed.wait();
      this.#isWaiting = false;
    }
    return null;
  }

  stopReading(): void {
    this.#isReading = false;
    this.#listen("off");
    this.#wake();
  }

  /** Lets other code read the socket, unless a read waits. The next read takes it back. */
  letGo(): void {
    if (!this.#isWaiting) this.#listen("off");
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

  #listen(how: "on" | "off"): void {
    if (this.#isListening === (how === "on")) return;
    this.#isListening = how === "on";
    for (const event of READ_EVENTS) this.#socket[how](event, this.#wake);
  }

  /** Node takes a reset that comes right after data for a normal end. An empty write finds it. */
  async #endUnlessReset(): Promise<null> {
    const socket = this.#socket;
    const isIdle = !socket.writableEnded && socket.writableLength === 0 && !socket[WRITE_FAILURE];
    if (isIdle) await this.write(new Uint8Array()).catch(ignore);
    if (socket[WRITE_FAILURE]?.code === "ECONNRESET") throw socket[WRITE_FAILURE];
    // Any other failure of that write says nothing. Deno's TLS refuses every empty one.
    if (isIdle) socket[WRITE_FAILURE] = undefined;
    return null;
  }

  #failure(otherwise?: Error | null): Error {
    const { errored, destroyed, [WRITE_FAILURE]: failure } = this.#socket;
    return errored ?? failure ??
      (otherwise && !destroyed ? otherwise : new Error("the socket is closed"));
  }
}
