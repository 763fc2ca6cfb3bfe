import { changeIn, type Stamp, stampOf } from "../files/stamp.ts";
import { probe } from "../io/system_errors.ts";
import type { Attributes } from "../entry.ts";
import type { Destination } from "./paths/destination.ts";
import type { Place } from "./paths/place.ts";

/** A file that is there already, and has the size of one that is offered. */
export interface Candidate {
  place: Place;
  info: Deno.FileInfo;
}

/** Where on the disk a file is to be, and how. */
export class Site {
  readonly destination: Destination;
  /** Its place before any numbering. */
  readonly wanted: Place;
  readonly attributes: Partial<Attributes>;
  /** Checks the folders that lead to it again. */
  readonly revisit: (() => void) | undefined;
  /** The files that have been found to differ from it, by their paths. */
  #different: Map<string, Stamp> | undefined;

  constructor(
    destination: Destination,
    wanted: Place,
    attributes: Partial<Attributes>,
    revisit?: () => void,
  ) {
    this.destination = destination;
    this.wanted = wanted;
    this.attributes = attributes;
    this.revisit = revisit;
  }

  get keepsBoth(): boolean {
    return this.destination.occupancy.keepsBoth(this.wanted);
  }

  /** What has its name now. */
  occupant(): Deno.FileInfo | undefined {
    return this.destination.occupancy.at(this.wanted);
  }

  mayReplace(there: Deno.FileInfo): boolean {
    return this.destination.occupancy.mayReplace(this.wanted, there);
  }

  /** Whether the file can be stored although `there` has its name. */
  hasWay(there: Deno.FileInfo | undefined): boolean {
    return !there || this.destination.occupancy.hasWay(this.wanted, there);
  }

  /** Those that may be equal to a file of `size`: what is `there`, and then its numbered copies. */
  *candidates(size: number, there: Deno.FileInfo | undefined): Generator<Candidate> {
    if (!there) return;
    const { wanted, destination: { occupancy } } = this;
    if (this.#mayEqual(wanted, there, size) && occupancy.mayHold(wanted.disk, wanted)) {
      yield { place: wanted, info: there };
    }
    for (const place of occupancy.copiesOf(wanted, size)) {
      const info = probe(place.disk);
      if (info && this.#mayEqual(place, info, size)) yield { place, info };
    }
  }

  /** It is not compared again, unless it changes. */
  ruleOut({ place, info }: Candidate): void {
    (this.#different ??= new Map()).set(place.disk, stampOf(info));
  }

  #mayEqual({ disk }: Place, info: Deno.FileInfo, size: number): boolean {
    const known = this.#different?.get(disk);
    return info.isFile && info.size === size && (!known || changeIn(known, info) !== undefined);
  }
}
