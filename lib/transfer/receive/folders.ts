import { syncFolder } from "../../files/publish.ts";
import { attempt, cannot } from "../../io/system_errors.ts";
import { type Attributes, setMode, setTime } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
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

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  make(place: Place, { mode, time }: Attributes): void {
    const { disk } = place;
    const destination = this.#destination;
    destination.hold(disk);
    let fresh = true;
    try {
      Deno.mkdirSync(disk, { mode: mode | OWNER });
    } catch (error) {
      if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
      fresh = false;
    }
    const info = destination.occupant(place) ?? Deno.lstatSync(disk);
    if (!info.isDirectory) throw Unstorable.inTheWay(info);
    const found = (info.mode ?? 0) & 0o7777;
    if (fresh || destination.options.force) {
      const final = fresh ? mode : mode | found & SPECIAL;
      if (found !== (final | OWNER)) setMode(disk, final | OWNER);
      this.#made.push({ disk, time, mode: (final | OWNER) === final ? undefined : final });
    } else {
      // A folder of the user's keeps its mode, but an interrupted run leaves a read-only one open.
      const leftOpen = found !== mode && found === (mode | OWNER_WRITE);
      this.#made.push({ disk, time, mode: leftOpen ? mode : undefined });
    }
    destination.own(info);
    destination.enter(place, { fresh });
    if (fresh) destination.wrote(place);
  }

  /** Inner folders come first, while the outer ones can still be entered. */
  async finish(
    pause: () => Promise<void> | undefined,
    { whole }: { whole: boolean },
  ): Promise<void> {
    for (const { disk, time, mode } of this.#made.reverse()) {
      if (whole) this.#destination.completed(disk);
      if (this.#destination.options.fsync) {
        await syncFolder(disk).catch((error) => Promise.reject(cannot(`flush ${disk}`, error)));
      }
      attempt(`finish ${disk}`, () => {
        setTime(disk, time);
        if (mode !== undefined) setMode(disk, mode);
      });
      await pause();
    }
  }
}
