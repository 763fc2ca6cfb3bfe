import {
  CorruptError,
  CutError,
  LimitError,
  RefusedError,
  TimeoutError,
  TruncatedError,
  violation,
  withReason,
} from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { decodeInPlace } from "../../framing/decoder_stream.ts";
import type { Packet } from "../../framing/packet_format.ts";
import { PacketDecoderStream } from "../../framing/packets.ts";
import { isLoopback } from "../../net/address.ts";
import { Connection } from "../../net/connection.ts";
import { checkVersion, greet, readGreeting } from "../../net/greeting.ts";
import { checkPositive } from "../../streams/arguments.ts";
import { ByteSource, roomEach } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { brokenConnection, release } from "../../streams/socket.ts";
import { abortable, DEFAULT_TIMEOUT_MS, ignore, waitAtMost } from "../../streams/waiting.ts";
import { MAX_DATA_BYTES } from "../wire/messages.ts";
import { errorFrom, reportOf } from "./failures.ts";
import { Watchdog } from "./liveness.ts";
import { Outlet } from "./outlet.ts";
import {
  type Contents,
  formatOf,
  type Hello,
  MIN_PIECE_BYTES,
  SEALED_PIECE_BYTES,
  type Signal,
  signalIn,
} from "./packets.ts";

export type Role = "sender" | "receiver";

export interface LinkOptions {
  idleTimeout?: number;
  bytesPerSecond?: number;
  /** Whether this end would go on over another connection. */
  reconnects?: boolean;
  /** Called once if the receiver is busy with others. */
  onWaiting?(): void;
  /**
   * Called if the closing goes on past its time, as the other end is still taking what was sent.
   */
  onStopping?(): void;
  /** Called when both streams have been released. */
  hangUp?(): Promise<void>;
}

/** What a hello says about the job, and not about the connection. */
export type Introduction = Contents & Pick<Hello, "job" | "arrived">;

/** Takes the packets that follow the hello. Their bytes are valid until it returns, or resolves. */
export type Handler = (signal: Signal) => void | Promise<void>;

/** A receiver greets at once, so a silent peer is something else. */
const GREETING_MS = 5000;
/** How long to wait for either end's last message. */
export const CLOSE_WAIT_MS = 1000;
/** A sender that lingers waits this long after each sign that it is heard, and this long in all. */
const [STILL_TAKING_MS, LONGEST_CLOSE_MS] = [2500, 120_000];

/**
 * One connection: its greeting and hellos, its packets, the silence that ends it, and a closing
 * that loses no last message. The first failure is final, and aborts {@link signal}.
 */
export class Link {
  readonly role: Role;
  /** The milliseconds of silence after which this end gives up. */
  readonly timeout: number;
  /** Whether the other end is known to be on another machine. */
  readonly isRemote: boolean;
  /** Whether every byte that arrives has passed an authentication tag. */
  readonly isSealed: boolean;
  readonly reconnects: boolean;
  readonly outlet: Outlet;
  /** The hellos that have been sent and heard. */
  ours: Hello | undefined;
  theirs: Hello | undefined;
  readonly #connection: Connection;
  readonly #source: ByteSource;
  readonly #watchdog: Watchdog;
  readonly #options: LinkOptions;
  readonly #failed = new AbortController();
  readonly #hello = Promise.withResolvers<Hello>();
  readonly #started = Promise.withResolvers<void>();
  readonly #released = Promise.withResolvers<void>();
  readonly #reading: Promise<void>;
  #handler: Handler | undefined;
  /** When the other end last said that it is taking our bytes. */
  #takenAt = -Infinity;
  #closing: Promise<void> | undefined;
  #greeted = false;
  #waited = false;
  #otherEndFailed = false;

