import { causeOf, NetworkError, reasonOf, RefusedError, type SluiceError } from "../errors.ts";
import type { Address } from "../net/address.ts";
import { Condition, follow, waitAtMost } from "../streams/waiting.ts";
import {
  type DnsPacket,
  joinSegment,
  multicastAddresses,
  type Segment,
  SERVICE,
} from "./multicast.ts";
import type { Peer } from "./peer.ts";

/** Each listener that is reached gets one guess at the code, so only this many are tried. */
export const MOST_GUESSES = 4;
/** Bounds the work that false announcements can cause. */
const MOST_ADDRESSES = 64;
const ASK_EVERY_MS = 400;
/** A listener that is slow to answer holds up the next for this long. */
const HEAD_START_MS = 300;

export interface FindOptions {
  topic: string;
  /** Milliseconds to look for. */
  patience: number;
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
export async function find(
  attempt: Attempt,
  { topic, patience, signal }: FindOptions,
): Promise<Peer> {
  const stop = new AbortController();
  using _link = follow(signal, stop);
  const changed = new Condition();
  const waiting: (Address & { name: string })[] = [];
  const [seen, guessed, tries] = [new Set<string>(), new Set<string>(), new Set<Promise<void>>()];
  const failures: unknown[] = [];
  let found: Peer | undefined;

  const onPacket = (packet: DnsPacket, host: string) => {
    for (const { name, port } of listenersIn(packet, topic)) {
      // The address is the packet's own, so an announcement cannot point us at a third machine.
      const key = `${name} ${host}:${port}`;
      if (seen.has(key) || seen.size === MOST_ADDRESSES) continue;
      seen.add(key);
      waiting.push({ name, host, port });
      changed.notify();
    }
  };
  await using segments = new AsyncDisposableStack();
  const joined: Segment[] = [];
  for (const address of multicastAddresses()) {
    const segment = segments.use(await joinSegment(address, onPacket));
    if (segment) joined.push(segment);
  }
  if (joined.length === 0) {
    const why = "no network here has IPv4 multicast, or Deno's permissions forbid it";
    throw new NetworkError(`cannot look for the other end: ${why}`, { reason: "NOT_FOUND" });
  }

  const tryNext = () => {
    const { name, ...address } = waiting.shift()!;
    const mayGuess = () =>
      !guessed.has(name) && guessed.size < MOST_GUESSES && Boolean(guessed.add(name));
    const trying = attempt(address, stop.signal, mayGuess).then(
      (peer) => found ? peer[Symbol.asyncDispose]() : void (found = peer),
      (error) => void failures.push(error),
    ).finally(() => {
      tries.delete(trying);
      changed.notify();
    });
    tries.add(trying);
    return trying;
  };
  const end = performance.now() + patience;
  try {
    for (let asked = -Infinity; !found;) {
      const now = performance.now();
      const looking = now < end && guessed.size < MOST_GUESSES;
      if (!looking && tries.size === 0) throw notFound(failures, guessed.size, patience);
      if (looking && now - asked >= ASK_EVERY_MS) {
        asked = now;
        for (const segment of joined) {
          segment.send({ type: "query", questions: [{ name: SERVICE, type: "PTR" }] });
        }
      }
      await waitAtMost(looking && waiting.length > 0 ? tryNext() : changed.wait(), HEAD_START_MS);
      if (!found) stop.signal.throwIfAborted();
    }
    return found;
  } finally {
    stop.abort();
    await Promise.all(tries);
  }
}

function listenersIn({ type, answers = [], additionals = [] }: DnsPacket, topic: string) {
  const records = type === "response" ? [...answers, ...additionals] : [];
  const onTopic = new Set(
    records.filter(({ type, data }) =>
      type === "TXT" && [data].flat().map(String).includes(`topic=${topic}`)
    ).map(({ name }) => name),
  );
  return records
    .filter(({ type, name, ttl }) =>
      type === "SRV" && ttl && name.endsWith(`.${SERVICE}`) && onTopic.has(name)
    )
    .map(({ name, data }) => ({ name, port: Number(Object(data).port) }));
}

function notFound(failures: unknown[], guesses: number, patience: number): SluiceError {
  const wrong = failures.filter((error) => reasonOf(error) === "WRONG_CODE").length;
  if (wrong > 0) {
    const which = wrong === 1 ? "the one listener found has" : `the ${wrong} listeners found have`;
    const limit = guesses === MOST_GUESSES ? `, and no more than ${MOST_GUESSES} are tried` : "";
    return new RefusedError(`wrong code: ${which} another${limit}`, {
      reason: "NOT_FOUND_BY_CODE",
    });
  }
  const message = failures.length > 0
    ? `a listener was found, but ${causeOf(failures[0])}`
    : `no listener was found in ${
      patience / 1000
    } s: it may not be running, or be on another network, or multicast may be blocked here`;
  return new NetworkError(message, { reason: "NOT_FOUND" });
}
