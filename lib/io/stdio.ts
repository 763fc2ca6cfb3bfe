/**
 * Our stdin and stdout as a connection, as sshd, inetd and systemd give one.
 *
 * @module
 */

import { type Duplex, readableFrom, writableTo } from "../streams/byte_streams.ts";
import { brokenConnection } from "../streams/socket.ts";
import { abortable } from "../streams/waiting.ts";
import { makeStdoutWait } from "./blocking.ts";

/** How long the other end has for its last bytes, once ours are written. */
const PARTING_MS = 250;

/**
 * Deno cannot end stdout while it runs, so the other end sees that end only when we exit. It may be
 * waiting for just that, and so our input counts as ended shortly after our output.
 */
export async function stdioDuplex(): Promise<Duplex> {
  await makeStdoutWait();
  const parted = new AbortController();
  const broken = (error: unknown) => Promise.reject(brokenConnection(error));
  return {
    readable: readableFrom({
      read: (buffer) =>
        abortable(Deno.stdin.read(buffer), parted.signal)
          .catch((error) => parted.signal.aborted ? null : broken(error)),
    }),
    writable: writableTo({
      write: (bytes) => Deno.stdout.write(bytes).catch(broken),
      close: () => void setTimeout(() => parted.abort(), PARTING_MS),
    }),
  };
}
