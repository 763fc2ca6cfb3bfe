import { causeOf, NetworkError } from "../errors.ts";
import { attempt, errnoOf } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { abortable, Bell, follow, ignore, onAbort, sleep, within } from "../streams/waiting.ts";
import { type Address, addressOf, formatAddress } from "./address.ts";

/** The most clients that are served at once. Others wait in the system's backlog. */
export const MAX_CLIENTS = 256;
/** The most clients that are being admitted at once. One more evicts another. */
const MAX_STRANGERS = 256;
const TLS_HANDSHAKE_MS = 10_000;

/** Binds a TCP port. The host "::" is every address, or every IPv4 one where there is no IPv6. */
export function listen(address: Address, tls?: { cert: string; key: string }): Deno.Listener {
  const bind = (hostname: string): Deno.Listener => {
    const options = { hostname, port: address.port };
    return tls ? Deno.listenTls({ ...options, ...tls }) : Deno.listen(options);
  };
  return attempt(`listen on ${formatAddress(address)}${tls ? " with TLS" : ""}`, () => {
    try {
      return bind(address.host);
    } catch (error) {
      const noIpv6 = ["EAFNOSUPPORT", "EADDRNOTAVAIL"].includes(errnoOf(error) ?? "");
      if (address.host === "::" && noIpv6) return bind("0.0.0.0");
      throw error;
    }
  });
}

export interface ServeOptions<Peer> {
  signal: AbortSignal;
  /** Stops listening as soon as one client is admitted. */
  once?: boolean;
  /** Decides whether a client gets in. It must bound its own time. */
  admit(conn: Deno.Conn, signal: AbortSignal): Peer | Promise<Peer>;
  /** Told why a client did not get in. Listening goes on. */
  onRejected(address: Address, error: unknown): void;
  /** Serves an admitted client, whose socket is closed afterwards. A failure ends everything. */
  handle(peer: Peer, address: Address): Promise<void>;
}

interface Stranger {
  address: Address;
  stop: AbortController;
}

/** Serves clients side by side, and settles when the listener is closed and all have finished. */
export async function serve<Peer>(listener: Deno.Listener, options: ServeOptions<Peer>) {
  const closing = new AbortController();
  const strangers = new Set<Stranger>();
  const tasks = new Set<Promise<void>>();
  const serving = new Set<Promise<unknown>>();
  const failures: unknown[] = [];
  const vacancy = new Bell();
  using _link = follow(options.signal, closing);
  using _close = onAbort(closing.signal, () => {
    release(listener);
    for (const { stop } of strangers) stop.abort(closing.signal.reason);
    vacancy.ring();
  });

  const attend = async (conn: Deno.Conn) => {
    using _conn = conn;
    const stranger = { address: addressOf(conn.remoteAddr), stop: new AbortController() };
    const { signal } = stranger.stop;
    if (strangers.add(stranger).size > MAX_STRANGERS) evict(strangers);
    let peer: Peer;
    try {
      await prepare(conn, signal);
      peer = await options.admit(conn, signal);
      signal.throwIfAborted();
    } catch (error) {
      if (!closing.signal.aborted) options.onRejected(stranger.address, error);
      return;
    } finally {
      strangers.delete(stranger);
    }
    if (options.once) closing.abort();
    // Several may have been admitted for the last place.
    while (serving.size >= MAX_CLIENTS) await Promise.race(serving);
    const work = Promise.resolve(options.handle(peer, stranger.address));
    const place: Promise<unknown> = work.catch(ignore).then(() => serving.delete(place));
    serving.add(place);
    await work;
  };

  while (!closing.signal.aborted) {
    if (tasks.size - strangers.size >= MAX_CLIENTS) {
      await vacancy.wait();
      continue;
    }
    // A client that has already left, or a lack of descriptors, is no reason to stop.
    const conn = await listener.accept().catch(() => sleep(20, closing.signal).catch(ignore));
    if (!conn) continue;
    if (closing.signal.aborted) conn.close();
    else {
      const task = attend(conn).catch((error) => {
        failures.push(error);
        closing.abort();
      }).finally(() => {
        tasks.delete(task);
        vacancy.ring();
      });
      tasks.add(task);
    }
  }
  await Promise.all(tasks);
  if (failures.length > 0) throw failures[0];
}

async function prepare(conn: Deno.Conn, signal: AbortSignal): Promise<void> {
  if (!("handshake" in conn)) return (conn as Deno.TcpConn).setKeepAlive(true);
  const handshake = (conn as Deno.TlsConn).handshake().catch((cause) => {
    throw new NetworkError(`TLS failed: ${causeOf(cause)}`, { cause });
  });
  await within(abortable(handshake, signal), TLS_HANDSHAKE_MS, "TLS got no answer");
}

/** Drops the oldest stranger from the host that has the most, so that a flood displaces itself. */
function evict(strangers: Set<Stranger>): void {
  const byHost = Map.groupBy(strangers, ({ address }) => address.host);
  const [oldest] = [...byHost.values()].reduce((a, b) => b.length > a.length ? b : a);
  strangers.delete(oldest);
  oldest.stop.abort(new NetworkError("too many clients are waiting to be admitted"));
}
