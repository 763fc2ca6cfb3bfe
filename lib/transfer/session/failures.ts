/**
 * Failures as the wire carries them: a code, a typed reason, and words that nothing but a person
 * reads. No I/O.
 *
 * @module
 */

import {
  causeOf,
  CorruptError,
  CutError,
  isLostConnection,
  LocalError,
  NetworkError,
  type Reason,
  reasonOf,
  RefusedError,
  SluiceError,
  TimeoutError,
  TruncatedError,
} from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { errnoOf } from "../../files/system.ts";
import type { SignalOf } from "./packets.ts";

/** The reasons that mean something to the other end. */
const TOLD_REASONS: Reason[] = ["DAMAGED", "PEER_INTERRUPTED", "TURNED_AWAY"];

/** What the other end is told of a failure. Local paths stay here. */
export function reportOf(error: unknown, { interrupted = false } = {}): SignalOf<"error"> {
  const say = (code: string, message: string, reason = reasonOf(error)) => {
    const told = TOLD_REASONS.find((one) => one === reason);
    return { type: "error" as const, code, message, reason: told ?? "" };
  };
  if (interrupted) return say("NETWORK", "it was interrupted", "PEER_INTERRUPTED");
  if (error instanceof LocalError) return say("LOCAL", causeOf(error));
  if (error instanceof CutError) return say("NETWORK", error.message);
  if (error instanceof TruncatedError || reasonOf(error) === "DAMAGED") {
    return say("CORRUPT", (error as Error).message);
  }
  if (error instanceof SluiceError) return say(error.code, error.message);
  return say("LOCAL", errnoOf(error) ? causeOf(error) : "it failed");
}

/** The failure that the other end, which is called `peer`, has reported. */
export function errorFrom(report: SignalOf<"error">, peer: string): SluiceError {
  const reason = TOLD_REASONS.find((one) => one === report.reason);
  const what = reason === "TURNED_AWAY" ? "turned this transfer away" : "stopped";
  const message = `the ${peer} ${what}: ${printable(report.message) || "no reason was given"}`;
  switch (report.code) {
    case "CORRUPT":
      return new CorruptError(message, { reason });
    case "NETWORK":
      return new NetworkError(message, { reason });
    case "TIMEOUT":
      return new TimeoutError(message);
    default:
      return new RefusedError(message, { reason: "PEER_FAILED" });
  }
}

/** Whether another connection may succeed where one has failed with `error`. */
export function isTransient(error: unknown): error is SluiceError {
  const reason = reasonOf(error);
  if (reason === "PEER_INTERRUPTED") return false;
  return reason === "DAMAGED" || reason === "NOT_FOUND_BY_CODE" || reason === "TURNED_AWAY" ||
    isLostConnection(error);
}
