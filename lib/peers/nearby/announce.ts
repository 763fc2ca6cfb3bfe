/**
 * The multicast DNS responder of one listener: when, and from which address, its records are sent.
 * It does not probe for its name, which is random (RFC 6762, 8.1).
 *
 * @module
 */

import { type Address, isWildcard } from "../../net/address.ts";
import { isInSubnet } from "../../net/interfaces.ts";
import { ignore, sleep, waitAtMost } from "../../streams/waiting.ts";
import { Membership, type Segment } from "./multicast.ts";
import { GROUP, mayMulticast } from "./permissions.ts";
import {
  askedFor,
  type DnsPacket,
  type DnsRecord,
  goodbye,
  keyOf,
  newName,
  oneShotResponse,
  recordsOf,
  response,
  type Service,
} from "./records.ts";

/** The least time between two multicasts on one interface (RFC 6762, 6), with a margin for timers. */
const GAP_MS = 1010;
/** The pauses after the first announcements on a network. Wi-Fi loses multicast often. */
const ANNOUNCE_PAUSES_MS = [1000, 2000, 4000, 0];
/** How many one-shot queries are answered in a second, as their sources may be false. */
const ONE_SHOTS_A_SECOND = 20;
const GOODBYE_MS = 200;

export class Announcer implements AsyncDisposable {
  readonly #service: Service;
  readonly #membership: Membership;
  /** For each interface that is sending or must pause, the keys of the records that are due. */
  readonly #due = new Map<string, Map<Segment, Set<string>>>();
  readonly #stop = new AbortController();
  #oneShots = { since: 0, count: 0 };

  /** `undefined` if multicast may not be used, or could never lead to `bound`. */
  static async start(
    { host, port }: Address,
    about: Pick<Service, "topic" | "number">,
  ): Promise<Announcer | undefined> {
    if (!mayMulticast(host)) return;
    const service = { ...about, name: newName(), port };
    const announcer = new Announcer(service, isWildcard(host) ? undefined : host);
    await announcer.#membership.start();
    return announcer;
  }

  private constructor(service: Service, only: string | undefined) {
    this.#service = service;
    this.#membership = new Membership({
      only,
      // Both kinds of pause end with an error when the segment is left or the listener stops.
      onJoined: (segment) => void this.#announce(segment).catch(ignore),
      onPacket: (packet, from, segment) => this.#answer(packet, from, segment),
    });
  }

  /** Whether it is on any network now. */
  get announced(): boolean {
    return this.#membership.segments.length > 0;
  }

  /** Takes the announcement back, with no pause, as the program may be ending. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    const { segments } = this.#membership;
    const leaving = segments.map((segment) => segment.send(goodbye(this.#records(segment))));
    await waitAtMost(Promise.all(leaving), GOODBYE_MS);
    await this.#membership[Symbol.asyncDispose]();
  }

  #records({ device }: Segment): DnsRecord[] {
    const there = this.#membership.segments.filter((segment) => segment.device === device);
    return recordsOf(this.#service, there.map(({ address }) => address));
  }

  async #announce(segment: Segment): Promise<void> {
    for (const pause of ANNOUNCE_PAUSES_MS) {
      this.#multicast(segment, this.#records(segment).filter(({ type }) => type !== "NSEC"), 0);
      await sleep(pause, segment.left);
    }
  }

  #answer(query: DnsPacket, from: Address, segment: Segment): void {
    if (query.type !== "query" || this.#stop.signal.aborted) return;
    // The asker dials the address that answers, so that must be the one in its subnet, if any is.
    const near = isInSubnet(from.host, segment);
    if (!near && this.#membership.segments.some((other) => isInSubnet(from.host, other))) return;
    const records = this.#records(segment);
    const asked = askedFor(query, records);
    if (asked.length === 0) return;
    if (from.port === GROUP.port) {
      // Other listeners answer a question about a shared record too, so each waits a random time.
      const delay = query.flag_tc ? 400 : asked.every(({ flush }) => flush) ? 0 : 20;
      this.#multicast(segment, asked, delay && delay + 100 * Math.random());
    } else if (near && this.#mayAnswerOneShot()) {
      segment.send(oneShotResponse(query, asked, records), from);
    }
  }

  #mayAnswerOneShot(): boolean {
    const now = performance.now();
    if (now - this.#oneShots.since >= 1000) this.#oneShots = { since: now, count: 0 };
    return this.#oneShots.count++ < ONE_SHOTS_A_SECOND;
  }

  /** Sends `records` after `delay`, or with all else that is due when the interface has paused. */
  #multicast(segment: Segment, records: DnsRecord[], delay: number): void {
    const busy = this.#due.get(segment.device);
    const due = busy ?? new Map<Segment, Set<string>>();
    due.set(segment, new Set([...due.get(segment) ?? [], ...records.map(keyOf)]));
    if (busy) return;
    this.#due.set(segment.device, due);
    this.#sendInTurn(segment.device, due, delay).catch(ignore);
  }

  async #sendInTurn(device: string, due: Map<Segment, Set<string>>, delay: number): Promise<void> {
    const { signal } = this.#stop;
    await sleep(delay, signal);
    for (const [segment, keys] of due) {
      due.delete(segment);
      if (segment.left.aborted) continue;
      const records = this.#records(segment);
      await segment.send(response(records.filter((record) => keys.has(keyOf(record))), records));
      await sleep(GAP_MS, signal);
    }
    this.#due.delete(device);
  }
}
