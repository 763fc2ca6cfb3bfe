/**
 * Who may stay. A client is pending until it is admitted, then waits in line, then has a place. One
 * that has given its place up but is still connected is retired.
 * Nothing here does I/O: it counts, and says whom to displace.
 *
 * @module
 */

import type { Address } from "../net/address.ts";
import { freeDescriptors } from "../net/descriptors.ts";

export interface Client {
  readonly address: Address;
  readonly arrived: number;
  readonly socket: {
    readonly heard: boolean;
    readonly heardEnd: boolean;
    readonly silence: number;
    readonly unused: number;
    readonly failure: { error: unknown } | undefined;
  };
}

export interface ClientLimits {
  maxPeers: number;
  maxWaiting: number;
  displaceAfter: number;
}

/** How long a pending client is safe from a newcomer: one that has said nothing, and one that has. */
const [SILENT_GRACE_MS, SPEAKING_GRACE_MS] = [2000, 4000];
/** While silent clients are being cleared, the next ones have mostly had their time in the backlog. */
const CLEARING_GRACE_MS = 250;
/** How long this end may leave a peer unused: after a failure, and after the client's end. */
export const [FAILED_GRACE_MS, ENDED_GRACE_MS] = [500, 10_000];
/** The files, or the second socket, that serving a peer takes. */
const DESCRIPTORS_TO_SERVE = 2;
/** Left for the rest of the program. */
const SPARE_DESCRIPTORS = 16;
/** So few clients fit anywhere, and do not pay for finding the limit. */
const FEW = 8;

export class ClientTable<C extends Client> {
  /** Each in order of arrival. */
  readonly pending: Set<C> = new Set();
  readonly queue: Set<C> = new Set();
  readonly served: Set<C> = new Set();
  readonly retired: Set<C> = new Set();
  lastDisplaced = -Infinity;
  readonly #limits: ClientLimits;
  readonly #descriptorsEach: number;
  #places: number;
  #sockets: number | undefined;

  /** Each client takes `descriptorsEach` just by being connected. */
  constructor(limits: ClientLimits, descriptorsEach: number) {
    this.#descriptorsEach = descriptorsEach;
    this.#limits = limits;
    this.#places = limits.maxPeers;
  }

  get size(): number {
    return this.pending.size + this.queue.size + this.served.size + this.retired.size;
  }

  /** How many more may be served now. */
  get vacancies(): number {
    return this.#places - this.served.size;
  }

  /** Whether one more client may come in. */
  hasRoom(): boolean {
    return this.#hasDescriptors() && this.pending.size + this.queue.size < this.#limits.maxWaiting;
  }

  retire(client: C): void {
    if (this.served.delete(client)) this.retired.add(client);
  }

  remove(client: C): void {
    for (const group of [this.pending, this.queue, this.served, this.retired]) group.delete(client);
  }

  /** The oldest that has had its time by `now`, from the host that has the most: a flood's own. */
  stalePending(now: number): C | undefined {
    // While there is enough to serve, room comes by itself.
    if (this.queue.size > 0 && this.queue.size >= this.vacancies) return;
    const grace = now - this.lastDisplaced < SILENT_GRACE_MS ? CLEARING_GRACE_MS : SILENT_GRACE_MS;
    const stale = this.pending.values().filter(({ arrived, socket }) =>
      now - arrived >= (socket.heard ? SPEAKING_GRACE_MS : grace)
    );
    const byHost = Map.groupBy(stale, ({ address }) => address.host).values();
    const [oldest] = byHost.reduce((most, group) => group.length > most.length ? group : most, []);
    return oldest;
  }

  /** The peer that has been silent longest, if that is long enough to lose its place. */
  stalePeer(): C | undefined {
    let stalest: C | undefined;
    for (const client of this.served) {
      if (client.socket.silence >= (stalest?.socket.silence ?? this.#limits.displaceAfter)) {
        stalest = client;
      }
    }
    return stalest;
  }

  /** A peer that this end seems to have forgotten to close. One that has failed goes first. */
  forgottenPeer(): C | undefined {
    const find = (test: (socket: C["socket"]) => unknown) =>
      this.served.values().find(({ socket }) => test(socket));
    return find(({ failure, unused }) => failure && unused >= FAILED_GRACE_MS) ??
      find(({ heardEnd, unused }) => heardEnd && unused >= ENDED_GRACE_MS);
  }

  /** If a newcomer lacks a descriptor, the retired client that has been unused longest. */
  staleRetired(): C | undefined {
    if (this.retired.size === 0 || this.#hasDescriptors()) return;
    return this.retired.values().reduce((a, b) => b.socket.unused > a.socket.unused ? b : a);
  }

  #hasDescriptors(): boolean {
    if (this.size >= FEW) this.#sockets ??= this.#measure();
    return this.size < (this.#sockets ?? Infinity);
  }

  /** Shares the descriptors out, and returns how many clients may be connected. */
  #measure(): number {
    const { maxPeers, maxWaiting } = this.#limits;
    const [each, served] = [this.#descriptorsEach, this.#descriptorsEach + DESCRIPTORS_TO_SERVE];
    const wanted = Math.min(2 * served * maxPeers + each * maxWaiting, 100_000);
    const ours = freeDescriptors(wanted + SPARE_DESCRIPTORS) + each * this.size - SPARE_DESCRIPTORS;
    this.#places = Math.max(1, Math.min(maxPeers, Math.floor(0.8 * ours / served)));
    return Math.max(
      this.#places + 1,
      Math.floor((ours - DESCRIPTORS_TO_SERVE * this.#places) / each),
    );
  }
}
