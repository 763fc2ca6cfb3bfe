import { NetworkError, reasonOf, violation } from "../../errors.ts";
import type { Callbacks } from "../../io/callbacks.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";
import {
  abortable,
  Condition,
  DEFAULT_TIMEOUT_MS,
  follow,
  onAbort,
} from "../../streams/waiting.ts";
import { type Batch, type BatchTarget, SLACK_BYTES } from "../wire/batches.ts";
import { NOTHING } from "../wire/messages.ts";
import { Arrivals } from "./arrivals.ts";
import { Backlog } from "./backlog.ts";
import { isTransient } from "./failures.ts";
import { CLOSE_WAIT_MS, type Introduction, type Link } from "./link.ts";
import { heartbeatInterval } from "./liveness.ts";
import { Pace } from "./pace.ts";
import {
  type Contents,
  type Hello,
  JOB_ID_BYTES,
  NO_CONTENTS,
  type Signal,
  type SignalOf,
} from "./packets.ts";
import { Pulse } from "./pulse.ts";
import { Window } from "./window.ts";

/** What ends a session from this side: `signal` aborts for the user, and when a callback fails. */
export interface Stop {
  readonly signal: AbortSignal;
  readonly callbacks: Callbacks;
}

/** What is known when a job's connection is lost. */
export interface Loss {
  error: unknown;
  /** Whether that connection did its part: it got further, or had nothing to carry. */
  useful: boolean;
}

/** How long a sender that has failed gives a slow link or consumer to get to the reason. */
const LAST_WORD_MS = 10_000;
/** More waits in the backlog, so that a status or an error does not queue behind it all. */
const MOST_QUEUED_BYTES = 256 * 1024;
/**
 * After a loss, parts start at this size and grow with what the new connection has carried. A cut
 * costs the part that it falls in, so any link that carries some bytes each time gets there.
 */
const [FIRST_PART_BYTES, PART_SHARE] = [64, 1 / 4];

/**
 * Two streams of batches, one each way, that give each batch once and in order. If both ends
 * reconnect, the session is a job: a lost connection is replaced, what it did not deliver is
 * replayed, and the stages on either side see only a pause. The first other failure is final, and
 * aborts {@link signal}.
 */
export class Session implements BatchTarget {
  readonly readable: ReadableStream<Batch>;
  readonly writable: WritableStream<Batch>;
  /** Finds a connection whose other end has this job. */
  recover: ((loss: Loss) => Promise<Link>) | undefined;
  /** For a receiver, it is known once the sender has said hello. */
  contents: Contents | undefined;
  /** As {@link BatchTarget} says. It is 0 until the other end has said hello. */
  piece = 0;
  /** The share of its time that the other end has lately worked, once it has said so. */
  load: number | undefined;
  readonly #backlog = new Backlog();
  readonly #arrivals = new Arrivals(() => this.#acknowledge());
  readonly #pace = new Pace();
  readonly #failed = new AbortController();
  readonly #succeeded = new AbortController();
  readonly #stop: Stop;
  readonly #changed = new Condition();
  /** The connection in use, or the last one. */
  #link: Link;
  #pulse: Pulse | undefined;
  /** The receiver makes it up. Only its sender is told, so nobody else can continue the job. */
  #job: Uint8Array | undefined;
  #window: Window | undefined;
  /** The position at which the connection in use took over from a lost one. */
  #resumedAt = -Infinity;
  /** When more last arrived at the other end, or a batch left with none before it under way. */
  #advancedAt = 0;
  #shielded: Promise<unknown> | undefined;
  /** A failure that waits for a connection to be told over. */
  #untold: unknown;
  #useful = false;
  #finished = false;

