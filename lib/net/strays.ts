/**
 * What a connection opens as. A port scan, a health check or a client that was given the wrong port
 * is no file.
 *
 * @module
 */

import { startOf } from "../streams/byte_streams.ts";
import { startsAsSluice } from "./greeting.ts";

/**
 * "empty" has ended with no more than a blank line or two, and "raw" is anything that is not
 * recognised.
 */
export type Opening = "sluice" | "empty" | "http" | "tls" | "ssh" | "raw";

/** A request line may be this long at common servers. */
const ENOUGH_BYTES = 8192;

/** For each protocol, how it opens, and every start of that. Each character stands for a byte. */
const PROTOCOLS: [Opening, whole: RegExp, start: RegExp][] = [
  // `echo >/dev/tcp/HOST/PORT` is how a shell probes a port.
  ["empty", /^[\r\n]{0,4}$/, /^[\r\n]{0,4}$/],
  // deno-lint-ignore no-control-regex
  ["tls", /^\x16\x03[\0-\x04][^]{2}[\x01\x02]/, /^\x16(\x03([\0-\x04][^]{0,2})?)?$/],
  [
    "http",
    /^[A-Z][A-Z-]{2,19} [^\0- ]+ HTTP\//,
    /^[A-Z][A-Z-]{0,19}( [^\0- ]*( (H|HT|HTT|HTTP)?)?)?$/,
  ],
  ["http", /^HTTP\/1\.[01] /, /^HTTP\/(1(\.[01]?)?)?$/],
  ["ssh", /^SSH-\d\.\d+-/, /^SSH-\d(\.\d*)?$/],
];

/** Waits only while the bytes could still become something known. `stream` loses none of them. */
export async function openingOf(
  stream: ReadableStream<Uint8Array>,
  signal?: AbortSignal,
): Promise<Opening> {
  const isSluice = await startsAsSluice(stream, signal);
  const textOf = (bytes: Uint8Array) => String.fromCharCode(...bytes.subarray(0, ENOUGH_BYTES));
  // A Sluice client awaits this too. Otherwise it would overtake raw clients that came just before.
  const { bytes } = await startOf(stream, (bytes) => {
    const text = textOf(bytes);
    const mayBeKnown = PROTOCOLS.some(([, , start]) => start.test(text));
    return isSluice || bytes.length >= ENOUGH_BYTES || !mayBeKnown;
  }, signal);
  if (isSluice) return "sluice";
  // A request line that has not ended by now is a request all the same.
  if (bytes.length >= ENOUGH_BYTES && /^[A-Z]{3,20} \/[^\0- ]*$/.test(textOf(bytes))) return "http";
  return PROTOCOLS.find(([, whole]) => whole.test(textOf(bytes)))?.[0] ?? "raw";
}
