/**
 * The one implementation of a file that has its name only when whole. Transfers, uploads, downloads
 * and copies differ in what they call it meanwhile, and in what they trust of an earlier one.
 *
 * @module
 */

import { writeFully } from "../io/files.ts";
import { sha256Of } from "../io/sha256.ts";
import { cannot, probe } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { type Claim, claim, createNew } from "./claim.ts";
import { discard } from "./discard.ts";
import { EarlyFlush, flush } from "./flush.ts";
import { extendWithHole, writeSparsely } from "./holes.ts";
import { keepReplaced } from "./kept_copies.ts";
import { takeAccess } from "./modes.ts";
import { isSameFile } from "./stamp.ts";
import { bestEffort, errnoOf, setMode, tryLock } from "./system.ts";
import { WriteGuard } from "./write_guard.ts";

/** Another program has touched the partial file, so it cannot be called whole. */
export class Spoiled extends Error {
  constructor(how: "changed" | "removed" | "replaced") {
    super(`something else has ${how} its partial file`);
  }
}

/** The mode of a partial file that will get the mode of the file that it replaces. */
export const PRIVATE = 0o600;

export interface CommitOptions {
  /** Gives the file its source's mode and time. `found` is its stat. */
  finish?: (file: Deno.FsFile, found: Deno.FileInfo) => void;
  /** The time that `finish` gives it. Default: that of the last write. */
  modified?: number;
  /** Whether `finish` gives it a mode. If not, it gets that of a file that it replaces. */
  hasMode?: boolean;
  /** Asked if something has the name. Default: no. */
  mayReplace?: () => boolean;
  /** Called just before the finished file is offered its name. */
  beforeNaming?: () => void;
  /**
   * Giving this says that nothing proves the file whole. A file that it replaces is then kept, and
   * this is called with its new name.
   */
  onDisplaced?: (keptAs: string) => void;
}

export interface PartialOptions {
  /** The permission bits to make it with, before the umask. */
  mode: number;
  /** Flushes the bytes to the disk before they get their name. Default: true. */
  fsync?: boolean;
}

export class PartialFile implements Disposable {
  readonly path: string;
  /** The file as it was opened. */
  readonly info: Deno.FileInfo;
  /** Whether it has just been made, and was not left by an earlier run. */
  readonly isNew: boolean;
  /** Set in the end if it, or its name, was to be flushed and the file system cannot. */
  isUnflushed = false;
  /** Absent if the file is not to be flushed. */
  readonly #earlyFlush: EarlyFlush | undefined;
  #guard: WriteGuard;
  #isReopened = false;
  #hasFlushFailed = false;
  #claim: Claim | undefined;
  #position: number | undefined = 0;
  #size: number;
  #spoiled: Spoiled | undefined;

  /**
   * Opens what an earlier run left at `path`, or starts it. `undefined` if another run holds it, or
   * another user owns it.
   */
  static resume(path: string, { mode, fsync }: PartialOptions): PartialFile | undefined {
    const claimed = claim(path, mode);
    if (!claimed) return;
    // An earlier run may have left it open to more users than these bytes are for.
    const found = (claimed.info.mode ?? 0) & 0o777;
    if (found & ~(mode | PRIVATE)) setMode(path, found & (mode | PRIVATE));
    return new PartialFile(path, claimed, { fsync });
  }

  /** Starts one that no other run will use. `undefined` if `path` is taken. */
  static create(path: string, { mode, fsync }: PartialOptions): PartialFile | undefined {
    const file = createNew(path, mode);
    if (!file) return;
    const claimed: Claim = {
      file,
      info: file.statSync(),
      isNew: true,
      [Symbol.dispose]: () => release(claimed.file),
    };
    return new PartialFile(path, claimed, { fsync });
  }

  private constructor(path: string, claimed: Claim, { fsync = true }) {
    this.path = path;
    this.info = claimed.info;
    this.isNew = claimed.isNew;
    this.#claim = claimed;
    this.#size = claimed.info.size;
    this.#guard = new WriteGuard(claimed.file);
    this.#earlyFlush = fsync ? new EarlyFlush(path) : undefined;
  }

  /** Whether it has been neither named nor given up. */
  get isOpen(): boolean {
    return this.#claim !== undefined;
  }

  get size(): number {
    return this.#size;
  }

