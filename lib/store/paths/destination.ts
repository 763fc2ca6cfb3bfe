/**
 * The one place where a name from the sender becomes a path on this disk.
 *
 * A name is accepted only as one plain step below a folder that this transfer has itself found, by
 * `lstat`, to be a real folder. No receiver ever replaces a folder, and links are made last, so no
 * path that comes from here passes through a symlink.
 *
 * @module
 */

import { basename, dirname, sep } from "node:path";
import { LimitError, RefusedError, violation } from "../../errors.ts";
import {
  isLonger,
  isPlainName,
  MAX_DEPTH,
  MAX_PATH_BYTES,
  mayWorkBeside,
  printable,
  whyUnusable,
} from "../../files/names.ts";
import { Spellings } from "../../files/spelling.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { flushFolder } from "../../files/system.ts";
import { inspectTarget, makeFolder, meansInto } from "../../files/target.ts";
import { attempt } from "../../io/system_errors.ts";
import type { StoreOptions } from "../entrance.ts";
import { NamedOutput } from "./named_output.ts";
import { Occupancy } from "../plan/planner.ts";
import { type Place, workingPath } from "./place.ts";
import { Stage } from "../commit/stage.ts";
import { Unstorable } from "../unstorable.ts";

/** Bounds the paths of folders and links, which are held until the end, in UTF-16 code units. */
const MAX_HELD = 128 * 1024 * 1024;

/** A longer path, in UTF-16 code units, might fit only under its final name. */
const MAX_STAGED_PATH = 512;

/**
 * A pushed file comes with its bytes, and a namesake is a file whose name the job also has for
 * another. An implied folder has no mode or time, and may come again.
 */
export type EntryKind = "file" | "namesake" | "pushed file" | "folder" | "implied folder" | "link";

/** The entry `name` of a folder, or with an empty name that folder itself. */
export interface Location {
  folder: Stamp;
  name: string;
}

interface Folder {
  path: string;
  /** Absent if the folder was skipped, and with it all that it holds. */
  disk?: string;
  storedAs?: string;
  fresh: boolean;
  spellings: Spellings;
}

export class Destination {
  /** The folder that nothing may leave. */
  home: string;
  readonly options: StoreOptions;
  readonly occupancy: Occupancy;
  readonly #output: string | undefined;
  readonly #into: boolean;
  /** The names at the top that were written or written into. */
  readonly #names: Set<string>;
  /** The folders that lead to the last entry. */
  readonly #trail: Folder[] = [];
  /** The names that were used in each implied folder, which outlast its place on the trail. */
  readonly #implied = new Map<string, Spellings>();
  readonly #rootsSeen = new Set<string>();
  readonly #rootNames = new Spellings();
  #named: NamedOutput | undefined;
  #isNamedFolder = false;
  #stage: Stage | undefined;
  #roots = 0;
  #held = 0;

