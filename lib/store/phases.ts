/**
 * The phases of an incoming file, each with just what it holds.
 *
 * ```text
 * offer -> comparing, outlining --> waiting, queued, resuming --> writing, patching -> ended
 *          (the file that is there)  (the partial file)
 * ```
 *
 * In place of all those, a file may be matching, streaming or dropping. With `route`, it is unrouted
 * before anything else.
 *
 * @module
 */

import type { Range } from "../files/blocks.ts";
import type { StreamOutput } from "../io/stream_output.ts";
import { release } from "../streams/socket.ts";
import type { Basis } from "./large/basis.ts";
import type { ResumableFile } from "./large/resumable_file.ts";
import type { Rival } from "./large/rivals.ts";
import type { ByteComparison } from "./plan/byte_comparison.ts";
import type { Comparison } from "./plan/comparison.ts";
import type { Occupant } from "./plan/occupant.ts";

/** The phases that take bytes. `wanted` are the ranges that are still to come. */
export type Filling =
  /** `whole` is the content of a small file, if it has come in one message. */
  | { name: "writing"; wanted: Range[]; resumable: ResumableFile; whole?: Uint8Array }
  | { name: "patching"; wanted: Range[]; resumable: ResumableFile; basis: Basis; sum?: string }
  /** The bytes are not stored, as they can only turn out to equal the file that is there. */
  | { name: "matching"; wanted: Range[]; occupant: Occupant; comparison: ByteComparison }
  | { name: "streaming"; wanted: Range[]; stream: StreamOutput }
  /** The file has been refused, and its bytes were already on their way. */
  | { name: "dropping"; wanted: Range[] };

export type Resuming = {
  name: "resuming";
  resumable: ResumableFile;
  comparison: Comparison;
  basis?: Basis;
};

/** The `digests` are kept if there may be numbered copies to compare them with. */
export type Comparing = {
  name: "comparing";
  occupant: Occupant;
  comparison: Comparison;
  digests?: Uint8Array[];
};

/** `unread` is set for a file that was taken for equal by its size and time. */
export interface Ending {
  stored: boolean;
  unread?: boolean;
}

type Suspendable = Comparing | Resuming | (Filling & { name: "writing" });

export type Phase =
  | { name: "unrouted" }
  | Comparing
  | { name: "outlining"; occupant: Occupant; basis: Basis }
  /** Another connection holds its partial file. */
  | { name: "waiting"; rival: Rival; basis?: Basis }
  /** Too many other files hold their partial files open. */
  | { name: "queued"; basis?: Basis }
  | Resuming
  | Filling
  | { name: "suspended"; before: Suspendable }
  | ({ name: "ended" } & Ending);

/**
 * What a file needs next from the other end. Bytes for a `patch` are followed by their sum. For
 * "rival", call its `wait`. For "turn", call that once the file `hasTurn`.
 */
export type Need =
  | { type: "digests"; offset: number; length: number }
  | { type: "chunks"; grain: number; every: number }
  | { type: "bytes"; ranges: Range[]; patch: boolean }
  | { type: "rival" }
  | { type: "turn" }
  | ({ type: "nothing" } & Ending);

export function needOf(phase: Phase): Need {
  switch (phase.name) {
    case "dropping":
      return { type: "nothing", stored: false };
    case "ended":
      return { type: "nothing", stored: phase.stored, unread: phase.unread };
    case "comparing":
    case "resuming":
      return { type: "digests", offset: phase.comparison.offset, length: phase.comparison.length };
    case "outlining":
      return { type: "chunks", ...phase.basis.request };
    case "waiting":
      return { type: "rival" };
    case "unrouted":
    case "queued":
      return { type: "turn" };
    case "suspended":
      return needOf(phase.before);
    default:
      return { type: "bytes", ranges: phase.wanted, patch: phase.name === "patching" };
  }
}

/** The ranges of a whole file of `size`, or of a stream. */
export function allOf(size = Infinity): Range[] {
  return size > 0 ? [[0, size]] : [];
}

export function isSuspendable(phase: Phase): phase is Suspendable {
  return ["comparing", "resuming", "writing"].includes(phase.name);
}

/** Closes the files of a phase, and returns how many bytes its partial file keeps. */
export function releaseAll(phase: Phase, options: { keep: boolean }): number {
  if ("occupant" in phase) release(phase.occupant);
  if ("basis" in phase && phase.basis) release(phase.basis);
  return "resumable" in phase ? phase.resumable.abandon(options) : 0;
}
