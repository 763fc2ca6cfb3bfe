/**
 * A stage is a hidden folder inside a folder of the destination. The small files and new folders
 * that go into that folder are written in the stage under their final names, and are moved out once
 * they are flushed. So none needs a lock or a name of its own, and one rename names a new folder
 * with all that it holds. After a kill nothing in a stage can be trusted, and a rerun removes it.
 *
 * @module
 */

import { sep } from "node:path";
import { discard, discardTree } from "../../files/discard.ts";
import { openNewFolder } from "../../files/modes.ts";
import { isSameFile } from "../../files/stamp.ts";
import { errnoOf, system, tryLock } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import { MOST_WRITERS, workingPath } from "../paths/working_files.ts";
import { Unstorable } from "../unstorable.ts";

/** The paths of this process's stages. They are safe from it where there are no locks, too. */
const inUse = new Set<string>();
/** By device, whether a folder keeps what it holds when it is renamed. */
const renamesFolders = new Map<number, boolean>();

export class Stage implements Disposable {
  readonly path: string;
  /** The folder, open and locked. Windows cannot open a folder. */
  readonly #lock: Deno.FsFile | undefined;
  readonly #info: Deno.FileInfo;

  /** How many stages this process has. */
  static get count(): number {
    return inUse.size;
  }

  /** Makes a stage beside `disk`, which is the path of its first entry. */
  static beside(disk: string): Stage {
    for (let number = 1; number <= MOST_WRITERS; number++) {
      const path = workingPath(disk, "stage", number);
      const isMade = tryToMake(path) || (Stage.removeIfUnused(path), tryToMake(path));
      if (!isMade) continue;
      const stage = Stage.#take(path);
      if (stage) return stage;
    }
    throw Unstorable.busy();
  }

  /** Removes what a kill has left at `path`. */
  static removeIfUnused(path: string): void {
    if (inUse.has(path) || !probe(path)?.isDirectory) return;
    const lock = lockFolder(path);
    if (lock === "busy") return;
    using _locked = lock;
    // Its owner may have finished with it since it was opened, and have made a new one.
    if (!lock || isSameFile(lock.statSync(), probe(path))) discardTree(path);
  }

  /** Locks the folder that has just been made at `path`. If that fails, the folder is removed. */
  static #take(path: string): Stage | undefined {
    using undo = new DisposableStack();
    try {
      openNewFolder(path);
      const lock = lockFolder(path);
      if (lock === "busy") return;
      const info = undo.use(lock)?.statSync() ?? Deno.lstatSync(path);
      // Before it was locked, another process may have taken it for a leftover.
      if (!isSameFile(info, probe(path))) return;
      undo.move();
      return new Stage(path, lock, info);
    } catch (error) {
      discard(path);
      throw error;
    }
  }

  private constructor(path: string, lock: Deno.FsFile | undefined, info: Deno.FileInfo) {
    [this.path, this.#lock, this.#info] = [path, lock, info];
    inUse.add(path);
  }

  /**
   * Whether new folders may be filled here. One driver for FAT empties a folder as it renames it,
   * and Windows refuses while a scanner reads a file. A file system with hard links is taken to
   * have neither problem.
   */
  get takesFolders(): boolean {
    if (!this.#lock) return false;
    return renamesFolders.getOrInsertComputed(this.#info.dev, () => hasHardLinks(this.path));
  }

  /** False if something else has removed it. Another transfer may then have a stage at its path. */
  isIntact(): boolean {
    return isSameFile(this.#lock?.statSync() ?? this.#info, probe(this.path));
  }

  /** Removes it, with all that it still holds. */
  [Symbol.dispose](): void {
    using _locked = this.#lock;
    inUse.delete(this.path);
    try {
      if (this.isIntact()) discardTree(this.path);
    } catch {
      // What cannot be shown to be ours is left for a rerun.
    }
  }
}

/** Makes a folder that only its owner can enter. False if the name is taken. */
function tryToMake(path: string): boolean {
  try {
    Deno.mkdirSync(path, { mode: 0o700 });
  } catch (error) {
    if (error instanceof Deno.errors.AlreadyExists) return false;
    throw error;
  }
  return true;
}

/** Tells other processes that a stage is in use. "busy" if it is another's, or has just gone. */
function lockFolder(path: string): Deno.FsFile | "busy" | undefined {
  if (system.os === "windows") return;
  using undo = new DisposableStack();
  try {
    const folder = undo.use(Deno.openSync(path));
    if (!tryLock(folder)) return "busy";
    undo.move();
    return folder;
  } catch (error) {
    if (["ENOENT", "EACCES"].includes(errnoOf(error) ?? "")) return "busy";
    throw error;
  }
}

function hasHardLinks(folder: string): boolean {
  const [first, second] = [1, 2].map((number) => `${folder}${sep}.${number}.sluice-trial-v1.part`);
  try {
    // An empty file can come back on a FUSE mount after it has been removed.
    Deno.writeFileSync(first, new Uint8Array(1));
    Deno.linkSync(first, second);
    return true;
  } catch (error) {
    // File systems that lack them give all kinds of errors, and EIO among them.
    if (errnoOf(error) === undefined) throw error;
    return false;
  } finally {
    [first, second].forEach(discard);
  }
}
