/**
 * Where the next connection comes from, once one is lost.
 *
 * @module
 */

import { NetworkError, RefusedError, SluiceError } from "../errors.ts";
import { errnoOf } from "../files/system.ts";
import { meet } from "../net/greeting.ts";
import type { Listener } from "../peers/listen.ts";
import type { Peer } from "../peers/peer.ts";
import { describeValue } from "../streams/arguments.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { abortable, Condition, sleep, within } from "../streams/waiting.ts";
import type { Channel } from "./protocol/channel.ts";
import type { Link, Role } from "./protocol/link.ts";
import { isTransient, MOST_REFUSALS } from "./protocol/reasons.ts";

export type Transport = Duplex | Deno.Conn;

const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [250, 4000];
const GREETING_MS = 5000;

/** The exchange that is under way, and whether a new one could take its place. */
export interface Current {
  readonly channel: Channel;
  readonly resumable: boolean;
}

export interface LinkSource extends AsyncDisposable {
  current?: Current;
  /** Told that the last connection got somewhere. */
  reset?(): void;
  next(signal: AbortSignal): Promise<Link>;
}

export async function hangUp(peer: Transport): Promise<void> {
  await (peer as Partial<AsyncDisposable>)[Symbol.asyncDispose]?.();
}

/** Tells one that is not the other end of a stream's job that it cannot be served. */
export function turnAway(link: Link): Promise<void> {
  const what = "it was in the middle of a stream, which nobody else can continue";
  link.report(new RefusedError(`${what}. To start over, start both ends anew`));
  return link.close();
}

export class Redialler implements LinkSource {
  readonly #dial: (signal: AbortSignal) => Promise<Transport>;
  readonly #linkTo: (peer: Transport) => Link;
  #pause = FIRST_PAUSE_MS;

  constructor(
    dial: (signal: AbortSignal) => Promise<Transport>,
    linkTo: (peer: Transport) => Link,
  ) {
    [this.#dial, this.#linkTo] = [dial, linkTo];
  }

  reset(): void {
    this.#pause = FIRST_PAUSE_MS;
  }

  async next(signal: AbortSignal): Promise<Link> {
    for (let refusals = 0;;) {
      await sleep(this.#pause, signal);
      this.#pause = Math.min(2 * this.#pause, LONGEST_PAUSE_MS);
      try {
        return this.#linkTo(await this.#dial(signal));
      } catch (error) {
        const unreachable = isTransient(error) ||
          (!(error instanceof SluiceError) && errnoOf(error) !== undefined);
        refusals = unreachable ? 0 : refusals + 1;
        const final = refusals >= (error instanceof SluiceError ? MOST_REFUSALS : 1);
        if (signal.aborted || final) throw error;
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {}
}

export class Acceptor implements LinkSource {
  current?: Current;
  readonly #role: Role;
  readonly #linkTo: (peer: Transport) => Link;
  readonly #stop = new AbortController();
  readonly #changed = new Condition();
  readonly #tasks = new Set<Promise<void>>();
  readonly #watching: Promise<void>;
  #ready: Link | undefined;
  #failure: { error: unknown } | undefined;

  constructor(listener: Listener, role: Role, linkTo: (peer: Transport) => Link) {
    if (typeof listener?.accept !== "function") {
      const given = describeValue(listener);
      throw new TypeError(`reconnect.through is a listener or a function that dials, not ${given}`);
    }
    [this.#role, this.#linkTo] = [role, linkTo];
    this.#watching = this.#acceptAll(listener).catch((error) => {
      this.#failure = { error };
      this.#changed.notify();
    });
  }

  async next(signal: AbortSignal): Promise<Link> {
    while (!this.#ready) {
      if (this.#failure) throw this.#failure.error;
      await abortable(this.#changed.wait(), signal);
    }
    const link = this.#ready;
    this.#ready = undefined;
    return link;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await Promise.all([this.#watching, ...this.#tasks]);
    await this.#ready?.close(0);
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

  async #consider(peer: Peer): Promise<void> {
    await this.#soon(meet(peer, this.#role));
    let link: Link | undefined = this.#linkTo(peer);
    try {
      if (!await this.#makeWayFor(link)) return;
      [this.#ready, link] = [link, this.#ready];
      this.#changed.notify();
    } finally {
      await link?.close(0);
    }
  }

  /** A connection that is alive keeps its place against all but its own job. */
  async #makeWayFor(link: Link): Promise<boolean> {
    const replaced = new NetworkError("the other end has connected again");
    const { channel } = this.current ?? {};
    if (channel?.isJob) {
      if (await this.#soon(channel.continues(link))) return (channel.drop(replaced), true);
      if (this.current?.resumable === false) return (await turnAway(link), false);
    }
    const since = performance.now();
    for (; this.current?.channel.isConnected; await sleep(50, this.#stop.signal)) {
      const { channel, resumable } = this.current;
      if (!resumable) return false;
      if (channel.silence >= channel.suspectAfter) channel.drop(replaced);
      else if (performance.now() - since > 2 * channel.suspectAfter) return false;
    }
    return true;
  }

  #soon<T>(work: Promise<T>): Promise<T> {
    return within(abortable(work, this.#stop.signal), GREETING_MS, "it did not greet");
  }
}
