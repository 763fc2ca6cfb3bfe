import type { Address } from "../net/address.ts";
import { Connection } from "../net/connection.ts";
import { startsAsSluice } from "../net/greeting.ts";
import { type Opening, openingOf } from "../net/strays.ts";
import { pair, type SecureOptions } from "../secure/secure.ts";
import type { ReadWait } from "../streams/byte_reader.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import type { FinishOptions } from "../streams/ending.ts";
import { passFailures } from "../streams/failures.ts";
import { controlsOf } from "../streams/controls.ts";
import { release, socketStreams } from "../streams/socket.ts";
import { ignore, waitAtMost, waitWithin } from "../streams/waiting.ts";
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
  /**
   * Delivers what has been written, marks its end and hangs up, or else hangs up and rejects. It
   * waits for a slow reader until `writeTimeout`, disposal or the listener's shutdown. Resolving
   * proves that the system has taken every byte, and not that the other end has read them.
   *
   * It closes a `framed` or a `ByteWriter` that holds `writable`. It is a `TypeError` during a `copy`
   * or a transfer, and inside a code while a writer or a pipe of yours holds `writable`. Without a
   * code, those get 5 s to stop making new writes.
   */
  close(): Promise<void>;
  /**
   * Hangs up. It cannot see an exception, so it marks no end: inside a code, the other end sees a
   * cut unless `writable` was closed. If it was, the other end has a second to finish as well. A
   * `close` that is under way gets a second first.
   */
  [Symbol.asyncDispose](): Promise<void>;
}

/** While `close` waits, input that nobody reads for this long is thrown away. */
const UNREAD_MS = 1000;
/** How long disposal waits for a `close` that is under way. */
const CLOSING_MS = 1000;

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
  passFailures(plain.readable, (failure) => socket.noteUse(failure));
  const { readable, writable } = options.code
    ? await pair(plain, options.code, options, { awaitsEnd: !socket.relayed })
    : plain;
  const look =
    <T>(at: (stream: typeof readable, signal?: AbortSignal) => Promise<T>) =>
    (options?: ReadWait) =>
      waitWithin(options, "no data arrived", (signal) => at(readable, signal), { allowZero: true });
  const { arrived } = Connection.of({ readable, writable });
  let closing: Promise<void> | undefined;
  const peer: Peer = {
    readable,
    writable,
    host,
    port,
    isSluice: look(startsAsSluice),
    identify: look(openingOf),
    close() {
      closing ??= deliverAndHangUp(peer, socket, { overridesLock: !options.code });
      // A caller who does not wait for it has chosen not to know, and must not crash for that.
      closing.catch(ignore);
      return closing;
    },
    async [Symbol.asyncDispose]() {
      if (closing) await waitAtMost(closing, CLOSING_MS);
      await hangUp(socket);
    },
  };
  return Connection.attach(peer, { paired: Boolean(options.code), arrived });
}

function hangUp(socket: WatchedSocket): Promise<void> {
  release(socket);
  return socket.settled();
}

async function deliverAndHangUp(peer: Peer, socket: WatchedSocket, options: FinishOptions) {
  const ending = controlsOf(peer.writable).ending!;
  const alreadyEnded = ending.closed || Connection.of(peer).endedByTransfer;
  try {
    if (alreadyEnded) return;
    if (ending.wrote) socket.lookForReset();
    let over = false;
    const finishing = ending.finish(peer.writable, options).finally(() => over = true);
    while (!over) {
      await waitAtMost(finishing, UNREAD_MS);
      // The other end may be unable to read on until its own writes are taken.
      if (!over) socket.discardIfUnread(UNREAD_MS);
    }
    await finishing;
  } finally {
    await hangUp(socket);
  }
  if (socket.reset && ending.wrote) throw socket.reset;
}
