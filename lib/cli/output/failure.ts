/**
 * Turns any failure into an exit code and one line with the cause and the next step.
 *
 * @module
 */

import {
  causeOf,
  CutError,
  type ErrorCode,
  isLostConnection,
  type Reason,
  reasonOf,
  SluiceError,
} from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { errnoOf } from "../../files/system.ts";
import { UsageError } from "../args/usage.ts";

export class InterruptedError extends Error {
  override message = "interrupted";
}

export interface Failure {
  exit: number;
  code: ErrorCode | "USAGE" | "INTERRUPTED";
  message: string;
  /** Partial files that hold the bytes so far. */
  kept: string[];
}

const EXITS: Record<Failure["code"], number> = {
  LOCAL: 1,
  USAGE: 2,
  NETWORK: 3,
  TIMEOUT: 3,
  TRUNCATED: 4,
  CORRUPT: 4,
  LIMIT: 4,
  REFUSED: 5,
  SKIPPED: 6,
  INTERRUPTED: 130,
};

const BEHIND_TUNNEL = "Behind a tunnel, it may not have started yet: --wait waits for that.";
const NO_WAY = "Check the address, and that no firewall on that machine blocks the port.";

/** By the error's reason, or the system's name for its cause, or failing those by its code. */
const ADVICE: Partial<Record<Reason | `E${string}` | Failure["code"], string>> = {
  EXISTS: "Use --force to replace it, or choose another name.",
  EEXIST: "Move away what is there, or choose another name.",
  ENOENT: "Check the path.",
  EACCES: "Check the permissions.",
  ENOSPC: "Free some space and run it again.",
  EDQUOT: "Free some space and run it again.",
  EADDRINUSE: "Choose another with --port.",
  EADDRNOTAVAIL: "Give an address of this machine, or use --lan.",
  ECONNREFUSED:
    "Start the other end first, with --lan if it is on another machine. Check the address and port.",
  EHOSTUNREACH: NO_WAY,
  NO_ANSWER: NO_WAY,
  NOBODY_CAME: "Check the other end, or allow longer with --wait.",
  SAME_ROLE: "One end must run `sluice send`, and the other `sluice receive`.",
  CONFLICT: "Move it away, or give the receiver --force to replace files, or --keep-both.",
  OBSTACLE: "Move it away, as it is never replaced.",
  UNFINISHED:
    "Run this again once it is finished, or for a log give send or copy --allow-growing. " +
    "If a copy was stored, receive or copy then needs --force to replace it.",
  INEXACT: "For owners, the receiver must be root, and its file system must have them. " +
    "For what has a second name there, it needs --force.",
  NOT_SLUICE:
    "If it is not sluice, use --raw; if it uses TLS, add --tls; if it is busy, try later.",
  UNASKED: "If its key has a forced command that chooses what to send, write HOST: with no path.",
  HUNG_UP: BEHIND_TUNNEL,
  OLD_DENO: "Run `deno upgrade`.",
  CANNOT_LOOK: "In place of --find, give the address that the other end shows, with %DIAL.",
  NOT_FOUND:
    "Start it with --lan. Or in place of --find, give the address that it shows, with %DIAL.",
  NOT_FOUND_BY_CODE:
    "Check the code. Or in place of --find, give the address that the other end shows, with %DIAL.",
  UNREACHABLE: "A firewall is the likely cause: let that port in on that machine. " +
    "Or turn the roles round, with --lan here in place of --find, and --find there in place of --lan.",
  NEW_CODE: "Run this again with the code that it shows now.",
  RELAY_DOWN: "Check its address, and that it is running.",
  NOT_RELAY: "Give the address of a magic-wormhole transit relay.",
  LINK_CLOSED: "Run it again, and open the new link.",
  TAIL: "To take it as it is, add --allow-tail.",
  CODE_NEEDED: "Give the same code to both ends, in SLUICE_CODE or with --code-file.",
  CODE_UNUSED: "An end with a code never falls back to plain: give it to both ends, or to neither.",
  WRONG_CODE: "Check the code that the other end shows.",
  TLS: "Check that the other end listens with TLS.",
  TLS_HUNG_UP: `Check that the other end listens with TLS. ${BEHIND_TUNNEL}`,
  TLS_CERT: "Check the host name, or name the issuer's certificate with --tls-ca.",
  TLS_CA: "Make the server's certificate with basicConstraints=CA:FALSE.",
  NETWORK: "Check the other end and the network.",
  TIMEOUT: "Check the other end, or allow longer with --timeout.",
};

