import { NetworkError, type SluiceError } from "../errors.ts";
import type { Accepted } from "../net/port.ts";
import { Preview } from "../streams/preview.ts";
import { brokenConnection, release, type Socket } from "../streams/socket.ts";
import { pollSockets, shareTurn } from "../streams/turns.ts";
import { ignore, waitAtMost, within } from "../streams/waiting.ts";

/** How long hanging up waits for the other end to finish too. */
const CLOSE_WAIT_MS = 1000;
/** How much longer the socket then stays open in the background, for a slow reader. */
const LINGER_MS = 60_000;
/** So little fits in the other end's buffers, so the system does not hold it for a slow reader. */
const SMALL_BYTES = 64 * 1024;
/** The most that is read ahead to see whether the other end has finished. */
const LOOK_AHEAD_BYTES = 64 * 1024;

const HUNG_UP = "this end closed the connection";

/** A socket that knows how it is being used, and how to hang up. */
export class WatchedSocket implements Socket {
  /** Resolves once this end has hung up. */
  readonly closed: Promise<void>;
  /** Set if the socket has stayed open after that. Resolves when it no longer is. */
  lingering: Promise<void> | undefined;
  /** Whether any byte has come. */
  heard = false;
  /** Whether the other end's direction has ended or broken. */
  heardEnd = false;
  /** Set if the other end has reset the connection, as it does when it leaves bytes unread. */
  reset: SluiceError | undefined;
  /** If so, the end of our direction is passed on only when we hang up. */
  readonly relayed: boolean;
  readonly #conn: Deno.Conn;
  readonly #front: Accepted["front"];
  readonly #writeTimeout: number | undefined;
  readonly #input = new Preview((buffer) => this.#receive(buffer));
  readonly #hungUp = Promise.withResolvers<void>();
  readonly #released = Promise.withResolvers<void>();
  /** Since when a read has been waiting. */
  #listeningSince: number | undefined;
  #lastRead = performance.now();
  #lastUsed = performance.now();
  /** Rejects the write that is under way. Deno lets one wait on after its socket is closed. */
  #failWrite: ((reason: unknown) => void) | undefined;
  #failure: { error: unknown } | undefined;
  #written = 0;
  #sentEnd = false;
  #closing = false;
  #looking = false;
  #inputWanted = true;
  #draining: Promise<void> | undefined;
  #discarded = false;
  #cut: SluiceError | undefined;

