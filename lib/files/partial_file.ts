/**
 * The one implementation of a file that has its name only when whole. Transfers, uploads, downloads
 * and copies differ in what they call it meanwhile, and in what they trust of an earlier one.
 *
 * @module
 */

import { writeFully } from "../io/files.ts";
import { sha256Of } from "../io/sha256.ts";
import { probe } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { type Claim, claim, createNew } from "./claim.ts";
import { discard } from "./discard.ts";
import { appendSparsely, extendWithHole } from "./holes.ts";
import { bestEffort, flush, setMode } from "./system.ts";

export interface CommitOptions {
  /** Default: the mode that it was made with. */
  mode?: number;
  /** Default: that of the last write. */
  time?: Date;
  /** Flushes the bytes to the disk before they get their name. Default: false. */
  fsync?: boolean;
  /** Asked if something has the name. Default: no. */
  mayReplace?: () => boolean;
}

export class PartialFile implements Disposable {
  readonly path: string;
  /** The file as it was opened. */
  readonly info: Deno.FileInfo;
  #claim: Claim | undefined;
  #position: number | undefined = 0;
  #size: number;

  /** Opens what an earlier run left at `path`, or starts it. `undefined` if another run holds it. */
  static resume(path: string, mode: number): PartialFile | undefined {
    const claimed = claim(path, mode);
    return claimed && new PartialFile(path, claimed);
  }

  /** Starts one that no other run will use. `undefined` if `path` is taken. */
  static create(path: string, mode: number): PartialFile | undefined {
    const file = createNew(path, mode);
    return file &&
      new PartialFile(path, { file, info: file.statSync(), [Symbol.dispose]: () => release(file) });
  }

  private constructor(path: string, claimed: Claim) {
    this.path = path;
    this.info = claimed.info;
    this.#claim = claimed;
    this.#size = claimed.info.size;
  }

  /** Whether it has been neither named nor given up. */
  get isOpen(): boolean {
    return this.#claim !== undefined;
  }

  get size(): number {
    return this.#size;
  }

  /** The open file, for reading what it holds. */
  reader(): Deno.FsFile {
    this.#position = undefined;
    return this.#file;
  }

  sha256(signal?: AbortSignal): Promise<string> {
    return sha256Of(this.reader(), signal);
  }

  /** Drops whatever lies beyond `length`. */
  truncate(length: number): void {
    if (this.#size > length) this.#file.truncateSync(this.#size = length);
  }

  /** With `sparse`, pages of zeros that extend the file become holes. */
  write(bytes: Uint8Array, offset = this.#size, { sparse = false } = {}): void {
    const file = this.#file;
    try {
      if (offset !== this.#position) file.seekSync(offset, Deno.SeekMode.Start);
      if (sparse && offset === this.#size) appendSparsely(file, bytes, offset);
      else writeFully(file, bytes);
    } catch (error) {
      // Some of the bytes may be there, and they count as kept.
      this.#size = bestEffort(() => this.reader().statSync().size) ?? this.#size;
      throw error;
    }
    this.#position = offset + bytes.length;
    this.#size = Math.max(this.#size, this.#position);
  }

  /** Leaves a hole from `offset` to `end`, if it can. If not, zeros must be written there. */
  skip(offset: number, end: number): boolean {
    // What an earlier run left there must be overwritten.
    if (offset < this.#size || !extendWithHole(this.#file, end)) return false;
    this.#position = this.#size = end;
    return true;
  }

  /** Gives it its mode, its time and then the name `path`. False if that is taken: it stays open. */
  commit(path: string, options: CommitOptions): boolean | Promise<boolean> {
    const { mode, time, fsync, mayReplace } = options;
    const file = this.#file;
    if (mode !== undefined && mode !== ((this.info.mode ?? 0) & 0o7777)) setMode(this.path, mode);
    if (time) bestEffort(() => file.utimeSync(time, time));
    const name = () => {
      if (!this.#claim) throw abandoned();
      if (!renameIfFree(this.path, path)) {
        if (!mayReplace?.()) return false;
        Deno.renameSync(this.path, path);
      }
      // The lock is held until the file has its name.
      this[Symbol.dispose]();
      return true;
    };
    return fsync ? flush(file).then(name) : name();
  }

  /** Ends without naming it. Returns its path if it stays: with `keep`, and unless it is empty. */
  abandon({ keep }: { keep: boolean }): string | undefined {
    if (!this.#claim) return;
    const kept = keep && this.#size > 0;
    if (!kept) discard(this.path);
    this[Symbol.dispose]();
    return kept ? this.path : undefined;
  }

  /** Closes it, and leaves it as it is. */
  [Symbol.dispose](): void {
    if (this.#claim) release(this.#claim);
    this.#claim = undefined;
  }

  get #file(): Deno.FsFile {
    if (!this.#claim) throw abandoned();
    return this.#claim.file;
  }
}

function abandoned(): TypeError {
  return new TypeError("the file was abandoned");
}

/** A hard link makes the test and the naming one step, so a file that has just appeared is safe too. */
function renameIfFree(partial: string, path: string): boolean {
  try {
    Deno.linkSync(partial, path);
  } catch (error) {
    // Any other failure means no hard links here, as on FAT, or a cause that rename reports too.
    if (error instanceof Deno.errors.AlreadyExists || probe(path)) return false;
    Deno.renameSync(partial, path);
    return true;
  }
  Deno.removeSync(partial);
  return true;
}
