import { checkOptions, checkTimes, describeValue, type OptionKinds } from "../streams/arguments.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import type { NodeSocket } from "../streams/node_socket.ts";
import { isSocket, socketStreams } from "../streams/socket.ts";
import { webSocketStreams } from "./websocket.ts";

/** Options for {@link toDuplex}. */
export interface ToDuplexOptions {
  /** A write fails if the peer takes nothing for this many milliseconds. Default: no limit. */
  writeTimeout?: number;
  /**
   * For a WebSocket, when both ends set it: a slow reader holds the writer back, and the two
   * directions end apart. Text messages then carry those signals, and no data. Set at one end
   * only, it is a `CorruptError`. Default: false.
   */
  flowControl?: boolean;
  /** For a WebSocket: more unread bytes than this are a `LimitError`. Default: 32 MiB. */
  maxQueuedBytes?: number;
}

const OPTIONS: OptionKinds<ToDuplexOptions> = {
  writeTimeout: "number",
  flowControl: "boolean",
  maxQueuedBytes: "number",
};

/**
 * A socket as two streams that end apart, so that a peer that has finished sending can still be
 * answered: `conn.readable` and `conn.writable` each close the whole socket. The socket closes when
 * both directions have ended, or when `writable` is aborted. It also turns off Nagle's algorithm,
 * so that small writes leave at once. Failures are `NetworkError`s.
 *
 * A WebSocket, open or still opening, becomes the bytes of its messages. A write waits for its
 * buffer to drain, and only a normal closure is an end. That API can neither pause reading nor end
 * one direction: without `flowControl`, unread bytes queue up to a limit, and closing `writable`
 * closes the socket.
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
export function toDuplex(
  socket: Deno.Conn | NodeSocket | WebSocket,
  options?: ToDuplexOptions,
): Duplex<Uint8Array<ArrayBuffer>> {
  options = checkOptions(options, "{ writeTimeout: 5000 }", OPTIONS);
  checkTimes({ writeTimeout: options.writeTimeout });
  if (isSocket(socket)) return socketStreams(socket, options.writeTimeout);
  if (socket instanceof WebSocket) return webSocketStreams(socket, options);
  throw new TypeError(
    `toDuplex takes a socket of node:net, a Deno.Conn or a WebSocket, not ${describeValue(socket)}`,
  );
}
