import { mayWorkBeside } from "../../files/names.ts";
import { discard } from "../../files/publish.ts";
import { flushFolder, setMode, setTime } from "../../files/system.ts";
import { attempt, cannot, probe } from "../../io/system_errors.ts";
import type { Attributes } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import { OpenFolders } from "./open_folders.ts";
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

  make(place: Place, { mode, time }: Attributes): void {
    const { disk, path } = place;
    const destination = this.#destination;
    destination.hold(disk);
    if (place.top !== undefined) this.#lists.push(new OpenFolders(disk));
    const list = this.#lists.at(-1)!;
    const shuts = (mode | OWNER) !== mode;

    let fresh = false;
    if (!destination.occupant(place)) {
      if (shuts) list.add(path);
      fresh = this.#create(place, mode | OWNER);
    }
    const info = Deno.lstatSync(disk);
    if (!info.isDirectory) throw Unstorable.inTheWay(info);
    const found = (info.mode ?? 0) & 0o7777;
    if (fresh || destination.options.force || list.has(path)) {
      const final = fresh ? mode : mode | found & SPECIAL;
      if (!fresh && found !== (final | OWNER)) setMode(disk, final | OWNER);
      this.#made.push({ disk, time, mode: shuts ? final : undefined });
    } else {
      // A folder of the user's keeps its mode, but version 0.1 left read-only ones open, unlisted.
      const leftOpen = found !== mode && found === (mode | OWNER_WRITE);
      this.#made.push({ disk, time, mode: leftOpen ? mode : undefined });
    }
    destination.own(info);
    destination.enter(place, { fresh });
    if (fresh) destination.wrote(place);
  }

  /** Inner folders come first, while the outer ones can still be entered. */
  async finish(pause: () => Promise<void> | undefined): Promise<void> {
    for (const { disk, time, mode } of this.#made.reverse()) {
      if (this.#destination.options.fsync) {
        await flushFolder(disk).catch((error) => Promise.reject(cannot(`flush ${disk}`, error)));
      }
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

  /**
   * The folder gets its name only once it has its mode, which the umask keeps `mkdir` from giving
   * it: a rerun would take it for the user's. Returns false if something else got there first.
   */
  #create(place: Place, mode: number): boolean {
    const direct = place.top !== undefined && !mayWorkBeside(place.disk);
    const hidden = direct ? place.disk : this.#destination.partialOf(place, "folder");
    discard(hidden);
    Deno.mkdirSync(hidden, { mode });
    try {
      setMode(hidden, mode);
      this.#destination.announce(place);
      if (!direct) Deno.renameSync(hidden, place.disk);
      return true;
    } catch (error) {
      discard(hidden);
      if (probe(place.disk)) return false;
      throw error;
    }
  }
}
