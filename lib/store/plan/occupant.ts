import { BLOCK_BYTES } from "../../files/blocks.ts";
import { digestOf, isSameDigest } from "../../files/digests.ts";
import { changeIn, isStillThere, stampOf } from "../../files/stamp.ts";
import { readFully } from "../../io/files.ts";
import { sha256Of } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import type { Pause } from "../entrance.ts";
import type { Place } from "../paths/place.ts";
import { Comparison } from "./comparison.ts";
import type { Candidate } from "./occupancy.ts";

/** Each small file is compared before the next is read, so one buffer serves them all. */
let scratch: Uint8Array | undefined;

/** Reads a file that is there already, to find out whether it is equal to one that is offered. */
export class Occupant implements Candidate, Disposable {
  readonly place: Place;
  readonly info: Deno.FileInfo;
  /** A file that cannot be read cannot be shown to be equal, so it counts as different. */
  isUnreadable = false;
  #file: Deno.FsFile | undefined;

  constructor({ place, info }: Candidate) {
    [this.place, this.info] = [place, info];
  }

  /** Returns the open file, unless it cannot be read or something else has taken its name. */
  open(): Deno.FsFile | undefined {
    if (!this.#file && isStillThere(this.info, probe(this.place.disk))) this.#file = this.#open();
    return this.#file;
  }

  /** Compares a file of up to a block. Call it just after `info` was taken. */
  hasDigest(digest: Uint8Array): boolean {
    const { size } = this.info;
    const room = (scratch ??= new Uint8Array(BLOCK_BYTES + 1)).subarray(0, size + 1);
    const file = this.#open();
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

  /** Whether it still has its name, and has not been written since it was found. */
  isUnchanged(): boolean {
    const now = probe(this.place.disk);
    return now !== undefined && now.isFile && !changeIn(stampOf(this.info), now);
  }

  sha256(signal: AbortSignal): Promise<string> {
    return sha256Of(this.#file ??= Deno.openSync(this.place.disk), signal);
  }

  /** Closes the file until it is needed again. */
  [Symbol.dispose](): void {
    this.#file?.close();
    this.#file = undefined;
  }

  #open(): Deno.FsFile | undefined {
    try {
      return Deno.openSync(this.place.disk);
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return;
      if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
      this.isUnreadable = true;
    }
  }
}
