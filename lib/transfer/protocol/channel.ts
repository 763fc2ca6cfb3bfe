import { NetworkError, reasonOf, violation } from "../../errors.ts";
import type { Packet } from "../../framing/packets.ts";
import { pauseUnless } from "../../streams/turns.ts";
import {
  abortable,
  Condition,
  follow,
  onAbort,
  waitAtMost,
  within,
} from "../../streams/waiting.ts";
import { Arrivals } from "./arrivals.ts";
import { OVERHEAD_BYTES } from "./backlog.ts";
import { Compression } from "./compression.ts";
import { claimIn, Job } from "./job.ts";
import { CLOSE_WAIT_MS, type Link } from "./link.ts";
import { heartbeatInterval } from "./liveness.ts";
import {
  Feature,
  FIRST_COUNTED_TYPE,
  type Message,
  type MessageOf,
  readMessage,
} from "./messages.ts";
import { Outbox } from "./outbox.ts";
import { isTransient } from "./reasons.ts";
import { ACKNOWLEDGE_BYTES, Window } from "./window.ts";
import { packetBytesAt, Sequence } from "./wire.ts";

/** Handles one message. The bytes in it are valid only until this returns, or resolves. */
export type Handler = (message: Message) => void | Promise<void>;

/** What is known when a job's connection is lost. */
export interface Loss {
  error: unknown;
  /** Whether that connection did its part: it got further, or had nothing to wait for. */
  useful: boolean;
}

/** How long a sender that has failed gives a slow link or consumer to get to the reason. */
const LAST_WORD_MS = 10_000;
/** How often a receiver says how busy it is, while packets come. */
const LOAD_MS = 100;

/**
 * The messages of one exchange, each given once and in order. If both ends keep it as a job, a lost
 * connection is replaced, and those who send and handle messages only see a pause. The first other
 * failure is final, and aborts {@link signal}.
 */
export class Channel {
  readonly outbox: Outbox = new Outbox();
  /** The features that both ends have, once the other end's `hello` has come. */
  features: number | undefined;
  /** Finds a connection that {@link continues} the job. */
  recover: ((loss: Loss) => Promise<Link>) | undefined;
  readonly #failed = new AbortController();
  readonly #succeeded = new AbortController();
  readonly #userSignal: AbortSignal | undefined;
  readonly #changed = new Condition();
  /** The connection in use, or the last one. */
  #link: Link;
  #job: Job | undefined;
  #window: Window | undefined;
  #roots = 0;
  #sequence: Sequence | undefined;
  #haves: MessageOf<"haves"> | undefined;
  /** Their handling may outlast the connection that brought them. */
  #arrivals!: Arrivals;
  #shielded: Promise<unknown> | undefined;
  #unacknowledgedBytes = 0;
  #compression: Compression | undefined;
  /** When the load was last told, and the time worked by then. */
  #loadTold = { time: performance.now(), worked: 0 };
  /** A failure that waits for a connection to be told over. */
  #untold: unknown;
  #useful = false;
  #finished = false;

