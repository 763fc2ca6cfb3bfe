/**
 * On loopback with no code, a listener admits only its own user and root.
 *
 * @module
 */

import { RefusedError } from "../../errors.ts";
import { mayOpenKernelFiles } from "../../io/permissions.ts";
import { type Address, addressOf, LOOPBACK } from "../../net/address.ts";
import { type Protocol, SocketTable } from "../../net/socket_table.ts";
import type { Peer } from "../../peers/peer.ts";
import { ignore, lazily } from "../../streams/waiting.ts";
import type { Flags } from "../args/flags.ts";

const OWN_USER_ONLY = "only the listener's own user and root get in without a code. " +
  "Give both ends one in SLUICE_CODE, or give the listener --no-code";

/** A Sluice client on this machine says hello sooner than this. */
const HELLO_MS = 1000;

/**
 * Whether the system tells who connects. Some that pass for Linux do not, so a trial socket shows
 * it.
 */
export const canTellUsers: () => Promise<boolean> = lazily(async () => {
  if (!mayTellUsers()) return false;
  using trial = Deno.listen({ hostname: LOOPBACK, port: 0 });
  return (await SocketTable.read("tcp")).ownerOf(addressOf(trial.addr)) === Deno.uid();
});

function mayTellUsers(): boolean {
  return Deno.build.os === "linux" && mayOpenKernelFiles();
}

export class UserCheck {
  readonly #flags: Flags;
  readonly #role: "sender" | "receiver";
  /** By protocol, the reading that is under way, and the one that will follow it. */
  readonly #readings = new Map<Protocol, { running?: unknown; next?: Promise<SocketTable> }>();

  constructor(flags: Flags, role: "sender" | "receiver") {
    [this.#flags, this.#role] = [flags, role];
  }

  /**
   * The user of a client of `listener`. The system forgets it once the client has closed its
   * socket.
   */
  async userOf(peer: Peer, listener: Address): Promise<number | undefined> {
    if (!mayTellUsers()) return;
    const usual = peer.host.includes(":") ? "tcp6" : "tcp";
    // An IPv6 socket can dial an IPv4 address, and a table that changes while it is read may skip a
    // row.
    for (const protocol of [usual, "tcp6", usual] as const) {
      const owner = (await this.#table(protocol)).ownerOf(peer, listener);
      if (owner !== undefined) return owner === "forgotten" ? undefined : owner;
    }
  }

  /** Throws unless `uid`, the user of `peer`, is ours or root. */
  async check(peer: Peer, uid: number): Promise<void> {
    if (uid === 0 || uid === Deno.uid()) return;
    const refusal = new RefusedError(
      `the client belongs to the user with the ID ${uid}, and ${OWN_USER_ONLY}`,
    );
    // It is turned away whether or not it has heard why.
    await this.#tell(peer, refusal).catch(ignore);
    throw refusal;
  }

  /** A Sluice client is told why it is turned away. */
  async #tell(peer: Peer, refusal: RefusedError): Promise<void> {
    if (this.#flags.raw || !await peer.isSluice()) return;
    const { Link } = await import("../../transfer/session/link.ts");
    const link = new Link(peer, this.#role, { idleTimeout: HELLO_MS });
    await link.refuse(refusal);
  }

  /** A table that is read after this call. All who ask during one reading share the next. */
  #table(protocol: Protocol): Promise<SocketTable> {
    const readings = this.#readings.get(protocol) ?? {};
    this.#readings.set(protocol, readings);
    return readings.next ??= Promise.resolve(readings.running).then(() => {
      readings.next = undefined;
      return readings.running = SocketTable.read(protocol);
    });
  }
}

export function unknownUser(): RefusedError {
  return new RefusedError(`it closed its socket before its user was known, and ${OWN_USER_ONLY}`);
}
