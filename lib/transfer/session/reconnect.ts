/**
 * One transfer over as many connections as it takes. There are two ways to recover. Two ends that
 * both remember the job replay what was lost, which `Session` does. Otherwise, as with an end that
 * was started again, the transfer is rerun: a new attempt compares what is there, and sends the
 * rest.
 *
 * @module
 */

import { NetworkError, reasonOf, SluiceError } from "../../errors.ts";
import { errnoOf } from "../../files/system.ts";
import type { Listener } from "../../peers/listen.ts";
import { JobTotals, type TransferOptions } from "../../report/progress.ts";
import type { TransferResult } from "../../report/verdict.ts";
import {
  checkOptions,
  checkPositive,
  describeValue,
  type OptionKinds,
} from "../../streams/arguments.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { duplexOf } from "../../streams/ends.ts";
import { Backoff, type Judgement, retry } from "../../streams/retry.ts";
import { abortable, Deadline } from "../../streams/waiting.ts";
import { Acceptor } from "./acceptor.ts";
import { type Attempt, type End, recoveryBy, runAttempt } from "./attempt.ts";
import { isTransient } from "./failures.ts";
import { enter, JobTable } from "./job_table.ts";
import { Link, type LinkOptions, type Role } from "./link.ts";
import type { Loss, Stop } from "./session.ts";

/**
 * How a transfer goes on after a cut, a timeout or damaged data. A refusal or an abort is final. If
 * both ends have it, they go on from the byte where they were, which a stream needs.
 */
export interface Reconnect {
  /** Milliseconds to keep trying, from the last connection that got anywhere. */
  within: number;
  /**
   * Where the next connection comes from. A function dials, and is called again, with backoff, if
   * it fails. A listener is watched all along, so that a new connection can replace a silent one.
   * A table is for a receiver that shares its listener with others.
   */
  through: Listener | JobTable | ((signal: AbortSignal) => Promise<Duplex | Deno.Conn>);
  /** Called when a connection has been lost, with the milliseconds that are left for the next. */
  onLost?: (error: SluiceError, wait: number) => void;
  /** Called with the next connection, once it has been made. */
  onBack?: (peer: Duplex | Deno.Conn) => void;
}

const OPTIONS: OptionKinds<Reconnect> = {
  within: "number",
  through: ["object", "function"],
  onLost: "function",
  onBack: "function",
};

type Transport = Duplex | Deno.Conn;
type Start = (link: Link, totals: JobTotals) => Attempt | Promise<Attempt>;
type Options = TransferOptions & LinkOptions & { reconnect?: Reconnect };

/** The time since the last connection that got anywhere. */
interface Outage {
  /** The failure that began it. */
  error: unknown;
  deadline: Deadline;
  ends: number;
  backoff: Backoff;
  /** Whether only the receipt is still to be delivered. */
  succeeded: boolean;
}

/** How long a receiver that has everything waits for a sender that may lack the receipt. */
const RECEIPT_MS = 30_000;
const REDIAL_PAUSES = { first: 250, longest: 4000 };

/** Runs attempts until one ends the transfer. */
export async function runAttempts(
  first: Transport,
  role: Role,
  prepare: Start,
  options: Options & Stop,
) {
  const start: Start = (link, totals) =>
    Promise.try(prepare, link, totals).catch(async (error) => {
      // Hanging up without a word would look, to a plain receiver, like an empty raw stream.
      await link.refuse(error);
      throw error;
    });
  if (options.reconnect) checkReconnect(options.reconnect, role);
  const reconnect = options.dryRun ? undefined : options.reconnect || undefined;
  const totals = new JobTotals({ deduplicate: reconnect !== undefined });
  if (!reconnect) {
    const link = new Link(duplexOf(first), role, linkOptions(role, options));
    return await runAttempt(await start(link, totals));
  }
  await using reconnection = new Reconnection(
    role,
    options.callbacks.guard(reconnect, OPTIONS),
    options,
  );
  return await reconnection.run(first, start, totals);
}

