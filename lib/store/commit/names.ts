import { applyAttributes, hasAttributes, isExact, reportInexact } from "../../entry.ts";
import { Flusher, flushWayTo, foldersNeedFlushing, openToFlush } from "../../files/flush.ts";
import { stampOf } from "../../files/stamp.ts";
import { ignore } from "../../streams/waiting.ts";
import type { StoreOptions } from "../entrance.ts";
import type { Evidence, Stored } from "../outcomes.ts";
import type { Destination } from "../paths/destination.ts";
import type { Folder, Place } from "../paths/place.ts";
import type { Candidate, Occupancy } from "../plan/occupancy.ts";
import { Table } from "../table.ts";

/** The steps that go with every name that a delivery gives or keeps, down to flushing it. */
export class Names {
  readonly flusher: Flusher = new Flusher();
  /** Whether the delivery flushes what it stores. */
  readonly flushes: boolean;
  readonly #force: boolean;
  readonly #destination: Destination;
  readonly #occupancy: Occupancy;
  /** The job's list of the names at the top that were written or written into. */
  readonly #writtenNames: Set<string>;
  /** The folders that hold a name which is not flushed yet. */
  readonly #unflushed = new Set<Folder>();

  constructor(
    { fsync = true, force = false }: StoreOptions,
    { destination, occupancy, writtenNames }: {
      destination: Destination;
      occupancy: Occupancy;
      writtenNames: Set<string>;
    },
  ) {
    [this.flushes, this.#force] = [fsync, force];
    [this.#destination, this.#occupancy, this.#writtenNames] = [
      destination,
      occupancy,
      writtenNames,
    ];
  }

  /** Call it just before an entry gets its name. */
  beforeGiving({ top }: Place): void {
    if (top !== undefined) this.#destination.marker?.mark();
  }

  /** Call it once an entry has been given its name. */
  given(place: Place): void {
    this.#writtenNames.add(place.top ?? place.folder.top!);
    this.#occupancy.noteName(place);
    this.found(place);
  }

  /** Call it for a name that was there already. Whoever made it may not have flushed it. */
  found({ folder }: Place): void {
    this.foundIn(folder);
  }

  /** Has the names in `folder` flushed. */
  foundIn(folder: Folder): void {
    if (this.flushes) this.#unflushed.add(folder);
  }

  /**
   * Takes an equal file for the entry. With `force` or `archive`, it gets the entry's attributes.
   */
  keep({ place, info }: Candidate, { sha256, unread }: Evidence = {}): Stored {
    const { entry, disk } = place;
    let stamp = stampOf(info);
    // A second name would get the attributes too, and it may be anywhere.
    const changes = (this.#force || isExact(entry)) && (info.nlink ?? 1) <= 1 &&
      !hasAttributes(entry, info);
    if (changes) {
      applyAttributes(entry, { path: disk, found: info }, "update");
      // The size and inode are of what was compared, so that a change since then shows at the end.
      const { size, modified, born, ino } = stamp;
      stamp = { ...stampOf(Deno.lstatSync(disk)), size, born, ino };
      Table.retimed(disk, modified, stamp.modified);
    } else reportInexact(entry, info);
    // Nothing is promised of a file that was not read, so it is not even opened.
    if (this.flushes && (changes || !unread)) this.flusher.startAt(disk);
    this.found(place);
    return { place, status: "present", stamp, sha256, unread };
  }

  /** Runs `change` on a folder, and then starts to flush it. */
  finishFolder(folder: Folder, change: () => void): void {
    this.#unflushed.delete(folder);
    if (!this.flushes || !foldersNeedFlushing()) return change();
    // It is opened first, as its new mode may forbid that.
    const file = openToFlush(folder.disk);
    try {
      change();
    } finally {
      this.flusher.start(file, folder.disk);
    }
  }

  /**
   * Flushes every name so far, and waits for all flushes. Returns false if one was not possible.
   */
  async flush(): Promise<boolean> {
    const { flusher } = this;
    for (const folder of this.#unflushed) {
      await flusher.room();
      if (folder.top !== undefined) this.finishFolder(folder, ignore);
      else if (this.#unflushed.delete(folder) && !await flushWayTo(folder.disk)) {
        flusher.missedAny = true;
      }
    }
    await flusher.idle();
    return !flusher.missedAny;
  }
}
