/**
 * The multicast DNS group over IPv4, joined once for each subnet of each interface: the system's own
 * choice reaches one network at best, and a neighbour can dial only an address in its own subnet.
 *
 * @module
 */

import type { Buffer } from "node:buffer";
import type { RemoteInfo, Socket } from "node:dgram";
import { system } from "../../files/system.ts";
import type { Address } from "../../net/address.ts";
import {
  isInSubnet,
  linkChanges,
  type OutsideAddress,
  outsideAddresses,
} from "../../net/interfaces.ts";
import { follow, ignore, lazily, sleep } from "../../streams/waiting.ts";
import { GROUP, mayReach } from "./permissions.ts";
import type { DnsPacket } from "./records.ts";

/** RFC 6762 allows no more. */
const MAX_PACKET_BYTES = 9000;
/** How often to look for interfaces and addresses that have come or gone. */
const REFRESH_MS = 1000;

/** The group, as one address of this machine reaches it. */
export interface Segment extends OutsideAddress {
  /** Aborts when the address has gone, or its link has changed. */
  readonly left: AbortSignal;
  /** Never rejects: a link that is down is no reason to stop, as the next packet may pass. */
  send(packet: DnsPacket, to?: Address): Promise<void>;
}

export interface MembershipOptions {
  /** The one address to use. Default: all. */
  only?: string;
  onJoined(segment: Segment): void;
  /** Linux gives every segment the packets of all interfaces. */
  onPacket(packet: DnsPacket, from: Address, segment: Segment): void;
}

interface Joined {
  segment: Segment;
  /** Whether its interface is still the one that was joined, with the same link. */
  isCurrent(): boolean;
  leave(): Promise<void>;
}

const load = lazily(() => Promise.all([import("npm:dns-packet@^5.6.1"), import("node:dgram")]));

/** Stays in the group on every network, as they come, go and return. */
export class Membership implements AsyncDisposable {
  readonly #options: MembershipOptions;
  readonly #joined = new Map<string, Joined>();
  readonly #stop = new AbortController();
  #following: Promise<void> = Promise.resolve();

  constructor(options: MembershipOptions) {
    this.#options = options;
  }

  /** Resolves when the networks that are there now have been joined. */
  async start(): Promise<void> {
    // Whatever fails, such as a lack of descriptors, is tried again in the next round.
    const refresh = () => this.#refresh().catch(ignore);
    await refresh();
    const { signal } = this.#stop;
    this.#following = (async () => {
      while (!signal.aborted) await sleep(REFRESH_MS, signal).then(refresh, ignore);
    })();
  }

  get segments(): Segment[] {
    return Array.from(this.#joined.values(), ({ segment }) => segment);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#following;
    await Promise.all(Array.from(this.#joined.values(), ({ leave }) => leave()));
    this.#joined.clear();
  }

  async #refresh(): Promise<void> {
    const { only, onJoined, onPacket } = this.#options;
    const wanted = new Map(
      oneForEachSubnet(only).map((one) => [`${one.device} ${one.address} ${one.netmask}`, one]),
    );
    for (const [key, { isCurrent, leave }] of this.#joined) {
      if (wanted.has(key) && isCurrent()) continue;
      this.#joined.delete(key);
      await leave();
    }
    for (const [key, outside] of wanted) {
      const joined = !this.#joined.has(key) && await join(outside, onPacket, this.#stop.signal);
      if (!joined) continue;
      this.#joined.set(key, joined);
      onJoined(joined.segment);
    }
  }
}

function oneForEachSubnet(only: string | undefined): OutsideAddress[] {
  const all = outsideAddresses()
    .filter(({ address }) => !address.includes(":") && address === (only ?? address));
  return all.filter((one) =>
    one === all.find((other) => other.device === one.device && isInSubnet(one.address, other))
  );
}

async function join(
  outside: OutsideAddress,
  onPacket: MembershipOptions["onPacket"],
  signal: AbortSignal,
): Promise<Joined | undefined> {
  const [{ default: dns }, { createSocket }] = await load();
  const socket = createSocket({ type: "udp4", reuseAddr: true });
  const left = new AbortController();
  const link = follow(signal, left);
  const changes = linkChanges(outside.device);
  const leave = () => {
    link[Symbol.dispose]();
    left.abort();
    return new Promise<void>((closed) => socket.close(closed)).catch(ignore);
  };
  const segment: Segment = {
    ...outside,
    left: left.signal,
    send: (packet, to = GROUP) =>
      new Promise<void>((sent) => {
        if (left.signal.aborted || !mayReach(to)) return sent();
        socket.send(dns.encode(packet), to.port, to.host, () => sent());
      }).catch(ignore),
  };
  try {
    await bindToGroup(socket, outside.address);
  } catch {
    // The interface has no multicast, or has just gone.
    return void await leave();
  }
  socket.on("message", (bytes: Buffer, { address: host, port }: RemoteInfo) => {
    const packet = decodeIfOurs(bytes, dns.decode);
    if (packet && !left.signal.aborted) onPacket(packet, { host, port }, segment);
  });
  const isCurrent = () => linkChanges(outside.device) === changes && !joinsAnew(socket, outside);
  return { segment, isCurrent, leave };
}

/**
 * Linux gives unicast packets to the newest socket on the port, which would take them from avahi. A
 * socket that is bound to the group gets none. Windows cannot bind one so.
 */
async function bindToGroup(socket: Socket, address: string): Promise<void> {
  const host = system.os === "linux" ? GROUP.host : "0.0.0.0";
  await new Promise<void>((bound, fail) => socket.on("error", fail).bind(GROUP.port, host, bound));
  socket.addMembership(GROUP.host, address);
  socket.setMulticastInterface(address);
  socket.setMulticastTTL(255);
  socket.setTTL(255);
}

/** Joining twice fails, unless the address is now on a new interface, as after a cable is replugged. */
function joinsAnew(socket: Socket, { address }: OutsideAddress): boolean {
  try {
    socket.addMembership(GROUP.host, address);
    return true;
  } catch {
    return false;
  }
}

/** The group carries all kinds of things, so only what could be ours is decoded. */
function decodeIfOurs(bytes: Buffer, decode: (bytes: Buffer) => DnsPacket): DnsPacket | undefined {
  if (bytes.length > MAX_PACKET_BYTES || !/sluice|_services/i.test(bytes.toString("latin1"))) {
    return;
  }
  try {
    const packet = decode(bytes);
    // RFC 6762, 18.3 and 18.11.
    return packet.opcode === "QUERY" && packet.rcode === "NOERROR" ? packet : undefined;
  } catch {
    return; // It is no DNS packet.
  }
}