  constructor(
    { conn, front, relayed = false }: Pick<Accepted, "conn" | "front" | "relayed">,
    writeTimeout?: number,
  ) {
    this.relayed = relayed;
    this.#conn = conn;
    this.#front = front;
    this.#writeTimeout = writeTimeout;
    this.closed = Promise.race([this.#hungUp.promise, this.#released.promise]);
  }

  /** For how many milliseconds we have been waiting for the other end. Our own work does not count. */
  get silence(): number {
    return this.#listeningSince === undefined ? 0 : performance.now() - this.#listeningSince;
  }

  /** For how many milliseconds this end has neither read nor written. */
  get unused(): number {
    const waiting = this.#listeningSince !== undefined && !this.#failure;
    return waiting || this.#failWrite ? 0 : performance.now() - this.#lastUsed;
  }

  /** Why this end's reading or writing has failed, unless it has gone on since. */
  get failure(): { error: unknown } | undefined {
    return this.#failure;
  }

  /** Notes that this end is at work on the connection, or with `failure`, that it has failed. */
  noteUse(failure?: { error: unknown }): void {
    this.#failure = failure && (this.#failure ?? failure);
    this.#lastUsed = performance.now();
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    this.#listeningSince = performance.now();
    try {
      const count = await this.#input.read(buffer);
      // What follows discarded bytes must not pass for the next ones, nor for a clean end.
      if (this.#cut || this.#discarded) throw this.#cut ?? new NetworkError(HUNG_UP);
      return count;
    } finally {
      this.#listeningSince = undefined;
      this.#lastUsed = this.#lastRead = performance.now();
    }
  }

  write(bytes: Uint8Array): Promise<number> {
    return this.#send(this.#conn.write(bytes));
  }

  async closeWrite(): Promise<void> {
    if (this.#cut) throw this.#cut;
    if (!this.relayed) await this.#send(this.#endOutput().then(() => 0));
    this.#sentEnd = true;
  }

  setNoDelay(noDelay: boolean): void {
    (this.#conn as Partial<Deno.TcpConn>).setNoDelay?.(noDelay);
  }

  /** Called when the stream over this socket has ended or been cancelled. */
  stopReading(): void {
    this.#inputWanted = false;
  }

  /** Reads ahead, so that `heardEnd` can become true with nobody reading. Loses no wanted byte. */
  lookAhead(): void {
    if (this.#looking || this.#listeningSince !== undefined || this.#draining) return;
    if (!this.#inputWanted) return void this.#drain();
    this.#looking = true;
    this.#input.until(({ length }) => length >= LOOK_AHEAD_BYTES).then(() => this.#looking = false);
  }

  /**
   * A reset that follows the other end's own end fails neither a read nor `closeWrite`. An empty
   * write finds it, though not through TLS.
   */
  lookForReset(): void {
    if (this.#failWrite || this.#sentEnd || this.#cut || "handshake" in this.#conn) return;
    this.#conn.write(new Uint8Array()).catch((error) => {
      if (!this.#cut) this.cut(this.reset ??= brokenConnection(error));
    });
  }

  /** Throws all further input away, if nobody has read for `ms`. */
  discardIfUnread(ms: number): void {
    const unread = this.#listeningSince === undefined && performance.now() - this.#lastRead >= ms;
    if (unread) this.#drain();
  }

  /** Closes the socket at once. Whatever uses it fails with `reason`. */
  cut(reason: SluiceError = new NetworkError(HUNG_UP)): void {
    if (this.#cut) return;
    this.#cut = reason;
    release(this.#conn);
    this.#failWrite?.(reason);
    this.#released.resolve(this.#front?.finish());
  }

  /**
   * Input that is unread when a socket closes, or that comes later, resets the connection, and that
   * destroys what the system has not yet delivered. So the input is read to its end first.
   */
  [Symbol.dispose](): void {
    if (this.#closing) return;
    this.#closing = true;
    if (!this.#sentEnd || this.heardEnd || this.#cut) return this.cut();
    // If this fails, the connection is broken, which the draining finds too.
    if (this.relayed) this.#conn.closeWrite().catch(ignore);
    waitAtMost(this.#drain(), CLOSE_WAIT_MS).then(() => {
      if (this.heardEnd || this.#cut || this.#written <= SMALL_BYTES) this.cut();
      else this.#linger();
    });
  }

  /** Waits until this end has hung up. If it lingers for an end that has since gone, that stops. */
  async settled(): Promise<void> {
    await this.closed;
    if (this.lingering && !this.#cut) await pollSockets();
  }

  /** Goes on draining, but keeps neither the caller nor the process waiting. */
  #linger(): void {
    const timer = setTimeout(() => this.cut(), LINGER_MS);
    Deno.unrefTimer(timer);
    this.#conn.unref();
    this.#front?.unref();
    this.#drain().then(() => this.cut());
    this.lingering = this.#released.promise.then(() => clearTimeout(timer));
    this.#hungUp.resolve();
  }

  #drain(): Promise<void> {
    const discard = async () => {
      const buffer = new Uint8Array(16 * 1024);
      while (!this.heardEnd && await this.#input.read(buffer) !== null) {
        this.#discarded = true;
        await shareTurn();
      }
    };
    // A failed read has ended the input too, and one that matters is kept in `reset`.
    return this.#draining ??= discard().catch(ignore);
  }

  async #receive(buffer: Uint8Array): Promise<number | null> {
    try {
      const count = await this.#conn.read(buffer);
      // TLS reports our own close as the end of the stream.
      if (this.#cut) throw this.#cut;
      if (count === null) this.heardEnd = true;
      else this.heard = true;
      return count;
    } catch (error) {
      this.heardEnd = true;
      if (error instanceof Deno.errors.ConnectionReset) this.reset ??= brokenConnection(error);
      throw this.#cut ?? error;
    }
  }

  #send(sending: Promise<number>): Promise<number> {
    return new Promise((resolve, reject) => {
      const fail = this.#failWrite = (error) => {
        this.#failWrite = undefined;
        this.noteUse({ error });
        reject(this.#cut ?? error);
      };
      sending.then((count) => {
        this.#failWrite = undefined;
        this.#lastUsed = performance.now();
        this.#written += count;
        resolve(count);
      }, fail);
    });
  }

  async #endOutput(): Promise<void> {
    await within(this.#conn.closeWrite(), this.#writeTimeout, "the peer took no data");
    await this.#front?.flush(this.#writeTimeout);
  }
}