function checkReconnect(reconnect: Reconnect, role: Role): void {
  const { within, through } = checkOptions(reconnect, "{ within: 60_000, through }", OPTIONS);
  checkPositive("reconnect.within", within);
  const isTable = through instanceof JobTable && role === "receiver";
  if (isTable || typeof through === "function" || typeof Object(through).accept === "function") {
    return;
  }
  const kinds = `a listener${role === "receiver" ? ", a JobTable" : ""} or a function that dials`;
  throw new TypeError(`reconnect.through is ${kinds}, not ${describeValue(through)}`);
}

/** A receiver limits the rate at which it takes bytes, and not its answers. */
function linkOptions(role: Role, options: Options): LinkOptions {
  const { idleTimeout, bytesPerSecond, onWaiting, onStopping } = options;
  return { idleTimeout, ...role === "sender" && { bytesPerSecond, onWaiting, onStopping } };
}

class Reconnection implements AsyncDisposable {
  readonly #role: Role;
  readonly #reconnect: Reconnect;
  readonly #options: Options;
  readonly #acceptor: Acceptor;
  /** The connections that are open, or still being closed, with what each was made from. */
  readonly #links = new Map<Link, Transport>();
  #end!: End;
  #outage: Outage | undefined;
  #isWaiting = false;
  #gaveUp = false;
  /** A connection from an end that does not have the job, which needs a rerun. */
  #successor: Link | undefined;

