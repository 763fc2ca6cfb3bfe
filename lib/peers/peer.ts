import type { Address } from "../net/address.ts";
import { Connection } from "../net/connection.ts";
import { startsAsSluice } from "../net/greeting.ts";
import { type Opening, openingOf } from "../net/strays.ts";
import { pair, type SecureOptions } from "../secure/secure.ts";
import { checkOptions, checkTimes } from "../streams/arguments.ts";
import { type ReadWait, WAIT_OPTIONS } from "../streams/byte_reader.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { release, socketStreams } from "../streams/socket.ts";
import { abortable, waitAtMost, within } from "../streams/waiting.ts";
import type { WatchedSocket } from "./watched_socket.ts";

/** The other end of a connection: a duplex, inside TLS and the code where those are used. */
export interface Peer extends Duplex<Uint8Array<ArrayBuffer>>, AsyncDisposable {
  /** Its address. */
  readonly host: string;
  /** Its port. */
  readonly port: number;
  /**
   * Whether it opens as `send` does, and is not a raw client. This waits for its first bytes and
   * consumes none of them; ask before reading.
   */
  isSluice(options?: ReadWait): Promise<boolean>;
  /** As `isSluice`, but it also knows a stream that is empty or speaks some other protocol. */
  identify(options?: ReadWait): Promise<Opening>;
  /** Marks the end of what we send, unless `writable` is locked or ended, and then hangs up. */
  close(): Promise<void>;
  /**
   * Hangs up. It cannot see an exception, so it marks no end: inside a code, the other end sees a
   * cut unless `writable` was closed. If it was, the other end has a second to finish as well.
   */
  [Symbol.asyncDispose](): Promise<void>;
}

/** How long `close` waits for writes that are still under way. */
const CLOSING_MS = 5000;

export interface PeerOptions extends SecureOptions {
  /** Normalized. */
  code?: string;
  writeTimeout?: number;
}

/** Pairs, if there is a code. */
export async function peerOf(
  socket: WatchedSocket,
  { host, port }: Address,
  options: PeerOptions,
): Promise<Peer> {
  const plain = socketStreams(socket, options.writeTimeout);
  const { readable, writable } = options.code
    ? await pair(plain, options.code, options, { awaitsEnd: !socket.relayed })
    : plain;
  const hangUp = () => {
    release(socket);
    return socket.closed;
  };
  const look = async <T>(at: (stream: typeof readable) => Promise<T>, options?: ReadWait) => {
    const { timeout, signal } = checkOptions(options, "{ timeout: 5000 }", WAIT_OPTIONS);
    checkTimes({ timeout });
    return await within(abortable(at(readable), signal), timeout, "no data arrived");
  };
  const peer: Peer = {
    readable,
    writable,
    host,
    port,
    isSluice: (options) => look(startsAsSluice, options),
    identify: (options) => look(openingOf, options),
    async close() {
      await waitAtMost(writable.close(), CLOSING_MS);
      await hangUp();
    },
    [Symbol.asyncDispose]: hangUp,
  };
  return Connection.attach(peer, { paired: Boolean(options.code) });
}
