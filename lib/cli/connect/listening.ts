/**
 * The listening flags, and the announcement that follows from them.
 *
 * @module
 */

import { resolve } from "node:path";
import {
  type Address,
  DEFAULT_PORT,
  formatAddress,
  isWildcard,
  LOOPBACK,
} from "../../net/address.ts";
import { mayListInterfaces, outsideAddresses } from "../../net/interfaces.ts";
import type { Listener } from "../../peers/listen.ts";
import type { Peer } from "../../peers/peer.ts";
import type { Flags } from "../args/flags.ts";
import { forbid, UsageError } from "../args/usage.ts";
import type { Report } from "../output/report.ts";

const FOLLOW_EVERY_MS = 1000;

export const OFFLINE = "This machine is on no network yet. Its address will follow when it is.";

export function listeningAddress(flags: Flags): Address {
  if (flags.host?.port !== undefined) forbid(flags, ["port"], "contradicts the port in --host");
  const host = flags.lan ? "::" : flags.host?.host ?? LOOPBACK;
  return { host, port: flags.port ?? flags.host?.port ?? DEFAULT_PORT };
}

/** For what has no way to check a code. */
export function requireNoCode(what: string, flags: Flags): void {
  const risk = "beyond loopback admits anyone: add --no-code if that is what you want";
  if (!flags["no-code"]) throw new UsageError(`${what} ${risk}`);
}

/** Those of this machine's addresses that lead to a listener on every address, the likeliest first. */
function leadingTo({ host, port }: Address): (Address & { down: boolean })[] {
  return outsideAddresses().filter(({ address }) => host === "::" || !address.includes(":"))
    .map(({ address, down }) => ({ host: address, port, down }));
}

/** The address to give to a client, if one is known. */
export function reachableAt(bound: Address): Address | undefined {
  return isWildcard(bound.host) ? leadingTo(bound).find(({ down }) => !down) : bound;
}

/** Whether no other machine can reach `bound` until a network comes up. */
export function isOffline(bound: Address): boolean {
  return mayListInterfaces() && !reachableAt(bound);
}

export function describe(bound: Address): string {
  if (!isWildcard(bound.host)) return formatAddress(bound);
  return `every address (${leadingTo(bound).map(formatAddress).join(", ") || `*:${bound.port}`})`;
}

/** Says so whenever the address to give out has changed, and has `show` give out the new one. */
export function followAddress(bound: Address, report: Report, show: () => void): Disposable {
  let last = reachableAt(bound)?.host;
  const timer = setInterval(() => {
    const host = reachableAt(bound)?.host;
    if (host === last) return;
    last = host;
    if (host === undefined) {
      return report.say("This machine has lost its network. Still listening.");
    }
    report.say(`Now listening on ${describe(bound)}.`);
    show();
  }, FOLLOW_EVERY_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

/** How to run this command: from a checkout, there may be no `sluice` to type. */
export function ownName(): string {
  const readable = Deno.permissions.querySync({ name: "read", path: "." }).state === "granted";
  // Left to find the working folder itself, `resolve` loads `node:process`, which takes 10 ms.
  const here = readable && Deno.mainModule.startsWith("file:") &&
    resolve(decodeURIComponent(new URL(Deno.mainModule).pathname).replace(/^\/(?=\w:)/, "")) ===
      resolve(Deno.cwd(), "cli.ts");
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