  constructor(link: Link, signal: AbortSignal | undefined) {
    [this.#link, this.#userSignal] = [link, signal];
    onAbort(this.signal, () => (this.#link.fail(this.signal.reason), this.#changed.notify()));
  }

  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /** Aborts when all is in place, and only the other end's word of that may be missing. */
  get success(): AbortSignal {
    return this.#succeeded.signal;
  }

  /**
   * Greets, passes each message to `handler` until {@link finish} is called, and meanwhile runs
   * `work`. When this settles, both streams have been released.
   */
  async run(roots: number, handler: Handler, work?: () => Promise<void>): Promise<void> {
    using _link = follow(this.#userSignal, this.#failed);
    let [working, wait]: [Promise<void> | undefined, number] = [undefined, CLOSE_WAIT_MS];
    let lingers = false;
    try {
      this.#link.introduce(this.#roots = roots);
      const listening = this.#listen(handler).catch(async (error) => {
        await this.#shielded;
        throw error;
      });
      await abortable(Promise.all([listening, working = work?.()]), this.signal);
    } catch (error) {
      this.#failed.abort(error);
      if (this.success.aborted) return;
      this.#link.report(error, this.#userSignal);
      // That lies behind our data. Without it, the other end would wait for us, or lack the cause.
      const needed = this.#job ? !isTransient(error) : reasonOf(error) === "COMMAND";
      if (needed && this.#link.role === "sender" && !this.#userSignal?.aborted) wait = LAST_WORD_MS;
      lingers = this.#userSignal?.aborted || !isTransient(error);
      throw error;
    } finally {
      await this.#link.close(this.#finished ? 5 * CLOSE_WAIT_MS : wait, {
        lingers,
        outwaitsWork: wait === LAST_WORD_MS,
      });
      // It may still have a file open, which Windows would not let the caller remove.
      if (working) await waitAtMost(working, CLOSE_WAIT_MS);
    }
  }

  /** Marks the exchange as a success. Whatever becomes of the connection no longer matters. */
  succeed(): void {
    this.#succeeded.abort();
  }

  /** Marks the exchange as a success, and stops listening. With `last`, that is sent first. */
  finish(last?: Message): void {
    if (last) this.#sendAhead(last);
    this.#finished = true;
    this.succeed();
  }

  /** Lets `work` end even if the other end is lost meanwhile. */
  shield<T>(work: Promise<T>): Promise<T> {
    return this.#shielded = work;
  }

  /** Ends the exchange from outside. */
  fail(error: unknown): void {
    this.#failed.abort(error);
  }

  /** As {@link fail}, when the other end can be told, or never will be. */
  async failOnceConnected(error: unknown): Promise<void> {
    this.#untold ??= error;
    while (!this.isConnected && !this.signal.aborted) await this.#changed.wait();
    this.fail(error);
  }

  /** Gives up the connection in use. A job goes on over the next. */
  drop(error: unknown): void {
    this.#link.fail(error);
  }

  /** Whether it outlasts a lost connection. */
  get isJob(): boolean {
    return this.#job !== undefined;
  }

  get isRemote(): boolean {
    return this.#link.isRemote;
  }

  get isConnected(): boolean {
    return !this.#link.signal.aborted;
  }

  /** Greets over a new connection, and finds out whether the other end has this very job. */
  async continues(link: Link): Promise<boolean> {
    link.introduce(this.#roots, this.#job!.claim(this.#sequence!.count));
    const { job } = await link.hello();
    // The packets that are kept were made for these features.
    return claimIn(job)?.id === this.#job!.id && link.features === this.features;
  }

  /** For how many milliseconds the next packet has been waited for. */
  get silence(): number {
    return this.#link.silence;
  }

  /** No peer that is alive is silent for this long. */
  get deadAfter(): number {
    // A heartbeat follows a whole quiet interval, so two can pass without one.
    return 2.5 * heartbeatInterval(this.#link.timeout);
  }

  /** The silence after which a new connection may take this one's place. */
  get suspectAfter(): number {
    // A sender at work is never silent for long, and a new connection with the code is trusted.
    return this.#link.role === "receiver" && this.uses("sealed")
      ? Math.min(this.deadAfter, 1000)
      : this.deadAfter;
  }

  uses(feature: keyof typeof Feature): boolean {
    return ((this.features ?? 0) & Feature[feature]) !== 0;
  }

  /** From now on, a sender compresses while that pays. Nothing may be gathered yet. */
  compress(how: ConstructorParameters<typeof Compression>[1]): void {
    this.#compression = new Compression(this.outbox, how);
  }

  /** Where the bytes of the next message go, if it is `data`. One byte longer than a block. */
  get blockSpace(): Uint8Array {
    return this.#box.blockSpace;
  }

  get #box(): Compression["box"] {
    return this.#compression?.box ?? this.outbox;
  }

  /** Called as a receiver works. A sender that waits cannot otherwise tell a slow link from a slow receiver. */
  tellLoad(): void {
    if (this.#link.role !== "receiver" || !this.uses("bundles") || this.success.aborted) return;
    const [last, time] = [this.#loadTold, performance.now()];
    if (time - last.time < LOAD_MS) return;
    const { worked } = this.#loadTold = { time, worked: this.#arrivals.worked };
    const percent = Math.min(100, Math.round(100 * (worked - last.worked) / (time - last.time)));
    this.#sendAhead({ type: "load", percent });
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
    } else this.#box.add(message);
  }

  /** Gathers a message. Await the result before the next. */
  send(message: Message): Promise<void> | undefined {
    this.gather(message);
    return this.#box.full ? this.flush() : undefined;
  }

  /** As {@link send}, for a busy loop. */
  sendInTurn(message: Message): Promise<void> | undefined {
    return this.send(message) ?? this.pause();
  }

  /** Sends a short message without waiting for the other end to take it. */
  post(message: Message): void {
    this.gather(message);
    this.#link.outlet.push(this.outbox.take().slice());
  }

  /** At the end of each turn, what is gathered leaves and the rest of the program runs. */
  readonly pause = (): Promise<void> | undefined =>
    pauseUnless(this.signal)?.then(this.flushSoon).then(() => this.signal.throwIfAborted());

  /** As {@link flush}, for a task that goes on sending. A bundle may first fill up. */
  readonly flushSoon = (): Promise<void> | undefined =>
    this.#compression?.isFilling ? undefined : this.flush();

  /** Sends what is gathered. It waits through a lost connection, and while too much is unacknowledged. */
  flush(): Promise<void> | undefined {
    this.#endRun();
    this.#compression?.pack();
    if (this.outbox.empty) return;
    const [first, bytes] = [this.outbox.taken, this.outbox.take()];
    if (bytes.length <= ACKNOWLEDGE_BYTES) this.#window?.sent(bytes.length, this.outbox.taken);
    else {
      // What did not shrink after all is so long that acknowledgements fall inside it.
      for (let [at, count, size] = [0, first, 0]; at < bytes.length; at += size) {
        size = packetBytesAt(bytes, at);
        this.#window?.sent(size, ++count);
      }
    }
    this.#link.outlet.push(bytes);
    const sending = this.#untilSent();
    return this.#compression?.time(bytes.length, sending) ?? sending;
  }

  async #untilSent(): Promise<void> {
    const [backlog, window] = [this.#job?.backlog, this.#window];
    for (let link; !this.signal.aborted && link !== this.#link;) {
      const sending = this.#untilWritten(link = this.#link);
      // A sender always reads. A receiver may be slow, and then its heartbeats speak for it.
      if (link.role === "sender") await sending;
      else {
        const fail = (error: unknown) => (link!.fail(error), sending);
        await within(sending, link.timeout, "the sender read nothing").catch(fail);
      }
    }
    // Acknowledgements are among the messages, so whoever handles those must not wait for one.
    if (this.#link.role === "receiver" && backlog?.full) throw violation("no acknowledgements");
    while ((backlog?.full || window?.isFull()) && !this.signal.aborted) await this.#changed.wait();
    this.signal.throwIfAborted();
  }

  /** Resolves when what is queued has left, another connection is in use, or all has failed. */
  async #untilWritten(link: Link): Promise<void> {
    const { outlet, outlet: { queued } } = link;
    while (outlet.written < queued && link === this.#link && !this.signal.aborted) {
      await this.#changed.wait();
    }
  }

  #endRun(): void {
    if (this.#haves) this.outbox.add(this.#haves);
    this.#haves = undefined;
  }

  #sendAhead(message: Message): void {
    this.#link.send(message, this.#sequence && this.outbox.taken);
  }

  async #listen(handler: Handler): Promise<void> {
    const hello = await this.#link.hello();
    this.#arrivals = new Arrivals({
      handle: (packet) => this.#handle(packet, handler),
      rest: () => this.#link.role === "receiver" && this.flush(),
      // A failure of this end's own work is final, even if it looks like one of the connection.
      fail: (error) => this.fail(error),
      isOver: () => this.#finished || this.signal.aborted,
    });
    this.#begin(hello);
    this.#arrivals.after(handler(hello));
    while (true) {
      const link = this.#link;
      try {
        const reading = link.read((packets) => this.#take(link, packets), () => this.#finished);
        return await abortable(reading, link.signal);
      } catch (error) {
        if (this.#finished) return;
        if (this.signal.aborted || !this.#job || !isTransient(error)) throw error;
        link.fail(error);
        link.report(error);
        link.close();
        const next = await this.recover!({ error, useful: this.#useful }).catch((error) => {
          throw this.#untold ?? error;
        });
        this.#resume(next, await next.hello());
      }
    }
  }

  #begin(hello: MessageOf<"hello">): void {
    const link = this.#link;
    this.features = link.features;
    this.outbox.format = link.format;
    this.outbox.numbered = this.uses("numbered");
    if (this.uses("numbered")) this.#sequence = new Sequence();
    if (this.uses("jobs") && this.uses("numbered")) {
      const id = link.role === "sender" ? claimIn(hello.job)?.id : undefined;
      if (link.role === "sender" && !id) throw violation("a hello without its job");
      if (id && id === claimIn(link.claim)?.id) {
        throw new NetworkError("the receiver went on with a job that has ended");
      }
      this.#job = new Job(link.role, id);
      if (link.role === "sender" && this.uses("lastWords")) this.#window = new Window();
      this.outbox.backlog = this.#job.backlog;
      // What is not handled is not acknowledged, and that bounds what a sender brings.
      this.#arrivals.readsAhead = link.role === "receiver";
    }
    this.#attach(hello);
  }

  #resume(link: Link, hello: MessageOf<"hello">): void {
    const { backlog } = this.#job!;
    this.#link = link;
    if (this.signal.aborted) link.fail(this.signal.reason);
    const { count } = claimIn(hello.job)!;
    // It is the sender that knows when a job gets nowhere.
    this.#useful = backlog.arrived(count) || link.role === "receiver";
    this.#noteArrived(count);
    this.#attach(hello);
    this.#sequence!.allowRepeats();
    for (const bytes of backlog.missing()) link.outlet.push(bytes);
    this.#beat();
    this.#changed.notify();
  }