  /** A sender gives its `contents`. */
  constructor(link: Link, stop: Stop, contents?: Contents) {
    [this.#link, this.#stop, this.contents] = [link, stop, contents];
    this.readable = this.#arrivals.readable;
    this.writable = new WritableStream({ write: (batch) => this.#write(batch) });
    onAbort(this.signal, () => {
      this.#link.fail(this.signal.reason);
      this.#arrivals.fail(this.signal.reason);
      this.#changed.notify();
    });
  }

  /** Aborts when the session is over, either way. */
  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /** Aborts when all is in place, and only the other end's word of that may be missing. */
  get success(): AbortSignal {
    return this.#succeeded.signal;
  }

  /** Whether the hellos have been exchanged. */
  get hasBegun(): boolean {
    return this.#pulse !== undefined;
  }

  /** Whether it outlasts a lost connection. */
  get isJob(): boolean {
    return this.#job !== undefined;
  }

  get link(): Link {
    return this.#link;
  }

  /** Whether the last connection has ended, and no new one has come yet. */
  get #isLost(): boolean {
    return this.#link.signal.aborted;
  }

  /** For how many milliseconds the other end has been waited for: without end, if it is lost. */
  get silence(): number {
    return this.#isLost ? Infinity : this.#link.silence;
  }

  /** No peer that is alive is silent for this long. */
  get deadAfter(): number {
    return 2.5 * heartbeatInterval(this.#link.timeout);
  }

  /** As `Line` says. Behind ssh or inetd, each connection has a receiver of its own. */
  get lastTryEndsWithin(): number | undefined {
    const { theirs, reconnects, timeout } = this.#link;
    const silence = Math.min(timeout, DEFAULT_TIMEOUT_MS);
    return theirs?.reconnects && !reconnects ? silence + this.deadAfter : undefined;
  }

  /** How many bytes of a file are best sent in the next message. */
  get dataBytes(): number {
    return this.#pace.isFast ? this.#link.theirs!.piece : this.piece;
  }

  room(size: number): Uint8Array {
    return this.#backlog.room(size);
  }

  /**
   * Exchanges hellos, and then runs `pipeline` until it ends or the session fails. When this
   * settles, the connection's streams have been released.
   */
  async run(pipeline: () => Promise<unknown>): Promise<void> {
    using _link = follow(this.#stop.signal, this.#failed);
    let [wait, lingers] = [5 * CLOSE_WAIT_MS, false];
    try {
      await abortable(this.#begin(), this.signal);
      await abortable(Promise.race([pipeline(), this.#replaceLostLinks()]), this.signal);
    } catch (error) {
      this.fail(error);
      wait = CLOSE_WAIT_MS;
      if (this.success.aborted) return;
      const [link, { signal, callbacks }] = [this.#link, this.#stop];
      const interrupted = signal.aborted && !callbacks.failure.aborted;
      link.report(callbacks.forOtherEnd(error), { interrupted });
      // The report lies behind our data. Without it, the receiver would wait on, or lack the cause.
      const isFinal = link.role === "sender" && (interrupted || !isTransient(error));
      const isNeeded = isFinal && !interrupted && (this.isJob || reasonOf(error) === "COMMAND");
      if (isNeeded) wait = LAST_WORD_MS;
      lingers = isNeeded || (isFinal && Boolean(link.theirs?.reconnects));
      throw error;
    } finally {
      this.fail(new TypeError("the transfer is over"));
      await this.#link.close(wait, { lingers });
    }
  }

  /** The user's callbacks. Await their promises before a success is told. */
  get callbacks(): Callbacks {
    return this.#stop.callbacks;
  }

  /** Marks the session as a success. Whatever becomes of the connection no longer matters. */
  succeed(): void {
    this.#succeeded.abort();
  }

  /** For a sender that has its receipt. It tells the receiver so, and ends {@link readable}. */
  finish(): void {
    this.succeed();
    this.#link.outlet.send({ type: "bye" });
    this.#end();
  }

  /** Lets `work` end even if the other end is lost meanwhile. */
  shield<T>(work: Promise<T>): Promise<T> {
    return this.#shielded = work;
  }

  /** Ends the session from outside. */
  fail(error: unknown): void {
    this.#failed.abort(error);
  }

  /** As {@link fail}, when the other end can be told, or never will be. */
  async failOnceConnected(error: unknown): Promise<void> {
    this.#untold ??= error;
    while (this.#isLost && !this.signal.aborted) await this.#changed.wait();
    this.fail(error);
  }

  /** Whether `id` is that of this job, and the job is not over. */
  hasJob(id: Uint8Array): boolean {
    return !this.signal.aborted && this.#job?.toHex() === id.toHex();
  }

  /** The hello of a new connection. A sender first says which job it has. */
  meet(link: Link): Promise<Hello> {
    if (link.role === "sender") link.sayHello(this.#introduction);
    return link.hello();
  }

  get #introduction(): Introduction {
    const job = this.signal.aborted ? NOTHING : this.#job ?? NOTHING;
    const arrived = job === NOTHING ? 0 : this.#arrivals.arrived;
    return { ...this.#link.role === "sender" ? this.contents! : NO_CONTENTS, job, arrived };
  }

  async #begin(): Promise<void> {
    const link = this.#link;
    const hello = await this.meet(link);
    this.contents ??= hello;
    this.piece = Math.min(hello.piece, BLOCK_BYTES);
    if (link.reconnects && hello.reconnects) this.#beginJob(hello);
    this.#attach();
  }

  #beginJob({ job }: Hello): void {
    if (this.#link.role === "receiver") {
      this.#job = crypto.getRandomValues(new Uint8Array(JOB_ID_BYTES));
      // What is not handled is not acknowledged, and that bounds what a sender brings.
      this.#arrivals.readsAhead = true;
      return;
    }
    if (job.length === 0) throw violation("a hello without its job");
    if (job.toHex() === this.#link.ours!.job.toHex()) {
      throw new NetworkError("the receiver went on with a job that has ended");
    }
    [this.#job, this.#window] = [job, new Window(this.#link)];
  }

  /** Runs for as long as the session does, and rejects with the loss that ends it. */
  async #replaceLostLinks(): Promise<void> {
    while (true) {
      const link = this.#link;
      await new Promise<void>((lost) => onAbort(link.signal, lost));
      const error = link.signal.reason;
      if (this.#finished) return await new Promise((over) => onAbort(this.signal, over));
      if (this.signal.aborted || !this.isJob || !isTransient(error)) {
        await this.#shielded;
        throw error;
      }
      link.report(error);
      link.close();
      this.#link = await this.recover!({ error, useful: this.#useful }).catch(async (error) => {
        await this.#shielded;
        throw this.#untold ?? error;
      });
      this.signal.throwIfAborted();
      this.#replay();
    }
  }

  #replay(): void {
    const { role, theirs } = this.#link;
    // It is the sender that knows when a job gets nowhere.
    this.#useful = role === "receiver";
    this.#noteArrived(theirs!.arrived);
    this.#backlog.rewind();
    this.#resumedAt = this.#backlog.sent;
    this.#arrivals.allowRepeats();
    this.#attach();
  }

  #attach(): void {
    const link = this.#link;
    link.sayHello(this.#introduction);
    const pulse = this.#pulse = new Pulse(link, this.#arrivals, this.#backlog);
    onAbort(link.signal, () => pulse[Symbol.dispose]());
    link.outlet.onProgress = () => (this.#acknowledge(), this.#sendBacklog());
    link.start((signal) => this.#take(signal));
    this.#sendBacklog();
  }

  /** Resolves when the batch is being written, and the window has room for another. */
  async #write(batch: Batch): Promise<void> {
    const [backlog, before] = [this.#backlog, this.#backlog.end];
    if (batch.bytes.length === 0) return;
    backlog.add(batch);
    // Only a sender can wait for acknowledgements: a receiver that lags may have stopped reading.
    if (this.isJob && backlog.isFull && this.#link.role === "receiver") {
      throw violation("no acknowledgements");
    }
    this.#window?.sent(backlog.end);
    this.#sendBacklog();
    while (this.#isOpen && this.#hasUnsent) await this.#changed.wait();
    if (backlog.arrived >= before) this.#advancedAt = performance.now();
    while (this.#isOpen && (this.#isWindowFull || this.#isStuck)) await this.#changed.wait();
    this.signal.throwIfAborted();
    this.#pace.note(backlog.end);
    // Nothing will be replayed, so all before this batch is done with.
    if (!this.isJob) backlog.release(before);
  }

  get #isOpen(): boolean {
    return !this.#finished && !this.signal.aborted;
  }

  get #hasUnsent(): boolean {
    const [{ sent, end }, { taken, queued }] = [this.#backlog, this.#link.outlet];
    return sent < end || taken < queued;
  }

  get #isWindowFull(): boolean {
    return this.#window !== undefined && (this.#backlog.isFull || this.#window.isFull());
  }

  /**
   * Whether a sender's last packets have been under way for long. If one has lost bytes, further
   * data would pass for the rest of it, and keep the receiver waiting. Heartbeats alone do not.
   */
  get #isStuck(): boolean {
    const { role, theirs } = this.#link;
    return role === "sender" && this.#backlog.arrived < this.#backlog.end &&
      performance.now() - this.#advancedAt > 2 * heartbeatInterval(theirs!.timeout);
  }

  #sendBacklog(): void {
    const [backlog, { outlet, signal, theirs }] = [this.#backlog, this.#link];
    while (!signal.aborted && outlet.queued - outlet.taken < MOST_QUEUED_BYTES) {
      const earned = FIRST_PART_BYTES + Math.floor(PART_SHARE * (backlog.sent - this.#resumedAt));
      const part = backlog.take(Math.min(earned, theirs!.piece + SLACK_BYTES));
      if (!part) break;
      outlet.send(part.signal, part.buffer);
    }
    this.#changed.notify();
  }

  #take(signal: Signal): void | Promise<void> {
    if (signal.type === "part") {
      return this.#arrivals.add(signal, this.#link.keep).then(() => this.#acknowledge());
    }
    if (signal.type === "status") return this.#noteStatus(signal);
    if (signal.type === "bye" && this.#link.role === "receiver") return this.#end();
    throw violation(`a "${signal.type}" packet out of turn`);
  }

  #acknowledge(): void {
    if (this.isJob && !this.#isLost) this.#pulse?.acknowledge();
  }

  #noteStatus({ sent, arrived, handled, load }: SignalOf<"status">): void {
    this.#arrivals.check(sent);
    this.load = load / 100;
    if (handled > arrived) throw violation("an acknowledgement of more than has arrived");
    this.#noteArrived(arrived);
    if (this.isJob) this.#backlog.release(handled);
    this.#changed.notify();
  }

  #noteArrived(position: number): void {
    const isNews = this.#backlog.noteArrived(position);
    if (isNews) this.#advancedAt = performance.now();
    if (isNews || position === this.#backlog.end) this.#useful = true;
    this.#window?.arrived(position);
  }

  #end(): void {
    this.#finished = true;
    this.#arrivals.close();
    this.#changed.notify();
  }
}
