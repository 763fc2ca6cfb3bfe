import { causeOf } from "../../errors.ts";
import { changeIn, type Stamp } from "../../files/stamp.ts";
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

/** A file being read, which must still be the file that was offered. */
export class SourceFile implements Disposable {
  readonly #file: Deno.FsFile;
  readonly #offered: Stamp;
  #position = 0;
  #blocks = 0;

  /** A second write just after the first would not move the file's time, so wait that out. */
  static settle({ stamp }: DiskEntry, signal: AbortSignal): Promise<void> | undefined {
    const age = Date.now() - stamp.modified;
    return Math.abs(age) < CLOCK_STEP_MS ? sleep(CLOCK_STEP_MS - age, signal) : undefined;
  }

  constructor({ disk, stamp }: DiskEntry) {
    // Opening a FIFO that has taken its place would block everything.
    if (!reading(() => Deno.statSync(disk)).isFile) throw changed("changed");
    this.#file = reading(() => Deno.openSync(disk));
    this.#offered = stamp;
  }

  /** Reads the block at `offset` into `space`, which must hold a block and one byte more. */
  block(offset: number, space: Uint8Array, most = BLOCK_BYTES): Uint8Array {
    const { size } = this.#offered;
    const length = Math.min(most, size - offset);
    // Asking for one byte too many at the end finds files whose size lies, as in /proc.
    const asked = offset + length === size ? length + 1 : length;
    const count = reading(() => {
      if (offset !== this.#position) this.#file.seekSync(offset, Deno.SeekMode.Start);
      return readFully(this.#file, space.subarray(0, asked), length);
    });
    if (count !== length) throw changed(count < length ? "shrank" : "grew");
    this.#position = offset + length;
    if (++this.#blocks % BLOCKS_BETWEEN_CHECKS === 0) this.verify();
    return space.subarray(0, length);
  }

  /** Throws if the file has changed since it was offered. Call it after the last read. */
  verify(): void {
    const change = changeIn(this.#offered, reading(() => this.#file.statSync()));
    if (change) throw changed(change);
  }

  sha256(signal: AbortSignal): Promise<string> {
    return sha256Of(this.#file, signal);
  }

  [Symbol.dispose](): void {
    this.#file.close();
  }
}

function changed(how: string): Unsendable {
  return new Unsendable(`it ${how} while it was being sent`);
}

function reading<T>(call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw new Unsendable(`cannot read it: ${causeOf(error)}`);
  }
}
