import { CorruptError } from "../errors.ts";
import { printable } from "../files/names.ts";
import type { Entrance, InboxOptions } from "./entrance.ts";
import type { History } from "./history.ts";
import { Limits } from "./limits.ts";
import { type Arrival, type Refusal, Tally } from "./verdict.ts";

/** What the deliveries of one inbox share. */
export interface JobState {
  readonly options: InboxOptions;
  readonly history: History | undefined;
  /** The partial files that were left, each with the reason why it is of no use, if so. */
  readonly kept: Map<string, string | undefined>;
  /** Whether a stream is involved, at either end. It cannot be read twice. */
  streams: boolean;
}

/** A file that has no outcome yet. */
export interface OpenFile {
  readonly path: string;
  readonly size: number | undefined;
  withdraw(reason: string): void;
  interrupt(): void;
}

/** What a delivery shares with its files. */
export class DeliveryState {
  readonly job: JobState;
  readonly entrance: Entrance;
  readonly tally: Tally;
  readonly limits: Limits;
  readonly open: Set<OpenFile> = new Set();
  /** Those of them that hold a partial file from their offer on. */
  readonly holding: Set<OpenFile> = new Set();

  constructor(job: JobState, entrance: Entrance) {
    [this.job, this.entrance, this.tally] = [job, entrance, new Tally(entrance.ledger)];
    this.limits = new Limits(job.options, entrance.name, job.history);
  }

  arrived(entry: Arrival, time: Date | undefined): void {
    if (entry.status === "transferred" && time) {
      this.job.history?.written.set(entry.path, { size: entry.bytes, modified: time.getTime() });
    }
    this.tally.arrived(entry);
  }

  /** This end will not store an entry. */
  refuse(path: string, why: Refusal): void {
    this.tally.refused(path, why);
    this.entrance.onRefused?.(path, why);
  }

  /** The other end will not send an entry. */
  withheld(path: string, message: string, { streamed }: { streamed: boolean }): void {
    // A stream has been given bytes that cannot be taken back, or will never get any.
    if (streamed) throw new CorruptError(printable(`${path} did not arrive: ${message}`));
    this.tally.refused(path, { kind: "skipped", message });
  }
}
