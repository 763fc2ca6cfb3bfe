import { checkAddress, DEFAULT_PORT, LOOPBACK } from "../net/address.ts";
import { dial } from "../net/dial.ts";
import { normalizeCode } from "../secure/code.ts";
import { loadPairing, secure } from "../secure/secure.ts";
import { checkOptions } from "../streams/arguments.ts";
import { socketStreams } from "../streams/socket.ts";
import { type Peer, peerOf } from "./peer.ts";
import { WatchedSocket } from "./watched_socket.ts";

/** Options for {@socket connect}. */
export interface ConnectOptions {
  /** Default: "127.0.0.1". */
  host?: string;
  /** Default: 8888. */
  port?: number;
  /** Pairs with a listener that has the same code, and never falls back to plain. Default: none. */
  code?: string;
  /** Speaks TLS. `ca` is PEM text, trusted besides the usual roots. Default: false. */
  tls?: boolean | { ca?: string };
  /** Milliseconds to wait for an answer, and as long again for TLS. Default: 10,000. */
  timeout?: number;
  /** Milliseconds to keep trying while nothing listens there. Default: 0. */
  patience?: number;
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
  /** Stops the connecting. It has no effect on the peer that results. */
  signal?: AbortSignal;
}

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
  const { host = LOOPBACK, port = DEFAULT_PORT, tls, signal, writeTimeout, ...rest } = checkOptions(
    options,
    '{ host: "example.org", port: 8888 }',
  );
  const address = checkAddress({ host, port });
  const code = rest.code === undefined ? undefined : normalizeCode(rest.code);
  // Loaded first, as a listener gives a client that has connected only so long.
  if (code) await loadPairing();
  const { timeout, patience } = rest;
  const socket = new WatchedSocket(
    await dial(address, { signal, timeout, patience, tls: tls === true ? {} : tls || undefined }),
  );
  const plain = socketStreams(socket, writeTimeout);
  return peerOf(
    socket,
    code ? await secure(plain, code, { role: "initiator", signal }) : plain,
    address,
  );
}
