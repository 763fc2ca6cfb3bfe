import { TimeoutError } from "../errors.ts";
import { copy } from "../io/copy.ts";
import { checkOptions, checkPositive, type OptionKinds } from "../streams/arguments.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { duplexOf } from "../streams/ends.ts";
import { abortable, follow, ignore, sleep } from "../streams/waiting.ts";

/** How many bytes a relay has passed on in each direction. */
export interface RelayResult {
  /** From the first peer to the second. */
  forward: number;
  /** From the second peer to the first. */
  backward: number;
}

/** Options for {@link relay}. */
export interface RelayOptions {
  /** Stops the relay and closes both peers. */
  signal?: AbortSignal;
  /** Milliseconds without a byte in either direction that make a `TimeoutError`. Default: no limit. */
  idleTimeout?: number;
  /** Limits the rate of each direction. Default: no limit. */
  bytesPerSecond?: number;
  /** Called after each write. */
  onProgress?: (progress: RelayResult) => void;
}

const OPTIONS: OptionKinds<RelayOptions> = {
  signal: "signal",
  idleTimeout: "number",
  bytesPerSecond: "number",
  onProgress: "function",
};

/** Small enough for hundreds of connections, each with two directions. */
const BUFFER_BYTES = 256 * 1024;
/** After one direction fails, the other goes on for as long as it never pauses this long. */
const DRAIN_MS = 250;

/**
 * Joins two peers byte for byte in both directions, and resolves when both directions have ended.
 * Bytes go on as they come, a half-close is passed along, and a slow side slows only its source.
 * If one direction fails, what is already on its way in the other is delivered, and both peers are
 * closed.
 *
 * @example
 * ```ts
 * import { relay } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const client = { readable: new Blob(["ping"]).stream(), writable: new WritableStream() };
 * const echo = new TransformStream();
 * assert.deepEqual(await relay(client, echo), { forward: 4, backward: 4 });
 * ```
 */
export async function relay(
  first: Duplex | Deno.Conn,
  second: Duplex | Deno.Conn,
  options: RelayOptions = {},
): Promise<RelayResult> {
  options = checkOptions(options, "{ idleTimeout: 60_000 }", OPTIONS);
  checkPositive("bytesPerSecond", options.bytesPerSecond ?? Infinity);
  const idleTimeout = checkPositive("idleTimeout", options.idleTimeout ?? Infinity);
  const [a, b] = [duplexOf(first), duplexOf(second)];
  const counts: RelayResult = { forward: 0, backward: 0 };
  const stop = new AbortController();
  using _link = follow(options.signal, stop);
  const { signal } = stop;
  let lastMoved = performance.now();

  const stopWhenQuiet = async (ms: number, reason: () => unknown) => {
    for (let left = ms; left > 0; left = lastMoved + ms - performance.now()) {
      await sleep(left, signal);
    }
    stop.abort(reason());
  };
  const failures: unknown[] = [];
  const pass = async (from: Duplex, to: Duplex, direction: keyof RelayResult) => {
    try {
      await copy(from.readable, to.writable, {
        signal,
        bytesPerSecond: options.bytesPerSecond,
        bufferSize: BUFFER_BYTES,
        // Aborting a socket closes both of its directions, and the other may still be at work.
        preventClose: true,
        onProgress({ written }) {
          counts[direction] = written;
          lastMoved = performance.now();
          return options.onProgress?.({ ...counts });
        },
      });
      await abortable(to.writable.close(), signal);
    } catch (error) {
      failures.push(error);
      stopWhenQuiet(DRAIN_MS, () => error).catch(ignore);
    }
  };

  if (idleTimeout < Infinity) {
    const idle = () => new TimeoutError(`no data passed for ${idleTimeout / 1000} s`);
    stopWhenQuiet(idleTimeout, idle).catch(ignore);
  }
  await Promise.all([pass(a, b, "forward"), pass(b, a, "backward")]);
  stop.abort();
  if (failures.length === 0) return counts;
  for (const { writable } of [a, b]) writable.abort(failures[0]).catch(ignore);
  throw failures[0];
}
