import { BLOCK_BYTES, digestOf, isSameDigest } from "../files/blocks.ts";
import { discard } from "../files/discard.ts";
import { changeIn, isSameFile, stampOf } from "../files/stamp.ts";
import { bestEffort, setMode, setTime } from "../files/system.ts";
import { readFully } from "../io/files.ts";
import { sha256Of } from "../io/sha256.ts";
import { probe } from "../io/system_errors.ts";
import type { Site } from "./file_store.ts";
import { Unstorable } from "./unstorable.ts";

/** What is read here is compared before the next is read. */
let scratch: Uint8Array | undefined;

/** A file that already has the name of one that is offered, and may be equal to it. */
export class Occupant implements Disposable {
  readonly site: Site;
  info: Deno.FileInfo;
  #sha256: string | undefined;
  #file: Deno.FsFile | undefined;
  #unreadable = false;

  constructor(site: Site, info: Deno.FileInfo) {
    this.site = site;
    this.info = info;
  }

  /** A file that cannot be read cannot be shown to be equal, so it counts as different. */
  open(): Deno.FsFile | undefined {
    const { disk } = this.site.place;
    try {
      if (!this.#file && isSameFile(this.info, probe(disk))) this.#file = Deno.openSync(disk);
    } catch (error) {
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
    const file = bestEffort(() => Deno.openSync(this.site.place.disk));
    try {
      if (!file || readFully(file, room, size) !== size) return false;
    } finally {
      file?.close();
    }
    return isSameDigest(digestOf(room.subarray(0, size), scratch), digest);
  }

  /** Whether the file that has the name now is of the same size. If so, this stands for that one. */
  refresh(): boolean {
    const now = this.site.destination.occupant(this.site.place);
    if (!now?.isFile || now.size !== this.info.size) return false;
    this.info = now;
    return true;
  }

  /** Whether it still has its name, and has not been written since it was found. */
  isUnchanged(): boolean {
    const now = this.site.destination.occupant(this.site.place);
    return now !== undefined && !changeIn(stampOf(this.info), now);
  }

  /** For one that is not equal. Throws unless whatever has the name now may be replaced. */
  checkReplaceable(): void {
    const { destination, place, written } = this.site;
    const now = destination.occupant(place);
    if (now?.isFile && this.#unreadable && !destination.options.force) {
      throw new Unstorable("a file that cannot be read is in the way", "in the way");
    }
    if (now) destination.checkReplaceable(now, written);
  }

  async sha256(signal: AbortSignal): Promise<string> {
    this.#file ??= Deno.openSync(this.site.place.disk);
    return this.#sha256 ??= await sha256Of(this.#file, signal);
  }

  /** Takes an equal file for this job's own. */
  adopt(): void {
    const { info, site: { destination, place, attributes: { mode, time } } } = this;
    destination.own(info);
    if (info.nlink !== 1) {
      // A run that died while naming the file leaves a second name for it.
      const partial = destination.partialOf(place);
      if (isSameFile(info, probe(partial))) discard(partial);
      // Any other name shares its mode and time, and may be anywhere.
    } else if (destination.options.force) {
      if (time && info.mtime?.getTime() !== time.getTime()) setTime(place.disk, time);
      if (mode !== undefined && ((info.mode ?? 0) & 0o7777) !== mode) setMode(place.disk, mode);
    }
  }

  /** Closes it until it is needed again. */
  [Symbol.dispose](): void {
    this.#file?.close();
    this.#file = undefined;
  }
}