  /** Whether something else has been found to have touched it. */
  get isSpoiled(): boolean {
    return this.#spoiled !== undefined;
  }

  /** Whether it is as our last change left it. */
  isUntouched(): boolean {
    if (!this.#guard.holds(this.#file.statSync(), this.#size)) {
      this.#spoiled ??= new Spoiled("changed");
    }
    return !this.#spoiled;
  }

  /**
   * Runs `use` on the open file, to read what it holds. Some mounts let a file be read only once it
   * has been closed. It is then opened again, and takes no more bytes.
   */
  read<T>(use: (file: Deno.FsFile) => T): T {
    const again = (error: unknown) => {
      if (this.#isReopened || !["EPERM", "ENOTSUP"].includes(errnoOf(error) ?? "")) throw error;
      this.#reopenForReading();
      return this.read(use);
    };
    if (!this.#guard.isMarked) this.#guard.mark();
    this.#position = undefined;
    try {
      const result = use(this.#file);
      return result instanceof Promise ? result.catch(again) as T : result;
    } catch (error) {
      return again(error);
    }
  }

  sha256(signal?: AbortSignal): Promise<string> {
    return this.read((file) => sha256Of(file, signal));
  }

  /** Drops whatever lies beyond `length`. */
  truncate(length: number): void {
    if (this.#size > length) this.#change((file) => file.truncateSync(this.#size = length));
  }

  /** With `sparse`, zeros take no room where the file has none yet. */
  write(bytes: Uint8Array, offset = this.#size, { sparse = false } = {}): void {
    this.#change((file) => {
      const position = this.#position;
      this.#position = undefined;
      try {
        if (offset !== position) file.seekSync(offset, Deno.SeekMode.Start);
        if (sparse) writeSparsely(file, bytes, offset, this.#size);
        else writeFully(file, bytes);
      } catch (error) {
        // Some of the bytes may be there, and they count as kept.
        this.#size = bestEffort(() => file.statSync().size) ?? this.#size;
        throw error;
      }
      this.#position = offset + bytes.length;
      this.#size = Math.max(this.#size, this.#position);
    });
    this.#earlyFlush?.wrote(bytes.length);
  }

  /** Leaves a hole from `offset` to `end`, if it can. If not, zeros must be written there. */
  skip(offset: number, end: number): boolean {
    // What an earlier run left there must be overwritten.
    if (offset < this.#size) return false;
    return this.#change((file) => {
      if (!extendWithHole(file, end)) return false;
      this.#position = this.#size = end;
      return true;
    });
  }

  /**
   * Finishes it, flushes it and gives it the name `path`, and returns what has that name. The
   * caller flushes the name. `undefined` means that the name is taken, and the file stays open.
   */
  async commit(path: string, options: CommitOptions): Promise<Deno.FileInfo | undefined> {
    const found = this.#checkUntouched();
    this.#checkStillAtPath(found);
    if (options.modified === undefined) this.#guard.unmark();
    options.finish?.(this.#file, found);
    this.#takeAccess(path, found, options);
    const finished = this.#file.statSync();
    if (!this.#earlyFlush) return this.#name(path, finished, options);
    this.isUnflushed = !await flush(this.#file).catch((error) => {
      this.#hasFlushFailed = true;
      throw cannot(`flush ${path}`, error);
    });
    await this.#earlyFlush.settle();
    const now = this.#file.statSync();
    if (!hasSameContent(finished, now)) this.#spoil("changed");
    this.#checkStillAtPath(now);
    return this.#name(path, now, options);
  }

  /**
   * Ends without naming it. Returns its path if it stays: with `keep`, and unless it is empty.
   * After a failed flush it never stays, as memory may go on showing bytes that the disk has lost.
   */
  abandon({ keep }: { keep: boolean }): string | undefined {
    if (!this.#claim) return;
    const ours = this.#isAtPath();
    const isDoubtful = this.#hasFlushFailed || this.#earlyFlush?.hasFailed;
    const kept = ours && keep && this.#size > 0 && !isDoubtful;
    if (ours && !kept) discard(this.path);
    if (kept) this.#guard.unmark();
    this[Symbol.dispose]();
    return kept ? this.path : undefined;
  }

  /**
   * Call it after {@link abandon}. It waits for a flush under way, and throws if any has failed.
   */
  async settle(): Promise<void> {
    await this.#earlyFlush?.settle().catch((error) => {
      discardPartial(this.path);
      throw error;
    });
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

  #reopenForReading(): void {
    this.#isReopened = true;
    this.#checkUntouched();
    const held = this.#claim!;
    held.file.close();
    this.#guard = new WriteGuard(held.file = Deno.openSync(this.path));
    if (!tryLock(held.file)) this.#spoil("replaced");
  }

  #takeAccess(path: string, ours: Deno.FileInfo, { hasMode, mayReplace }: CommitOptions): void {
    const replaced = hasMode ? undefined : probe(path);
    if (replaced?.isFile && mayReplace?.()) takeAccess(this.path, ours, replaced);
  }

  #name(path: string, finished: Deno.FileInfo, options: CommitOptions) {
    const { mayReplace, beforeNaming, onDisplaced, modified } = options;
    beforeNaming?.();
    const naming = nameIfFree(this.path, path);
    if (naming === "linked") Deno.removeSync(this.path);
    if (naming === "taken") {
      if (!mayReplace?.()) return void this.#guard.mark();
      this.#checkStillAtPath(finished);
      // The file that is replaced may have appeared, or changed its mode, during the flush.
      this.#takeAccess(path, finished, options);
      const keptAs = onDisplaced && keepReplaced(path, finished.size);
      Deno.renameSync(this.path, path);
      if (keptAs) onDisplaced(keptAs);
    }
    // The lock is held until the file has its name.
    this[Symbol.dispose]();
    // No call names an open file, so another could have taken the path in between.
    const named = probe(path);
    if (!named) this.#spoil("removed");
    const same = isSameFile(finished, named);
    // A file system that rounds times, or keeps none, may move this one as the file is closed.
    const timeTells = modified === Number(finished.mtime) && Number(named.mtime) % 1000 !== 0;
    if (hasSameContent(finished, named)) return named;
    if (same && named.size === finished.size && !timeTells) return named;
    bestEffort(() => Deno.renameSync(path, this.path));
    this.#spoil(same ? "changed" : "replaced");
  }

