/**
 * The one reader of a file that may change while it is read. What it gives is a version that the
 * file had, shown in one of two ways:
 *
 * - by its stamp, which costs no read, where any change is sure to break it;
 * - by a snapshot, which costs another read, and which holds while the file is appended to.
 *
 * @module
 */

import { BLOCK_BYTES, type Range } from "../files/blocks.ts";
import { changeIn, CLOCK_STEP_MS, type Stamp, stampOf } from "../files/stamp.ts";
import { readFully } from "../io/files.ts";
import { newSha256 } from "../io/sha256.ts";
import { shareTurn } from "../streams/turns.ts";
import { abortable, sleep } from "../streams/waiting.ts";
import { makeWritesShow } from "./mapped_writes.ts";
import { Snapshot } from "./snapshot.ts";
import { Unsendable } from "./unsendable.ts";
import type { DiskEntry } from "./entries.ts";

/** A file that nothing has written for this long does not count as growing, where that is refused. */
export const QUIET_MS = 1000;
/** A file that was written this lately may well be written again. */
const RECENT_MS = 10_000;
/** A snapshot of this much takes a few milliseconds. */
const MODERATE_BYTES = 16 * 1024 * 1024;
/** A file that doubles and gains this much more during one pass grows faster than it can be read. */
const OUTRUN_BYTES = 256 * 1024 * 1024;
/** How often a long read looks for a change, so that it does not go on in vain. */
const READS_BETWEEN_CHECKS = 64;

function isRecent({ stamp }: DiskEntry): boolean {
  return Math.abs(Date.now() - stamp.modified) < RECENT_MS;
}

/** Whether `error` says only that the file has grown, so that a snapshot would let it be read. */
export function needsSnapshot(error: unknown, entry: DiskEntry): boolean {
  return error instanceof Unsendable && error.change === "grew" && !entry.snapshot;
}

/** A file being read, which must hold the bytes that its entry stands for. It throws `Unsendable`. */
export class SourceFile implements Disposable {
  readonly #file: Deno.FsFile;
  readonly #entry: DiskEntry;
  #position: number | undefined = 0;
  #reads = 0;
  /** The last block that was checked against the snapshot. */
  #block: { start: number; bytes: Uint8Array } | undefined;

  /** A second write just after the first would not move the file's times, so wait that out. */
  static settle(
    { stamp, snapshot }: DiskEntry,
    { signal, allowGrowing }: { signal?: AbortSignal; allowGrowing?: boolean } = {},
  ): Promise<void> | undefined {
    const quiet = allowGrowing === false ? QUIET_MS : CLOCK_STEP_MS;
    const wait = Math.max(timeLeft(stamp.modified, quiet), backdatedFor(stamp));
    return wait > 0 && !snapshot ? sleep(wait, signal) : undefined;
  }

  constructor(entry: DiskEntry) {
    // Opening a FIFO that has taken its place would block everything.
    if (!reading(() => Deno.statSync(entry.disk)).isFile) throw new Unsendable("changed");
    this.#file = reading(() => Deno.openSync(entry.disk));
    this.#entry = entry;
  }

  /** Makes the entry stand for the file as it is now. */
  refresh(): void {
    this.#entry.stamp = stampOf(this.#stat());
  }

