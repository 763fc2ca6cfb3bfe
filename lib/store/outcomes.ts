import type { Entry } from "../entry.ts";
import { CorruptError } from "../errors.ts";
import { printable, wordsFor } from "../files/names.ts";
import type { Stamp } from "../files/stamp.ts";
import { type Arrival, type Refusal, Tally } from "../report/verdict.ts";
import type { Entrance } from "./entrance.ts";
import type { Place } from "./paths/place.ts";
import { type Loss, Table } from "./table.ts";

/** What is known of the content of a file that is in place. */
export interface Evidence {
  /** In hex, if the options ask for it. */
  sha256?: string;
  /** Whether it was taken for equal by its size and time alone. */
  unread?: boolean;
}

/** A file that is in place: where, as what, and whether it was there already. */
export interface Stored extends Evidence {
  place: Place;
  status: Arrival["status"];
  stamp: Stamp;
}

/** Takes the outcome of each entry of a delivery to the table, the tally and the entrance. */
export class Outcomes {
  readonly table: Table = new Table();
  readonly tally: Tally;
  /** The paths of the entries that have not arrived, and of the folders that they are in. */
  readonly incomplete: Set<string> = new Set();
  readonly #entrance: Entrance;

  constructor(entrance: Entrance) {
    this.#entrance = entrance;
    this.tally = new Tally(entrance.progress);
  }

  stored({ place, status, stamp, sha256, unread }: Stored): void {
    const arrival: Arrival = { path: place.entry.path, status, bytes: stamp.size };
    if (sha256) arrival.sha256 = sha256;
    if (unread) arrival.unread = true;
    if (place.storedAs !== undefined) arrival.storedAs = place.storedAs;
    this.table.add(place, unread ? "unread" : status, stamp);
    this.tellName(place);
    this.tally.arrived(arrival);
  }

  /** A folder or a link is in place. */
  placed(place: Place, kind: "folder" | "link" | "hardlink", stamp?: Stamp): void {
    this.table.add(place, kind, stamp);
    this.tellName(place);
    this.tally.placed();
  }

  /** Tells both ends of an entry that is itself a numbered copy. */
  tellName({ entry: { path }, storedAs, original }: Place): void {
    if (original !== undefined && this.#entrance.progress.renamed(path, storedAs!)) {
      this.#entrance.onRenamed?.(path, storedAs!);
    }
  }

  /** Has `entry` kept exactly, and has it listed, once, if it lacks an attribute all the same. */
  requireExact(entry: Entry): void {
    let isListed = false;
    entry.onInexact = (lacking, found) => {
      if (isListed) return;
      isListed = true;
      const isShared = found && !found.isDirectory && found.nlink! > 1;
      const why = isShared ? ", as it has a second name at the receiver" : "";
      const reason = `its ${wordsFor(lacking)} cannot be kept${why}`;
      this.tally.inexact(entry.path, reason);
      this.#entrance.onInexact?.(entry.path, reason);
    };
  }

  /** An entry that was in place no longer is. */
  readonly lost = ({ path, file, how }: Loss): void => {
    this.tally.takeBack(file);
    this.refuse(path, { kind: "skipped", message: `something else has ${how} it at the receiver` });
  };

  /** This end will not store an entry. */
  refuse(path: string, why: Refusal): void {
    this.#miss(path, why);
    this.#entrance.onRefused?.(path, why);
  }

  /** The other end will not send an entry. `streamed` says whether the output is a stream. */
  withheld(path: string, message: string, { streamed }: { streamed: boolean }): void {
    // A stream has been given bytes that cannot be taken back, or will never get any.
    if (streamed) throw new CorruptError(printable(`${path} did not arrive: ${message}`));
    this.#miss(path, { kind: "skipped", message });
  }

  #miss(path: string, why: Refusal): void {
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      this.incomplete.add(path.slice(0, end));
    }
    this.incomplete.add(path);
    this.tally.refused(path, why);
  }
}
