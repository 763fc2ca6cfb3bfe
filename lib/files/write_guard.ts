import { bestEffort } from "./system.ts";

/** FAT's times move in steps of this many milliseconds, and no common file system's in larger. */
const COARSEST_MS = 2000;
/** A local file system takes a few microseconds to set a time. A network one flushes the file first. */
const SLOW_MS = 0.5;
const MOST_SLOW_IN_A_ROW = 8;

/**
 * Notices another program's write to a file between two of ours, which a lock does not prevent.
 * Each of ours is followed by setting the file's time a little back, and any write moves that.
 */
export class WriteGuard {
  readonly #file: Deno.FsFile;
  /** The time that the file was last given, while it should still have that. */
  #mark: number | undefined;
  #slow = 0;

  constructor(file: Deno.FsFile) {
    this.#file = file;
  }

  get isMarked(): boolean {
    return this.#mark !== undefined;
  }

  /** Call it after each change. Where that is slow, it stops, and only the final size is checked. */
  mark(): void {
    this.#mark = undefined;
    if (this.#slow === MOST_SLOW_IN_A_ROW) return;
    const start = performance.now();
    this.#mark = this.#setTime((Math.floor(Date.now() / COARSEST_MS) - 1) * COARSEST_MS);
    this.#slow = performance.now() - start > SLOW_MS ? this.#slow + 1 : 0;
  }

  /** Gives the file the time that its last write would have left. It never fails. */
  unmark(): void {
    try {
      if (this.isMarked) this.#setTime(Date.now());
    } catch {
      // The time is then a few seconds early.
    }
  }

  /**
   * Whether the file, as `info` finds it now, is as we left it: `size` bytes long and unwritten.
   * A write is reported only once.
   */
  holds(info: Deno.FileInfo, size: number): boolean {
    const mark = this.#mark;
    if (info.size !== size) return false;
    if (mark === undefined || info.mtime?.getTime() === mark) return true;
    // Some file systems accept a time and do not keep it.
    const keepsTimes = this.#setTime(mark) === this.#file.statSync().mtime?.getTime();
    if (!keepsTimes) this.#slow = MOST_SLOW_IN_A_ROW;
    return !keepsTimes;
  }

  #setTime(time: number): number | undefined {
    return bestEffort(() => (this.#file.utimeSync(new Date(time), new Date(time)), time));
  }
}
