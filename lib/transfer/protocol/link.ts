import {
  CorruptError,
  CutError,
  LimitError,
  TimeoutError,
  TruncatedError,
  violation,
  withReason,
} from "../../errors.ts";
import { Driver } from "../../framing/driver.ts";
import { type Packet, PacketDecoder, type PacketFormat } from "../../framing/packets.ts";
import { isLoopback } from "../../net/address.ts";
import { Connection } from "../../net/connection.ts";
import { greetingDue, readGreeting } from "../../net/greeting.ts";
import { checkPositive } from "../../streams/arguments.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { fastPathsOf } from "../../streams/fast_paths.ts";
import { produce } from "../../streams/pull_transform.ts";
import { brokenConnection, release } from "../../streams/socket.ts";
import { abortable, DEFAULT_TIMEOUT_MS, ignore, waitAtMost } from "../../streams/waiting.ts";
import { featuresFor, receiverHello } from "./hold.ts";
import { heartbeatInterval, toldTimeout, Watchdog } from "./liveness.ts";
import {
  Feature,
  LOAD_TYPE,
  type Message,
  type MessageOf,
  readMessage,
  TAKING_TYPE,
} from "./messages.ts";
import { Outlet } from "./outlet.ts";
import { errorFrom, errorMessageFor } from "./reasons.ts";
import { encodePacket, formatOf } from "./wire.ts";

export type Role = "sender" | "receiver";

export interface LinkOptions {
  idleTimeout?: number;
  bytesPerSecond?: number;
  /** Whether this end could go on with the job over another connection. */
  keepsJobs?: boolean;
  /** Called if the closing goes on past its time, as the other end is still taking what was sent. */
  onStopping?(): void;
  /** Called when both streams have been released. */
  hangUp?(): Promise<void>;
}

/** A receiver greets at once, so a silent peer is something else. */
const GREETING_MS = 5000;
/** How long to wait for either end's last message. */
export const CLOSE_WAIT_MS = 1000;
/** How often a receiver says that it is taking bytes, if more than heartbeats have come. */
const [TAKING_MS, TAKING_BYTES] = [500, 1024];
/** A sender that is closing waits this long after each of those, and this long in all. */
const [STILL_TAKING_MS, LONGEST_CLOSE_MS] = [2500, 120_000];

/**
 * One connection: its greeting and hellos, its packets, the silence that ends it, and a closing that
 * loses no last message. The first failure is final, and aborts {@link signal}.
 */
export class Link {
  readonly role: Role;
  /** The milliseconds of silence after which this end gives up. */
  readonly timeout: number;
  /** Whether the other end is known to be on another machine. */
  readonly isRemote: boolean;
  readonly outlet: Outlet;
  readonly format: PacketFormat = formatOf(() => Boolean(this.features! & Feature.sealed));
  /** The features that both ends have, once the other end's `hello` has come. */
  features: number | undefined;
  /** The `job` of our own hello. */
  claim: Uint8Array | undefined;
  readonly #connection: Connection;
  readonly #source: ByteSource;
  readonly #driver: Driver<Packet>;
  readonly #watchdog: Watchdog;
  /** Inside a code, bytes come a record at a time, and on a slow link that takes many seconds. */
  readonly #arrivedBelow: (() => number) | undefined;
  readonly #ours: number;
  readonly #options: LinkOptions;
  readonly #failed = new AbortController();
  readonly #closed = new AbortController();
  #hello: Promise<MessageOf<"hello">> | undefined;
  /** Those that came along with the hello. */
  #early: Packet[] = [];
  #reading: Promise<unknown> = Promise.resolve();
  #fetching: Promise<unknown> = Promise.resolve();
  readonly #timers: ReturnType<typeof setInterval>[] = [];
  /** When the other end last said that it is taking our bytes. */
  #takenAt = -Infinity;
  #outwaitsWork = false;
  #closing: Promise<void> | undefined;
  #introduced = false;
  #greeted = false;
  #otherEndFailed = false;