  constructor(role: Role, reconnect: Reconnect, options: Options) {
    [this.#role, this.#reconnect, this.#options] = [role, reconnect, options];
    this.#acceptor = new Acceptor({
      current: () => this.#end,
      linkTo: (peer) => this.#linkTo(peer),
      onTurnedAway: (error) => this.#isWaiting && this.#reportLoss(error),
    });
  }

  async run(first: Transport, start: Start, totals: JobTotals): Promise<TransferResult> {
    let attempt = await start(this.#linkTo(first, { isCallers: true }), totals);
    this.#end = attempt.end;
    using _watching = this.#watch();
    /** The result of an attempt that stored everything, if its sender may not know that. */
    let unconfirmed: TransferResult | undefined;
    for (let hasBegun = false;;) {
      const [end, before] = [this.#end = attempt.end, totals.reached];
      end.session.recover = (loss) => this.#rejoin(loss);
      let error: unknown = new NetworkError("the sender did not confirm the receipt");
      const result = await runAttempt(attempt).catch((failure) => void (error = failure));
      totals.add(end.progress.counts);
      if (result && !end.unconfirmed) return result;
      // A first connection that never said hello was no transfer, so there is none to go on with.
      if (!(hasBegun ||= end.session.hasBegun)) throw error;
      unconfirmed = result ?? unconfirmed;
      const succeeded = result !== undefined;
      let link: Link;
      try {
        link = await this.#linkForRerun({ error, useful: succeeded || totals.reached > before }, {
          succeeded,
        });
      } catch (failure) {
        // All is in place, whether or not the sender comes back to hear it.
        if (unconfirmed && (succeeded || this.#gaveUp)) return unconfirmed;
        throw failure;
      }
      this.#reconnect.onBack?.(this.#links.get(link)!);
      attempt = await start(link, totals);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#outage?.deadline.clear();
    await this.#acceptor[Symbol.asyncDispose]();
    await Promise.all([...this.#links.keys()].map((link) => link.close(0)));
  }

  /**
   * The connection over which to start over after `loss`. Throws its error if there can be none.
   */
  async #linkForRerun(loss: Loss, how: { succeeded: boolean }): Promise<Link> {
    const [successor, { canStartOver, hasStream }] = [this.#successor, this.#end];
    this.#successor = undefined;
    if (!isTransient(loss.error) || this.#options.signal?.aborted) throw loss.error;
    if (successor && canStartOver) return successor;
    // Behind a table, a sender that starts over is a new job, with a `receive` of its own.
    if (hasStream || this.#gaveUp || this.#reconnect.through instanceof JobTable) throw loss.error;
    return await this.#next(loss, how);
  }

  /** Has the acceptor told of new connections, unless this end dials. */
  #watch(): Disposable | undefined {
    const { through } = this.#reconnect;
    if (typeof through === "function") return;
    if (!(through instanceof JobTable)) return void this.#acceptor.watch(through);
    return enter(through, {
      has: (id) => this.#end.session.hasJob(id),
      isWaiting: () => this.#isWaiting,
      take: (peer) => this.#acceptor.consider(peer).released,
      giveUp: (error) => this.#end.session.fail(error),
    });
  }

  /** Waits for a connection that continues the job. One that needs a rerun ends the session. */
  async #rejoin(loss: Loss): Promise<Link> {
    const { session } = this.#end;
    const { signal, success } = session;
    const forReceipt = () => this.#next(loss, { succeeded: true, signal });
    // If the work ends well meanwhile, the wait becomes that for a receipt.
    const link = success.aborted
      ? await forReceipt()
      : await this.#next(loss, { succeeded: false, signal: AbortSignal.any([signal, success]) })
        .catch((error) =>
          success.aborted && !signal.aborted ? forReceipt() : Promise.reject(error)
        );
    if (!session.hasJob(link.theirs!.job)) {
      this.#successor = link;
      throw loss.error;
    }
    this.#reconnect.onBack?.(this.#links.get(link)!);
    return link;
  }

  /** Reports a loss, and waits for a connection for as long as is left. */
  async #next(loss: Loss, how: { succeeded: boolean; signal?: AbortSignal }): Promise<Link> {
    const { through, within } = this.#reconnect;
    const userSignal = this.#options.signal;
    const time = how.succeeded ? Math.min(within, RECEIPT_MS) : within;
    const isNew = !this.#outage || loss.useful || (how.succeeded && !this.#outage.succeeded);
    if (isNew) {
      this.#outage?.deadline.clear();
      const deadline = new Deadline(time, "no connection", userSignal);
      const [ends, backoff] = [performance.now() + time, new Backoff(REDIAL_PAUSES)];
      this.#outage = { error: loss.error, deadline, ends, backoff, succeeded: how.succeeded };
    }
    const { deadline, backoff, error: cause } = this.#outage!;
    const signal = AbortSignal.any([deadline.signal, how.signal ?? deadline.signal]);
    try {
      signal.throwIfAborted();
      this.#isWaiting = true;
      this.#reportLoss(loss.error, isNew ? time : undefined);
      if (typeof through !== "function") return await this.#acceptor.next(signal);
      await backoff.wait(signal);
      return await retry(() => this.#dial(through, signal), { backoff, judge, signal });
    } catch (failure) {
      this.#gaveUp = !how.signal?.aborted;
      throw deadline.signal.aborted && !userSignal?.aborted ? cause : failure;
    } finally {
      this.#isWaiting = false;
    }
  }

  async #dial(dial: (signal: AbortSignal) => Promise<Transport>, signal: AbortSignal) {
    const link = this.#linkTo(await dial(signal));
    try {
      await abortable(recoveryBy(link, this.#end), signal);
      return link;
    } catch (error) {
      // Any message could be taken for a failure of the job, by an end that has gone on with it.
      link.close(0);
      if (reasonOf(error) === "TURNED_AWAY" && !this.#end.canStartOver) {
        const what = this.#role === "sender" ? "receiver has stopped waiting or" : "sender";
        const message = `the ${what} was started again, and no longer has the stream`;
        throw new NetworkError(message, { reason: "JOB_GONE" });
      }
      if (!signal.aborted) this.#reportLoss(isTransient(error) ? error : this.#outage!.error);
      throw error;
    }
  }

  #reportLoss(error: unknown, left = Math.round(this.#outage!.ends - performance.now())): void {
    this.#reconnect.onLost?.(error as SluiceError, left);
  }

  #linkTo(peer: Transport, { isCallers = false } = {}): Link {
    const link: Link = new Link(duplexOf(peer), this.#role, {
      ...linkOptions(this.#role, this.#options),
      reconnects: true,
      hangUp: async () => {
        if (!isCallers) await (peer as Partial<AsyncDisposable>)[Symbol.asyncDispose]?.();
        this.#links.delete(link);
      },
    });
    this.#links.set(link, peer);
    return link;
  }
}

/** A greeting has no checksum, and a damaged pairing looks like a wrong code or a stranger. */
function judge(error: unknown): Judgement {
  if (reasonOf(error) === "JOB_GONE") return "final";
  if (isTransient(error)) return "passing";
  if (error instanceof SluiceError) return "doubtful";
  return errnoOf(error) !== undefined ? "passing" : "final";
}
