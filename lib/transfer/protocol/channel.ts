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
import { type Packet, PacketDecoder } from "../../framing/packets.ts";
import { Connection } from "../../net/connection.ts";
import { greetingDue, readGreeting } from "../../net/greeting.ts";
import { checkPositive } from "../../streams/arguments.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { produce } from "../../streams/pull_transform.ts";
import { brokenConnection } from "../../streams/socket.ts";
import { pauseUnless } from "../../streams/turns.ts";
import {
  abortable,
  DEFAULT_TIMEOUT_MS,
  follow,
  ignore,
  waitAtMost,
  within,
} from "../../streams/waiting.ts";
import { featuresFor, receiverHello } from "./hold.ts";
import { heartbeatInterval, toldTimeout, Watchdog } from "./liveness.ts";
import { Feature, type Message, type MessageOf, readMessage } from "./messages.ts";
import { Outbox } from "./outbox.ts";
import { errorFrom, errorMessageFor } from "./reasons.ts";
import { formatOf, Sequence } from "./wire.ts";

export interface ChannelOptions {
  signal?: AbortSignal;
  idleTimeout?: number;
  bytesPerSecond?: number;
}

/** Handles one message. The bytes in it are valid only until this returns, or resolves. */
export type Handler = (message: Message) => void | Promise<void>;

/** A receiver greets at once, so a silent peer is something else. */
const GREETING_MS = 5000;
/** How long to wait for either end's last message. */
const CLOSE_WAIT_MS = 1000;

/**
 * Messages to and from one peer: greeting, heartbeats, timeouts, and an ending in which each end
 * learns why the other stopped. The first failure is final, and aborts {@link signal}.
 */
export class Channel {
  readonly outbox: Outbox;
  /** The features that both ends have, once the peer's `hello` has come. */
  features: number | undefined;
  readonly #role: "sender" | "receiver";
  readonly #connection: Connection;
  readonly #source: ByteSource;
  readonly #ours: number;
  readonly #timeout: number;
  readonly #failed = new AbortController();
  readonly #closed = new AbortController();
  readonly #userSignal: AbortSignal | undefined;
  #listening: Promise<void> = Promise.resolve();
  #heartbeat: ReturnType<typeof setInterval> | undefined;
  #greeted = false;
  #sequence: Sequence | undefined;
  #haves: MessageOf<"haves"> | undefined;
  #watchdog: Watchdog | undefined;
  #succeeded = false;
  #finished = false;
  #peerFailed = false;

