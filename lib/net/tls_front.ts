/**
 * Keepalive for the clients of a TLS listener, without which one that loses power is waited for
 * for ever. Deno can neither set it on a TLS socket nor start TLS on one that it has accepted. So a
 * plain port takes the client, and its bytes, still encrypted, pass to a TLS port on loopback.
 *
 * @module
 */

import { TimeoutError } from "../errors.ts";
import { release, type Socket, socketStreams } from "../streams/socket.ts";
import { ignore, waitAtMost } from "../streams/waiting.ts";
import { addressOf, formatAddress } from "./address.ts";
import type { Front, Port } from "./port.ts";
import { relay, type RelayResult } from "./relay.ts";

/** After the TLS socket is closed, the bytes on their way to the client may pause this long. */
const CLOSE_WAIT_MS = 1000;

export function fronted(front: Port, back: Port): Port {
  return {
    address: front.address,
    descriptorsEach: 3,
    async accept() {
      const { conn: outer, address } = await front.accept();
      using undo = new DisposableStack();
      undo.use(outer);
      const inner = undo.use(
        await Deno.connect({ hostname: back.address.host, port: back.address.port }),
      );
      const ours = formatAddress(addressOf(inner.localAddr));
      while (true) {
        const { conn, address: from } = await back.accept();
        // Any program on this machine can dial the port behind.
        if (formatAddress(from) !== ours) release(conn);
        else {
          undo.move();
          return { conn, address, front: join(outer, inner) };
        }
      }
    },
    [Symbol.dispose]() {
      release(front);
      release(back);
    },
  };
}

function join(outer: Deno.Conn, inner: Deno.Conn): Front {
  const stop = new AbortController();
  const passedEnd = Promise.withResolvers<void>();
  // Only `flush` needs to know.
  passedEnd.promise.catch(ignore);
  const client = socketStreams({
    read: (buffer) => outer.read(buffer),
    write: (bytes) => outer.write(bytes),
    closeWrite: () => outer.closeWrite().then(passedEnd.resolve),
    [Symbol.dispose]: () => release(outer),
    setNoDelay: (on: boolean) => (outer as Deno.TcpConn).setNoDelay(on),
  } as Socket);
  let moved = 0;
  const onProgress = ({ backward }: RelayResult) => moved = backward;
  const relaying = relay(client, inner, { signal: stop.signal, onProgress })
    .catch(passedEnd.reject)
    .finally(() => {
      release(outer);
      release(inner);
    });
  /** Whether `work` settles before the bytes for the client pause for `ms`. */
  const settlesWhileMoving = async (work: Promise<unknown>, ms: number) => {
    let settled = false;
    const watched = work.finally(() => settled = true);
    for (let before = -1; moved > before && !settled; await waitAtMost(watched, ms)) before = moved;
    return settled;
  };
  return {
    async flush(timeout = Infinity) {
      if (await settlesWhileMoving(passedEnd.promise, timeout)) return await passedEnd.promise;
      throw new TimeoutError(`the peer took no data for ${timeout / 1000} s`);
    },
    unref() {
      outer.unref();
      inner.unref();
    },
    async finish() {
      await settlesWhileMoving(relaying, CLOSE_WAIT_MS);
      stop.abort();
      await relaying;
    },
  };
}