  #change<T>(change: (file: Deno.FsFile) => T): T {
    if (this.#guard.isMarked) this.#checkUntouched();
    const result = change(this.#file);
    this.#guard.mark();
    return result;
  }

  #checkUntouched(): Deno.FileInfo {
    if (this.#spoiled) throw this.#spoiled;
    const info = this.#file.statSync();
    // Some file systems give 0 for every file.
    if (info.nlink === 0 && this.info.nlink !== 0) this.#spoil("removed");
    if (!this.#guard.holds(info, this.#size)) this.#spoil("changed");
    return info;
  }

  #checkStillAtPath(info: Deno.FileInfo): void {
    const there = probe(this.path);
    if (!isSameFile(info, there)) this.#spoil(there ? "replaced" : "removed");
  }

  #isAtPath(): boolean {
    try {
      return isSameFile(this.#file.statSync(), Deno.lstatSync(this.path));
    } catch {
      return false; // What cannot be shown to be ours is left alone.
    }
  }

  #spoil(how: "changed" | "removed" | "replaced"): never {
    throw this.#spoiled = new Spoiled(how);
  }
}

/** Removes the partial file at `path`, unless a transfer holds it or another user owns it. */
export function discardPartial(path: string): void {
  try {
    using claimed = probe(path) && claim(path, PRIVATE, { toContinue: false });
    if (claimed) Deno.removeSync(path);
  } catch {
    // A partial file that stays does no harm, and a later job may remove it.
  }
}

function hasSameContent(a: Deno.FileInfo, b: Deno.FileInfo): boolean {
  return a.size === b.size && a.mtime?.getTime() === b.mtime?.getTime();
}

function abandoned(): TypeError {
  return new TypeError("the file was abandoned");
}

/**
 * Gives the file at `working` the name `path`, unless that is taken. A hard link makes the test and
 * the naming one step, so a file that has just appeared is safe too. After "linked", the caller
 * removes the working name.
 */
export function nameIfFree(working: string, path: string): "linked" | "moved" | "taken" {
  try {
    Deno.linkSync(working, path);
    return "linked";
  } catch (error) {
    // Any other failure means no hard links here, as on FAT, or a cause that rename reports too.
    if (error instanceof Deno.errors.AlreadyExists || probe(path)) return "taken";
    Deno.renameSync(working, path);
    return "moved";
  }
}