  #attach(hello: MessageOf<"hello">): void {
    this.#link.outlet.onProgress = () => this.#changed.notify();
    this.#link.accept(hello, this.#job?.claim(this.#sequence!.count), () => this.#beat());
    this.#link.whileTaking(() => this.#sayTaking());
  }

  #sayTaking(): void {
    this.#sendAhead({ type: "taking", count: this.#sequence?.count ?? 0 });
  }

  #beat(): void {
    if (!this.#job) return this.#sendAhead({ type: "heartbeat" });
    this.#unacknowledgedBytes = 0;
    const { taken: count, busy } = this.#arrivals;
    this.#sendAhead({ type: "ack", count, busy: Number(busy) });
  }

  async #take(link: Link, packets: Packet[]): Promise<void> {
    link.signal.throwIfAborted();
    try {
      for (const numbered of packets) {
        const packet = this.#sequence ? this.#sequence.check(numbered) : numbered;
        const message = packet && packet.type < FIRST_COUNTED_TYPE && link.messageIn(packet) ||
          undefined;
        if (message?.type === "hello") throw violation("a second hello");
        if (message?.type === "ack" && this.#job) this.#acknowledged(message);
        else if (message?.type === "taking") this.#noteArrived(message.count);
        else if (message?.type === "load") this.#compression?.noteLoad(message.percent / 100);
        else if (packet && message?.type !== "heartbeat") this.#arrivals.add(packet);
      }
    } finally {
      // What came before a failure is valid.
      await this.#arrivals.settle(link.signal);
    }
    // An `ack` waits for the work, and the sender's window must not.
    const lags = this.#arrivals.readsAhead && this.#arrivals.taken < this.#sequence!.count;
    if (lags && this.uses("lastWords")) this.#sayTaking();
  }

  #handle(packet: Packet, handler: Handler): void | Promise<void> {
    this.#unacknowledgedBytes += OVERHEAD_BYTES + packet.payload.length;
    if (this.#job && this.#unacknowledgedBytes >= ACKNOWLEDGE_BYTES) this.#beat();
    this.tellLoad();
    const message = readMessage(packet);
    if (message) return handler(message);
  }

  #acknowledged({ count, busy }: MessageOf<"ack">): void {
    if (this.#job!.backlog.acknowledge(count) || busy) this.#useful = true;
    this.#noteArrived(count);
  }

  #noteArrived(count: number): void {
    this.#window?.arrived(count);
    this.#changed.notify();
  }
}
