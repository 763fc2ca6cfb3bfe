import { CorruptError } from "../errors.ts";
import { printable } from "../files/names.ts";
import type { Attributes } from "./attributes.ts";
import type { Entrance, InboxOptions } from "./entrance.ts";
import type { History } from "./history.ts";
import { Limits } from "./limits.ts";
import type { Arrival, Refusal, Tally } from "./verdict.ts";

/** What an inbox gives each of its deliveries. */
export interface Job {
  readonly options: InboxOptions;
  readonly entrance: Entrance;
  readonly history: History | undefined;
  /** The partial files that were left, each with the reason why it is of no use, if so. */
  readonly kept: Map<string, string | undefined>;
}

/** A file that has no outcome yet. */
export interface OpenFile {
  readonly path: string;
  readonly size: number | undefined;
  withdraw(reason: string): void;
  interrupt(reason: unknown): void;
}

/** What a delivery shares with its files. */
export class Intake implements Job {
  readonly options: InboxOptions;
  readonly entrance: Entrance;
  readonly history: History | undefined;
  readonly kept: Job["kept"];
  readonly tally: Tally;
  readonly limits: Limits;
  readonly open: Set<OpenFile> = new Set();
  /** Those of them that hold a partial file from their offer on. */
  readonly holding: Set<OpenFile> = new Set();

  constructor({ options, entrance, history, kept }: Job) {
    [this.options, this.entrance, this.history, this.kept] = [options, entrance, history, kept];
    this.tally = entrance.ledger.tally;
    this.limits = new Limits(options, entrance.name, history);
  }

  arrived(
    path: string,
    status: Arrival["status"],
    bytes: number,
    sha256: string | undefined,
    { time }: Attributes,
  ): void {
    if (status === "transferred" && time) {
      this.history?.written.set(path, { size: bytes, modified: time.getTime() });
    }
    this.tally.arrived(sha256 ? { path, status, bytes, sha256 } : { path, status, bytes });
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
