import { Callbacks } from "../io/callbacks.ts";
import {
  type Address,
  ADDRESS_OPTIONS,
  addressIn,
  DEFAULT_PORT,
  type DenoAddress,
  hasAddress,
  isLoopback,
  LOOPBACK,
  relayAddress,
} from "../net/address.ts";
import { bind, isExposed, type TlsIdentity } from "../net/bind.ts";
import type { Port } from "../net/port.ts";
import { normalizeCode, publicNumberOf } from "../secure/code.ts";
import { loadPairing } from "../secure/secure.ts";
import {
  checkCount,
  checkLimit,
  checkOptions,
  checkPositive,
  checkTimes,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { ReadWait } from "../streams/byte_reader.ts";
import { onAbort, waitWithin } from "../streams/waiting.ts";
import { Admission } from "./admission.ts";
import { topicOf } from "./nearby/topic.ts";
import type { Peer } from "./peer.ts";

/** Options for {@link listen}. */
export interface ListenOptions extends DenoAddress {
  /** "::" is every address. Default: "127.0.0.1". */
  host?: string;
  /** 0 picks a free one. Default: 8888. */
  port?: number;
  /**
   * Admits only clients with this code, and encrypts their connections. Beyond loopback it must be
   * given, or be `false` to admit anyone, so that a code that went missing opens nothing.
   */
  code?: string | false;
  /** Speaks TLS. Default: no. */
  tls?: TlsIdentity;
  /**
   * Lets `connect` find this listener by DNS-SD, under a topic; `true` is the empty one. It takes
   * effect beyond loopback, with a code, on each network that has multicast, as they come and go.
   * The number of a code such as `48213-orbit-maple-tide` is announced too. Default: false.
   */
  announce?: boolean | string;
  /**
   * In place of a port: waits at this magic-wormhole transit relay, for one client a second at most.
   * It needs a numbered code. `host` and `port` of the listener and its peers are then the relay's.
   */
  via?: { host: string; port: number };
  /** With `via`: milliseconds that the relay may be out of reach once it has answered. Default: 0. */
  patience?: number;
  /**
   * Told with a `LimitError` when a client must wait because the listener is full, once in 10 s at
   * most. With `via` and `patience`, it is also told when the relay is out of reach, and with no
   * error when that is back.
   */
  onTrouble?: (error?: Error) => void;
  /**
   * A last check, after TLS and the code: return `false`, or throw, to turn the client away. Any
   * other answer, or none, admits it. Until it resolves, the client takes no place and a newcomer
   * can displace it, so waiting for its first bytes is safe.
   */
  admit?: (peer: Peer, signal: AbortSignal) => unknown;
  /** Told why a client did not get in, or why a peer that was never closed has lost its place. */
  onRejected?: (client: { host: string; port: number }, error: Error) => void;
  /** The most peers at once, or fewer if the process lacks descriptors. Others wait. Default: 256. */
  maxPeers?: number;
  /** The most clients being admitted or waiting. Others stay with the system. Default: 4,096. */
  maxWaiting?: number;
  /** Runs while a client waits for a place, until `signal` aborts. Throw to drop the client. */
  whileWaiting?: (peer: Peer, signal: AbortSignal) => Promise<void>;
  /** Milliseconds of silence after which a peer loses its place to one that waits. Default: never. */
  displaceAfter?: number;
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
  /** Milliseconds that {@link Listener.close} lets peers finish before it cuts them. Default: 5,000. */
  shutdownTimeout?: number;
  /** Stops listening, as {@link Listener.stop} does. */
  signal?: AbortSignal;
}

/** A bound port. `for await` gives its admitted peers until it is stopped. */
export interface Listener extends AsyncIterable<Peer>, AsyncDisposable {
  /** The address that was bound. */
  readonly host: string;
  /** The port that was bound. */
  readonly port: number;
  /** Whether it is announced on any network now. */
  readonly announced: boolean;
  /**
   * The next admitted peer. Rejects once stopped; `timeout` and `signal` lose no client. Close or
   * dispose of every peer, as that frees its place. Otherwise it loses the place only to a client
   * that waits, once left unused for 0.5 s after a failure or for 10 s with its client finished.
   */
  accept(options?: ReadWait): Promise<Peer>;
  /** Frees the port and drops the clients that wait. Peers that were handed out go on. */
  stop(): void;
  /** Stops, and resolves when every peer has finished or been cut. Disposal does the same. */
  close(): Promise<void>;
}

const OPTIONS: OptionKinds<ListenOptions> = {
  ...ADDRESS_OPTIONS,
  code: ["string", "false"],
  tls: ["object", "false"],
  announce: ["boolean", "string"],
  via: "object",
  patience: "number",
  onTrouble: "function",
  admit: "function",
  onRejected: "function",
  maxPeers: "number",
  maxWaiting: "number",
  whileWaiting: "function",
  displaceAfter: "number",
  writeTimeout: "number",
  shutdownTimeout: "number",
  signal: "signal",
};

/**
 * Binds a TCP port and admits clients side by side, so that no slow, silent or wrong one holds up
 * another. It takes no more of them than the process has descriptors to serve.
 *
 * @example
 * ```ts
 * import { connect, copy, listen } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * await using listener = await listen({ port: 0 });
 * await using client = await connect({ port: listener.port });
 * await copy(new Blob(["echo"]).stream(), client);
 * for await (const peer of listener) {
 *   assert.equal(await peer.isSluice(), false);
 *   await copy(peer, peer);
 *   listener.stop();
 * }
 * assert.equal(await new Response(client.readable).text(), "echo");
 * ```
 */
export async function listen(options?: ListenOptions): Promise<Listener> {
  options = checkOptions(options, "{ port: 8888, code }", OPTIONS);
  const callbacks = new Callbacks();
  options = callbacks.guard(options, OPTIONS);
  const { tls, signal, patience, writeTimeout } = options;
  const via = options.via && relayAddress(options.via);
  checkTimes({ patience, writeTimeout });
  if (via && (!options.code || tls || options.announce || hasAddress(options))) {
    throw new TypeError("via needs a code, and takes the place of host, port, tls and announce");
  }
  const address = addressIn(options, { host: LOOPBACK, port: DEFAULT_PORT });
  if (options.code === undefined && isExposed(address.host)) {
    throw new TypeError(
      `${address.host} is beyond loopback: give a code, or \`code: false\` to admit anyone`,
    );
  }
  if (tls) checkOptions(tls, "{ cert, key }", { cert: "string", key: "string" });
  if (tls && !(typeof tls.cert === "string" && typeof tls.key === "string")) {
    throw new TypeError("a listener's tls is { cert, key }, each as PEM text");
  }
  const code = options.code === undefined || options.code === false
    ? undefined
    : normalizeCode(options.code);
  const limits = {
    maxPeers: checkLimit("maxPeers", checkPositive("maxPeers", options.maxPeers ?? 256)),
    maxWaiting: checkCount("maxWaiting", options.maxWaiting ?? 4096, 1),
    displaceAfter: checkPositive("displaceAfter", options.displaceAfter ?? Infinity),
  };
  const shutdownTimeout = checkLimit("shutdownTimeout", options.shutdownTimeout ?? 5000);
  if (code) await loadPairing();
  signal?.throwIfAborted();

  const topic = code && topicOf("announce", options.announce);
  const announcing = topic === undefined ? undefined : await import("./nearby/announce.ts");

  const bound = via ? await portAt(via, code!, options) : await bind(address, tls);
  const admission = new Admission(bound, { ...options, ...limits, code });
  onAbort(callbacks.failure, () => admission.fail(callbacks.failure.reason));
  const announcer = isLoopback(bound.address.host)
    ? undefined
    : await announcing?.Announcer.start(bound.address, {
      topic: topic!,
      number: publicNumberOf(code!),
    });
  let withdrawing: Promise<void> | undefined;
  onAbort(admission.stopped, () => withdrawing = announcer?.[Symbol.asyncDispose]());
  const close = () => admission.close(shutdownTimeout).then(() => withdrawing);
  return {
    ...bound.address,
    get announced() {
      return announcer?.announced ?? false;
    },
    async accept(options) {
      const peer = await waitWithin(options, "no client came", (signal) => admission.next(signal));
      if (peer) return peer;
      throw admission.stopped.reason;
    },
    async *[Symbol.asyncIterator]() {
      for (let peer: Peer | undefined; (peer = await admission.next());) yield peer;
    },
    stop: () => admission.stop(),
    close,
    [Symbol.asyncDispose]: close,
  };
}

async function portAt(
  via: Address,
  code: string,
  { signal, patience = 0, onTrouble }: ListenOptions,
): Promise<Port> {
  const transit = new (await import("./transit.ts")).Transit(via, code);
  await transit.check(signal);
  return transit.asPort(patience, onTrouble);
}
