/**
 * A new folder under a hidden name. It gets its mode there, as a rerun would take a folder with the
 * wrong one for the user's. Small files are written straight into it, with no partial names of
 * their own: one rename names them all. So after a kill none can be trusted, and the next run
 * removes it; it is kept hidden only for a moment, so that little is lost.
 *
 * @module
 */

import { basename, sep } from "node:path";
import { LocalError, RefusedError } from "../../errors.ts";
import { discardTree } from "../../files/discard.ts";
import { openNewFolder } from "../../files/modes.ts";
import { isSameFile, type Stamp, stampOf } from "../../files/stamp.ts";
import { bestEffort, system, tryLock } from "../../files/system.ts";
import { writeFully } from "../../io/files.ts";
import { cannot, probe } from "../../io/system_errors.ts";
import type { Attributes } from "../../entry.ts";
import { Unstorable } from "../unstorable.ts";

/** The stages of this process, by their final paths. */
const stages = new Map<string, Stage>();
/** Per device, whether a folder keeps what it holds when renamed. One driver for FAT loses it. */
const trusted = new Map<number, boolean>();

const LONGEST_MS = 1000;

export class Stage {
  readonly #final: string;
  readonly #hidden: string;
  readonly #lock: Deno.FsFile | undefined;
  readonly #name: (rename: () => void) => void;
  readonly #due = performance.now() + LONGEST_MS;
  /** What is to be reported once the files are in place. */
  readonly #reports: (() => void)[] = [];
  #state: "hidden" | "revealed" | { failure: unknown } = "hidden";

  /** Another transfer of this process may be about to make the folder: it does so now. */
  static revealAt(final: string): void {
    try {
      stages.get(final)?.reveal();
    } catch {
      // That transfer finds out at its next step.
    }
  }

  /** Removes what a kill has left at `hidden`. */
  static removeIfUnused(hidden: string): void {
    if (stages.values().some((stage) => stage.#hidden === hidden)) return;
    try {
      using _unused = lock(hidden);
      discardTree(hidden);
    } catch {
      // Another process is filling it, or has just named it.
    }
  }

  /** `name` is to run the renaming that it is given. */
  constructor(final: string, hidden: string, mode: number, name: (rename: () => void) => void) {
    [this.#final, this.#hidden, this.#name] = [final, hidden, name];
    try {
      Deno.mkdirSync(hidden, { mode });
    } catch (error) {
      if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
      using _stale = lock(hidden);
      discardTree(hidden);
      Deno.mkdirSync(hidden, { mode });
    }
    this.#lock = lock(hidden);
    stages.set(final, this);
    try {
      openNewFolder(hidden);
    } catch (error) {
      this.#fail(error);
    }
  }

  get isDue(): boolean {
    return performance.now() > this.#due;
  }

  /** Whether it is safe to put anything in it. */
  canBeFilled(): boolean {
    if (!this.#lock) return false;
    const { dev } = this.#lock.statSync();
    if (!trusted.has(dev)) trusted.set(dev, hasHardLinks(this.#hidden));
    return trusted.get(dev) === true;
  }

  /** Where the final path `disk` is for now, or `undefined` if it is not hidden here. */
  find(disk: string): string | undefined {
    if (this.#state !== "hidden" || !disk.startsWith(this.#final)) return;
    const rest = disk.slice(this.#final.length);
    return rest === "" || rest[0] === sep ? this.#hidden + rest : undefined;
  }

  /** Writes a whole file at a path from {@link find}. */
  write(path: string, bytes: Uint8Array, { mode, time }: Attributes): Stamp {
    const file = Deno.openSync(path, { write: true, createNew: true, mode });
    try {
      writeFully(file, bytes);
      bestEffort(() => file.utimeSync(time, time));
      const stamp = stampOf(file.statSync());
      // The size that it should have, in case another program was quick.
      stamp.size = bytes.length;
      return stamp;
    } catch (error) {
      try {
        Deno.removeSync(path);
      } catch {
        this.#fail(cannot(`write ${this.#final}`, error));
      }
      throw error;
    } finally {
      file.close();
    }
  }

  /** `report` is called once the folder has its name. */
  whenRevealed(report: () => void): void {
    this.#reports.push(report);
  }

  /** Gives the folder its name. If something has taken that meanwhile, all that it holds is dropped. */
  reveal(): void {
    if (this.#state === "revealed") return;
    if (this.#state !== "hidden") throw this.#state.failure;
    try {
      const taken = `something else made "${basename(this.#final)}" meanwhile: run it again`;
      if (probe(this.#final)) throw new RefusedError(taken);
      if (!this.#isAtHidden()) {
        throw new LocalError(`something else removed the new folder "${basename(this.#final)}"`);
      }
      this.#name(() => Deno.renameSync(this.#hidden, this.#final));
    } catch (error) {
      this.#fail(error);
    }
    this.#end("revealed");
    for (const report of this.#reports.splice(0)) report();
  }

  #fail(failure: unknown): never {
    try {
      if (this.#isAtHidden()) discardTree(this.#hidden);
    } finally {
      this.#end({ failure });
    }
    throw failure;
  }

  /** If it was removed, another transfer may have made a folder of its own there. */
  #isAtHidden(): boolean {
    return !this.#lock || isSameFile(this.#lock.statSync(), probe(this.#hidden));
  }

  #end(state: "revealed" | { failure: unknown }): void {
    this.#state = state;
    stages.delete(this.#final);
    this.#lock?.close();
  }
}

/** Tells other processes that the folder is in use. Windows cannot open a folder. */
function lock(folder: string): Deno.FsFile | undefined {
  if (system.os === "windows" || !Deno.lstatSync(folder).isDirectory) return;
  using undo = new DisposableStack();
  const file = undo.use(bestEffort(() => Deno.openSync(folder)));
  if (file && !tryLock(file)) throw Unstorable.busy();
  undo.move();
  return file;
}

/** The file systems that have them also rename a folder in one step. */
function hasHardLinks(folder: string): boolean {
  const [first, second] = [1, 2].map((number) => `${folder}${sep}.${number}.sluice-trial-v1.part`);
  const linked = bestEffort(() => {
    Deno.writeFileSync(first, new Uint8Array());
    Deno.linkSync(first, second);
    return true;
  });
  for (const path of [first, second]) if (probe(path)) Deno.removeSync(path);
  return linked ?? false;
}
