import { CorruptError } from "../errors.ts";
import { printable } from "../files/names.ts";
import type { Stamp } from "../files/stamp.ts";
import type { Entrance, StoreOptions } from "./entrance.ts";
import type { History } from "./history.ts";
import { Holdings, type Loss } from "./table.ts";
import { Limits } from "./limits.ts";
import type { Place } from "./paths/place.ts";
import { type Arrival, type Refusal, Tally } from "../report/verdict.ts";

/** What the deliveries of one store share. */
export interface JobState {
  readonly options: StoreOptions;
  readonly history: History | undefined;
  /** The partial files that were left, each with the reason why it is of no use, if so. */
  readonly kept: Map<string, string | undefined>;
  /** Whether a stream is involved, at either end. It cannot be read twice. */
  streams: boolean;
  /** The path of the output, if that is written in place, as a disk or a FIFO is. */
  device?: string;
}

/** A file that has no outcome yet. */
export interface OpenFile {
  readonly path: string;
  readonly size: number | undefined;
  doubt(how: { allowed: boolean }): void;
  withdraw(reason: string): void;
  interrupt(): void;
}

/** What a delivery shares with its files. */
export class DeliveryState {
  readonly job: JobState;
  readonly entrance: Entrance;
  readonly tally: Tally;
  readonly limits: Limits;
  readonly holdings: Holdings = new Holdings();
  /** The folders in which something has not arrived. */
  readonly incomplete: Set<string> = new Set();
  readonly open: Set<OpenFile> = new Set();
  /** Those of them that hold a partial file from their offer on. */
  readonly holding: Set<OpenFile> = new Set();

  constructor(job: JobState, entrance: Entrance) {
    [this.job, this.entrance, this.tally] = [job, entrance, new Tally(entrance.progress)];
    this.limits = new Limits(job, entrance.name);
  }

  /** A file is in place. It has `landed` unless it went to a stream, or was {@link stored}. */
  arrived(entry: Arrival, landed?: { place: Place; stamp: Stamp }): void {
    if (landed) this.stored(entry, landed.place, landed.stamp);
    this.tally.arrived(entry);
  }

  /** A file is on the disk, though its folder may still be hidden. */
  stored(entry: Arrival, place: Place, stamp: Stamp): void {
    if (place.storedAs !== undefined) entry.storedAs = place.storedAs;
    this.#hold(place, stamp);
  }

  /** A folder or a link is in place. */
  placed(place: Place, kind: "folder" | "link"): void {
    this.#hold(place, kind);
    this.tally.placed();
  }

  /** Tells both ends of an entry that is itself a numbered copy. */
  tellName({ path, storedAs, original }: Place): void {
    if (original !== undefined && this.entrance.progress.renamed(path, storedAs!)) {
      this.entrance.onRenamed?.(path, storedAs!);
    }
  }

  /** An entry that was in place no longer is. */
  readonly lost = ({ path, bytes, how }: Loss): void => {
    this.tally.takeBack(bytes);
    this.refuse(path, { kind: "skipped", message: `something else has ${how} it at the receiver` });
  };

  /** This end will not store an entry. */
  refuse(path: string, why: Refusal): void {
    this.#miss(path, why);
    this.entrance.onRefused?.(path, why);
  }

  /** The other end will not send an entry. */
  withheld(path: string, message: string, { streamed }: { streamed: boolean }): void {
    // A stream has been given bytes that cannot be taken back, or will never get any.
    if (streamed) throw new CorruptError(printable(`${path} did not arrive: ${message}`));
    this.#miss(path, { kind: "skipped", message });
  }

  #miss(path: string, why: Refusal): void {
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      this.incomplete.add(path.slice(0, end));
    }
    this.tally.refused(path, why);
  }

  #hold(place: Place, held: Stamp | "folder" | "link"): void {
    this.holdings.add(place, held);
    this.tellName(place);
  }
}
