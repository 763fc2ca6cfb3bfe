/**
 * Multicast DNS over IPv4, on each interface apart: with no default route, or with several
 * interfaces, the system's own choice reaches one network at best.
 *
 * @module
 */

import type { Buffer } from "node:buffer";
import type { RemoteInfo } from "node:dgram";
import { outsideInterfaces } from "../net/interfaces.ts";
import { ignore, lazily } from "../streams/waiting.ts";

export const SERVICE = "_sluice._tcp.local";

/** What is used of a DNS record. All of it comes from strangers. */
export interface DnsRecord {
  name: string;
  type: string;
  ttl?: number;
  flush?: boolean;
  data?: unknown;
}

export interface DnsPacket {
  type: "query" | "response";
  questions?: DnsRecord[];
  answers?: DnsRecord[];
  additionals?: DnsRecord[];
}

/** The group on one interface. */
export interface Segment {
  /** This machine's address there. */
  readonly address: string;
  send(packet: DnsPacket): Promise<void>;
}

interface Mdns {
  on(event: string, listener: (packet: DnsPacket, from: RemoteInfo) => void): Mdns;
  send(packet: DnsPacket, done: () => void): void;
  destroy(done: () => void): void;
}

const [GROUP, PORT] = ["224.0.0.251", 5353];
/** RFC 6762 allows no more. */
const MAX_PACKET_BYTES = 9000;

const load = lazily(() => Promise.all([import("npm:multicast-dns@^7.2.5"), import("node:dgram")]));

/** The IPv4 addresses on which multicast may be used, one for each interface. It never prompts. */
export function multicastAddresses(): string[] {
  const granted = (host: string) =>
    Deno.permissions.querySync({ name: "net", host: `${host}:${PORT}` }).state === "granted";
  if (!granted(GROUP) || !granted("0.0.0.0")) return [];
  const byName = Map.groupBy(
    outsideInterfaces().filter(({ address }) => !address.includes(":")),
    ({ name }) => name,
  );
  return Array.from(byName.values(), ([{ address }]) => address);
}

/** Joins the group on the interface that has `address`. `undefined` if that cannot be done. */
export async function joinSegment(
  address: string,
  onPacket: (packet: DnsPacket, from: string, segment: Segment) => void,
): Promise<(Segment & AsyncDisposable) | undefined> {
  const [{ default: multicastDns }, { createSocket }] = await load();
  const socket = createSocket({ type: "udp4", reuseAddr: true });
  // The group carries all kinds of things, so only what could be ours is decoded.
  const emit = socket.emit.bind(socket) as (event: string, ...values: unknown[]) => boolean;
  socket.emit =
    ((event: string, ...values: unknown[]) =>
      (event !== "message" || mayBeOurs(values[0] as Buffer)) &&
      emit(event, ...values)) as typeof socket.emit;
  const mdns: Mdns = multicastDns({ socket, interface: address, bind: "0.0.0.0" });
  const segment = {
    address,
    // A link that has gone down is no reason to stop: the next packet may pass.
    send: (packet: DnsPacket) =>
      new Promise<void>((sent) => mdns.send(packet, () => sent())).catch(ignore),
    [Symbol.asyncDispose]: () => new Promise<void>((done) => mdns.destroy(done)).catch(ignore),
  };
  const joined = await new Promise<boolean>((resolve) => {
    mdns.on("networkInterface", () => resolve(true)).on("ready", () => setImmediate(resolve, false))
      .on("error", () => resolve(false));
  });
  if (!joined) return void await segment[Symbol.asyncDispose]();
  mdns.on("packet", (packet, from) => onPacket(packet, from.address, segment));
  return segment;
}

function mayBeOurs(bytes: Buffer): boolean {
  return bytes.length <= MAX_PACKET_BYTES && /sluice|_services/i.test(bytes.toString("latin1"));
}
