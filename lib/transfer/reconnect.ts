/**
 * One job over as many connections as it takes. Two ends that both remember it go on where they were.
 * Otherwise, as with an end that was started again, a new attempt resumes as a rerun does.
 *
 * @module
 */

import { NetworkError, RefusedError, type SluiceError } from "../errors.ts";
import { Account, type Ledger, type TransferOptions } from "../inbox/ledger.ts";
import type { TransferResult } from "../inbox/verdict.ts";
import type { Listener } from "../peers/listen.ts";
import { checkOptions, checkPositive, type OptionKinds } from "../streams/arguments.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { duplexOf } from "../streams/ends.ts";
import { abortable, Deadline } from "../streams/waiting.ts";
import type { Channel, Loss } from "./protocol/channel.ts";
import { Link, type Role } from "./protocol/link.ts";
import { isTransient, MOST_REFUSALS } from "./protocol/reasons.ts";
import {
  Acceptor,
  type Current,
  hangUp,
  type LinkSource,
  Redialler,
  type Transport,
  turnAway,
} from "./rejoining.ts";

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
   */
  through: Listener | ((signal: AbortSignal) => Promise<Duplex | Deno.Conn>);
  /** Called when a connection has been lost, with the milliseconds that are left for the next. */
  onLost?: (error: SluiceError, wait: number) => void;
  /** Called when the next has been made. */
  onBack?: () => void;
}

const OPTIONS: OptionKinds<Reconnect> = {
  within: "number",
  through: ["object", "function"],
  onLost: "function",
  onBack: "function",
};

/** A transfer from its first offer on. It is `resumable` if a new one could go on from where it got. */
export interface Attempt extends Current {
  readonly ledger: Ledger;
  /** Whether all is in place, but the other end may not know it. */
  readonly unconfirmed?: boolean;
  run(): Promise<TransferResult>;
}

type Start = (link: Link, account: Account) => Attempt | Promise<Attempt>;
type Options = TransferOptions & { reconnect?: Reconnect; onStopping?: () => void };

/** How long a receiver that has everything waits for a sender that may lack the receipt. */
const RECEIPT_MS = 30_000;

/** Runs attempts until one ends the job. */
export async function runAttempts(first: Transport, role: Role, start: Start, options: Options) {
  const { reconnect } = options;
  const account = new Account({ deduplicate: reconnect !== undefined });
  if (!reconnect) {
    const link = new Link(duplexOf(first), role, linkOptions(role, options));
    return await (await start(link, account)).run();
  }
  checkOptions(reconnect, "{ within: 60_000, through: listener }", OPTIONS);
  checkPositive("reconnect.within", reconnect.within);
  await using job = new Reconnection(first, role, reconnect, options);
  return await job.run(start, account);
}

/** A receiver limits the rate at which it takes bytes, and not its answers. */
function linkOptions(role: Role, { idleTimeout, bytesPerSecond, onStopping }: Options) {
  return role === "sender" ? { idleTimeout, bytesPerSecond, onStopping } : { idleTimeout };
}

class Reconnection implements AsyncDisposable {
  readonly #first: Transport;
  readonly #role: Role;
  readonly #reconnect: Reconnect;
  readonly #options: Options;
  readonly #source: LinkSource;
  /** The connections that are open, or still being closed. */
  readonly #links = new Set<Link>();
  /** Since the last connection that got anywhere. */
  #outage: { error: unknown; deadline: Deadline; ends: number; succeeded: boolean } | undefined;
  /** A connection from an end that does not have the job, which needs a new attempt. */
  #successor: Link | undefined;
  #gaveUp = false;