  constructor(duplex: Duplex, role: "sender" | "receiver", options: ChannelOptions) {
    this.#role = role;
    this.#timeout = checkPositive("idleTimeout", options.idleTimeout ?? DEFAULT_TIMEOUT_MS);
    this.#source = new ByteSource(duplex.readable, { reuse: true });
    this.#connection = Connection.of(duplex);
    this.#ours = featuresFor(duplex);
    this.outbox = new Outbox(duplex.writable, {
      failed: this.signal,
      signal: this.#closed.signal,
      bytesPerSecond: options.bytesPerSecond,
    });
    this.outbox.format = formatOf(() => this.uses("sealed"));
    this.#userSignal = options.signal;
    // A write fails when the peer has left, and its reason may be waiting to be read.
    this.outbox.closed.catch(async (error) => {
      if (!this.signal.aborted) await waitAtMost(this.#listening, CLOSE_WAIT_MS);
      this.#failed.abort(brokenConnection(error));
    });
  }

  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /**
   * Greets, passes each message to `handler` until {@link finish} is called, and meanwhile runs
   * `work`. When this settles, both streams have been released.
   */
  async run(roots: number, handler: Handler, work?: () => Promise<void>): Promise<void> {
    using _link = follow(this.#userSignal, this.#failed);
    let working: Promise<void> | undefined;
    try {
      this.outbox.push(greetingDue(this.#connection, this.#role));
      if (this.#role === "sender") {
        const timeout = toldTimeout(this.#timeout);
        this.outbox.sendAhead({ type: "hello", features: this.#ours, timeout, roots });
      }
      this.#listening = this.#listen(handler);
      await abortable(Promise.all([this.#listening, working = work?.()]), this.signal);
    } catch (error) {
      this.#failed.abort(error);
      if (this.#succeeded) return;
      if (!this.#peerFailed) this.outbox.sendAhead(errorMessageFor(error, this.#userSignal));
      throw error;
    } finally {
      await this.#close();
      // It may still have a file open, which Windows would not let the caller remove.
      if (working) await waitAtMost(working, CLOSE_WAIT_MS);
    }
  }

  /** Marks the exchange as a success. Whatever becomes of the connection no longer matters. */
  succeed(): void {
    this.#succeeded = true;
  }

  /** Marks the exchange as a success, and stops listening. */
  finish(): void {
    this.#succeeded = this.#finished = true;
  }

  /** Ends the exchange from outside. */
  fail(error: unknown): void {
    this.#failed.abort(error);
  }

  /** For how many milliseconds the next packet has been waited for. */
  get silence(): number {
    return this.#watchdog?.silence ?? 0;
  }

  /** No peer that is alive is silent for this long. */
  get deadAfter(): number {
    // A heartbeat follows a whole quiet interval, so two can pass without one.
    return 2.5 * heartbeatInterval(this.#timeout);
  }

  /** The silence after which a new connection may take this one's place. */
  get suspectAfter(): number {
    // A sender at work is never silent for long, and a new connection with the code is trusted.
    return this.#role === "receiver" && this.uses("sealed")
      ? Math.min(this.deadAfter, 1000)
      : this.deadAfter;
  }

  uses(feature: keyof typeof Feature): boolean {
    return ((this.features ?? 0) & Feature[feature]) !== 0;
  }

  /** Gathers an answer, for a task that flushes soon. A run of `have`s becomes one message. */
  gather(message: Message): void {
    this.signal.throwIfAborted();
    const haves = this.#haves;
    if (message.type === "have" && haves && message.id === haves.id + haves.count) {
      return void haves.count++;
    }
    this.#endRun();
    if (message.type === "have" && this.uses("packs")) {
      this.#haves = { type: "haves", id: message.id, count: 1 };
    } else this.outbox.add(message);
  }

  /** Gathers a message. Await the result before the next. */
  send(message: Message): Promise<void> | undefined {
    this.gather(message);
    return this.outbox.full ? this.flush() : undefined;
  }

  /** As {@link send}, for a busy loop. */
  sendInTurn(message: Message): Promise<void> | undefined {
    return this.send(message) ?? this.pause();
  }

  /** At the end of each turn, what is gathered leaves and the rest of the program runs. */
  readonly pause = (): Promise<void> | undefined =>
    pauseUnless(this.signal)?.then(() => this.flush()).then(() => this.signal.throwIfAborted());

  flush(): Promise<void> | undefined {
    this.#endRun();
    if (this.outbox.empty) return;
    const flushed = this.outbox.flush();
    // A sender always reads. A receiver may be slow, and then its heartbeats speak for it.
    if (this.#role === "sender") return flushed;
    return within(flushed, this.#timeout, "the sender read nothing");
  }

  #endRun(): void {
    if (this.#haves) this.outbox.add(this.#haves);
    this.#haves = undefined;
  }

  async #listen(handler: Handler): Promise<void> {
    await this.#greet();
    const driver = new Driver(this.#source, new PacketDecoder(this.outbox.format));
    const { buffer } = this.#source;
    const arrived = () => buffer.offset + buffer.length;
    const watchdog = this.#watchdog = new Watchdog(this.#timeout, arrived);
    this.#source.watch = watchdog.watch;
    const next = async () => {
      if (this.#finished) return null;
      watchdog.restart();
      const packets = await driver.next().catch((error) => {
        if (error instanceof CorruptError || error instanceof LimitError) {
          withReason(error, "DAMAGED");
        }
        throw error instanceof TruncatedError ? this.#cut() : brokenConnection(error);
      });
      watchdog.stop();
      if (packets === null) throw this.#cut();
      return [packets];
    };
    // The next batch is read only when this one is done with, so the source can reuse its buffer.
    const write = async (packets: Packet[]) => {
      for (const packet of packets) {
        this.signal.throwIfAborted();
        if (this.#finished) break;
        const message = this.#handleCommon(readMessage(this.#sequence?.check(packet) ?? packet));
        const handled = message && handler(message);
        if (handled) await handled;
      }
      if (this.#role === "receiver") await this.flush();
    };
    await produce({ next, cancel: ignore })
      .pipeTo(new WritableStream({ write }), { signal: this.signal });
  }

  async #greet(): Promise<void> {
    const timeout = Math.min(this.#timeout, this.#role === "sender" ? GREETING_MS : Infinity);
    this.#source.idleTimeout = timeout;
    await readGreeting(this.#source, this.#role).catch((error) => {
      if (!(error instanceof TimeoutError) || this.#role !== "sender") throw error;
      const message = `no sluice receiver answered in ${timeout / 1000} s`;
      throw new TimeoutError(message, { reason: "NOT_SLUICE" });
    });
    this.#source.idleTimeout = undefined;
    this.#greeted = true;
  }

  /** Deals with the messages that both ends treat alike, and returns the others. */
  #handleCommon(message: Message | undefined): Message | undefined {
    if (message?.type === "error") {
      this.#peerFailed = true;
      throw errorFrom(message, this.#role === "sender" ? "receiver" : "sender");
    }
    if ((message?.type === "hello") === (this.features !== undefined)) {
      throw violation(this.features === undefined ? "no hello" : "a second hello");
    }
    if (message?.type === "hello") this.#negotiate(message);
    return message?.type === "heartbeat" ? undefined : message;
  }

  #negotiate(theirs: MessageOf<"hello">): void {
    this.features = theirs.features & this.#ours;
    if (this.#role === "receiver" && this.#connection.heldWith === undefined) {
      this.outbox.sendAhead(receiverHello(this.#ours, theirs, this.#timeout));
    }
    this.outbox.numbered = this.uses("numbered");
    if (this.uses("numbered")) this.#sequence = new Sequence();
    this.#startHeartbeats(heartbeatInterval(theirs.timeout));
  }

  #startHeartbeats(interval: number): void {
    let written = 0;
    this.#heartbeat = setInterval(() => {
      const quiet = !this.outbox.busy && this.outbox.written === written;
      if (quiet) this.outbox.sendAhead({ type: "heartbeat" });
      written = this.outbox.written;
    }, interval);
  }

  #cut(): CutError {
    const { offset, length } = this.#source.buffer;
    return new CutError("the connection", { received: offset + length });
  }

  /** Closing a socket with unread input resets it, which can destroy our last message. */
  async #close(): Promise<void> {
    clearInterval(this.#heartbeat);
    this.outbox.close();
    this.#connection.endedByTransfer = true;
    const drain = async () => {
      await this.#listening.catch(ignore);
      this.#source.watch = undefined;
      await this.#source.drain();
    };
    const waits = this.#peerFailed ? [] : [this.outbox.closed, this.#greeted && drain()];
    await waitAtMost(Promise.allSettled(waits), this.#finished ? 5 * CLOSE_WAIT_MS : CLOSE_WAIT_MS);
    this.#closed.abort();
    this.#source.cancel().catch(ignore);
  }
}
