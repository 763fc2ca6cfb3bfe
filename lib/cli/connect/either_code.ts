/**
 * At a relay, an end on a terminal waits under the code that it shows, and dials with one that is
 * typed. If both people type at once there are two connections: the sender takes its first and drops
 * the other, and the receiver takes the one on which the sender speaks.
 *
 * @module
 */

import type { Peer } from "../../peers/peer.ts";
import { follow, ignore } from "../../streams/waiting.ts";

/** At a receiver: waits for the sender's first word, and returns false if it hung up instead. */
export type Hear = (peer: Peer, signal: AbortSignal) => Promise<boolean>;

/** The first connection that one of `ways` makes and the sender uses, and the index of that way. */
export async function firstInUse(
  ways: ((signal: AbortSignal) => Promise<Peer>)[],
  hear: Hear | undefined,
  signal: AbortSignal,
): Promise<{ peer: Peer; way: number }> {
  const stop = new AbortController();
  using _link = follow(signal, stop);
  const tries = ways.map(async (connect, way) => {
    while (true) {
      await using undo = new AsyncDisposableStack();
      const peer = undo.use(await connect(stop.signal));
      if (hear && !await hear(peer, stop.signal)) continue;
      stop.signal.throwIfAborted();
      stop.abort();
      undo.move();
      return { peer, way };
    }
  });
  await Promise.race(tries).catch((error) => stop.abort(error));
  const ends = await Promise.all(tries.map((one) => one.catch(ignore)));
  return ends.find(Boolean) ?? Promise.reject(stop.signal.reason);
}
