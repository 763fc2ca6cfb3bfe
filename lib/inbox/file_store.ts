import { PartialFile } from "../files/partial_file.ts";
import { changeIn, type Stamp, stampOf } from "../files/stamp.ts";
import { probe } from "../io/system_errors.ts";
import type { Attributes } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import type { Written } from "./history.ts";
import { Unstorable } from "./unstorable.ts";

/** Where on the disk a file is to be, and how. */
export interface Site {
  destination: Destination;
  place: Place;
  attributes: Partial<Attributes>;
  /** What an earlier connection of this job put there, which is not the user's unless it has changed. */
  written?: Written;
  /** Checks the folders that lead to it again. */
  revisit?(): void;
}

/** A file on its way to a site. Its partial file is claimed when it is first needed. */
export class FileStore {
  readonly site: Site;
  readonly path: string;
  #state:
    | { name: "unclaimed" | "ended" }
    | { name: "open"; partial: PartialFile }
    | { name: "released"; stamp: Stamp } = { name: "unclaimed" };

  constructor(site: Site) {
    this.site = site;
    this.path = site.destination.partialOf(site.place);
  }

  /** The partial file. Unless {@link claim} came first, it starts empty. */
  get partial(): PartialFile {
    if (this.#state.name === "open") return this.#state.partial;
    const partial = this.claim();
    partial.truncate(0);
    return partial;
  }

  /** Locks the partial file, with whatever an earlier run has left in it. */
  claim(): PartialFile {
    if (this.#state.name === "ended") throw new Unstorable("it was given up");
    const partial = PartialFile.resume(this.path, this.site.attributes.mode ?? 0o666);
    if (!partial) throw Unstorable.busy();
    this.#state = { name: "open", partial };
    return partial;
  }

  /** Lets go of the partial file for now. Returns its size. */
  release(): number {
    if (this.#state.name !== "open") return 0;
    const info = this.#state.partial.abandon({ keep: true }) ? probe(this.path) : undefined;
    this.#state = info ? { name: "released", stamp: stampOf(info) } : { name: "unclaimed" };
    return info?.size ?? 0;
  }

  /** Takes it back. False, and left as it is, unless it has just the `size` bytes that it had. */
  reclaim(size: number): boolean {
    if (this.#state.name !== "released") return size === 0;
    const { stamp } = this.#state;
    const partial = this.claim();
    if (partial.size === size && !changeIn(stamp, partial.info)) return true;
    this.abandon({ keep: true });
    return false;
  }

  /** For a job that does not flush, and so never waits. `report` is called once it is in place. */
  writeWhole(bytes: Uint8Array, report: () => void): void {
    try {
      this.partial.write(bytes);
      this.commit();
    } finally {
      this.abandon({ keep: false });
    }
    report();
  }

  commit(): void | Promise<void> {
    const { partial, site: { destination, place, attributes, written } } = this;
    const mayReplace = () => {
      const occupant = destination.occupant(place);
      if (occupant) destination.checkReplaceable(occupant, written);
      return true;
    };
    const record = () => {
      this.#state = { name: "ended" };
      destination.own(partial.info);
      destination.wrote(place);
    };
    destination.beforeNaming(place);
    const { fsync } = destination.options;
    const named = partial.commit(place.disk, { ...attributes, fsync, mayReplace });
    return named instanceof Promise ? named.then(record) : record();
  }

  /** Ends without naming the file. Returns how many of its bytes are kept. */
  abandon(options: { keep: boolean }): number {
    const state = this.#state;
    this.#state = { name: "ended" };
    return state.name === "open" && state.partial.abandon(options) ? state.partial.size : 0;
  }
}
