import { applyAttributes, type Entry, isExact, modeToCreate } from "../../entry.ts";
import { discard } from "../../files/discard.ts";
import { openNewFolder, SPECIAL, umask } from "../../files/modes.ts";
import { nameIfFree } from "../../files/partial_file.ts";
import { attempt } from "../../io/system_errors.ts";
import type { Pause, StoreOptions } from "../entrance.ts";
import type { Destination } from "../paths/destination.ts";
import { type Folder, isImplied, type Place } from "../paths/place.ts";
import { workingPath } from "../paths/working_files.ts";
import type { FolderPlan } from "../plan/planner.ts";
import type { Table } from "../table.ts";
import { watchLookalikes } from "./lookalikes.ts";
import type { Names } from "./names.ts";
import { OpenFolders } from "./open_folders.ts";

/** While a folder is being filled, its owner must be able to write in it. */
const OWNER = 0o700;
const OWNER_WRITE = 0o200;

/** A file or symlink whose name the folder `path` has taken, and that is now at `aside`. */
export interface Replaced {
  path: string;
  aside: string;
}

/** Makes folders, and gives them their modes and times when nothing more will be added. */
export class Folders {
  readonly #options: StoreOptions;
  readonly #destination: Destination;
  readonly #table: Table;
  readonly #names: Names;
  /** By the names of the folders at the top. */
  readonly #lists = new Map<string, OpenFolders>();
  readonly #replaced: Replaced[] = [];

  constructor(options: StoreOptions, destination: Destination, table: Table, names: Names) {
    [this.#options, this.#destination] = [options, destination];
    [this.#table, this.#names] = [table, names];
  }

  /** Makes the folder for `place` at `path`, which may be in a stage. Its owner can write in it. */
  make(place: Place, path: string): void {
    const mode = modeToCreate(place.entry);
    const list = isImplied(place.entry) ? undefined : this.#listFor(place);
    if (excludesOwner(mode)) list?.add(place.entry.path, mode);
    const checkLookalikes = watchLookalikes(place, path);
    Deno.mkdirSync(path, { mode: mode | OWNER });
    try {
      checkLookalikes?.();
    } catch (error) {
      discard(path);
      throw error;
    }
    openNewFolder(path);
  }

  /** Runs `create`, which makes a new folder appear as planned, between the steps that it needs. */
  name({ place, there }: FolderPlan, create: () => void): void {
    // What is there is kept until the end, as nothing is replaced by what is not yet whole.
    const aside = there && workingPath(place.disk, "old");
    if (aside) {
      Deno.renameSync(place.disk, aside);
      this.#replaced.push({ path: place.entry.path, aside });
    }
    try {
      this.#names.beforeGiving(place);
      create();
    } catch (error) {
      if (aside && nameIfFree(aside, place.disk) !== "taken") discard(this.#replaced.pop()!.aside);
      throw error;
    }
    this.#names.given(place);
    if (place.top !== undefined) this.#destination.marker?.moveIn();
  }

  /** Records a folder that this delivery has made, once it has its name. */
  made({ entry }: Place, folder: Folder): void {
    if (entry.mode === undefined) return;
    // An implied folder is on no list of open ones, so a rerun could not write in it if it were shut.
    const rule = excludesOwner(modeToCreate(entry)) && !isImplied(entry) ? "narrow" : "keep";
    this.#table.unfinishedFolders.push({ folder, entry, rule });
  }

  /** Takes a folder that is there already as `found`, and decides what becomes of its mode. */
  enter(place: Place, folder: Folder, found: Deno.FileInfo): void {
    const { entry, disk } = place;
    this.#names.found(place);
    if (!isImplied(entry)) {
      const final = this.#finalMode(place, (found.mode ?? 0) & 0o7777);
      const open: Entry = { kind: "folder", path: entry.path, mode: (final ?? 0) | OWNER };
      if (isExact(entry)) {
        // It lets nobody new in until it has its own owner and group.
        applyAttributes(open, { path: disk, found }, "narrow");
        openNewFolder(disk);
      } else if (this.#options.force) applyAttributes(open, { path: disk, found }, "update");
      else if (final !== undefined) openNewFolder(disk);
      const rule = final !== undefined && excludesOwner(final) ? "narrow" : "keep";
      this.#table.unfinishedFolders.push({ folder, entry: { ...entry, mode: final }, rule });
    }
    if (place.top !== undefined) this.#destination.marker?.moveIn();
  }

  /** Returns what is still set aside, and forgets it. */
  takeReplaced(): Replaced[] {
    return this.#replaced.splice(0);
  }

  /**
   * Removes what whole folders have replaced, in this run and at the paths `earlier`, once those
   * folders are on the disk. Returns what is still set aside.
   */
  async discardReplaced(incomplete: ReadonlySet<string>, earlier: string[]): Promise<Replaced[]> {
    const isKept = ({ path }: Replaced) => incomplete.has(path);
    const asides = [
      ...earlier,
      ...this.#replaced.filter((one) => !isKept(one)).map(({ aside }) => aside),
    ];
    if (asides.length > 0) {
      for (const { folder } of this.#table.unfinishedFolders) this.#names.foundIn(folder);
      await this.#names.flush();
    }
    new Set(asides).forEach(discard);
    return this.takeReplaced().filter(isKept);
  }

  /** Inner folders come first, while the outer ones can still be entered. */
  async finish(pause: Pause): Promise<void> {
    for (const { folder, entry, rule } of this.#table.unfinishedFolders.toReversed()) {
      const apply = () => applyAttributes(entry, { path: folder.disk }, rule);
      attempt(`finish ${folder.disk}`, () => this.#names.finishFolder(folder, apply));
      await this.#names.flusher.room();
      await pause();
    }
  }

  /** Called when no rerun is to come. */
  forget(): void {
    for (const list of this.#lists.values()) list.clear();
  }

  /** The mode that a folder which now has `found` is to end with, unless it keeps its own. */
  #finalMode(place: Place, found: number): number | undefined {
    const listed = this.#listFor(place).modeOf(place.entry.path);
    if (this.#options.force || isExact(place.entry)) return place.entry.mode;
    // The list may have outlived the folder, so a sender's new mode counts for nothing.
    const isOurs = listed !== undefined && [listed, listed & ~(umask() ?? 0)]
      .some((made) => [made, made | OWNER].includes(found & ~SPECIAL));
    if (isOurs) return listed;
    // A folder of the user's keeps its mode, but release 0.1.0 left read-only ones open, unlisted.
    const mode = modeToCreate(place.entry);
    return found !== mode && found === (mode | OWNER_WRITE) ? mode : undefined;
  }

  #listFor({ top, folder, disk }: Place): OpenFolders {
    if (top === undefined) return this.#lists.get(folder.top!)!;
    return this.#lists.getOrInsertComputed(top, () => new OpenFolders(disk));
  }
}

function excludesOwner(mode: number): boolean {
  return (mode | OWNER) !== mode;
}
