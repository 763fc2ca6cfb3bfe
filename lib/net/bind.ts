import { attempt, errnoOf } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { type Address, addressOf, formatAddress, isLoopback } from "./address.ts";

/** A listener's certificate chain and private key, as PEM text. */
export interface TlsIdentity {
  /** The certificate, followed by those of its issuers. */
  cert: string;
  /** Its private key. */
  key: string;
}

/** A client's socket, and where it comes from. */
export interface Accepted {
  conn: Deno.Conn;
  address: Address;
}

/** A bound TCP port. */
export interface Port extends Disposable {
  readonly address: Address;
  accept(): Promise<Accepted>;
}

/** Clients that the system holds for us. Deno's own 511 overflows in a rush, and then they are lost. */
const BACKLOG = 4096;

/** Binds a TCP port. The host "::" is every address, or every IPv4 one where there is no IPv6. */
export function bind(address: Address, tls?: TlsIdentity): Port {
  const listenOn = (hostname: string): Deno.Listener => {
    const options = { hostname, port: address.port, tcpBacklog: BACKLOG };
    return tls ? Deno.listenTls({ ...options, ...tls }) : Deno.listen(options);
  };
  const listener = attempt(`listen on ${formatAddress(address)}${tls ? " with TLS" : ""}`, () => {
    try {
      return listenOn(address.host);
    } catch (error) {
      const noIpv6 = ["EAFNOSUPPORT", "EADDRNOTAVAIL"].includes(errnoOf(error) ?? "");
      if (address.host === "::" && noIpv6) return listenOn("0.0.0.0");
      throw error;
    }
  });
  return {
    address: addressOf(listener.addr),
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
  using port = bind({ host, port: 0 });
  return !isLoopback(port.address.host);
}
