import { BLOCK_BYTES } from "../../files/blocks.ts";
import { digestOf, isSameDigest } from "../../files/digests.ts";
import { discard } from "../../files/discard.ts";
import { updatedMode } from "../../files/modes.ts";
import { changeIn, isSameFile, type Stamp, stampOf } from "../../files/stamp.ts";
import { bestEffort, setMode, setTime } from "../../files/system.ts";
import { readFully } from "../../io/files.ts";
import { sha256Of } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import { Comparison } from "./comparison.ts";
import type { Pause } from "../entrance.ts";
import { Holdings } from "../table.ts";
import { type Place, workingPath } from "../paths/place.ts";
import type { Candidate, Site } from "../site.ts";
import { Unstorable } from "../unstorable.ts";

/** What is read here is compared before the next is read. */
let scratch: Uint8Array | undefined;

/** A file that is there already, and may be equal to one that is offered. */
export class Occupant implements Candidate, Disposable {
  readonly site: Site;
  readonly place: Place;
  info: Deno.FileInfo;
  #sha256: string | undefined;
  #file: Deno.FsFile | undefined;
  #unreadable = false;

  constructor(site: Site, { place, info }: Candidate) {
    this.site = site;
    this.place = place;
    this.info = info;
  }

  /** A file that cannot be read cannot be shown to be equal, so it counts as different. */
  open(): Deno.FsFile | undefined {
    const { disk } = this.place;
    try {
      if (!this.#file && isSameFile(this.info, probe(disk))) this.#file = Deno.openSync(disk);
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return;
      if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
      this.#unreadable = true;
    }
    return this.#file;
  }

  /** For a file of up to a block, just after `info` was taken. */
  hasDigest(digest: Uint8Array): boolean {
    const { size } = this.info;
    const room = (scratch ??= new Uint8Array(BLOCK_BYTES + 1)).subarray(0, size + 1);
    // One that cannot be read is explained when it is compared block by block.
    const file = bestEffort(() => Deno.openSync(this.place.disk));
    try {
      if (!file || readFully(file, room, size) !== size) return false;
    } finally {
      file?.close();
    }
    return isSameDigest(digestOf(room.subarray(0, size), scratch), digest);
  }

  /** Whether each of its blocks has the digest that `digestAt` gives for that index. */
  async hasBlocks(digestAt: (index: number) => Uint8Array, pause: Pause): Promise<boolean> {
    const comparison = new Comparison(this.info.size);
    for (let index = 0; !comparison.done && comparison.differing.length === 0; index++) {
      comparison.step(this.open(), digestAt(index));
      await pause();
    }
    return comparison.differing.length === 0 && this.isUnchanged();
  }

  /** Whether the file that has the name now is of the same size. If so, this stands for that one. */
  refresh(): boolean {
    const now = this.site.destination.occupancy.at(this.place);
    if (!now?.isFile || now.size !== this.info.size) return false;
    this.info = now;
    return true;
  }

  /** Whether it still has its name, and has not been written since it was found. */
  isUnchanged(): boolean {
    const now = this.site.destination.occupancy.at(this.place);
    return now !== undefined && !changeIn(stampOf(this.info), now);
  }

  /** For one that is not equal. Throws unless there is a way past whatever has the name now. */
  giveWay(): void {
    this[Symbol.dispose]();
    this.site.ruleOut(this);
    const now = this.site.occupant();
    if (!now || this.site.hasWay(now)) return;
    throw now.isFile && this.#unreadable
      ? new Unstorable("a file that cannot be read is in the way", "in the way")
      : Unstorable.inTheWay(now);
  }

  async sha256(signal: AbortSignal): Promise<string> {
    this.#file ??= Deno.openSync(this.place.disk);
    return this.#sha256 ??= await sha256Of(this.#file, signal);
  }

  /** Takes an equal file for this job's own, and returns what it then is. */
  adopt(): Stamp {
    const { info, place, site: { destination, attributes: { mode, time } } } = this;
    const { occupancy, options } = destination;
    occupancy.own(place, info);
    if (info.nlink !== 1) {
      // A run that died while naming the file leaves a second name for it.
      const partial = workingPath(this.site.wanted.disk, "file");
      if (isSameFile(info, probe(partial))) discard(partial);
      // Any other name shares its mode and time, and may be anywhere.
      return stampOf(info);
    }
    if (!options.force) return stampOf(info);
    const otherTime = time && info.mtime?.getTime() !== time.getTime();
    const found = (info.mode ?? 0) & 0o7777;
    const newMode = mode === undefined || mode === found ? found : updatedMode(info, mode);
    if (!otherTime && newMode === found) return stampOf(info);
    if (otherTime) setTime(place.disk, time);
    if (newMode !== found) setMode(place.disk, newMode);
    // The size and inode are of what was compared, so that a change since then shows at the end.
    const { size, born, ino } = stampOf(info);
    const stamp = { ...stampOf(Deno.lstatSync(place.disk)), size, born, ino };
    Holdings.retimed(place.disk, stampOf(info).modified, stamp.modified);
    return stamp;
  }

  /** Closes it until it is needed again. */
  [Symbol.dispose](): void {
    this.#file?.close();
    this.#file = undefined;
  }
}
