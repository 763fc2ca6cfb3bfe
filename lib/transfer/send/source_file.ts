import { causeOf } from "../../errors.ts";
import { type Change, changeIn, stampOf } from "../../files/stamp.ts";
import { Witness } from "../../files/witness.ts";
import { readFully } from "../../io/files.ts";
import { sha256Of } from "../../io/sha256.ts";
import { sleep } from "../../streams/waiting.ts";
import { BLOCK_BYTES } from "../protocol/messages.ts";
import type { DiskEntry } from "./walk.ts";

/** This file cannot be sent, but the transfer can go on. */
export class Unsendable extends Error {}

/** File times move in steps of up to this many milliseconds, on all but old file systems. */
const CLOCK_STEP_MS = 20;
/** How often a long read looks for a change, so that it does not go on in vain. */
const BLOCKS_BETWEEN_CHECKS = 64;

/** A file being read, which must still begin with the bytes that were offered. */
export class SourceFile implements Disposable {
  readonly #file: Deno.FsFile;
  readonly #entry: DiskEntry;
  #position: number | undefined = 0;
  #blocks = 0;

  /** A second write just after the first would not move the file's time, so wait that out. */
  static settle({ stamp }: DiskEntry, signal?: AbortSignal): Promise<void> | undefined {
    const age = Date.now() - stamp.modified;
    return Math.abs(age) < CLOCK_STEP_MS ? sleep(CLOCK_STEP_MS - age, signal) : undefined;
  }

  /** Called as the file is offered. One that cannot be read now is reported when it is asked for. */
  static async behold(entry: DiskEntry, signal: AbortSignal): Promise<void> {
    try {
      using file = new SourceFile(entry);
      // The witness can speak only for the file as it is now.
      entry.stamp = stampOf(file.#file.statSync());
      entry.witness = await Witness.of(file.#file, entry.stamp, signal);
    } catch {
      signal.throwIfAborted();
    }
  }

  constructor(entry: DiskEntry) {
    // Opening a FIFO that has taken its place would block everything.
    if (!reading(() => Deno.statSync(entry.disk)).isFile) throw changed("changed");
    this.#file = reading(() => Deno.openSync(entry.disk));
    this.#entry = entry;
  }

  /** Reads up to `most` bytes at `offset` into `space`, which must hold one byte more. */
  block(offset: number, space: Uint8Array, most = BLOCK_BYTES): Uint8Array {
    const { stamp: { size }, witness } = this.#entry;
    const length = Math.min(most, size - offset);
    // Asking for one byte too many at the end finds files whose size lies, as in /proc.
    const asked = offset + length === size ? length + 1 : length;
    const count = reading(() => {
      if (offset !== this.#position) this.#file.seekSync(offset, Deno.SeekMode.Start);
      return readFully(this.#file, space.subarray(0, asked), length);
    });
    this.#position = offset + count;
    if (count < length) throw changed("shrank");
    if (count > length || ++this.#blocks % BLOCKS_BETWEEN_CHECKS === 0) {
      const change = this.#glance();
      if (change ? change !== "grew" || !witness : count > length) throw changed(change ?? "grew");
    }
    witness?.saw(offset, space.subarray(0, length));
    return space.subarray(0, length);
  }

  /** Call it after the last read. Throws if the offered bytes have changed; true if more follow them. */
  async verify(signal: AbortSignal): Promise<boolean> {
    const { witness } = this.#entry;
    let change = this.#glance();
    if (change === "grew" && witness) {
      this.#position = undefined;
      change = await witness.verdict(this.#file, signal).catch((error) =>
        Promise.reject(signal.reason ?? unreadable(error))
      );
      if (change === "grew") return true;
    }
    if (change) throw changed(change);
    return false;
  }

  sha256(signal: AbortSignal): Promise<string> {
    this.#position = undefined;
    return sha256Of(this.#file, signal, this.#entry.stamp.size);
  }

  [Symbol.dispose](): void {
    this.#file.close();
  }

  #glance(): Change | undefined {
    const { stamp, witness } = this.#entry;
    return reading(() =>
      witness ? witness.glance(this.#file) : changeIn(stamp, this.#file.statSync())
    );
  }
}

function unreadable(error: unknown): Unsendable {
  return new Unsendable(`cannot read it: ${causeOf(error)}`);
}

function changed(how: string): Unsendable {
  return new Unsendable(`it ${how} while it was being sent`);
}

function reading<T>(call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw unreadable(error);
  }
}
