import type { Duplex } from "../streams/byte_streams.ts";
import { socketStreams } from "../streams/socket.ts";

/** Options for {@link toDuplex}. */
export interface ToDuplexOptions {
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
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
  return socketStreams(conn, writeTimeout);
}
