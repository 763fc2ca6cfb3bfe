/**
 * A receiver says nothing until the other end has, as that may be a raw client. So two receivers
 * would wait for each other without end.
 *
 * @module
 */

import { formatAddress } from "../../net/address.ts";
import { Connection } from "../../net/connection.ts";
import { greet } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import { startOf } from "../../streams/byte_streams.ts";
import { abortable, waitAtMost, within } from "../../streams/waiting.ts";
import type { Flags } from "../args/flags.ts";
import type { Report } from "../output/report.ts";

/** A Sluice sender greets at once. */
const [GREET_AFTER_MS, EXPLAIN_AFTER_MS] = [1000, 5000];
const PARTING_MS = 200;

/**
 * Waits for the first byte or the end, and consumes nothing. Returns false if the connection broke
 * before either.
 */
export async function hearSender(peer: Peer, flags: Flags, report: Report, signal: AbortSignal) {
  // An end that has paired is Sluice, and a greeting does it no harm. Any other may be a program
  // that would take it for data, and that is only slow to start.
  const paired = Connection.of(peer).authenticates(peer.readable);
  const explain = () => {
    report.hint(
      `${formatAddress(peer)} is connected, but has sent nothing yet. ` +
        "If it is a receiver too, stop this, and run `sluice send` at one end.",
    );
  };
  const timers = [setTimeout(explain, EXPLAIN_AFTER_MS)];
  if (paired && !flags.raw) timers.push(setTimeout(greet, GREET_AFTER_MS, peer, "receiver"));
  try {
    const start = abortable(startOf(peer.readable, ({ length }) => length > 0), signal);
    const { bytes, failed } = await within(start, flags.timeout, "no data arrived");
    return bytes.length > 0 || !failed;
  } catch (error) {
    // A receiver that we have dialled would take a silent close for a port probe, and wait on.
    if (flags.from && !flags.raw) await waitAtMost(greet(peer, "receiver"), PARTING_MS);
    throw error;
  } finally {
    timers.forEach(clearTimeout);
  }
}
