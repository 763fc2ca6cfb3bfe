/**
 * Failures as the wire carries them. It has only a coarse code and text, so the few phrases that
 * every release uses become typed reasons here, and nowhere else. No I/O.
 *
 * @module
 */

import {
  causeOf,
  CorruptError,
  CutError,
  isLostConnection,
  LimitError,
  LocalError,
  NetworkError,
  reasonOf,
  RefusedError,
  SluiceError,
  TimeoutError,
  TruncatedError,
} from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { errnoOf } from "../../files/system.ts";
import type { Refusal } from "../../inbox/verdict.ts";
import type { MessageOf } from "./messages.ts";

const INTERRUPTED = "it was interrupted";
const DAMAGED = /^(damaged packet|encrypted record|the data was damaged)/;
const IN_THE_WAY = / is in the way$/;
const REPLACEABLE = /^a (different file|symlink|file that cannot be read) is/;

/** A damaged handshake looks like a wrong code or a stranger, so one is believed only if it stays. */
export const MOST_REFUSALS = 3;

/** What the peer is told of a failure. Local paths stay here. */
export function errorMessageFor(error: unknown, signal?: AbortSignal): MessageOf<"error"> {
  const say = (code: string, message: string) => ({ type: "error" as const, code, message });
  if (signal?.aborted) return say("NETWORK", INTERRUPTED);
  if (error instanceof LimitError && error.reason === "DAMAGED") {
    return say("CORRUPT", `damaged packet: ${error.message}`);
  }
  if (error instanceof LocalError) return say("LOCAL", causeOf(error));
  if (error instanceof CutError) return say("NETWORK", error.message);
  if (error instanceof TruncatedError) return say("CORRUPT", error.message);
  if (error instanceof SluiceError) return say(error.code, error.message);
  return say("LOCAL", errnoOf(error) ? causeOf(error) : "it failed");
}

/** The failure that `peer` has reported. */
export function errorFrom({ code, message }: MessageOf<"error">, peer: string): SluiceError {
  const text = `the ${peer} stopped: ${printable(message.slice(0, 1000))}`;
  switch (code) {
    case "CORRUPT":
      return new CorruptError(text, DAMAGED.test(message) ? { reason: "DAMAGED" } : {});
    case "NETWORK":
      return new NetworkError(text, message === INTERRUPTED ? { reason: "PEER_INTERRUPTED" } : {});
    case "TIMEOUT":
      return new TimeoutError(text);
    default:
      return new RefusedError(text);
  }
}

export function refusalFrom({ conflict, reason: message }: MessageOf<"skipped">): Refusal {
  if (!conflict) return { kind: "skipped", message };
  if (!IN_THE_WAY.test(message)) return { kind: "busy", message };
  return { kind: REPLACEABLE.test(message) ? "in the way" : "obstacle", message };
}

/** Whether another connection may succeed where one has failed with `error`. */
export function isTransient(error: unknown): error is SluiceError {
  const reason = reasonOf(error);
  if (reason === "PEER_INTERRUPTED") return false;
  return reason === "DAMAGED" || reason === "NOT_FOUND_BY_CODE" || reason === "OTHER_JOB" ||
    isLostConnection(error);
}
