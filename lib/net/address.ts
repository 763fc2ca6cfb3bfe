import { checkOptions, checkType, type OptionKinds } from "../streams/arguments.ts";

export interface Address {
  host: string;
  port: number;
}

export const DEFAULT_PORT = 8888;
export const LOOPBACK = "127.0.0.1";

export function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65535) return Number(text);
  throw new RangeError(`"${text}" is not a port from 0 to 65535`);
}

/** Reads `host`, `host:port`, `:port`, `[::1]:9000` or `::1`. The port may be left to the caller. */
export function parseAddress(text: string): { host: string; port?: number } {
  const bareIpv6 = /^[\da-f.]*:[\da-f.]*:[\da-f.:]*(%[\w.-]+)?$/i.test(text);
  if (bareIpv6) return { host: text };
  const match = /^(?:\[([^\]\s]+)\]|([^:\s/[\]@]*))(?::([^:/]*))?$/.exec(text);
  if (!match || text === "") {
    throw new RangeError(`"${text}" is not an address such as host, host:9000 or [::1]:9000`);
  }
  // The resolver would take a bare number for an IPv4 address, which nobody means.
  if (/^\d+$/.test(match[2] ?? "")) {
    throw new RangeError(`"${text}" has no host: write localhost:${match[2]} for that port`);
  }
  const host = match[1] ?? (match[2] || LOOPBACK);
  return match[3] === undefined ? { host } : { host, port: parsePort(match[3]) };
}

/** Deno's words for an address, so that one of its own, such as `server.addr`, can be passed. */
export interface DenoAddress {
  /** Another name for `host`. */
  hostname?: string;
  /** If given, it must be the one in use: "udp" for datagrams, and otherwise "tcp". */
  transport?: "tcp" | "udp";
}

type GivenAddress = Partial<Address> & DenoAddress;

export const ADDRESS_OPTIONS: OptionKinds<GivenAddress> = {
  host: "string",
  hostname: "string",
  port: "number",
  transport: "string",
};

/** Whether a program gave any part of an address. */
export function hasAddress({ host, hostname, port }: GivenAddress): boolean {
  return (host ?? hostname ?? port) !== undefined;
}

/** The address in a program's options. What is missing there must be in `defaults`. */
export function addressIn(
  given: GivenAddress,
  defaults: Partial<Address>,
  transport: "tcp" | "udp" = "tcp",
): Address {
  const { hostname, host = hostname ?? defaults.host, port = defaults.port } = given;
  if (hostname !== undefined && hostname !== host) {
    throw new TypeError(`host is ${host} and hostname is ${hostname}: give one of them`);
  }
  if ((given.transport ?? transport) !== transport) {
    throw new TypeError(`the transport here is ${transport}, not ${given.transport}`);
  }
  parsePort(`${checkType("port", port, "number")}`);
  return { host: checkType("host", host!, "string"), port: port! };
}

/** The address in the option `via`. */
export function relayAddress(via: GivenAddress): Address {
  const example = '{ host: "relay.example.org", port: 4001 }';
  return addressIn(checkOptions(via, example, ADDRESS_OPTIONS), {});
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** A dual-stack socket reports an IPv4 peer in IPv6 form; this gives the form that people know. */
export function addressOf(addr: Deno.Addr): Address {
  const { hostname, port } = addr as Deno.NetAddr;
  return { host: hostname.replace(/^::ffff:(?=\d+\.)/, ""), port };
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.\d+){3})$/i.test(host);
}

export function isWildcard(host: string): boolean {
  return host === "::" || host === "0.0.0.0";
}