  constructor(output: string | undefined, options: StoreOptions, names: Set<string>) {
    [this.#output, this.options, this.#names] = [output, options, names];
    this.occupancy = new Occupancy(options);
    this.home = output ?? ".";
    this.#into = meansInto(this.home);
    this.makeHome();
  }

  makeHome(): void {
    if (this.#into && !this.#isNamedFolder) makeFolder(this.home);
  }

  /** Whether the output is an empty folder, or is not there. False if that cannot be found out. */
  async isVacant(): Promise<boolean> {
    try {
      for await (const _ of Deno.readDir(this.home)) return false;
      return true;
    } catch (error) {
      return error instanceof Deno.errors.NotFound;
    }
  }

  /** Throws unless the output is a folder. A job that brings nothing makes no other kind. */
  checkMayStayEmpty(): void {
    if (!this.#into) throw new RefusedError("nothing was sent, but the output names one thing");
  }

  /** Sets how many entries there may be at the top. */
  allowRoots(roots: number): void {
    if (roots > 1 && (!this.#into || this.#isNamedFolder)) {
      throw new RefusedError(`${roots} things were sent, but the output is not a folder`);
    }
    this.#roots = Math.max(this.#roots, roots);
  }

  /**
   * Returns `undefined` for an entry inside a skipped folder. Throws `Unstorable` for a name that
   * is legal but cannot be used here, and a `CorruptError` for one that no honest sender makes.
   */
  locate(path: string, kind: EntryKind): Place | undefined {
    const slash = path.lastIndexOf("/");
    const name = path.slice(slash + 1);
    const parentPath = slash < 0 ? undefined : path.slice(0, slash);
    const trail = this.#trail;
    while (trail.length > 0 && trail[trail.length - 1].path !== parentPath) trail.pop();
    const parent = trail.at(-1);
    if (!isPlainName(name) || (parentPath !== undefined && !parent)) throw unsafe(path);
    if (trail.length >= MAX_DEPTH) throw new LimitError("a path", MAX_DEPTH, "levels");
    if (isLonger(path, MAX_PATH_BYTES)) throw new LimitError("a path", MAX_PATH_BYTES);
    if (kind === "folder" || kind === "implied folder") {
      const spellings = this.#implied.get(path) ?? new Spellings();
      trail.push({ path, fresh: false, spellings });
      if (kind === "implied folder") this.#implied.set(path, spellings);
    }
    // A file that is asked for outlives the call, so it needs its final path.
    const isAsked = kind === "file" || kind === "namesake";
    const mayHide = !isAsked && path.length <= MAX_STAGED_PATH && !this.#stage?.isDue;
    const hidden = mayHide && parent?.disk !== undefined && this.#stage?.find(parent.disk);
    if (!hidden) this.revealHidden();
    if (!parent) return this.#locateRoot(name, kind);
    if (parent.disk === undefined) return;
    const place = below(parent.disk, parent.spellings, path, hidden || undefined);
    if (kind === "implied folder") place.repeated = false;
    place.fresh = parent.fresh;
    if (parent.storedAs !== undefined) place.storedAs = `${parent.storedAs}/${name}`;
    if (hidden && this.#stage) place.hidden = { stage: this.#stage, path: hidden + sep + name };
    return place;
  }

  /** Throws unless `path` is at the top, or in one of the folders that lead to the last entry. */
  checkOnTrail(path: string): void {
    const folder = path.slice(0, path.lastIndexOf("/"));
    if (path.includes("/") && !this.#trail.some((one) => one.path === folder)) throw unsafe(path);
  }

  /** Makes the folder at `place` under a hidden name. With `toFill`, it may stay so for a moment. */
  makeFolder(place: Place, mode: number, { toFill }: { toFill: boolean }): void {
    const name = (rename: () => void) => this.nameFolder(place, rename);
    this.#stage = new Stage(place.disk, workingPath(place.disk, "folder"), mode, name);
    if (!toFill || !this.#stage.canBeFilled()) this.revealHidden();
  }

  /** Gives the folder that is still hidden, if one is, its name. {@link locate} does so as needed. */
  revealHidden(): void {
    const stage = this.#stage;
    this.#stage = undefined;
    if (stage) attempt("name a new folder", () => stage.reveal());
  }

  /** Runs `create`, which makes a new folder appear at `place`, between the steps that it needs. */
  nameFolder(place: Place, create: () => void): void {
    this.beforeNaming(place);
    create();
    this.wrote(place);
    this.afterNaming(place);
  }

  /** Called once a folder has its name, whether it is new or not. */
  afterNaming({ top }: Place): void {
    if (top !== undefined) this.#named?.moveIn();
  }

  /** Lets entries into the folder that was located last, now known to be a real folder. */
  enter({ disk, storedAs }: Place, { fresh }: { fresh: boolean }): void {
    Object.assign(this.#trail[this.#trail.length - 1], { disk, storedAs, fresh });
  }

  /** Called just before an entry gets its name. */
  beforeNaming({ top }: Place): void {
    if (top !== undefined) this.#named?.mark();
  }

  /** Called when all that was offered is in place, before the folders are finished. */
  completed(): void {
    if (this.#isNamedFolder) this.#named?.moveOut();
  }

  /** Called when the other end will not be back. A named output that is not whole awaits a rerun. */
  forget({ whole, files = 0 }: { whole: boolean; files?: number }): void {
    if (whole || (files > 0 && !meansInto(this.#output ?? "."))) this.#named?.clear();
  }

  /** Where it writes, for a sender on this machine to leave out. */
  get location(): Location | undefined {
    const { home } = this;
    const stamp = (path: string) => stampOf(attempt(`write ${home}`, () => Deno.statSync(path)));
    if (this.#into) return { folder: stamp(home), name: "" };
    return mayWorkBeside(home) ? { folder: stamp(dirname(home)), name: basename(home) } : undefined;
  }

  /** Lists the entry's name at the top as written. */
  wrote({ path, storedAs = path, top }: Place): void {
    top ??= this.#isNamedFolder ? basename(this.home) : storedAs.slice(0, storedAs.indexOf("/"));
    this.#names.add(top);
  }

  /** Accounts for text that is kept until the end. */
  hold(text: string): void {
    this.#held += text.length + 64;
    if (this.#held > MAX_HELD) throw new LimitError("the list of folders and links", MAX_HELD);
  }

  /** The names from `home` down to `place`. */
  stepsTo({ path, storedAs = path }: Place): string[] {
    return storedAs.split("/").slice(this.#isNamedFolder ? 1 : 0);
  }

  /** Where the entry `path` was stored, unless the user named it or it is a numbered copy. */
  readonly diskOf = (path: string): string => {
    const below = this.#isNamedFolder ? path.slice(path.indexOf("/") + 1) : path;
    return within(this.home, sep === "/" ? below : below.replaceAll("/", sep));
  };

  /** Flushes the folder that holds the names at the top. */
  flush(): Promise<void> {
    return flushFolder(this.#isNamedFolder ? dirname(this.home) : this.home);
  }

  /** Flushes every folder that leads to `place`. */
  async flushTo({ path, disk }: Place): Promise<void> {
    for (const _ of path.split("/")) await flushFolder(disk = dirname(disk));
  }

  #locateRoot(name: string, kind: EntryKind): Place {
    const repeated = this.#rootsSeen.has(name) && kind !== "implied folder";
    const mayRepeat = kind === "namesake" || (kind === "file" && this.options.keepBoth);
    if (repeated && !mayRepeat) throw Unstorable.collision();
    if (!this.#rootsSeen.has(name)) this.hold(name);
    if (this.#rootsSeen.add(name).size > this.#roots) throw violation("more than it announced");
    const output = this.#output;
    if (output !== undefined && this.#roots === 1) {
      if ((kind === "folder" || kind === "implied folder") && this.#namesFolder(output, name)) {
        return { path: name, disk: output, fresh: false, top: basename(output), named: true };
      }
      if (!this.#into) {
        if (kind === "link") throw new Unstorable("the output cannot be a symlink");
        const disk = inspectTarget(output, { force: true }).path;
        this.home = dirname(disk);
        // With either, a rerun is not refused.
        const { force, keepBoth } = this.options;
        if (!force && !keepBoth) this.#named = new NamedOutput(output, name);
        return { path: name, disk, fresh: false, top: basename(output), named: true, repeated };
      }
    }
    if (output === undefined && name.startsWith(".")) {
      throw new Unstorable("a name that starts with a dot needs an explicit output folder");
    }
    return { ...below(this.home, this.#rootNames, name), top: name, repeated };
  }

  /** Whether `output` is the folder `name` itself, and not a folder to put it into. */
  #namesFolder(output: string, name: string): boolean {
    const named = new NamedOutput(output, name);
    if (this.#into && (/[\\/]$/.test(output) || !named.marked)) return false;
    this.#named = named;
    return this.#isNamedFolder = true;
  }
}

/** The place of the entry at `path` in `folder`, which for now may be at `current`. */
function below(folder: string, used: Spellings, path: string, current = folder): Place {
  const name = path.slice(path.lastIndexOf("/") + 1);
  const problem = whyUnusable(name);
  if (problem) throw new Unstorable(problem);
  const earlier = used.add(current, name);
  const repeated = earlier === name;
  if (earlier !== undefined && !repeated) throw Unstorable.collision(earlier);
  return { path, disk: within(folder, name), hidden: undefined, fresh: false, repeated };
}

function unsafe(path: string): Error {
  return violation(`the unsafe name "${printable(path.slice(0, 200))}"`);
}

function within(folder: string, name: string): string {
  return folder.endsWith(sep) ? folder + name : folder + sep + name;
}
