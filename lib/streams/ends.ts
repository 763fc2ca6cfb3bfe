/**
 * Whatever a user would naturally pass for the source or the destination of bytes, as a stream.
 *
 * @module
 */

import { describeValue } from "./arguments.ts";
import type { Duplex } from "./byte_streams.ts";
import { isNodePipe, type NodeSocket } from "./node_socket.ts";
import { produce } from "./pull_transform.ts";
import { isSocket, type Socket, socketStreams } from "./socket.ts";
import { ignore } from "./waiting.ts";

/** Somewhere to read bytes: a stream, a socket, anything with a `readable`, or an async iterable. */
export type ByteOrigin =
  | ReadableStream<Uint8Array>
  | Socket
  | NodeSocket
  | { readonly readable: ReadableStream<Uint8Array> }
  | AsyncIterable<Uint8Array>;

/** Somewhere to write bytes: a stream, a socket, or anything with a `writable`. */
export type ByteTarget =
  | WritableStream<Uint8Array>
  | Socket
  | NodeSocket
  | { readonly writable: WritableStream<Uint8Array> };

/** The end of a socket's stream leaves the socket open, so that the peer can be answered. */
export function readableOf(source: ByteOrigin): ReadableStream<Uint8Array> {
  if (hasMethod(source, "getReader")) return source as ReadableStream<Uint8Array>;
  if (isNodePipe(source)) return pipeOrSocket(source as NodeSocket);
  if (isSocket(source)) return socketStreams(source).readable;
  const { readable } = Object(source);
  if (hasMethod(readable, "getReader")) return readable;
  if (hasMethod(source, Symbol.asyncIterator)) return iterate(source as AsyncIterable<Uint8Array>);
  throw new TypeError(
    "the source must be a ReadableStream, a socket, something with a `readable` or an async " +
      `iterable of bytes, not ${describeValue(source)}`,
  );
}

/** Closing a socket's stream ends that direction alone. */
export function writableOf(destination: ByteTarget): WritableStream<Uint8Array> {
  if (hasMethod(destination, "getWriter")) return destination as WritableStream<Uint8Array>;
  if (isSocket(destination)) return socketStreams(destination).writable;
  const { writable } = Object(destination);
  if (hasMethod(writable, "getWriter")) return writable;
  throw new TypeError(
    "the destination must be a WritableStream, a socket or something with a `writable`, " +
      `not ${describeValue(destination)}`,
  );
}

/** The streams of a socket, or the duplex that was given. */
export function duplexOf(peer: Duplex | Socket | NodeSocket): Duplex {
  if (isSocket(peer)) return socketStreams(peer);
  const { readable, writable } = Object(peer);
  if (hasMethod(readable, "getReader") && hasMethod(writable, "getWriter")) return peer;
  const hint = hasMethod(peer, "send") && "binaryType" in peer
    ? ": for a WebSocket, pass toDuplex(socket)"
    : "";
  throw new TypeError(
    `the peer must be a TCP socket or { readable, writable }, not ${describeValue(peer)}${hint}`,
  );
}

/** As `writer.close()`, which for a stream that has failed gives a `TypeError` and not the cause. */
export async function closeWriter(writer: WritableStreamDefaultWriter<Uint8Array>): Promise<void> {
  await Promise.all([writer.closed, writer.close()]);
}

/**
 * Reads what may be a pipe or a socket of the Unix domain. The choice waits for the first read,
 * since by then a writer may have taken `source`, which shows that it is a socket.
 */
function pipeOrSocket(source: NodeSocket): ReadableStream<Uint8Array> {
  const open = () =>
    isNodePipe(source)
      ? iterate(source as NodeSocket & AsyncIterable<Uint8Array>)
      : socketStreams(source).readable;
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  return produce({
    next: () => (reader ??= open().getReader()).read().then(({ value }) => value ? [value] : null),
    cancel: (reason) => (reader ?? open()).cancel(reason),
  });
}

function hasMethod(value: unknown, name: string | symbol): boolean {
  return typeof Object(value)[name] === "function";
}

/** `ReadableStream.from`, which not every browser has. */
function iterate(source: AsyncIterable<Uint8Array>): ReadableStream<Uint8Array> {
  const iterator = source[Symbol.asyncIterator]();
  return produce({
    next: () => iterator.next().then(({ done, value }) => done ? null : [value]),
    // Not awaited: a generator that is waiting returns only when it next yields.
    cancel: () => void iterator.return?.().catch(ignore),
  });
}
