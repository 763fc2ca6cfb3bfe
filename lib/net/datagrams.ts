import type { RemoteInfo, Socket } from "node:dgram";
import { causeOf, NetworkError } from "../errors.ts";
import { isDualStack } from "../files/system.ts";
import { cannot } from "../io/system_errors.ts";
import {
  checkBytes,
  checkCount,
  checkKeys,
  checkOptions,
  checkType,
  type OptionKinds,
} from "../streams/arguments.ts";
import { produce } from "../streams/pull_transform.ts";
import { Condition } from "../streams/waiting.ts";
import {
  ADDRESS_OPTIONS,
  addressIn,
  type DenoAddress,
  formatAddress,
  LOOPBACK,
} from "./address.ts";
import { SocketTable } from "./socket_table.ts";

/** One UDP message, and who it is from or for. */
export interface Datagram<Data extends Uint8Array = Uint8Array> {
  /** The bytes, which belong to this datagram alone. */
  data: Data;
  /** The other end's address. */
  host: string;
  /** The other end's port. */
  port: number;
}

/** Options for {@link listenDatagrams}. */
export interface DatagramOptions extends DenoAddress {
  /** The address to bind. Default: "127.0.0.1". */
  host?: string;
  /** The port to bind. Default: 0, which picks a free one. */
  port?: number;
  /** The most datagrams that wait to be read. Default: 16,384. */
  maxQueued?: number;
  /** The most bytes that wait to be read. Default: 16 MiB. */
  maxQueuedBytes?: number;
}

/** A UDP socket as streams. */
export interface DatagramSocket extends Disposable {
  /** The datagrams that arrive. Cancelling it closes the socket. */
  readonly readable: ReadableStream<Datagram<Uint8Array<ArrayBuffer>>>;
  /** Sends each datagram to its `host` and `port`. */
  readonly writable: WritableStream<Datagram>;
  /** The address that was bound. */
  readonly host: string;
  /** The port that was bound. */
  readonly port: number;
  /**
   * How many datagrams found the queue full. On Linux with `-A`, those that the system dropped too.
   */
  readonly dropped: number;
  /** Closes the socket. `readable` ends after the datagrams that are queued. */
  close(): void;
}

const OPTIONS: OptionKinds<DatagramOptions> = {
  ...ADDRESS_OPTIONS,
  maxQueued: "number",
  maxQueuedBytes: "number",
};

/**
 * Binds a UDP port. UDP has no backpressure, so datagrams that find the queue full are dropped,
 * and counted.
 *
 * @example
 * ```ts
 * import { listenDatagrams } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * using server = await listenDatagrams();
 * using client = await listenDatagrams();
 * await client.writable.getWriter().write({ data: Uint8Array.of(7), host: server.host, port: server.port });
 * const { value } = await server.readable.getReader().read();
 * assert.deepEqual(value, { data: Uint8Array.of(7), host: client.host, port: client.port });
 * ```
 */
export async function listenDatagrams(options: DatagramOptions = {}): Promise<DatagramSocket> {
  options = checkOptions(options, "{ port: 9000 }", OPTIONS);
  const { host, port } = addressIn(options, { host: LOOPBACK, port: 0 }, "udp");
  const { maxQueued = 16384, maxQueuedBytes = 16 * 1024 * 1024 } = options;
  checkCount("maxQueued", maxQueued, 1);
  checkCount("maxQueuedBytes", maxQueuedBytes, 1);
  const socket = await bindUdp(host, port);
  const bound = socket.address();
  // Where "::" means IPv6 alone, a second socket has the same port for IPv4.
  const second = host !== "::" || isDualStack()
    ? undefined
    : await bindUdp("0.0.0.0", bound.port).catch((error) => {
      socket.close();
      throw error;
    });
  const sockets = second ? [socket, second] : [socket];

  const queue: Datagram<Uint8Array<ArrayBuffer>>[] = [];
  const changed = new Condition();
  let queuedBytes = 0;
  let dropped = 0;
  let open = true;
  let failure: NetworkError | undefined;
  // The system forgets its count with the socket.
  const droppedBySystem = () => {
    const table = open
      ? SocketTable.readNow(bound.address.includes(":") ? "udp6" : "udp")
      : undefined;
    return table?.dropsOf({ host: bound.address, port: bound.port }) ?? 0;
  };
  const close = () => {
    dropped += droppedBySystem();
    if (open) { for (const socket of sockets) socket.close(); }
    open = false;
    changed.notify();
  };
  const onMessage = (bytes: Uint8Array, from: RemoteInfo) => {
    if (queue.length === maxQueued || queuedBytes + bytes.length > maxQueuedBytes) {
      dropped++;
      return;
    }
    queue.push({ data: new Uint8Array(bytes), host: from.address, port: from.port });
    queuedBytes += bytes.length;
    changed.notify();
  };
  const fail = (cause: Error) => {
    failure = new NetworkError(`the UDP socket failed: ${causeOf(cause)}`, { cause });
    close();
  };
  for (const socket of sockets) socket.on("message", onMessage).on("error", fail);

  const readable = produce({
    async next() {
      while (open && queue.length === 0) await changed.wait();
      const datagram = queue.shift();
      if (!datagram && failure) throw failure;
      queuedBytes -= datagram?.data.length ?? 0;
      return datagram ? [datagram] : null;
    },
    cancel: close,
  });
  const writable = new WritableStream<Datagram>({
    write: (datagram) =>
      new Promise((sent, failed) => {
        checkKeys("a datagram", datagram, ["data", "host", "port"]);
        checkType("host", datagram.host, "string");
        const sending = datagram.host.includes(":") ? socket : second ?? socket;
        sending.send(checkBytes(datagram.data), datagram.port, datagram.host, (cause) => {
          if (!cause) return sent();
          const message = `cannot send to ${formatAddress(datagram)}: ${causeOf(cause)}`;
          failed(new NetworkError(message, { cause }));
        });
      }),
  });
  return {
    readable,
    writable,
    host: bound.address,
    port: bound.port,
    get dropped() {
      return dropped + droppedBySystem();
    },
    close,
    [Symbol.dispose]: close,
  };
}

async function bindUdp(host: string, port: number): Promise<Socket> {
  const { createSocket } = await import("node:dgram");
  // No `recvBufferSize`: Deno never tells the system, and allocates that much for each datagram.
  const socket = createSocket(host.includes(":") ? "udp6" : "udp4");
  await new Promise<void>((bound, failed) => {
    socket.once("error", failed).bind(port, host, bound);
  }).catch((error) => {
    socket.close();
    if (error.code === "EADDRINUSE") error.message = "address already in use";
    throw cannot(`listen on ${formatAddress({ host, port })}`, error);
  });
  return socket;
}
