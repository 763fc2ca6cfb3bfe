/**
 * One job over as many connections as it takes. Each is an ordinary transfer, which resumes.
 *
 * @module
 */

import { isLostConnection, NetworkError, reasonOf, SluiceError } from "../errors.ts";
import { errnoOf } from "../files/system.ts";
import { Account, type Ledger } from "../inbox/ledger.ts";
import type { TransferResult } from "../inbox/verdict.ts";
import { meet } from "../net/greeting.ts";
import type { Listener } from "../peers/listen.ts";
import type { Peer } from "../peers/peer.ts";
import {
  checkOptions,
  checkPositive,
  describeValue,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { abortable, Condition, Deadline, sleep, within } from "../streams/waiting.ts";
import type { Channel } from "./protocol/channel.ts";

/** How a transfer goes on after a cut, a timeout or damaged data. A refusal or an abort is final. */
export interface Reconnect {
  /** Milliseconds to keep trying, from the last connection that got anywhere. */
  within: number;
  /**
   * Where the next connection comes from. A function dials, and is called again, with backoff, if
   * it fails. A listener is watched all along, so that a new connection can replace a silent one.
   */
  through: Listener | ((signal: AbortSignal) => Promise<Duplex | Deno.Conn>);
  /** Called when a connection has been lost. */
  onLost?: (error: SluiceError) => void;
  /** Called when the next has been made. */
  onBack?: () => void;
}

const OPTIONS: OptionKinds<Reconnect> = {
  within: "number",
  through: ["object", "function"],
  onLost: "function",
  onBack: "function",
};

/** A transfer over one connection. */
export interface Attempt {
  readonly channel: Channel;
  readonly ledger: Ledger;
  /** Whether a new connection could go on from here. */
  readonly resumable: boolean;
  /** Whether all is in place, but the other end may not know it. */
  readonly unconfirmed?: boolean;
  run(): Promise<TransferResult>;
}

type Transport = Duplex | Deno.Conn;
type Start = (peer: Transport, account: Account) => Attempt | Promise<Attempt>;

const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [250, 4000];
/** How long a receiver that has everything waits for a sender that may lack the receipt. */
const RECEIPT_MS = 30_000;
const GREETING_MS = 5000;

/** Runs attempts until one ends the job. */
export async function runAttempts(
  first: Transport,
  role: "sender" | "receiver",
  start: Start,
  { reconnect, signal }: { reconnect?: Reconnect; signal?: AbortSignal },
): Promise<TransferResult> {
  const account = new Account({ deduplicate: reconnect !== undefined });
  if (!reconnect) return await (await start(first, account)).run();
  checkOptions(reconnect, "{ within: 60_000, through: listener }", OPTIONS);
  const { within, through, onLost, onBack } = reconnect;
  checkPositive("reconnect.within", within);
  await using source: Source = typeof through === "function"
    ? new Redialler(through)
    : new Acceptor(through, role);
  let outage: { error: unknown; deadline: Deadline; result?: TransferResult } | undefined;
  using _timer = { [Symbol.dispose]: () => outage?.deadline.clear() };

  for (let peer = first;; onBack?.()) {
    const attempt = await start(peer, account);
    const before = account.reached;
    source.attempt = attempt;
    const ended = await attempt.run().then((result) => ({ result }), (error) => ({ error }));
    source.attempt = undefined;
    if (peer !== first) await hangUp(peer);
    account.add(attempt.ledger.progress);
    const result = "result" in ended ? ended.result : undefined;
    if (result && !attempt.unconfirmed) return result;
    const error = "error" in ended
      ? ended.error
      : new NetworkError("the sender did not confirm the receipt");
    // A first connection that never greeted was no transfer, so there is none to go on with.
    const begun = peer !== first || attempt.channel.features !== undefined;
    if (signal?.aborted || !begun || !attempt.resumable || !isTransient(error)) throw error;

    if (!outage || result || account.reached > before) {
      outage?.deadline.clear();
      const time = result ? Math.min(within, RECEIPT_MS) : within;
      const deadline = new Deadline(time, "no connection", signal);
      outage = { error, result: result ?? outage?.result, deadline };
      source.reset?.();
    }
    onLost?.(error);
    try {
      peer = await source.next(outage.deadline.signal);
    } catch (failure) {
      if (outage.result) return outage.result;
      throw outage.deadline.signal.aborted && !signal?.aborted ? outage.error : failure;
    }
  }
}

function isTransient(error: unknown): error is SluiceError {
  const reason = reasonOf(error);
  if (reason === "PEER_INTERRUPTED") return false;
  return reason === "DAMAGED" || reason === "NOT_FOUND_BY_CODE" || reason === "OTHER_JOB" ||
    isLostConnection(error);
}

async function hangUp(peer: Transport): Promise<void> {
  await (peer as Partial<AsyncDisposable>)[Symbol.asyncDispose]?.();
}

interface Source extends AsyncDisposable {
  /** The connection that is in use, if one is. */
  attempt?: Attempt;
  /** Told that the last connection got somewhere. */
  reset?(): void;
  next(signal: AbortSignal): Promise<Transport>;
}

class Redialler implements Source {
  readonly #dial: (signal: AbortSignal) => Promise<Transport>;
  #pause = FIRST_PAUSE_MS;

  constructor(dial: (signal: AbortSignal) => Promise<Transport>) {
    this.#dial = dial;
  }

  reset(): void {
    this.#pause = FIRST_PAUSE_MS;
  }

  async next(signal: AbortSignal): Promise<Transport> {
    while (true) {
      await sleep(this.#pause, signal);
      this.#pause = Math.min(2 * this.#pause, LONGEST_PAUSE_MS);
      try {
        return await this.#dial(signal);
      } catch (error) {
        const unreachable = isTransient(error) ||
          (!(error instanceof SluiceError) && errnoOf(error) !== undefined);
        if (signal.aborted || !unreachable) throw error;
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {}
}

class Acceptor implements Source {
  attempt?: Attempt;
  readonly #role: "sender" | "receiver";
  readonly #stop = new AbortController();
  readonly #changed = new Condition();
  readonly #tasks = new Set<Promise<void>>();
  readonly #watching: Promise<void>;
  #ready: Peer | undefined;
  #failure: { error: unknown } | undefined;

  constructor(listener: Listener, role: "sender" | "receiver") {
    if (typeof listener?.accept !== "function") {
      const given = describeValue(listener);
      throw new TypeError(`reconnect.through is a listener or a function that dials, not ${given}`);
    }
    this.#role = role;
    this.#watching = this.#acceptAll(listener).catch((error) => {
      this.#failure = { error };
      this.#changed.notify();
    });
  }

  async next(signal: AbortSignal): Promise<Transport> {
    while (!this.#ready) {
      if (this.#failure) throw this.#failure.error;
      await abortable(this.#changed.wait(), signal);
    }
    const peer = this.#ready;
    this.#ready = undefined;
    return peer;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await Promise.all([this.#watching, ...this.#tasks]);
    await this.#ready?.[Symbol.asyncDispose]();
  }

  async #acceptAll(listener: Listener): Promise<void> {
    while (true) {
      const peer = await listener.accept({ signal: this.#stop.signal });
      const task = this.#consider(peer).catch(() => hangUp(peer)).finally(() =>
        this.#tasks.delete(task)
      );
      this.#tasks.add(task);
    }
  }

  /** A connection that is alive keeps its place, so that nobody else can take a transfer over. */
  async #consider(peer: Peer): Promise<void> {
    const { signal } = this.#stop;
    await within(abortable(meet(peer, this.#role), signal), GREETING_MS, "it did not greet");
    const since = performance.now();
    for (; this.attempt; await sleep(50, signal)) {
      const { channel, resumable } = this.attempt;
      if (!resumable) return await hangUp(peer);
      if (channel.silence >= channel.suspectAfter) {
        channel.fail(new NetworkError("the other end has connected again"));
      } else if (performance.now() - since > 2 * channel.suspectAfter) return await hangUp(peer);
    }
    const older = this.#ready;
    this.#ready = peer;
    this.#changed.notify();
    if (older) await hangUp(older);
  }
}
