import { NetworkError, SluiceError } from "../errors.ts";
import { within } from "../streams/waiting.ts";
import { type Duplex, readableFrom, writableTo } from "./byte_streams.ts";
import { causeOf } from "./system_errors.ts";

/** Options for {@link toDuplex}. */
export interface ToDuplexOptions {
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
}

export function isConn(value: object): value is Deno.Conn {
  return "closeWrite" in value;
}

/** Closes a socket or a file, which may be closed already. */
export function release(resource: Disposable): void {
  resource[Symbol.dispose]();
}

/** Any failure of a connection, as one of our errors. */
export function brokenConnection(error: unknown): SluiceError {
  if (error instanceof SluiceError) return error;
  return new NetworkError(`the connection broke: ${causeOf(error)}`, { cause: error });
}

function broken(error: unknown): never {
  throw brokenConnection(error);
}

/**
 * A socket as two streams that end apart, so that a peer that has finished sending can still be
 * answered: `conn.readable` and `conn.writable` each close the whole socket. The socket closes when
 * both directions have ended, or when `writable` is aborted. It also turns off Nagle's algorithm,
 * so that small writes leave at once. Failures are `NetworkError`s.
 *
 * @example
 * ```ts
 * import { toDuplex } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const client = toDuplex(await Deno.connect({ port: listener.addr.port }));
 * const server = toDuplex(await listener.accept());
 *
 * await new Blob(["question"]).stream().pipeTo(client.writable);
 * assert.equal(await new Response(server.readable).text(), "question");
 * await new Blob(["answer"]).stream().pipeTo(server.writable);
 * assert.equal(await new Response(client.readable).text(), "answer");
 * ```
 */
export function toDuplex(conn: Deno.Conn, { writeTimeout }: ToDuplexOptions = {}): Duplex {
  let reading = true;
  let writing = true;
  const closeIfDone = () => reading || writing || release(conn);
  try {
    (conn as Partial<Deno.TcpConn>).setNoDelay?.(true);
  } catch {
    // The socket is busy or already reset. If that matters, the next read or write reports it.
  }
  return {
    readable: readableFrom({
      read: (buffer) => conn.read(buffer).catch(broken),
      finish() {
        reading = false;
        closeIfDone();
      },
    }),
    writable: writableTo({
      write: (bytes) =>
        within(conn.write(bytes), writeTimeout, "the peer took no data").catch(broken),
      async close() {
        await conn.closeWrite().catch(broken);
        writing = false;
        closeIfDone();
      },
      abort: () => release(conn),
      // What the peer sent before it stopped listening, often the reason, can still be read.
      fail() {
        writing = false;
        closeIfDone();
      },
    }),
  };
}

/** The streams of a socket, or the duplex that was given. */
export function duplexOf(peer: Duplex | Deno.Conn): Duplex {
  return isConn(peer) ? toDuplex(peer) : peer;
}
