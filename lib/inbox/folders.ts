import { mayWorkBeside } from "../files/names.ts";
import { flushFolder, setMode, setTime } from "../files/system.ts";
import { attempt } from "../io/system_errors.ts";
import type { Attributes } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import type { Pause } from "./entrance.ts";
import { OpenFolders } from "./open_folders.ts";
import { Stage } from "./stage.ts";
import { Unstorable } from "./unstorable.ts";

/** While a folder is being filled, its owner must be able to write in it. */
const OWNER = 0o700;
const OWNER_WRITE = 0o200;
/** Setuid, setgid and sticky: never set by a sender, and never taken away by one. */
const SPECIAL = 0o7000;

/** Makes folders at once, and gives them their modes and times when nothing more will be added. */
export class Folders {
  readonly #destination: Destination;
  readonly #made: { disk: string; time: Date; mode?: number }[] = [];
  /** One for each folder at the top. The last is that of the tree that is arriving. */
  readonly #lists: OpenFolders[] = [];

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  /** Returns whether the folder is new. With `staged`, a new one may be left hidden, to be filled. */
  make(place: Place, { mode, time }: Attributes, { staged }: { staged: boolean }): boolean {
    const { disk, path, hidden } = place;
    const destination = this.#destination;
    destination.hold(disk);
    if (place.top !== undefined) this.#lists.push(new OpenFolders(disk));
    const list = this.#lists.at(-1)!;
    const excludesOwner = (mode | OWNER) !== mode;
    const info = hidden ? undefined : this.#occupant(place);
    if (info) this.#adopt(place, info, { mode, time }, list.modeOf(path));
    else {
      if (excludesOwner) list.add(path, mode);
      if (hidden) makeWithMode(hidden.path, mode | OWNER);
      else if (place.top !== undefined && !mayWorkBeside(disk)) {
        destination.nameFolder(place, () => makeWithMode(disk, mode | OWNER));
      } else destination.makeFolder(place, mode | OWNER, { toFill: staged });
      this.#made.push({ disk, time, mode: excludesOwner ? mode : undefined });
    }
    destination.enter(place, { fresh: !info });
    return !info;
  }

  /** Makes an implied folder, or checks that it still is one. True if it is new. */
  ensure(place: Place): boolean {
    const destination = this.#destination;
    const info = this.#occupant(place);
    if (info) destination.afterNaming(place);
    else destination.nameFolder(place, () => Deno.mkdirSync(place.disk));
    destination.enter(place, { fresh: false });
    return !info;
  }

  /** Inner folders come first, while the outer ones can still be entered. */
  async finish(pause: Pause): Promise<void> {
    for (const { disk, time, mode } of this.#made.reverse()) {
      if (this.#destination.options.fsync) await flushFolder(disk);
      attempt(`finish ${disk}`, () => {
        setTime(disk, time);
        if (mode !== undefined) setMode(disk, mode);
      });
      await pause();
    }
  }

  /** Called when no rerun is to come. */
  forget(): void {
    for (const list of this.#lists) list.clear();
  }

  /** The folder that is there already. Throws if anything else is. */
  #occupant(place: Place): Deno.FileInfo | undefined {
    Stage.revealAt(place.disk);
    const info = this.#destination.occupant(place);
    if (info && !info.isDirectory) throw Unstorable.inTheWay(info);
    return info;
  }

  /** Decides what becomes of a folder that is there already. An earlier run may have `listed` its mode. */
  #adopt(place: Place, info: Deno.FileInfo, { mode, time }: Attributes, listed?: number): void {
    const { disk } = place;
    const found = (info.mode ?? 0) & 0o7777;
    const { force } = this.#destination.options;
    // The list may have outlived the folder, so a sender's new mode counts for nothing.
    const ours = listed !== undefined && [listed, listed | OWNER].includes(found & ~SPECIAL);
    if (ours || force) {
      const final = (force ? mode : listed!) | found & SPECIAL;
      if (found !== (final | OWNER)) setMode(disk, final | OWNER);
      this.#made.push({ disk, time, mode: (final | OWNER) === final ? undefined : final });
    } else {
      // A folder of the user's keeps its mode, but version 0.1 left read-only ones open, unlisted.
      const leftOpen = found !== mode && found === (mode | OWNER_WRITE);
      this.#made.push({ disk, time, mode: leftOpen ? mode : undefined });
    }
    this.#destination.own(info);
    this.#destination.afterNaming(place);
  }
}

function makeWithMode(path: string, mode: number): void {
  Deno.mkdirSync(path, { mode });
  setMode(path, mode);
}