  /**
   * Takes a snapshot now if that is likely to pay. It is needed less where the reader `canRevise`:
   * can take one when the file does grow, and change the size that it has promised.
   */
  async prepareForGrowth(
    { canRevise, allowGrowing }: { canRevise: boolean; allowGrowing?: boolean },
    signal: AbortSignal,
  ): Promise<void> {
    if (allowGrowing === false) return;
    const { stamp } = this.#entry;
    const recent = isRecent(this.#entry);
    const pays = stamp.size <= MODERATE_BYTES
      ? recent || !canRevise || backdatedFor(stamp) > 0
      : (recent || allowGrowing) && !canRevise;
    if (pays) await this.takeSnapshot(signal);
  }

  /** Makes the entry stand for the file as it is at the end of a pass. It may grow from there on. */
  async takeSnapshot(signal: AbortSignal, onRead?: (bytes: number) => void): Promise<void> {
    const entry = this.#entry;
    const { size } = this.#stat();
    const snapshot = await this.#pass(2 * size + OUTRUN_BYTES, signal, onRead);
    const now = stampOf(this.#stat());
    // More than its size was read if the size is wrong, as in /proc.
    if (!snapshot || snapshot.size > now.size) throw new Unsendable("grew");
    if (snapshot.size < size) throw new Unsendable("shrank");
    entry.grew = snapshot.size > entry.stamp.size;
    [entry.stamp, entry.snapshot] = [{ ...now, size: snapshot.size }, snapshot];
    entry.mayGrow = true;
  }

  /**
   * Call it before the first read, after {@link settle}. It makes sure that any change will be
   * noticed: by the file's times where they can be trusted, and otherwise by a snapshot.
   */
  async watch(
    { mayGrow }: { mayGrow: boolean },
    signal?: AbortSignal,
    onRead?: (bytes: number) => void,
  ): Promise<void> {
    const entry = this.#entry;
    const { size } = entry.stamp;
    if (entry.snapshot || await abortable(this.makeWritesShow(), signal)) return;
    this.verify();
    const snapshot = await this.#pass(size, signal, onRead);
    this.verify();
    if (snapshot?.size !== size) throw new Unsendable(snapshot?.size! < size ? "shrank" : "grew");
    [entry.snapshot, entry.mayGrow] = [snapshot, mayGrow];
  }

  /**
   * Returns whether any write from now on will break the stamp. If not, the file must be read
   * twice.
   */
  async makeWritesShow(): Promise<boolean> {
    const { disk, stamp } = this.#entry;
    // To read one block twice costs less than a flush.
    return stamp.size === 0 ||
      (stamp.size > BLOCK_BYTES && await makeWritesShow(this.#file, disk, stamp));
  }

  /** Reads up to `most` bytes at `offset` into `space`, which must hold one byte more. */
  read(offset: number, space: Uint8Array, most = space.length - 1): Uint8Array {
    const { stamp: { size }, snapshot } = this.#entry;
    const length = Math.min(most, size - offset);
    if (snapshot) return this.#readChecked(snapshot, offset, space.subarray(0, length));
    if (this.#reads++ % READS_BETWEEN_CHECKS === 0) this.verify();
    // Asking for one byte too many at the end finds files with a wrong size, as in /proc.
    const asked = offset + length === size ? length + 1 : length;
    if (this.#readAt(offset, space.subarray(0, asked), length) > length) {
      throw new Unsendable("grew");
    }
    return space.subarray(0, length);
  }

  /** As {@link read}, where no size was promised: one that is too small is no change. 0 is the end. */
  readUnsized(offset: number, buffer: Uint8Array): number {
    const { stamp: { size }, snapshot } = this.#entry;
    const wanted = buffer.subarray(0, Math.max(0, size - offset));
    if (snapshot) return this.#readChecked(snapshot, offset, wanted).length;
    if (this.#reads++ % READS_BETWEEN_CHECKS === 0) this.verify();
    return this.#readAt(offset, offset < size ? wanted : buffer, wanted.length);
  }

  /** Call it after the last read. Throws unless all that was read is of one version. */
  verify(): void {
    const entry = this.#entry;
    const change = changeIn(entry.stamp, this.#stat());
    if (change === "grew" && entry.mayGrow) entry.longer = true;
    else if (change) throw new Unsendable(change);
  }

  /** The digest of the file, or of the bytes from `start` up to `end`. */
  async sha256(
    signal?: AbortSignal,
    [start, end]: Range = [0, this.#entry.stamp.size],
  ): Promise<string> {
    const hash = await newSha256();
    const space = new Uint8Array(Math.min(end - start, BLOCK_BYTES) + 1);
    for (let offset = start; offset < end; offset += BLOCK_BYTES) {
      hash.update(this.read(offset, space, Math.min(end - offset, BLOCK_BYTES)));
      await shareTurn();
      signal?.throwIfAborted();
    }
    return hash.digest("hex");
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }

  #pass(most: number, signal?: AbortSignal, onRead?: (bytes: number) => void) {
    const afterBlock = async (bytes: number) => {
      onRead?.(bytes);
      await shareTurn();
      signal?.throwIfAborted();
    };
    this.#position = undefined;
    return Snapshot.take(this.#file, most, afterBlock)
      .catch((cause) => Promise.reject(signal?.reason ?? new Unsendable({ cause })));
  }

  /** Fills `buffer` from whole blocks, each of which must be the snapshot's. */
  #readChecked(snapshot: Snapshot, offset: number, buffer: Uint8Array): Uint8Array {
    for (let at = 0; at < buffer.length;) {
      const start = offset + at - (offset + at) % BLOCK_BYTES;
      if (this.#block?.start !== start) {
        const length = Math.min(BLOCK_BYTES, snapshot.size - start);
        const reusable = this.#block?.bytes.length === length ? this.#block.bytes : undefined;
        const bytes = reusable ?? new Uint8Array(length);
        this.#readAt(start, bytes, length);
        if (!snapshot.has(start, bytes)) throw new Unsendable("changed");
        this.#block = { start, bytes };
      }
      const part = this.#block.bytes.subarray(offset + at - start).subarray(0, buffer.length - at);
      buffer.set(part, at);
      at += part.length;
    }
    return buffer;
  }

  /** Reads at least `needed` bytes, and returns the count. */
  #readAt(offset: number, buffer: Uint8Array, needed: number): number {
    const count = reading(() => {
      if (offset !== this.#position) this.#file.seekSync(offset, Deno.SeekMode.Start);
      return readFully(this.#file, buffer, needed);
    });
    this.#position = offset + count;
    if (count < needed) throw new Unsendable("shrank");
    return count;
  }

  #stat(): Deno.FileInfo {
    return reading(() => this.#file.statSync());
  }
}

export function timeLeft(since: number, wait: number): number {
  const age = Date.now() - since;
  return Math.abs(age) < wait ? wait - age : 0;
}

/** A program that puts a file's time back may do so again, unseen until the ctime's second is over. */
function backdatedFor({ modified, changed }: Stamp): number {
  return modified < changed - 1000 ? timeLeft(changed, 1000 + CLOCK_STEP_MS) : 0;
}

function reading<T>(call: () => T): T {
  try {
    return call();
  } catch (cause) {
    throw new Unsendable({ cause });
  }
}
