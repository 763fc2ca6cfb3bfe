import { isAbsolute, relative, sep } from "node:path";
import { discard } from "../../files/discard.ts";
import { openNewFolder, SPECIAL, STICKY, umask, updatedMode } from "../../files/modes.ts";
import { mayWorkBeside } from "../../files/names.ts";
import { bestEffort, errnoOf, flushFolder, setMode, setTime } from "../../files/system.ts";
import { attempt, probe } from "../../io/system_errors.ts";
import type { Attributes } from "../../entry.ts";
import type { Destination } from "../paths/destination.ts";
import type { Pause } from "../entrance.ts";
import { OpenFolders } from "./open_folders.ts";
import { type Place, workingPath } from "../paths/place.ts";
import { Stage } from "./stage.ts";
import { Unstorable } from "../unstorable.ts";

/** While a folder is being filled, its owner must be able to write in it. */
const OWNER = 0o700;
const OWNER_WRITE = 0o200;

/** A folder that is in place. It is `fresh` if it has just been made. */
export interface Made {
  place: Place;
  fresh: boolean;
}

/** A file or symlink whose name the folder `path` has taken, and that is now at `aside`. */
export interface Replaced {
  path: string;
  aside: string;
}

/** Makes folders at once, and gives them their modes and times when nothing more will be added. */
export class Folders {
  readonly #destination: Destination;
  /** A folder that has a `mode` here keeps only those permission bits in the end. */
  readonly #made: { disk: string; time: Date; mode?: number }[] = [];
  /** One for each folder at the top. The last is that of the tree that is arriving. */
  readonly #lists: OpenFolders[] = [];
  readonly #replaced: Replaced[] = [];

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  /** With `staged`, a new folder may be left hidden, to be filled. */
  make(wanted: Place, attributes: Attributes, { staged }: { staged: boolean }): Made {
    const [destination, { mode, time }] = [this.#destination, attributes];
    destination.hold(wanted.disk);
    const [place, info] = wanted.hidden ? [wanted] : this.#clear(wanted);
    const { disk, path, hidden } = place;
    if (place.top !== undefined) this.#lists.push(new OpenFolders(disk));
    const list = this.#lists.at(-1)!;
    const excludesOwner = (mode | OWNER) !== mode;
    if (info) this.#adopt(place, info, attributes, list.modeOf(path));
    else {
      if (excludesOwner) list.add(path, mode);
      if (hidden) makeWithMode(hidden.path, mode | OWNER);
      else if (place.top !== undefined && !mayWorkBeside(disk)) {
        destination.nameFolder(place, () => makeWithMode(disk, mode | OWNER));
      } else destination.makeFolder(place, mode | OWNER, { toFill: staged });
      this.#made.push({ disk, time, mode: excludesOwner ? mode : undefined });
    }
    destination.enter(place, { fresh: !info });
    return { place, fresh: !info };
  }

  /** Makes an implied folder, or checks that it still is one. */
  ensure(wanted: Place): Made {
    const destination = this.#destination;
    const [place, info] = this.#clear(wanted);
    if (info) destination.afterNaming(place);
    else destination.nameFolder(place, () => Deno.mkdirSync(place.disk));
    destination.enter(place, { fresh: false });
    return { place, fresh: !info };
  }

  /** Those that are still set aside. It gives each once. */
  takeReplaced(): Replaced[] {
    return this.#replaced.splice(0);
  }

  /** Removes what whole folders have replaced, and returns the rest. */
  discardReplaced(incomplete: ReadonlySet<string>): Replaced[] {
    const all = this.takeReplaced();
    for (const { path, aside } of all) if (!incomplete.has(path)) discard(aside);
    return all.filter(({ path }) => incomplete.has(path));
  }

  /** Inner folders come first, while the outer ones can still be entered. */
  async finish(pause: Pause): Promise<void> {
    for (const { disk, time, mode } of this.#made.reverse()) {
      if (this.#destination.options.fsync) await flushFolder(disk);
      attempt(`finish ${disk}`, () => {
        setTime(disk, time);
        const found = mode !== undefined && bestEffort(() => Deno.lstatSync(disk).mode);
        if (found) setMode(disk, found & (mode | SPECIAL));
      });
      await pause();
    }
  }

  /** Called when no rerun is to come. */
  forget(): void {
    for (const list of this.#lists) list.clear();
  }

  /** Returns a place that is free, or one with the folder that is there. Throws if there is none. */
  #clear(wanted: Place): [Place, Deno.FileInfo?] {
    const { occupancy } = this.#destination;
    Stage.revealAt(wanted.disk);
    const info = occupancy.at(wanted);
    if (!info || info.isDirectory) return [wanted, info];
    if (wanted.named) {
      throw new Unstorable("the file that the output names is in the way", "obstacle");
    }
    const foreign = info.isSymlink && leadsToFolderOutside(wanted.disk, this.#destination.home);
    if (foreign && !this.#destination.options.keepBoth) {
      throw new Unstorable("an outside folder's symlink is in the way", "obstacle");
    }
    const replaces = !foreign && occupancy.mayReplace(wanted, info);
    if (replaces && occupancy.isOwn(info)) {
      throw new Unstorable("a file of the same transfer is in the way", "obstacle");
    }
    if (!replaces) {
      const copy = occupancy.copiesOf(wanted, "folder").find(({ disk }) =>
        probe(disk)?.isDirectory
      );
      return this.#clear(copy ?? occupancy.wayPast(wanted, info));
    }
    // It is kept until the end, as nothing is replaced by what is not yet whole.
    const aside = workingPath(wanted.disk, "old");
    Deno.renameSync(wanted.disk, aside);
    this.#replaced.push({ path: wanted.path, aside });
    return [wanted];
  }

  /** Decides what becomes of a folder that is there already. An earlier run may have `listed` its mode. */
  #adopt(place: Place, info: Deno.FileInfo, attributes: Attributes, listed?: number): void {
    const [{ disk }, { mode, stickyMode = mode, time }] = [place, attributes];
    const found = (info.mode ?? 0) & 0o7777;
    const { force } = this.#destination.options;
    // The list may have outlived the folder, so a sender's new mode counts for nothing.
    const ours = listed !== undefined && [listed, listed & ~(umask() ?? 0)]
      .some((made) => [made, made | OWNER].includes(found & ~SPECIAL));
    if (ours || force) {
      const wanted = found & STICKY ? stickyMode : mode;
      const final = force ? updatedMode(info, wanted) : found & (listed! | SPECIAL);
      if (found !== (final | OWNER)) setMode(disk, final | OWNER);
      this.#made.push({ disk, time, mode: (final | OWNER) === final ? undefined : final });
    } else {
      // A folder of the user's keeps its mode, but version 0.1 left read-only ones open, unlisted.
      const leftOpen = found !== mode && found === (mode | OWNER_WRITE);
      this.#made.push({ disk, time, mode: leftOpen ? mode : undefined });
    }
    this.#destination.occupancy.own(place, info);
    this.#destination.afterNaming(place);
  }
}

/** Such a link is how the user has put a folder elsewhere. No sender can have made it. */
function leadsToFolderOutside(link: string, home: string): boolean {
  try {
    if (!Deno.statSync(link).isDirectory) return false;
    const way = relative(Deno.realPathSync(home), Deno.realPathSync(link));
    return way.split(sep)[0] === ".." || isAbsolute(way);
  } catch (error) {
    return !["ENOENT", "ELOOP", "ENOTDIR"].includes(errnoOf(error) ?? "");
  }
}

function makeWithMode(path: string, mode: number): void {
  Deno.mkdirSync(path, { mode });
  openNewFolder(path);
}
