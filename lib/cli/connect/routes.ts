/**
 * The three ways to dial the other end: by its address, by its code alone, and through a relay.
 *
 * @module
 */

import { isLostConnection, type Reason, reasonOf } from "../../errors.ts";
import type { Address } from "../../net/address.ts";
import { greet, hungUp } from "../../net/greeting.ts";
import type { ConnectOptions } from "../../peers/connect.ts";
import type { Peer } from "../../peers/peer.ts";
import { numberOf } from "../../secure/code.ts";
import { startOf } from "../../streams/byte_streams.ts";
import { abortable, ignore, within } from "../../streams/waiting.ts";
import type { RelayWatch } from "./relay_watch.ts";

/** One try at a connection. */
export interface Try {
  code: string | undefined;
  signal: AbortSignal;
  /** Whether it is to replace one that was lost. */
  again: boolean;
  /** Told why a first try that goes on has got nowhere yet. */
  onTrouble(error: Error): void;
}

export interface Route {
  reach(attempt: Try): Promise<Peer>;
  /** Whether to try for the first connection again after `error`. */
  persists(error: unknown): boolean;
  /** Whether it says itself why it persists. */
  tellsTrouble?: boolean;
  /** What to check if a try for the first connection is silent for long. */
  hint?(code: string): string;
}

/** `patient` is whether `--wait` bounds the trying. */
type Settings = ConnectOptions & { patient: boolean };

/** How long a dialler waits, without `--wait`, for an end that is still starting. */
const STARTING_MS = 5000;
/** A machine on this network answers sooner than this. */
const NEARBY_MS = 2000;
/** No waiting helps with these. */
const LASTING: (Reason | undefined)[] = ["TLS", "TLS_CA", "TLS_CERT"];

/** A listener starts sooner without it. */
async function connect(options: ConnectOptions): Promise<Peer> {
  return await (await import("../../peers/connect.ts")).connect(options);
}

/** `role` is this end's, unless it carries a raw stream. */
export function byAddress(
  address: Address,
  { patient, role, ...options }: Settings & { role?: "sender" | "receiver" },
): Route {
  return {
    async reach({ code, signal, again }) {
      const patience = again || patient ? 0 : STARTING_MS;
      const peer = await connect({ ...options, ...address, code, signal, patience });
      if (patient && role && !again && !code) await checkAnswers(peer, role, signal);
      return peer;
    },
    persists: (error) => patient && isLostConnection(error) && !LASTING.includes(reasonOf(error)),
  };
}

/** A tunnel takes a connection though nothing listens behind it, and then hangs up. */
async function checkAnswers(peer: Peer, role: "sender" | "receiver", signal: AbortSignal) {
  if (role === "sender") await greet(peer, role);
  const start = abortable(startOf(peer.readable, ({ length }) => length > 0), signal);
  // An end that stays silent is there, and the transfer will say what is wrong with it.
  const heard = await within(start, STARTING_MS, "it is silent").catch(ignore);
  if (!signal.aborted && heard?.bytes.length !== 0) return;
  await peer[Symbol.asyncDispose]();
  throw hungUp();
}

/** Once the listener has been found, its address is tried first: multicast is the first thing to fail. */
export function byCode(topic: string, { patient, ...options }: Settings): Route {
  const timeout = options.timeout && Math.min(options.timeout, 2 * NEARBY_MS);
  let known: Address | undefined;
  let searched = false;
  const reach = async ({ code, signal, again, onTrouble }: Try) => {
    const given = { ...options, code, signal, timeout };
    const find = (patience?: number) => connect({ ...given, find: topic, patience });
    if (!again && !patient) return await find();
    if (!again) return await connect({ ...given, find: topic, patience: Infinity, onTrouble });
    return await connect({ ...given, ...known, timeout: timeout ?? NEARBY_MS }).catch((error) => {
      // A listener with another code may only have taken the address. One search tells.
      const refused = reasonOf(error) === "WRONG_CODE";
      if (refused && searched) throw error;
      searched = refused;
      return find(refused ? NEARBY_MS : undefined).catch(() => Promise.reject(error));
    });
  };
  return {
    async reach(attempt) {
      const peer = await reach(attempt);
      searched = false;
      known = { host: peer.host, port: peer.port };
      return peer;
    },
    persists: () => false,
  };
}

export function byRelay(via: Address, watch: RelayWatch, { patient, ...options }: Settings): Route {
  return {
    reach({ code, signal, again }) {
      const patience = again || patient || watch.hasAnswered ? 0 : STARTING_MS;
      return connect({ ...options, via, code, signal, patience, onWaiting: watch.onReached });
    },
    persists: (error) => watch.persists(error),
    tellsTrouble: true,
    hint: (code) =>
      "Nobody has come yet. Check that the other end is running with this relay, " +
      `and that its code has the same number, ${numberOf(code)}.`,
  };
}
