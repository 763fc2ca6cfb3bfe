import assert from "node:assert/strict";
import { receive, send } from "../../mod.ts";
import { memoryPair } from "./system.ts";

/** Runs one end, and returns `{ result }` or `{ error }` with the entries that it reported. */
export async function outcome(start, options) {
  const entries = [];
  const onEntry = (entry) => (entries.push(entry), options?.onEntry?.(entry));
  return await start({ ...options, onEntry, onPlan: (entry) => entries.push(entry) }).then(
    (result) => ({ result, entries }),
    (error) => ({ error, entries }),
  );
}

/** Runs both ends of a transfer. */
export async function transfer(sources, output, { sending, receiving, ends = memoryPair() } = {}) {
  const [sender, receiver] = await Promise.all([
    outcome((options) => send(ends[0], sources, options), sending),
    outcome((options) => receive(ends[1], options), { output, ...receiving }),
  ]);
  return {
    sender,
    receiver,
    codes: [sender, receiver].map((end) => end.result ? undefined : end.error.code ?? "OTHER"),
  };
}

export const OK = [undefined, undefined];

/** Runs a transfer, and stops it as soon as `isDue` holds of the receiver's progress. */
export async function cutShort(sources, output, isDue, receiving) {
  const stop = new AbortController();
  const onProgress = (progress) => isDue(progress) && stop.abort();
  const { receiver } = await transfer(sources, output, {
    receiving: { ...receiving, signal: stop.signal, onProgress },
  });
  assert.equal(receiver.error, stop.signal.reason ?? "a cut", receiver.error?.stack);
}

/**
 * Starts a transfer whose link stalls once `bytes` have come. `stalled` resolves when the receiver
 * has taken them, and `go` lets the rest through.
 */
export function stalling(sources, output, bytes, options) {
  const [stalled, going] = [Promise.withResolvers(), Promise.withResolvers()];
  let reached = false;
  const there = new TransformStream({
    async transform(chunk, controller) {
      if (reached) await going.promise;
      controller.enqueue(chunk);
    },
  });
  const onProgress = ({ transferred }) => {
    if ((reached ||= transferred >= bytes)) stalled.resolve();
  };
  const ended = transfer(sources, output, {
    ...options,
    ends: memoryPair(there),
    receiving: { ...options?.receiving, onProgress },
  });
  return { stalled: stalled.promise, ended, go: () => (going.resolve(), ended) };
}
