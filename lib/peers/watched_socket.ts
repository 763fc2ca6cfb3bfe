import { NetworkError, type SluiceError } from "../errors.ts";
import type { Accepted } from "../net/port.ts";
import { release, type Socket } from "../streams/socket.ts";
import { shareTurn } from "../streams/turns.ts";
import { waitAtMost } from "../streams/waiting.ts";

/** How long a socket that we have finished with waits for the other end to finish too. */
const CLOSE_WAIT_MS = 1000;

/** A socket that knows how long it has been silent, and how to hang up. */
export class WatchedSocket implements Socket {
  /** Resolves once the socket is closed. */
  readonly closed: Promise<void>;
  /** Whether any byte has come. */
  heard = false;
  /** If so, the end of our direction is passed on only when we hang up. */
  readonly relayed: boolean;
  readonly #conn: Deno.Conn;
  readonly #onClosed: () => void;
  /** Since when a read has been waiting. */
  #listeningSince: number | undefined;
  #heardEnd = false;
  #sentEnd = false;
  #closing = false;
  #cut: SluiceError | undefined;

  constructor({ conn, finish, relayed = false }: Pick<Accepted, "conn" | "finish" | "relayed">) {
    this.relayed = relayed;
    this.#conn = conn;
    const { promise, resolve } = Promise.withResolvers<void>();
    this.closed = promise.then(finish);
    this.#onClosed = resolve;
  }

  /** For how many milliseconds we have been waiting for the other end. Our own work does not count. */
  get silence(): number {
    return this.#listeningSince === undefined ? 0 : performance.now() - this.#listeningSince;
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    this.#listeningSince = performance.now();
    try {
      const count = await this.#conn.read(buffer);
      // TLS reports our own close as the end of the stream.
      if (this.#cut) throw this.#cut;
      if (count === null) this.#heardEnd = true;
      else this.heard = true;
      return count;
    } catch (error) {
      this.#heardEnd = true;
      throw this.#cut ?? error;
    } finally {
      this.#listeningSince = undefined;
    }
  }

  write(bytes: Uint8Array): Promise<number> {
    return this.#conn.write(bytes).catch((error) => Promise.reject(this.#cut ?? error));
  }

  async closeWrite(): Promise<void> {
    if (!this.relayed) {
      await this.#conn.closeWrite().catch((error) => Promise.reject(this.#cut ?? error));
    }
    this.#sentEnd = true;
  }

  setNoDelay(noDelay: boolean): void {
    (this.#conn as Partial<Deno.TcpConn>).setNoDelay?.(noDelay);
  }

  /** Closes the socket at once. Whatever uses it fails with `reason`. */
  cut(reason: SluiceError = new NetworkError("this end closed the connection")): void {
    this.#cut ??= reason;
    release(this.#conn);
    this.#onClosed();
  }

  /** Closing with unread input resets the connection, which can destroy the last that we sent. */
  [Symbol.dispose](): void {
    if (this.#closing) return;
    this.#closing = true;
    if (!this.#sentEnd || this.#heardEnd || this.#cut) return this.cut();
    waitAtMost(this.#drain(), CLOSE_WAIT_MS).then(() => this.cut());
  }

  async #drain(): Promise<void> {
    if (this.relayed) await this.#conn.closeWrite();
    const buffer = new Uint8Array(16 * 1024);
    while (!this.#heardEnd && await this.read(buffer) !== null) await shareTurn();
  }
}
