/**
 * Keepalive for the clients of a TLS listener, without which one that loses power is waited for
 * for ever. Deno can neither set it on a TLS socket nor start TLS on one that it has accepted. So a
 * plain port takes the client, and its bytes, still encrypted, pass to a TLS port on loopback.
 *
 * @module
 */

import { release } from "../streams/socket.ts";
import { ignore, waitAtMost } from "../streams/waiting.ts";
import { addressOf, formatAddress } from "./address.ts";
import type { Port } from "./port.ts";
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
          return { conn, address, finish: join(outer, inner) };
        }
      }
    },
    [Symbol.dispose]() {
      release(front);
      release(back);
    },
  };
}

function join(outer: Deno.Conn, inner: Deno.Conn): () => Promise<void> {
  const stop = new AbortController();
  let [moved, over] = [0, false];
  const onProgress = ({ backward }: RelayResult) => moved = backward;
  const relaying = relay(outer, inner, { signal: stop.signal, onProgress }).catch(ignore).finally(
    () => {
      over = true;
      release(outer);
      release(inner);
    },
  );
  return async () => {
    for (let before = -1; moved > before && !over; await waitAtMost(relaying, CLOSE_WAIT_MS)) {
      before = moved;
    }
    stop.abort();
    await relaying;
  };
}
