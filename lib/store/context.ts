import type { StreamOutput } from "../io/stream_output.ts";
import type { Committer } from "./commit/committer.ts";
import type { Entrance, Policy } from "./entrance.ts";
import type { History } from "./history.ts";
import type { Limits } from "./limits.ts";
import type { Outcomes } from "./outcomes.ts";
import type { Destination } from "./paths/destination.ts";
import type { Place } from "./paths/place.ts";
import type { Planner } from "./plan/planner.ts";

/** What the deliveries of one job share. */
export interface JobState {
  readonly options: Policy;
  readonly history: History | undefined;
  /** The names at the top that were written or written into. */
  readonly writtenNames: Set<string>;
  /** The partial files that were left, each with the reason why it is of no use, if so. */
  readonly kept: Map<string, string | undefined>;
  /** Whether a stream is involved, at either end. It cannot be read twice. */
  streams: boolean;
  /** The path of the output, if that is written in place, as a disk or a FIFO is. */
  device?: string;
}

/** The three steps of storing on a disk: where an entry goes, what will happen, and doing it. */
export interface Disk {
  readonly destination: Destination;
  readonly planner: Planner;
  readonly committer: Committer;
}

/** How an incoming file finds its way, which only its delivery knows. */
export interface Locator {
  /** Present with `route`. Await it before {@link locate}. */
  ask?(): Promise<void>;
  /** Gives `undefined` for a file in a folder that was refused. */
  locate(): Place | StreamOutput | undefined;
  /** Checks the folders that lead to it again. */
  revisit(): void;
}

/** A file that has no outcome yet, and is not in the batch. */
export interface OpenFile {
  readonly path: string;
  markGrowing(how: { allowed: boolean }): void;
  withdraw(reason: string): void;
  interrupt(): void;
}

/** What a delivery shares with its files. */
export interface DeliveryContext {
  readonly job: JobState;
  readonly entrance: Entrance;
  readonly limits: Limits;
  readonly outcomes: Outcomes;
  /** Absent if the output is a stream. */
  readonly disk: Disk | undefined;
  /**
   * Copies a small file until its end comes. One buffer serves all, as one file ends before the
   * next.
   */
  copyOf(bytes: Uint8Array): Uint8Array;
  /** Whether `route` may be asked about another file now. */
  mayRoute(): boolean;
  readonly open: Set<OpenFile>;
  /** The open files that hold a partial file from their offer on. */
  readonly holding: Set<OpenFile>;
}
