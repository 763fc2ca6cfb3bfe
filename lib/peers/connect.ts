import { NetworkError, RefusedError } from "../errors.ts";
import { Callbacks } from "../io/callbacks.ts";
import {
  type Address,
  ADDRESS_OPTIONS,
  addressIn,
  DEFAULT_PORT,
  type DenoAddress,
  formatAddress,
  hasAddress,
  LOOPBACK,
  relayAddress,
} from "../net/address.ts";
import { dial } from "../net/dial.ts";
import { normalizeCode } from "../secure/code.ts";
import { loadPairing } from "../secure/secure.ts";
import { checkOptions, checkTimes, type OptionKinds } from "../streams/arguments.ts";
import { release } from "../streams/socket.ts";
import { topicOf } from "./nearby/topic.ts";
import { type Peer, peerOf } from "./peer.ts";
import { WatchedSocket } from "./watched_socket.ts";

/** Options for {@link connect}. */
export interface ConnectOptions extends DenoAddress {
  /** Default: "127.0.0.1". */
  host?: string;
  /** Default: 8888. */
  port?: number;
  /** Pairs with a listener that has the same code, and never falls back to plain. Default: none. */
  code?: string;
  /** Speaks TLS. `ca` is PEM text, trusted besides the usual roots. Default: false. */
  tls?: boolean | { ca?: string };
  /**
   * Milliseconds to wait for an answer, and as long again for TLS and for the pairing. Default:
   * 10,000, except that with `find` each listener has 2,000 to answer.
   */
  timeout?: number;
  /**
   * In place of an address: takes the listener on this network that has the code, of those that
   * `announce` the same topic. A numbered code picks its own; with any other, up to four are tried.
   * `true` is the empty topic. Default: false.
   */
  find?: boolean | string;
  /** With `find`: told why nothing has been found, within 5 s and whenever that changes. */
  onTrouble?: (error: Error) => void;
  /**
   * In place of an address: waits at this magic-wormhole transit relay for a listener, or another
   * `connect`, with the same numbered code. A wrong code rejects only the end that came later.
   */
  via?: { host: string; port: number };
  /** With `via`: called once the relay has answered, and the wait for the other end begins. */
  onWaiting?: () => void;
  /** With `via`: told why one that came was not the other end. Waiting goes on. */
  onRejected?: (relay: { host: string; port: number }, error: Error) => void;
  /** Milliseconds to keep trying while nothing listens there. Default: 0, and with `find` 5,000. */
  patience?: number;
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
  /** Stops the connecting. It has no effect on the peer that results. */
  signal?: AbortSignal;
}

const OPTIONS: OptionKinds<ConnectOptions> = {
  ...ADDRESS_OPTIONS,
  code: "string",
  tls: ["boolean", "object"],
  timeout: "number",
  find: ["boolean", "string"],
  onTrouble: "function",
  via: "object",
  onWaiting: "function",
  onRejected: "function",
  patience: "number",
  writeTimeout: "number",
  signal: "signal",
};

/**
 * Dials a listener, and resolves once TLS and the code, where given, have been checked. A wrong
 * code is a `RefusedError`; nobody there, or a wrong certificate, is a `NetworkError`.
 *
 * @example
 * ```ts
 * import { connect, copy, listen } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const code = "orbit-maple-tide";
 * await using listener = await listen({ port: 0, code });
 * await using client = await connect({ port: listener.port, code });
 * await using server = await listener.accept();
 * await copy(new Blob(["private"]).stream(), client);
 * assert.equal(await new Response(server.readable).text(), "private");
 * await server.close();
 * ```
 */
export async function connect(options?: ConnectOptions): Promise<Peer> {
  options = checkOptions(options, '{ host: "example.org", port: 8888 }', OPTIONS);
  // The work only begins with the peer, so the promises of callbacks are not waited for.
  const callbacks = new Callbacks();
  const { failure } = callbacks;
  const signal = options.signal ? AbortSignal.any([options.signal, failure]) : failure;
  options = { ...callbacks.guard(options, OPTIONS), signal };
  const { tls, patience } = options;
  const address = addressIn(options, { host: LOOPBACK, port: DEFAULT_PORT });
  if (typeof tls === "object") checkOptions(tls, "{ ca }", { ca: "string" });
  checkTimes({ timeout: options.timeout, patience, writeTimeout: options.writeTimeout });
  const code = options.code === undefined ? undefined : normalizeCode(options.code);
  // Loaded first, as a listener gives a client that has connected only so long.
  if (code) await loadPairing();
  if (!options.find && !options.via) return await reach(address, { ...options, code });

  if (!code || hasAddress(options) || (options.via && (options.find || tls))) {
    throw new TypeError("find and via each need a code, and take the place of host and port");
  }
  if (options.via) return await meetAt(relayAddress(options.via), code, options);
  const { find, SEARCH_MS } = await import("./nearby/find.ts");
  const [topic, { onTrouble }] = [topicOf("find", options.find)!, options];
  return await find(
    (address, signal, mayGuess) =>
      reach(address, { ...options, code, signal, patience: 0 }, { mayGuess, within: NEARBY_MS }),
    { code, topic, patience: patience ?? SEARCH_MS, onTrouble, signal },
  );
}

/** A machine on this network answers sooner than this. */
const NEARBY_MS = 2000;

/** `within` is the default time for an answer. The pairing has a default of its own. */
async function reach(
  address: Address,
  options: ConnectOptions,
  { mayGuess, within }: { mayGuess?(): boolean; within?: number } = {},
): Promise<Peer> {
  const { code, tls, signal, timeout, patience, writeTimeout } = options;
  const secured = tls === true ? {} : tls || undefined;
  const conn = await dial(address, { signal, timeout: timeout ?? within, patience, tls: secured });
  if (mayGuess?.() === false) {
    release(conn);
    throw new NetworkError(`${formatAddress(address)} was not tried`);
  }
  const socket = new WatchedSocket({ conn }, writeTimeout);
  return await peerOf(socket, address, { code, writeTimeout, signal, timeout, role: "initiator" });
}

async function meetAt(via: Address, code: string, options: ConnectOptions): Promise<Peer> {
  const { signal, timeout, patience, writeTimeout, onWaiting, onRejected } = options;
  const { Transit, LONG_WAIT_MS } = await import("./transit.ts");
  const transit = new Transit(via, code, timeout);
  await transit.check(signal, patience);
  onWaiting?.();
  for (const since = performance.now();;) {
    const { conn, role } = await transit.meet(since, signal);
    const first = role === "responder" || performance.now() - since > LONG_WAIT_MS;
    try {
      const socket = new WatchedSocket({ conn, relayed: true }, writeTimeout);
      return await peerOf(socket, via, { code, writeTimeout, signal, timeout, role });
    } catch (error) {
      // Of two with different codes, the one that came later is the one that mistyped.
      if (signal?.aborted || (error instanceof RefusedError && !first)) throw error;
      onRejected?.(via, error as Error);
    }
  }
}
