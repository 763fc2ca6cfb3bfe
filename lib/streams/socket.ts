import { causeOf, NetworkError, SluiceError } from "../errors.ts";
import { type Duplex, readableFrom, writableTo } from "./byte_streams.ts";
import { addControls } from "./controls.ts";
import { isNodeSocket, type NodeSocket, NodeSocketAdapter } from "./node_socket.ts";
import { within } from "./waiting.ts";

/** What Sluice needs of a socket. Every kind of `Deno.Conn` has it. */
export interface Socket extends Disposable {
  /** Fills some of `buffer` and gives the count, or gives `null` at the end. */
  read(buffer: Uint8Array): Promise<number | null>;
  /** Takes some of `bytes` and gives the count. */
  write(bytes: Uint8Array): Promise<number>;
  /** Ends the outgoing direction alone. */
  closeWrite(): Promise<void>;
}

export function isSocket(value: unknown): value is Socket | NodeSocket {
  return typeof (value as Socket | undefined)?.closeWrite === "function" || isNodeSocket(value);
}

/** Closes a socket of either runtime, which may be closed already. */
export function closeSocket(socket: Socket | NodeSocket): void {
  if (isNodeSocket(socket)) socket.destroy();
  else release(socket);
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

/** The socket closes when both directions have ended, or when `writable` is aborted. */
export function socketStreams(
  socket: Socket | NodeSocket,
  writeTimeout?: number,
): Duplex<Uint8Array<ArrayBuffer>> {
  const adapter = isNodeSocket(socket) ? new NodeSocketAdapter(socket) : undefined;
  const conn = adapter ?? socket as Socket;
  const unreadable = (error: unknown) =>
    adapter && error instanceof TypeError ? Promise.reject(error) : broken(error);
  let reading = true;
  let writing = true;
  const closeIfDone = () => reading || writing || release(conn);
  try {
    (conn as { setNoDelay?(noDelay: boolean): void }).setNoDelay?.(true);
  } catch {
    // The socket is busy or already reset. If that matters, the next read or write reports it.
  }
  const readable = readableFrom({
    read: (buffer) => conn.read(buffer).catch(unreadable),
    finish() {
      reading = false;
      (conn as { stopReading?(): void }).stopReading?.();
      closeIfDone();
    },
  });
  return {
    readable: addControls(readable, { letGoOfSocket: () => adapter?.letGo() }),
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