  constructor(first: Transport, role: Role, reconnect: Reconnect, options: Options) {
    [this.#first, this.#role, this.#reconnect, this.#options] = [first, role, reconnect, options];
    const { through } = reconnect;
    this.#source = typeof through === "function"
      ? new Redialler(through, this.#linkTo)
      : new Acceptor(through, role, this.#linkTo);
  }

  async run(start: Start, account: Account): Promise<TransferResult> {
    let earlier: TransferResult | undefined;
    for (let link = this.#linkTo(this.#first), first = true;; first = false) {
      const [attempt, before] = [await start(link, account), account.reached];
      const ended = await this.#attempt(attempt);
      account.add(attempt.ledger.progress);
      const result = "result" in ended ? ended.result : undefined;
      if (result && !attempt.unconfirmed) return result;
      const error = "error" in ended
        ? ended.error
        : new NetworkError("the sender did not confirm the receipt");
      earlier = result ?? earlier;
      if (this.#gaveUp && earlier) return earlier;
      // A first connection that never greeted was no transfer, so there is none to go on with.
      const begun = !first || attempt.channel.features !== undefined;
      const goesOn = begun && attempt.resumable && isTransient(error) && !this.#gaveUp;
      if (!goesOn || this.#options.signal?.aborted) throw error;
      try {
        const useful = Boolean(result) || account.reached > before;
        link = this.#successor ?? await this.#next({ error, useful, succeeded: Boolean(result) });
      } catch (failure) {
        if (earlier) return earlier;
        throw failure;
      }
      this.#successor = undefined;
      this.#reconnect.onBack?.();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#outage?.deadline.clear();
    await this.#source[Symbol.asyncDispose]();
    await Promise.all([...this.#links].map((link) => link.close(0)));
  }

  async #attempt(attempt: Attempt): Promise<{ result: TransferResult } | { error: unknown }> {
    attempt.channel.recover = (loss) => this.#rejoin(attempt, loss);
    this.#source.current = attempt;
    const ended = await attempt.run().then((result) => ({ result }), (error) => ({ error }));
    this.#source.current = undefined;
    return ended;
  }

  /** Waits for a connection that continues the job of `attempt`. */
  async #rejoin(attempt: Attempt, loss: Loss): Promise<Link> {
    const { channel } = attempt;
    for (let { error, useful } = loss, refusals = 0;; useful = false) {
      const link = await this.#nextFor(channel, { error, useful });
      const waiting = AbortSignal.any([this.#outage!.deadline.signal, channel.signal]);
      try {
        if (await abortable(channel.continues(link), waiting)) {
          this.#reconnect.onBack?.();
          return link;
        }
      } catch (failure) {
        // Any message could be taken for a failure of the job, by an end that has gone on with it.
        link.close(0);
        refusals = failure instanceof RefusedError ? refusals + 1 : 0;
        // A greeting has no checksum, as the packets after it have.
        if (refusals >= (link.greeted ? 1 : MOST_REFUSALS)) throw failure;
        if (isTransient(failure)) error = failure;
        continue;
      }
      if (attempt.resumable) {
        this.#successor = link;
        throw loss.error;
      }
      turnAway(link);
      error = new RefusedError("another transfer came, and was turned away", {
        reason: "OTHER_JOB",
      });
      if (this.#source instanceof Redialler) {
        const other = this.#role === "sender" ? "receiver" : "sender";
        throw new NetworkError(`the ${other} was started again, and no longer has the stream`);
      }
    }
  }

  /** As {@link #next}. If the work ends well meanwhile, the wait becomes that for a receipt. */
  async #nextFor({ signal, success }: Channel, loss: Loss): Promise<Link> {
    if (!success.aborted) {
      try {
        return await this.#next({ ...loss, succeeded: false }, AbortSignal.any([signal, success]));
      } catch (failure) {
        if (signal.aborted || !success.aborted) throw failure;
      }
    }
    return await this.#next({ ...loss, succeeded: true }, signal);
  }

  /** Reports a loss, and waits for a connection for as long as is left. */
  async #next(
    { error, useful, succeeded }: Loss & { succeeded: boolean },
    signal?: AbortSignal,
  ): Promise<Link> {
    const [{ within, onLost }, { signal: userSignal }] = [this.#reconnect, this.#options];
    const time = succeeded ? Math.min(within, RECEIPT_MS) : within;
    const renewed = !this.#outage || useful || (succeeded && !this.#outage.succeeded);
    if (renewed) {
      this.#outage?.deadline.clear();
      const deadline = new Deadline(time, "no connection", userSignal);
      this.#outage = { error, deadline, ends: performance.now() + time, succeeded };
      this.#source.reset?.();
    }
    const { deadline, ends, error: cause } = this.#outage!;
    try {
      deadline.signal.throwIfAborted();
      onLost?.(error as SluiceError, renewed ? time : Math.round(ends - performance.now()));
      return await this.#source.next(AbortSignal.any([deadline.signal, signal ?? deadline.signal]));
    } catch (failure) {
      this.#gaveUp = !signal?.aborted;
      throw deadline.signal.aborted && !userSignal?.aborted ? cause : failure;
    }
  }

  readonly #linkTo = (peer: Transport): Link => {
    const link: Link = new Link(duplexOf(peer), this.#role, {
      ...linkOptions(this.#role, this.#options),
      keepsJobs: true,
      hangUp: async () => {
        // The first is the caller's.
        if (peer !== this.#first) await hangUp(peer);
        this.#links.delete(link);
      },
    });
    this.#links.add(link);
    return link;
  };
}
