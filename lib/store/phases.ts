/**
 * The phases of an incoming file, each with just what it holds.
 *
 * ```text
 * offer -> comparing, outlining --> waiting, resuming --> writing, patching, matching -> ended
 *          (with the file there)    (the partial file)    or streaming; dropping if refused
 * ```
 *
 * @module
 */

import type { Hash } from "node:crypto";
import type { Range } from "../files/blocks.ts";
import type { StreamOutput } from "../io/stream_output.ts";
import { release } from "../streams/socket.ts";
import type { Basis } from "./large/basis.ts";
import type { Comparison } from "./plan/comparison.ts";
import type { FileStore, Rival } from "./large/file_store.ts";
import type { Occupant } from "./plan/occupant.ts";
import type { Site } from "./site.ts";

/** The phases that take bytes. `wanted` are those still to come. */
export type Filling =
  | { name: "writing"; wanted: Range[]; store: FileStore }
  | { name: "patching"; wanted: Range[]; store: FileStore; basis: Basis; sum?: string }
  /** Compared only at the end, or a client could guess the file byte by byte. `store` is for `force`. */
  | { name: "matching"; wanted: Range[]; occupant: Occupant; hash: Hash; store?: FileStore }
  | { name: "streaming"; wanted: Range[]; stream: StreamOutput }
  | { name: "dropping"; wanted: Range[] };

export type Resuming = {
  name: "resuming";
  store: FileStore;
  comparison: Comparison;
  basis?: Basis;
};

/** The `digests` are kept if there may be numbered copies to compare them with. */
type Comparing = {
  name: "comparing";
  occupant: Occupant;
  comparison: Comparison;
  digests?: Uint8Array[];
};

type Suspendable = Comparing | Resuming | (Filling & { name: "writing" | "matching" });

export type Phase =
  | Comparing
  | { name: "outlining"; occupant: Occupant; basis: Basis }
  /** Another connection holds its partial file. */
  | { name: "waiting"; site: Site; rival: Rival; basis?: Basis }
  | Resuming
  | Filling
  | { name: "suspended"; before: Suspendable }
  | { name: "ended"; stored: boolean };

/** What a file needs next from the other end. Bytes for a `patch` are followed by their sum. */
export type Need =
  | { type: "digests"; offset: number; length: number }
  | { type: "chunks"; grain: number; every: number }
  | { type: "bytes"; ranges: Range[]; patch: boolean }
  | { type: "time" }
  | { type: "nothing"; stored: boolean };

export function needOf(phase: Phase): Need {
  switch (phase.name) {
    case "comparing":
    case "resuming":
      return { type: "digests", offset: phase.comparison.offset, length: phase.comparison.length };
    case "outlining":
      return { type: "chunks", ...phase.basis.request };
    case "waiting":
      return { type: "time" };
    case "suspended":
      return needOf(phase.before);
    case "dropping":
    case "ended":
      return { type: "nothing", stored: phase.name === "ended" && phase.stored };
    default:
      return { type: "bytes", ranges: phase.wanted, patch: phase.name === "patching" };
  }
}

export function isSuspendable(phase: Phase): phase is Suspendable {
  return ["comparing", "resuming", "writing", "matching"].includes(phase.name);
}

export function put(
  phase: Filling,
  bytes: Uint8Array,
  offset: number,
  how?: { sparse: boolean },
): Promise<unknown> | void {
  if (phase.name === "streaming") return phase.stream.write(bytes);
  if (phase.name === "matching") phase.hash.update(bytes);
  if ("store" in phase) phase.store?.partial.write(bytes, offset, how);
}

/** Closes the files of a phase, and returns how many bytes its partial file keeps. */
export function releaseAll(phase: Phase, options: { keep: boolean }): number {
  if ("occupant" in phase) release(phase.occupant);
  if ("basis" in phase && phase.basis) release(phase.basis);
  return "store" in phase && phase.store ? phase.store.abandon(options) : 0;
}
