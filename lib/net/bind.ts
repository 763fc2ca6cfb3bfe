import { errnoOf, isDualStack } from "../files/system.ts";
import { attempt } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { type Address, addressOf, formatAddress, isLoopback, LOOPBACK } from "./address.ts";
import { joined, type Port } from "./port.ts";

/** A listener's certificate chain and private key, as PEM text. */
export interface TlsIdentity {
  /** The certificate, followed by those of its issuers. */
  cert: string;
  /** Its private key. */
  key: string;
}

/** Clients that the system holds for us. Deno's own 511 overflows in a rush, and then they are lost. */
export const BACKLOG = 4096;

/** Binds a TCP port. The host "::" is every address, or every IPv4 one where there is no IPv6. */
export async function bind(address: Address, tls?: TlsIdentity): Promise<Port> {
  const fronting = tls && needsFront(address.host) && await import("./tls_front.ts");
  return attempt(`listen on ${formatAddress(address)}${tls ? " with TLS" : ""}`, () => {
    if (!fronting) return bindDirectly(address, tls);
    using undo = new DisposableStack();
    const front = undo.use(bindDirectly(address));
    const back = bindDirectly({ host: LOOPBACK, port: 0 }, tls);
    undo.move();
    return fronting.fronted(front, back);
  });
}

/** A peer on this machine cannot vanish unannounced, so it needs no keepalive. */
function needsFront(host: string): boolean {
  return !isLoopback(host) &&
    Deno.permissions.querySync({ name: "net", host: LOOPBACK }).state === "granted";
}

function bindDirectly(address: Address, tls?: TlsIdentity): Port {
  for (let tries = 1;; tries++) {
    const first = bindOne(address, tls);
    if (first.address.host !== "::" || isDualStack()) return first;
    try {
      return joined(first, bindOne({ host: "0.0.0.0", port: first.address.port }, tls));
    } catch (error) {
      release(first);
      // The port that was picked for IPv6 may be taken for IPv4.
      if (address.port !== 0 || tries === 10) throw error;
    }
  }
}

/** Listens on `host`, or for "::" on every IPv4 address if there is no IPv6. */
export function orIpv4<T>(host: string, listenOn: (host: string) => T): T {
  try {
    return listenOn(host);
  } catch (error) {
    const noIpv6 = ["EAFNOSUPPORT", "EADDRNOTAVAIL"].includes(errnoOf(error) ?? "");
    if (host !== "::" || !noIpv6) throw error;
    return listenOn("0.0.0.0");
  }
}

function bindOne({ host, port }: Address, tls?: TlsIdentity): Port {
  const listenOn = (hostname: string): Deno.Listener => {
    const options = { hostname, port, tcpBacklog: BACKLOG };
    return tls ? Deno.listenTls({ ...options, ...tls }) : Deno.listen(options);
  };
  const listener = orIpv4(host, listenOn);
  return {
    address: addressOf(listener.addr),
    descriptorsEach: 1,
    async accept() {
      const conn = await listener.accept();
      try {
        (conn as Partial<Deno.TcpConn>).setKeepAlive?.(true);
      } catch {
        // It has been reset already, which its first read reports.
      }
      return { conn, address: addressOf(conn.remoteAddr) };
    },
    [Symbol.dispose]: () => release(listener),
  };
}

/** Whether other machines could reach a listener on `host`. Only binding a name shows what it means. */
export function isExposed(host: string): boolean {
  if (/^[\d.]+$|:|^localhost$/i.test(host)) return !isLoopback(host);
  const address = { host, port: 0 };
  using port = attempt(`listen on ${formatAddress(address)}`, () => bindDirectly(address));
  return !isLoopback(port.address.host);
}
