import { NetworkError, type SluiceError } from "../../errors.ts";
import type { Address } from "../../net/address.ts";
import { Condition, follow, ignore, sleep, waitAtMost } from "../../streams/waiting.ts";
import type { Peer } from "../peer.ts";
import { Membership, type Segment } from "./multicast.ts";
import { GROUP, mayMulticast } from "./permissions.ts";
import { pointerTo, SERVICE, servicesIn } from "./records.ts";
import { ALL_HEARD_MS, type Sighting, Sightings } from "./sightings.ts";

/** The pause between queries doubles (RFC 6762, 5.2). It stops growing, as a person is waiting. */
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [1010, 65_000];
/** With this many known answers, a query still fits one Ethernet frame. */
const MOST_KNOWN = 20;
/** A listener that is slow to answer holds up the next for this long. */
const HEAD_START_MS = 300;
/** How long a search lasts, unless told otherwise, before it says why it has found nothing. */
export const SEARCH_MS = 5000;

export interface FindOptions {
  /** Normalized. */
  code: string;
  topic: string;
  /** Milliseconds to look for. */
  patience: number;
  /** Told why nothing has been found, once that is known, and whenever it changes. */
  onTrouble?: (error: SluiceError) => void;
  signal?: AbortSignal;
}

/**
 * Dials and pairs. Just before it gives the listener its guess it calls `mayGuess`, and it gives up
 * if that says no.
 */
export type Attempt = (
  address: Address,
  signal: AbortSignal,
  mayGuess: () => boolean,
) => Promise<Peer>;

/** Looks for listeners on this network, and resolves with the first that has the code. */
export async function find(attempt: Attempt, options: FindOptions): Promise<Peer> {
  const { code, topic, patience, onTrouble, signal } = options;
  if (!mayMulticast()) throw cannotLook("Deno's permissions forbid multicast");
  const stop = new AbortController();
  using _link = follow(signal, stop);
  const [sightings, changed] = [new Sightings(code, topic), new Condition()];
  const tries = new Set<Promise<void>>();
  let found: Peer | undefined;

  await using membership = new Membership({
    // The asking ends with an error when the segment is left.
    onJoined: (segment) => void keepAsking(segment, sightings).catch(ignore),
    onPacket(packet, { host, port }) {
      if (port !== GROUP.port) return;
      for (const service of servicesIn(packet)) sightings.hear(service, host);
      changed.notify();
    },
  });
  await membership.start();
  const start = performance.now();
  const elapsed = () => performance.now() - start;
  const whyNot = (ms?: number) =>
    membership.segments.length > 0
      ? sightings.whyNot(ms)
      : cannotLook("this machine is on no network that has IPv4 multicast");

  const tryOne = (sighting: Sighting) => {
    const { host, port } = sighting;
    const trying = attempt({ host, port }, stop.signal, () => sightings.mayGuess(sighting)).then(
      (peer) => found ? peer[Symbol.asyncDispose]() : void (found = peer),
      (error) => sightings.failed(sighting, error, elapsed()),
    ).finally(() => {
      tries.delete(trying);
      changed.notify();
    });
    tries.add(trying);
    return trying;
  };
  try {
    for (let told = ""; !found;) {
      const now = elapsed();
      const looking = now < patience && !sightings.isHopeless(now);
      if (!looking && tries.size === 0) throw whyNot(patience);
      const trouble = looking && now >= ALL_HEARD_MS && whyNot();
      // Silence is no news at first.
      const due = trouble && (now >= SEARCH_MS || trouble.reason !== "NOT_FOUND");
      if (trouble && due && trouble.message !== told) {
        told = trouble.message;
        onTrouble?.(trouble);
      }
      const next = looking && sightings.take(now);
      await waitAtMost(next ? tryOne(next) : changed.wait(), HEAD_START_MS);
      if (!found) stop.signal.throwIfAborted();
    }
    return found;
  } finally {
    stop.abort();
    await Promise.all(tries);
  }
}

/** A listener that starts later announces itself, so the queries can become rare. */
async function keepAsking(segment: Segment, sightings: Sightings): Promise<void> {
  for (let pause = FIRST_PAUSE_MS;; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    const answers = sightings.ruledOut.slice(0, MOST_KNOWN).map(pointerTo);
    await segment.send({ type: "query", questions: [{ name: SERVICE, type: "PTR" }], answers });
    await sleep(pause, segment.left);
  }
}

function cannotLook(why: string): NetworkError {
  return new NetworkError(`cannot look for the other end: ${why}`, { reason: "CANNOT_LOOK" });
}