  constructor(duplex: Duplex, role: Role, options: LinkOptions) {
    const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond, keepsJobs } = options;
    this.role = role;
    this.timeout = checkPositive("idleTimeout", idleTimeout);
    this.#options = options;
    this.isRemote = "host" in duplex && typeof duplex.host === "string" && !isLoopback(duplex.host);
    this.#connection = Connection.of(duplex);
    this.#ours = featuresFor(duplex, { keepsJobs });
    this.#source = new ByteSource(duplex.readable, { reuse: true });
    this.#arrivedBelow = fastPathsOf(duplex.readable).arrived;
    this.#driver = new Driver(this.#source, new PacketDecoder(this.format));
    this.#watchdog = new Watchdog(this.timeout, () => this.#arrived);
    this.outlet = new Outlet(duplex.writable, { signal: this.#closed.signal, bytesPerSecond });
    // A write fails when the other end has left, and its reason may be waiting to be read.
    this.outlet.closed.catch(async (error) => {
      if (!this.signal.aborted) await waitAtMost(this.#reading, CLOSE_WAIT_MS);
      this.fail(brokenConnection(error));
    });
  }

  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /** For how many milliseconds the next packet has been waited for. */
  get silence(): number {
    return this.#watchdog.silence;
  }

  fail(error: unknown): void {
    this.#failed.abort(error);
  }

  /** Greets, and as a sender says hello. Only the first call counts. */
  introduce(roots: number, job?: Uint8Array): void {
    if (this.#introduced) return;
    this.#introduced = true;
    this.outlet.push(greetingDue(this.#connection, this.role));
    if (this.role === "receiver") return;
    this.claim = job;
    const timeout = toldTimeout(this.timeout);
    this.send({ type: "hello", features: this.#ours, timeout, roots, job });
  }

  /** The other end's hello. */
  hello(): Promise<MessageOf<"hello">> {
    return this.#hello ??= abortable(this.#reading = this.#readHello(), this.signal);
  }

  /** Begins the exchange: a receiver answers the hello, and `beat` is called whenever we are quiet. */
  accept(theirs: MessageOf<"hello">, job: Uint8Array | undefined, beat: () => void): void {
    if (this.role === "receiver" && this.#connection.heldWith === undefined) {
      this.send({ ...receiverHello(this.#ours, theirs, this.timeout), job });
    }
    let seen = 0;
    this.#timers.push(setInterval(() => {
      const { queued, written } = this.outlet;
      if (written === queued && written === seen) beat();
      seen = written;
    }, heartbeatInterval(theirs.timeout)));
  }

  /**
   * A sender's reason for stopping lies behind its data, and is lost if it hangs up sooner. A
   * receiver that would then wait for a new connection calls `tell` while that data is arriving.
   */
  whileTaking(tell: () => void): void {
    const wanted = this.role === "receiver" && this.#options.keepsJobs;
    if (!wanted || !(this.features! & Feature.lastWords)) return;
    const arrived = this.#arrivedBelow ?? (() => this.#arrived);
    let seen = arrived();
    this.#timers.push(setInterval(() => {
      if (arrived() - seen < TAKING_BYTES) return;
      seen = arrived();
      tell();
    }, TAKING_MS));
  }

  /** Sends a message about the connection, behind all that is queued. */
  send(message: Message, number?: number): void {
    this.outlet.push(encodePacket(message, number));
  }

  /**
   * Passes each batch of packets to `use` until `isOver`. The next is read only when one is done
   * with, so that the buffer can be used again. It settles only when `use` has.
   */
  read(use: (packets: Packet[]) => Promise<void>, isOver: () => boolean): Promise<void> {
    const next = async () => {
      if (isOver()) return null;
      return [this.#early.length > 0 ? this.#early.splice(0) : await this.#nextPackets()];
    };
    return this.#reading = produce({ next, cancel: ignore })
      .pipeTo(new WritableStream({ write: use }), { signal: this.signal });
  }

  /** Reads a packet, and throws the other end's failure if it tells of one. */
  messageIn(packet: Packet): Message | undefined {
    const message = readMessage(packet);
    if (message?.type !== "error") return message;
    this.#otherEndFailed = true;
    throw errorFrom(message, this.role === "sender" ? "receiver" : "sender");
  }

  /** Tells the other end why this one stops, unless that has stopped first. */
  report(error: unknown, signal?: AbortSignal): void {
    if (!this.#otherEndFailed) this.send(errorMessageFor(error, signal));
  }

  /**
   * Releases both streams, after up to `wait` milliseconds for the other end to finish too. With
   * `lingers`, it waits on while that is taking what was sent, and with `outwaitsWork` also while it
   * says that it works on it: the buffers on the way can hold minutes of work, once expanded.
   */
  close(
    wait: number = CLOSE_WAIT_MS,
    { lingers = false, outwaitsWork = false } = {},
  ): Promise<void> {
    this.#outwaitsWork ||= outwaitsWork;
    return this.#closing ??= this.#close(wait, lingers);
  }

  /** Whether the other end's greeting has come, and fits. */
  get greeted(): boolean {
    return this.#greeted;
  }

  get #arrived(): number {
    const { offset, length } = this.#source.buffer;
    return offset + length;
  }

  async #readHello(): Promise<MessageOf<"hello">> {
    const timeout = Math.min(this.timeout, this.role === "sender" ? GREETING_MS : Infinity);
    this.#source.idleTimeout = timeout;
    await readGreeting(this.#source, this.role).catch((error) => {
      if (!(error instanceof TimeoutError) || this.role !== "sender") throw error;
      const message = `no sluice receiver answered in ${timeout / 1000} s`;
      throw new TimeoutError(message, { reason: "NOT_SLUICE" });
    });
    this.#source.idleTimeout = undefined;
    this.#source.watch = this.#watchdog.watch;
    this.#greeted = true;
    this.#early = await this.#nextPackets();
    const hello = this.messageIn(this.#early.shift()!);
    if (hello?.type !== "hello") throw violation("no hello");
    this.features = hello.features & this.#ours;
    return { ...hello, job: hello.job?.slice() };
  }

  async #nextPackets(): Promise<Packet[]> {
    this.#watchdog.restart();
    const packets = await (this.#fetching = this.#driver.next()).catch((error) => {
      if (error instanceof CorruptError || error instanceof LimitError) {
        withReason(error, "DAMAGED");
      }
      throw error instanceof TruncatedError ? this.#cut() : brokenConnection(error);
    });
    this.#watchdog.stop();
    if (packets === null) throw this.#cut();
    const isTaking = ({ type }: Packet) =>
      type === TAKING_TYPE || (type === LOAD_TYPE && this.#outwaitsWork);
    if (this.role === "sender" && packets.some(isTaking)) {
      this.#takenAt = performance.now();
    }
    return packets;
  }

  #cut(): CutError {
    const error = new CutError("the connection", { received: this.#arrived });
    // The count is of the protocol's bytes in one direction, and would be taken for that of content.
    return Object.assign(error, { message: "the connection was cut short" });
  }

  async #hearAll(): Promise<never> {
    for (await this.#fetching;;) await this.#nextPackets();
  }

  /** Closing a socket with unread input resets it, which can destroy our last message. */
  async #close(wait: number, lingers: boolean): Promise<void> {
    this.#timers.forEach(clearInterval);
    this.fail(new TypeError("the connection is closed"));
    this.outlet.close();
    this.#connection.endedByTransfer = true;
    const drain = async () => {
      await this.#reading.catch(ignore);
      this.#source.watch = undefined;
      // At the end of the input, or at damage, there are no more packets to hear.
      if (lingers) await this.#hearAll().catch(ignore);
      await this.#source.drain();
    };
    const waits = this.#otherEndFailed ? [] : [this.outlet.closed, this.#greeted && drain()];
    let over = false;
    const ending = Promise.allSettled(waits).then(() => over = true);
    await waitAtMost(ending, wait);
    const giveUp = performance.now() + LONGEST_CLOSE_MS;
    const left = () => Math.min(this.#takenAt + STILL_TAKING_MS, giveUp) - performance.now();
    if (lingers && !over && left() > 0) this.#options.onStopping?.();
    while (lingers && !over && left() > 0) await waitAtMost(ending, left());
    this.#closed.abort();
    release(this.#watchdog);
    this.#source.cancel().catch(ignore);
    await this.#options.hangUp?.();
  }
}
