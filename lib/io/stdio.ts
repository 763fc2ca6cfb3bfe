/**
 * Our stdin and stdout as a connection, as sshd, inetd and systemd give one.
 *
 * @module
 */

import { type Duplex, readableFrom, writableTo } from "../streams/byte_streams.ts";
import { brokenConnection } from "../streams/socket.ts";
import { makeStdoutWait } from "./blocking.ts";

/** How long the other end has for its last bytes, once ours are written. */
const PARTING_MS = 250;

/**
 * Deno cannot end stdout while it runs, so the other end sees that end only when we exit. It may be
 * waiting for just that, and so our input counts as ended shortly after our output.
 */
export async function stdioDuplex(): Promise<Duplex> {
  await makeStdoutWait();
  let [hasParted, endRead] = [false, (_end: null) => {}];
  const read = (buffer: Uint8Array) =>
    new Promise<number | null>((resolve, reject) => {
      if (hasParted) return resolve(null);
      endRead = resolve;
      Deno.stdin.read(buffer).then(resolve, (error) => reject(brokenConnection(error)));
    });
  const write = (bytes: Uint8Array) =>
    Deno.stdout.write(bytes).catch((error) => Promise.reject(brokenConnection(error)));
  const close = () => void setTimeout(() => (hasParted = true, endRead(null)), PARTING_MS);
  return { readable: readableFrom({ read }), writable: writableTo({ write, close }) };
}