/** A partial file, and why a rerun cannot use it, if so. */
export interface Kept {
  path: string;
  uselessBecause?: string;
}

/** What a failure has left, and what can be done next. */
export interface Recovery {
  kept?: Kept[];
  /** Whether running the command again goes on from here. */
  resumable?: boolean;
  /** What is known of why no new connection came, in sentences. */
  outage?: string[];
  /** What has become of a stream, in sentences. */
  stream?: string[];
  /** The command to run again, where it is not the same one. */
  rerun?: string;
  /** What to do, where the usual advice would not work. */
  advice?: string;
}

/** Adds to what the error's message will say. */
export function withRecovery(error: unknown, more: Recovery): unknown {
  if (!(error instanceof Object)) return error;
  const recovery = { ...Object(error).recovery, ...more };
  // One Ctrl-C fails every client with the same error, and each has its own partial files.
  const own = error instanceof InterruptedError ? new InterruptedError() : error;
  return Object.assign(own, { recovery });
}

export function failureOf(error: unknown, command?: string): Failure {
  const code = codeOf(error);
  const recovery: Recovery = Object(error).recovery ?? {};
  const { kept = [], resumable = false, outage = [], stream = [], rerun } = recovery;
  const transient = isLostConnection(error) || code === "INTERRUPTED";
  const more = kept.length > 1 ? ` and ${kept.length - 1} more` : "";
  const useless = kept.find(({ uselessBecause }) => uselessBecause);
  const which = more ? `those in ${useless?.path}` : "them";
  const key = keyOf(error);
  const advice = recovery.advice ??
    (key && ADVICE[key]?.replace("%DIAL", command === "send" ? "--to" : "--from"));
  const resume = resumable && transient && !advice;
  const how = resume ? "To resume with the same code, run" : "To keep the same code, run it as";
  const general = stream.length === 0 && key !== "PEER_INTERRUPTED" && key !== "NO_SHELL" &&
    ADVICE[code];
  const sentences = [
    error instanceof SluiceError || error instanceof UsageError ? error.message : causeOf(error),
    ...outage,
    kept.length > 0 && `The bytes so far are in ${kept[0].path}${more}.`,
    useless && `A new run cannot use ${which}, as ${useless.uselessBecause}.`,
    ...stream,
    code === "USAGE" && `See: sluice ${command ? `${command} ` : ""}--help`,
    resume ? !rerun && "Run it again to resume." : advice ?? general,
    rerun && `${how}: ${rerun}`,
  ].filter((sentence) => typeof sentence === "string");
  if (sentences.length > 1 && !/[.?]$/.test(sentences[0])) sentences[0] += ".";
  const exit = error instanceof CutError ? EXITS.NETWORK : EXITS[code];
  const message = printable(sentences.join(" "));
  return { exit, code, message, kept: kept.map(({ path }) => path) };
}

/** What the advice goes by. For a wait that is over, that is why its last try failed, if known. */
function keyOf(error: unknown): Reason | `E${string}` | undefined {
  const key = reasonOf(error) ?? errnoOf(error);
  const deeper = key === "NOBODY_CAME" && keyOf((error as Error).cause);
  return deeper && deeper in ADVICE && deeper !== "HUNG_UP" ? deeper : key;
}

function codeOf(error: unknown): Failure["code"] {
  if (error instanceof SluiceError) return error.code;
  if (error instanceof UsageError) return "USAGE";
  return error instanceof InterruptedError ? "INTERRUPTED" : "LOCAL";
}
