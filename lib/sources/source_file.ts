/**
 * The one reader of a file that may change while it is read.
 *
 * @module
 */

import { causeOf, CorruptError, LocalError, type SluiceError } from "../errors.ts";
import { printable } from "../files/names.ts";
import { type Change, changeIn, stampOf } from "../files/stamp.ts";
import { readFully } from "../io/files.ts";
import { sha256Of } from "../io/sha256.ts";
import { sleep } from "../streams/waiting.ts";
import { GrowthCheck } from "./growth_check.ts";
import type { DiskEntry } from "./walk.ts";

/** This file cannot be read as it was offered. Others may be. */
export class Unsendable extends Error {
  /** Absent if the system refused to read it, for which `cause` has the error. */
  readonly change: Change | undefined;

  constructor(why: Change | { cause: unknown }) {
    const changed = typeof why === "string";
    super(changed ? `it ${why} while it was being sent` : `cannot read it: ${causeOf(why.cause)}`);
    if (changed) this.change = why;
    else this.cause = why.cause;
  }

  /** The same as a failure of all the work, where there is no way to skip the file `name`. */
  fatal(name: string, verb: "sent" | "read"): SluiceError {
    return this.change
      ? new CorruptError(printable(`${name} ${this.change} while it was being ${verb}`))
      : new LocalError(`cannot read ${name}: ${causeOf(this.cause)}`, { cause: this.cause });
  }
}

/** File times move in steps of up to this many milliseconds, on all but old file systems. */
const CLOCK_STEP_MS = 20;
/** How often a long read looks for a change, so that it does not go on in vain. */
const READS_BETWEEN_CHECKS = 64;

/**
 * A file being read, which must still hold the bytes that its entry stands for. Once
 * {@link allowGrowth} has been called, more may follow them. Every failure is an `Unsendable`.
 */
export class SourceFile implements Disposable {
  readonly #file: Deno.FsFile;
  readonly #entry: DiskEntry;
  #position: number | undefined = 0;
  #reads = 0;

  /** A second write just after the first would not move the file's time, so wait that out. */
  static settle({ stamp }: DiskEntry, signal?: AbortSignal): Promise<void> | undefined {
    const age = Date.now() - stamp.modified;
    return Math.abs(age) < CLOCK_STEP_MS ? sleep(CLOCK_STEP_MS - age, signal) : undefined;
  }

  /**
   * Reads a small file into `room` with the fewest calls. It gives `undefined` for anything odd,
   * which reading it the usual way finds again, and explains.
   */
  static readWhole({ disk, stamp }: DiskEntry, room: Uint8Array): Uint8Array | undefined {
    let file: Deno.FsFile | undefined;
    try {
      file = Deno.openSync(disk);
      const count = readFully(file, room.subarray(0, stamp.size + 1), stamp.size);
      if (count === stamp.size && !changeIn(stamp, file.statSync())) return room.subarray(0, count);
    } catch {
      return undefined;
    } finally {
      file?.close();
    }
  }

  constructor(entry: DiskEntry) {
    // Opening a FIFO that has taken its place would block everything.
    if (!reading(() => Deno.statSync(entry.disk)).isFile) throw new Unsendable("changed");
    this.#file = reading(() => Deno.openSync(entry.disk));
    this.#entry = entry;
  }

  /** Makes the entry stand for the file as it is now, and lets it be appended to from here on. */
  async allowGrowth(signal: AbortSignal): Promise<void> {
    const stamp = this.#entry.stamp = stampOf(reading(() => this.#file.statSync()));
    this.#entry.growth = await this.#scan((file) => GrowthCheck.of(file, stamp, signal), signal);
  }

  /** Reads up to `most` bytes at `offset` into `space`, which must hold one byte more. */
  read(offset: number, space: Uint8Array, most = space.length - 1): Uint8Array {
    const { size } = this.#entry.stamp;
    const length = Math.min(most, size - offset);
    // Asking for one byte too many at the end finds files with a wrong size, as in /proc.
    const asked = offset + length === size ? length + 1 : length;
    const count = this.#readAt(offset, space.subarray(0, asked), length);
    if (count > length && !this.#hasGrown()) throw new Unsendable("grew");
    return space.subarray(0, length);
  }

  /** As {@link read}, where no size was promised: one that is too small is no change. 0 is the end. */
  readUnsized(offset: number, buffer: Uint8Array): number {
    const left = this.#entry.stamp.size - offset;
    if (left <= 0) return this.#change() ? 0 : this.#readAt(offset, buffer, 0);
    return this.#readAt(offset, buffer.subarray(0, left), Math.min(left, buffer.length));
  }

  /** Call it after the last read. Throws if the offered bytes have changed; true if more follow them. */
  async verify(signal?: AbortSignal): Promise<boolean> {
    const { growth } = this.#entry;
    if (!this.#hasGrown()) return false;
    if (await this.#scan((file) => growth?.holds(file, signal), signal)) return true;
    throw new Unsendable("changed");
  }

  sha256(signal: AbortSignal): Promise<string> {
    return this.#scan((file) => sha256Of(file, signal, this.#entry.stamp.size), signal);
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }

  /** Reads at least `needed` bytes, and returns the count. */
  #readAt(offset: number, buffer: Uint8Array, needed: number): number {
    const count = reading(() => {
      if (offset !== this.#position) this.#file.seekSync(offset, Deno.SeekMode.Start);
      return readFully(this.#file, buffer, needed);
    });
    this.#position = offset + count;
    if (count < needed) throw new Unsendable("shrank");
    if (++this.#reads % READS_BETWEEN_CHECKS === 0) this.#hasGrown();
    this.#entry.growth?.note(offset, buffer.subarray(0, needed));
    return count;
  }

  /** Runs a pass over the file that moves its position. */
  async #scan<T>(pass: (file: Deno.FsFile) => T, signal?: AbortSignal): Promise<Awaited<T>> {
    this.#position = undefined;
    try {
      return await pass(this.#file);
    } catch (cause) {
      throw signal?.reason ?? new Unsendable({ cause });
    }
  }

  /** By its size and times alone. Throws for any other change, and for growth that is not allowed. */
  #hasGrown(): boolean {
    const change = this.#change();
    if (change && (change !== "grew" || !this.#entry.growth)) throw new Unsendable(change);
    return change === "grew";
  }

  #change(): Change | undefined {
    const { stamp } = this.#entry;
    const info = reading(() => this.#file.statSync());
    return info.dev !== stamp.dev || info.ino !== stamp.ino ? "changed" : changeIn(stamp, info);
  }
}

function reading<T>(call: () => T): T {
  try {
    return call();
  } catch (cause) {
    throw new Unsendable({ cause });
  }
}