  /** Greets at once, and begins to read. */
  constructor(duplex: Duplex, role: Role, options: LinkOptions) {
    const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond, reconnects = false } = options;
    [this.role, this.reconnects, this.#options] = [role, reconnects, options];
    this.timeout = checkPositive("idleTimeout", idleTimeout);
    this.isRemote = "host" in duplex && typeof duplex.host === "string" && !isLoopback(duplex.host);
    this.#connection = Connection.of(duplex);
    this.isSealed = this.#connection.authenticates(duplex.readable);
    const format = formatOf(() => this.theirs?.sealed ?? false);
    this.outlet = new Outlet(
      duplex.writable,
      { format, bytesPerSecond },
      () => greet(duplex, role),
    );
    this.#source = new ByteSource(duplex.readable, { reuse: true });
    this.#watchdog = new Watchdog(this.timeout, () => this.heard);
    this.#reading = this.#read().catch((error) => this.fail(error));
    // A write fails when the other end has left, and its reason may be waiting to be read.
    this.outlet.closed.catch(async (error) => {
      if (!this.signal.aborted) await waitAtMost(this.#reading, CLOSE_WAIT_MS);
      this.fail(brokenConnection(error));
    });
  }

  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /** For how many milliseconds the other end has been waited for. */
  get silence(): number {
    return this.#watchdog.silence;
  }

  /** How many bytes have come, with those of a record that cannot be opened yet. */
  get heard(): number {
    return this.#connection.arrived?.() ?? this.#source.arrived;
  }

  /** Resolves when it has been closed, and both streams have been released. */
  get released(): Promise<void> {
    return this.#released.promise;
  }

  /** Brings {@link silence} up to date with the bytes of a record that is still arriving. */
  noteArrivals(): void {
    this.#watchdog.look();
  }

  /** Only the first call counts. */
  sayHello(about: Introduction): void {
    if (this.ours) return;
    const { isSealed: sealed, reconnects } = this;
    const most = sealed ? SEALED_PIECE_BYTES : MAX_DATA_BYTES;
    const piece = Math.min(Math.floor(roomEach()), most);
    const timeout = Math.ceil(Math.min(this.timeout, 0xffffffff));
    this.ours = { type: "hello", timeout, piece, sealed, reconnects, needs: [], ...about };
    this.outlet.send(this.ours);
  }

  /** The other end's hello. Nothing after it is read until {@link start}. */
  hello(): Promise<Hello> {
    return abortable(this.#hello.promise, this.signal);
  }

  start(handler: Handler): void {
    this.#handler = handler;
    this.#started.resolve();
  }

  /** Keeps the bytes of the packet that is being handled valid, however far the reading goes on. */
  readonly keep = (): void => this.#source.keep();

  fail(error: unknown): void {
    this.#failed.abort(error);
    this.#started.resolve();
  }

  /** Tells the other end why this one stops, unless that has stopped first. */
  report(error: unknown, how?: { interrupted: boolean }): void {
    if (!this.#otherEndFailed) this.outlet.send(reportOf(error, how));
  }

  /** Tells the other end why there will be no transfer, and closes. */
  async refuse(error: unknown): Promise<void> {
    this.report(error);
    await waitAtMost(this.hello(), CLOSE_WAIT_MS);
    await this.close();
  }

  /**
   * Releases both streams, after up to `wait` milliseconds for the other end to finish too. With
   * `lingers`, it waits on for as long as the other end says that it is taking what was sent.
   */
  close(wait: number = CLOSE_WAIT_MS, { lingers = false } = {}): Promise<void> {
    return this.#closing ??= this.#close(wait, lingers).finally(this.#released.resolve);
  }

  /** The incoming pipeline of a connection. It only ever ends with a failure. */
  async #read(): Promise<never> {
    await this.#readGreeting();
    const decoder = new PacketDecoderStream(formatOf(() => this.isSealed));
    const write = (packet: Packet) => this.#take(packet).catch((error) => this.fail(error));
    await decodeInPlace(this.#source, decoder).pipeTo(new WritableStream({ write })).catch(
      (error) => {
        if (error instanceof CorruptError || error instanceof LimitError) {
          withReason(error, "DAMAGED");
        }
        if (!(error instanceof TruncatedError)) throw brokenConnection(error);
      },
    );
    const cut = new CutError("the connection", { received: this.#source.arrived });
    // The count is of the protocol's bytes in one direction, and would be taken for that of
    // content.
    throw Object.assign(cut, { message: "the connection was cut short" });
  }

  async #readGreeting(): Promise<void> {
    const timeout = Math.min(this.timeout, this.role === "sender" ? GREETING_MS : Infinity);
    this.#source.idleTimeout = timeout;
    const greeting = await readGreeting(this.#source, this.role).catch((error) => {
      if (!(error instanceof TimeoutError) || this.role !== "sender") throw error;
      const message = `no sluice receiver answered in ${timeout / 1000} s`;
      throw new TimeoutError(message, { reason: "NOT_SLUICE" });
    });
    this.#source.idleTimeout = undefined;
    this.#source.watch = this.#watchdog.watch;
    this.#greeted = true;
    checkVersion(greeting, this.#otherRole);
  }

  async #take(packet: Packet): Promise<void> {
    this.#watchdog.stop();
    const signal = signalIn(packet);
    if (signal?.type === "status" && signal.taking) this.#takenAt = performance.now();
    if (!signal || this.signal.aborted) return;
    if (signal.type === "error") {
      this.#otherEndFailed = true;
      throw errorFrom(signal, this.#otherRole);
    }
    if (this.#handler) return await this.#handler(signal);
    if (signal.type === "queued" && this.role === "sender") {
      if (!this.#waited) this.#options.onWaiting?.();
      this.#waited = true;
      return;
    }
    if (signal.type !== "hello") throw violation("no hello");
    this.#hello.resolve(this.theirs = this.#accepted(signal));
    await this.#started.promise;
  }

  #accepted(hello: Hello): Hello {
    // This version has no optional capabilities, so it lacks any that is named.
    if (hello.needs.length > 0) {
      const names = printable(hello.needs.map((name) => `"${name}"`).join(" and "));
      const lack = `the ${this.role}'s Sluice lacks ${names}, which the ${this.#otherRole} needs`;
      throw new RefusedError(`${lack}: upgrade Sluice at the ${this.role}`, {
        reason: "INCOMPATIBLE",
      });
    }
    const piece = Math.min(Math.max(hello.piece, MIN_PIECE_BYTES), MAX_DATA_BYTES);
    return { ...hello, piece, job: hello.job.slice() };
  }

  get #otherRole(): Role {
    return this.role === "sender" ? "receiver" : "sender";
  }

  /** Closing a socket with unread input resets it, which can destroy our last message. */
  async #close(wait: number, lingers: boolean): Promise<void> {
    this.fail(new TypeError("the connection is closed"));
    this.outlet.close();
    this.#connection.endedByTransfer = true;
    this.#source.watch = undefined;
    release(this.#watchdog);
    // After damage there are no more packets, but there may be more bytes.
    const drain = () => this.#reading.then(() => this.#source.drain());
    const waits = this.#otherEndFailed ? [] : [this.outlet.closed, this.#greeted && drain()];
    let over = false;
    const ending = Promise.allSettled(waits).then(() => over = true);
    await waitAtMost(ending, wait);
    const giveUp = performance.now() + LONGEST_CLOSE_MS;
    const left = () => Math.min(this.#takenAt + STILL_TAKING_MS, giveUp) - performance.now();
    if (lingers && !over && left() > 0) this.#options.onStopping?.();
    while (lingers && !over && left() > 0) await waitAtMost(ending, left());
    this.outlet.abort();
    this.#source.cancel().catch(ignore);
    await this.#options.hangUp?.();
  }
}
