import { BLOCK_BYTES } from "../../files/blocks.ts";
import { isAnothers } from "../../files/claim.ts";
import { type CommitOptions, PartialFile, PRIVATE } from "../../files/partial_file.ts";
import { changeIn, type Stamp, stampOf } from "../../files/stamp.ts";
import { probe } from "../../io/system_errors.ts";
import type { Eventually } from "../../streams/byte_streams.ts";
import type { Line } from "../entrance.ts";
import { type Place, sparePath, workingPath } from "../paths/place.ts";
import type { Site } from "../site.ts";
import { Unstorable } from "../unstorable.ts";

/** The most transfers that may write one name at once. */
const MOST_WRITERS = 1024;

/**
 * The stores of this process that hold a partial file, by the path of the usual one for its name.
 */
const writers = new Map<string, Set<FileStore>>();

/** Another transfer, of which a file must first find out whether it is still there. */
export interface Rival {
  store: FileStore;
  /** Whether the file is taken for its next try, so that it is ended if it has fallen silent. */
  isSuperseded: boolean;
}

/** A file on its way to a site. Its partial file is claimed when it is first needed. */
export class FileStore {
  readonly site: Site;
  /** The connection that brings it, if that can be lost without a word. */
  readonly line: Line | undefined;
  /** That of its partial file. */
  path: string;
  readonly #usual: string;
  /** `undefined` for a stream. */
  readonly #size: number | undefined;
  /** Another transfer has stored the same file, so no rerun will want these bytes. */
  #overtaken = false;
  #state:
    | { name: "unclaimed" | "ended" }
    | { name: "open"; partial: PartialFile }
    | { name: "released"; stamp: Stamp | undefined; size: number } = { name: "unclaimed" };

  constructor(site: Site, size: number | undefined, line?: Line) {
    [this.site, this.#size, this.line] = [site, size, line];
    this.path = this.#usual = workingPath(site.wanted.disk, "file");
  }

  get isOpen(): boolean {
    return this.#state.name === "open";
  }

  /** Another transfer of this process that holds the usual partial file. */
  get holder(): FileStore | undefined {
    return this.#findOther((other) => other.path === this.#usual);
  }

  /** Another transfer of this process whose file has the same size, and so may be the same file. */
  get double(): FileStore | undefined {
    return this.#findOther((other) => this.#size !== undefined && other.#size === this.#size);
  }

  /**
   * Finds the transfer of the same name that a large file or a stream must wait for, to see if it
   * is alive. A silent rival is ended if this file may be its next try. For a rival that could
   * reconnect, that takes equal sizes. Any other rival is left alone: this file is refused if the
   * rival is alive, and goes to a spare partial file if not. `keepBoth` always allows a spare, so
   * it does not wait for such a rival.
   */
  get rival(): Rival | undefined {
    const [{ line, site }, size] = [this, this.#size];
    const store = this.double ?? this.holder;
    if (!line || !store?.line || store.line === line) return undefined;
    if (size !== undefined && size <= BLOCK_BYTES) return undefined;
    const areFiles = size !== undefined && store.#size !== undefined;
    const isSuperseded = areFiles && (store.#size === size || !store.line.isJob);
    return isSuperseded || !site.keepsBoth ? { store, isSuperseded } : undefined;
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
    const { wanted, attributes: { mode = this.#replacesFile ? PRIVATE : 0o666 } } = this.site;
    let partial = PartialFile.resume(this.path, mode);
    // Whichever ends second is then compared with the first.
    const shares = !partial &&
      (this.site.keepsBoth || this.double || this.#isHolderAway || isAnothers(this.path));
    for (let number = 2; shares && !partial && number <= MOST_WRITERS; number++) {
      partial = PartialFile.resume(this.path = sparePath(wanted.disk, number), mode);
    }
    if (!partial) throw Unstorable.busy();
    this.#state = { name: "open", partial };
    writers.set(this.#usual, (writers.get(this.#usual) ?? new Set()).add(this));
    return partial;
  }

  /** Lets go of the partial file for now. Returns its size. */
  release(): number {
    if (this.#state.name !== "open") return 0;
    const { partial } = this.#state;
    this.#leave({ name: "unclaimed" });
    const info = partial.abandon({ keep: partial.isUntouched() }) ? probe(this.path) : undefined;
    this.#state = { name: "released", stamp: info && stampOf(info), size: partial.size };
    return info?.size ?? 0;
  }

  /** Takes it back. False, and left as it is, unless it has just the bytes that it had. */
  reclaim(): boolean {
    if (this.#state.name !== "released") return true;
    const { stamp, size } = this.#state;
    if (!stamp) return size === 0;
    const partial = this.claim();
    if (partial.size === size && !changeIn(stamp, partial.info)) return true;
    this.abandon({ keep: true });
    return false;
  }

  /**
   * Names the file at `place`, and returns what it then is. `undefined` if something is there that
   * may not be replaced, or that has not been `compared` with it.
   */
  commit(
    place: Place,
    { compared, onDisplaced }: { compared: boolean } & Pick<CommitOptions, "onDisplaced">,
  ): Eventually<Stamp | undefined> {
    const { partial, site: { destination, attributes } } = this;
    const { occupancy, options: { fsync } } = destination;
    const mayReplace = () => {
      const there = occupancy.at(place);
      return !there || (compared && occupancy.mayReplace(place, there));
    };
    const beforeNaming = () => destination.beforeNaming(place);
    const record = (info: Deno.FileInfo | undefined) => {
      if (!info) return;
      this.#leave({ name: "ended" });
      const { double } = this;
      if (double && !this.site.keepsBoth) double.#overtaken = true;
      occupancy.own(place, info);
      destination.wrote(place);
      return stampOf(info);
    };
    const how = { ...attributes, fsync, mayReplace, beforeNaming, onDisplaced };
    const named = partial.commit(place.disk, how);
    return named instanceof Promise ? named.then(record) : record(named);
  }

  /** Ends without naming the file. Returns how many of its bytes are kept. */
  abandon({ keep }: { keep: boolean }): number {
    const state = this.#state;
    this.#leave({ name: "ended" });
    keep &&= !this.#overtaken;
    return state.name === "open" && state.partial.abandon({ keep }) ? state.partial.size : 0;
  }

  /**
   * A holder whose sender is lost or silent keeps its bytes, but must not block the name for hours.
   */
  get #isHolderAway(): boolean {
    const line = this.holder?.line;
    return line !== undefined && line.silence >= line.deadAfter;
  }

  get #replacesFile(): boolean {
    const there = this.site.occupant();
    return Boolean(there?.isFile && this.site.mayReplace(there));
  }

  #leave(state: { name: "unclaimed" | "ended" }): void {
    this.#state = state;
    const ofName = writers.get(this.#usual);
    if (ofName?.delete(this) && ofName.size === 0) writers.delete(this.#usual);
  }

  #findOther(test: (other: FileStore) => boolean): FileStore | undefined {
    return writers.get(this.#usual)?.values().find((other) => other !== this && test(other));
  }
}
