/**
 * The listening flags, and the announcement that follows from them.
 *
 * @module
 */

import { resolve } from "node:path";
import { type Address, DEFAULT_PORT, formatAddress, isWildcard, LOOPBACK } from "../net/address.ts";
import { outsideAddresses } from "../net/interfaces.ts";
import type { Listener } from "../peers/listen.ts";
import type { Peer } from "../peers/peer.ts";
import type { Flags } from "./flags.ts";
import { forbid, UsageError } from "./usage.ts";

export function listeningAddress(flags: Flags): Address {
  if (flags.lan) forbid(flags, ["host"], "contradicts --lan");
  if (flags.host?.port !== undefined) forbid(flags, ["port"], "contradicts the port in --host");
  const host = flags.lan ? "::" : flags.host?.host ?? LOOPBACK;
  return { host, port: flags.port ?? flags.host?.port ?? DEFAULT_PORT };
}

/** For what has no way to check a code. */
export function requireNoCode(what: string, flags: Flags): void {
  const risk = "beyond loopback admits anyone: add --no-code if that is what you want";
  if (!flags["no-code"]) throw new UsageError(`${what} ${risk}`);
}

/** The addresses to give to a client, the most likely first. */
export function reachableAt({ host, port }: Address): Address[] {
  if (!isWildcard(host)) return [{ host, port }];
  const hosts = outsideAddresses().map(({ address }) => address)
    .filter((outside) => host === "::" || !outside.includes(":"));
  return (hosts.length > 0 ? hosts : [LOOPBACK]).map((host) => ({ host, port }));
}

export function describe(address: Address): string {
  if (!isWildcard(address.host)) return formatAddress(address);
  return `every address (${reachableAt(address).map(formatAddress).join(", ")})`;
}

/** How to run this command: from a checkout, there may be no `sluice` to type. */
export function ownName(): string {
  const readable = Deno.permissions.querySync({ name: "read", path: "." }).state === "granted";
  const here = readable && Deno.mainModule.startsWith("file:") &&
    resolve(decodeURIComponent(new URL(Deno.mainModule).pathname).replace(/^\/(?=\w:)/, "")) ===
      resolve("cli.ts");
  return here ? "deno run -A cli.ts" : "sluice";
}

/** Serves peers side by side until the listener is stopped, and then waits for them all. */
export async function serveEach(
  listener: Listener,
  handle: (peer: Peer) => Promise<void>,
  onFailure: (error: unknown, client: string) => void,
): Promise<void> {
  const tasks = new Set<Promise<unknown>>();
  const serve = async (peer: Peer) => {
    await using _peer = peer;
    await handle(peer).catch((error) => onFailure(error, formatAddress(peer)));
  };
  for await (const peer of listener) {
    const task = serve(peer).finally(() => tasks.delete(task));
    tasks.add(task);
  }
  await Promise.all(tasks);
}
