/**
 * A listener as a DNS-SD service. It tells a random name, the port, the address and the topic:
 * nothing that comes from the code, the machine or the files.
 *
 * @module
 */

import { type Address, isWildcard } from "../net/address.ts";
import { ignore, sleep, waitAtMost } from "../streams/waiting.ts";
import {
  type DnsPacket,
  joinSegment,
  multicastAddresses,
  type Segment,
  SERVICE,
} from "./multicast.ts";

const ALL_SERVICES = "_services._dns-sd._udp.local";
const TTL_SECONDS = 120;
/** However many ask, an interface answers no more often than this. */
const ANSWER_GAP_MS = 200;
/** How often to look for an interface that has come up or has a new address. */
const REFRESH_MS = 1000;

export class Announcer implements AsyncDisposable {
  readonly #bound: Address;
  readonly #topic: string;
  readonly #label = `sluice-${crypto.getRandomValues(new Uint8Array(4)).toHex()}`;
  readonly #segments = new Map<string, Segment & AsyncDisposable>();
  /** The segments that have just answered, and whether they have been asked again since. */
  readonly #resting = new Map<Segment, boolean>();
  readonly #stop = new AbortController();
  #watching: Promise<void> = Promise.resolve();

  /** `undefined` if multicast may not or cannot be used. */
  static async start(bound: Address, topic: string): Promise<Announcer | undefined> {
    const announcer = new Announcer(bound, topic);
    await announcer.#refresh().catch(ignore);
    if (announcer.#segments.size === 0) return;
    announcer.#watching = announcer.#watch();
    return announcer;
  }

  private constructor(bound: Address, topic: string) {
    this.#bound = bound;
    this.#topic = topic;
  }

  /** Takes the announcement back. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#watching;
    for (const segment of this.#segments.values()) {
      await waitAtMost(segment.send(this.#records(segment, 0)), ANSWER_GAP_MS);
      await segment[Symbol.asyncDispose]();
    }
  }

  async #watch(): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      await sleep(REFRESH_MS, signal).then(() => this.#refresh()).catch(ignore);
    }
  }

  async #refresh(): Promise<void> {
    const { host } = this.#bound;
    const usable = multicastAddresses();
    const wanted = isWildcard(host)
      ? usable
      : usable.length > 0 && !host.includes(":")
      ? [host]
      : [];
    for (const [address, segment] of this.#segments) {
      if (!wanted.includes(address) && this.#segments.delete(address)) {
        await segment[Symbol.asyncDispose]();
      }
    }
    for (const address of wanted.filter((address) => !this.#segments.has(address))) {
      const segment = await joinSegment(
        address,
        (packet, _, segment) => this.#isAsked(packet) && this.#answer(segment),
      );
      if (!segment) continue;
      this.#segments.set(address, segment);
      this.#answer(segment);
    }
  }

  #isAsked({ type, questions = [] }: DnsPacket): boolean {
    const names = [SERVICE, ALL_SERVICES, `${this.#label}.${SERVICE}`, `${this.#label}.local`];
    return type === "query" && questions.some(({ name }) => names.includes(name.toLowerCase()));
  }

  #answer(segment: Segment): void {
    if (this.#stop.signal.aborted) return;
    if (this.#resting.has(segment)) return void this.#resting.set(segment, true);
    this.#resting.set(segment, false);
    segment.send(this.#records(segment, TTL_SECONDS));
    sleep(ANSWER_GAP_MS, this.#stop.signal).then(() => {
      const asked = this.#resting.get(segment);
      this.#resting.delete(segment);
      if (asked) this.#answer(segment);
    }, ignore);
  }

  #records({ address }: Segment, ttl: number): DnsPacket {
    const [name, target] = [`${this.#label}.${SERVICE}`, `${this.#label}.local`];
    const answers = [
      { name: SERVICE, type: "PTR", ttl, data: name },
      { name, type: "SRV", ttl, flush: true, data: { port: this.#bound.port, target } },
      { name, type: "TXT", ttl, flush: true, data: ["v=1", `topic=${this.#topic}`] },
      { name: target, type: "A", ttl, flush: true, data: address },
      // Other listeners share this one, so it is never taken back.
      { name: ALL_SERVICES, type: "PTR", ttl: TTL_SECONDS, data: SERVICE },
    ];
    return { type: "response", answers };
  }
}

/** Returns the topic that the option `name` gives, or `undefined` if that is off. */
export function topicOf(name: string, option: boolean | string | undefined): string | undefined {
  if (typeof option !== "string") return option ? "" : undefined;
  if (/^[\w.-]{1,40}$/.test(option)) return option;
  throw new RangeError(`${name} must be true, or a topic of up to 40 letters, digits and hyphens`);
}
