/**
 * The one place where a name from the sender becomes a path on this disk. It writes nothing.
 *
 * A name is accepted only as one plain step below a folder that this transfer has itself found, by
 * `lstat`, to be a real folder. No receiver ever replaces a folder, and links are made last, so no
 * path that comes from here passes through a symlink.
 *
 * @module
 */

import { basename, dirname, sep } from "node:path";
import type { Entry } from "../../entry.ts";
import { CorruptError, LimitError, RefusedError, violation } from "../../errors.ts";
import {
  isLonger,
  isPlainName,
  MAX_DEPTH,
  MAX_PATH_BYTES,
  mayWorkBeside,
  printable,
  whyUnusable,
} from "../../files/names.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { bestEffort } from "../../files/system.ts";
import { inspectTarget, meansInto } from "../../files/target.ts";
import { attempt, probe } from "../../io/system_errors.ts";
import type { Policy } from "../entrance.ts";
import { Unstorable } from "../unstorable.ts";
import { NamedOutput } from "./named_output.ts";
import { type Folder, isImplied, markNamesake, type Place } from "./place.ts";
import { Spellings } from "./spellings.ts";

/** The entry `name` of a folder, or with an empty name that folder itself. */
export interface Location {
  folder: Stamp;
  name: string;
}

export class Destination {
  /** The folder that nothing may leave. */
  home: string;
  /** How many entries there may be at the top. It is `Infinity` if nobody knows. */
  roots = 0;
  /** The marker for an output that names the one thing that is sent, if a rerun needs one. */
  marker: NamedOutput | undefined;
  /** Whether the output is the one folder that is sent, and not a folder to put that into. */
  isNamedFolder = false;
  readonly #output: string | undefined;
  readonly #options: Policy;
  readonly #meansInto: boolean;
  /** The folder that holds the entries at the top. */
  #top: Folder;
  /** The folders that lead to the last entry. A folder that was refused has only its path. */
  readonly #trail: { path: string; folder?: Folder }[] = [];
  /** The implied folders by their paths. They may come again after they have left the trail. */
  readonly #implied = new Map<string, Folder>();
  readonly #rootsSeen = new Set<string>();

  constructor(output: string | undefined, options: Policy) {
    [this.#output, this.#options] = [output, options];
    this.home = output ?? ".";
    this.#meansInto = Boolean(options.route) || meansInto(this.home);
    this.#top = { disk: this.home, spellings: new Spellings(), isNew: false };
  }

  /** Whether the entries go into the output, which must then be made if it is missing. */
  get isInto(): boolean {
    return this.#meansInto && !this.isNamedFolder;
  }

  /** Where it writes, for a sender on this machine to leave out, if that is there yet. */
  get location(): Location | undefined {
    const { home } = this;
    // With `route` and no `output`, the working folder may be unused, and even unreadable.
    if (this.#options.route && this.#output === undefined) return undefined;
    const stamp = (path: string) => stampOf(attempt(`write ${home}`, () => Deno.statSync(path)));
    if (this.#meansInto && !bestEffort(() => probe(home))) return undefined;
    if (this.#meansInto) return { folder: stamp(home), name: "" };
    return mayWorkBeside(home) ? { folder: stamp(dirname(home)), name: basename(home) } : undefined;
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
    if (this.#meansInto) return;
    throw new RefusedError("nothing was sent, but the output names one thing");
  }

  /** Sets how many entries there may be at the top. */
  allowRoots(roots: number): void {
    if (roots > 1 && !this.isInto) {
      const what = roots === Infinity ? "several things may be" : `${roots} things were`;
      throw new RefusedError(`${what} sent, but the output is not a folder`);
    }
    this.roots = Math.max(this.roots, roots);
  }

  /**
   * Returns `undefined` for an entry inside a folder that was refused. Throws `Unstorable` for a
   * name that is legal but cannot be used here, and a `CorruptError` for one that no honest sender
   * makes.
   */
  locate(entry: Entry, { namesake = false } = {}): Place | undefined {
    const { path } = entry;
    const slash = path.lastIndexOf("/");
    const name = path.slice(slash + 1);
    const parent = this.#leaveFoldersUntil(slash < 0 ? undefined : path.slice(0, slash));
    if (!isPlainName(name) || (slash >= 0 && !parent)) throw unsafe(path);
    if (this.#trail.length >= MAX_DEPTH) throw new LimitError("a path", MAX_DEPTH, "levels");
    if (isLonger(path, MAX_PATH_BYTES)) throw new LimitError("a path", MAX_PATH_BYTES);
    if (entry.kind === "folder") this.#trail.push({ path });
    if (parent && (!parent.folder || parent.folder.isLost)) return;
    const place = parent
      ? placeIn(parent.folder!, entry, name)
      : this.#locateAtTop(entry, { namesake });
    if (namesake) markNamesake(place);
    return place;
  }

  /**
   * Lets entries into the folder that was located last, which is or will be a real one at `place`.
   */
  enter(place: Place, { isNew }: { isNew: boolean }): Folder {
    const { entry, disk, storedAs, top = place.folder.top } = place;
    if (place.isNamed) this.isNamedFolder = true;
    let folder = this.#implied.get(entry.path);
    if (folder?.disk !== disk) folder = { disk, storedAs, top, spellings: new Spellings(), isNew };
    if (isImplied(entry)) this.#implied.set(entry.path, folder);
    return this.#trail[this.#trail.length - 1].folder = folder;
  }

  /** Throws unless `path` is at the top, or in one of the folders that lead to the last entry. */
  checkOnTrail(path: string): void {
    const folder = path.slice(0, path.lastIndexOf("/"));
    if (path.includes("/") && !this.#trail.some((one) => one.path === folder)) throw unsafe(path);
  }

  /** The names from `home` down to `place`. */
  stepsTo({ entry, storedAs = entry.path }: Place): string[] {
    return storedAs.split("/").slice(this.isNamedFolder ? 1 : 0);
  }

  /** Shortens the trail until it ends at the folder `path`, and returns that end. */
  #leaveFoldersUntil(path: string | undefined) {
    const trail = this.#trail;
    while (trail.length > 0 && trail[trail.length - 1].path !== path) {
      const left = trail.pop()!;
      if (!this.#implied.has(left.path)) left.folder?.spellings.close();
    }
    return trail.at(-1);
  }

  #locateAtTop(entry: Entry, { namesake }: { namesake: boolean }): Place {
    const [{ path: name, kind }, output] = [entry, this.#output];
    const { askedName } = this.#options;
    if (name !== (askedName ?? name)) throw unaskedName(name);
    const isRepeated = this.#rootsSeen.has(name) && !isImplied(entry);
    const mayRepeat = namesake || (kind === "file" && this.#options.keepBoth);
    if (isRepeated && !mayRepeat) throw Unstorable.collision();
    if (this.#rootsSeen.add(name).size > this.roots) throw violation("more than it announced");
    const disk = output !== undefined && this.roots === 1 && this.#pathNamedBy(output, entry);
    if (disk) {
      if (this.#top.disk !== dirname(disk)) this.#top = { ...this.#top, disk: dirname(disk) };
      const [folder, top] = [this.#top, basename(output)];
      return { entry, folder, disk, name: basename(disk), top, isNamed: true, isRepeated };
    }
    if ((output ?? askedName) === undefined && name.startsWith(".")) {
      throw new Unstorable("a name that starts with a dot needs an explicit output folder");
    }
    return { ...placeIn(this.#top, entry, name), top: name, isRepeated };
  }

  /**
   * The path for the one entry at the top, if `output` names it and is not a folder to put it in.
   */
  #pathNamedBy(output: string, { path: name, kind }: Entry): string | undefined {
    const marker = new NamedOutput(output, name);
    if (kind === "folder") {
      if (this.#meansInto && (/[\\/]$/.test(output) || !marker.marked)) return;
      this.marker = marker;
      return output;
    }
    if (this.#meansInto) return;
    if (kind !== "file") throw new Unstorable("the output cannot be a symlink");
    const disk = inspectTarget(output, { force: true }).path;
    this.home = dirname(disk);
    // With either option, a rerun is not refused.
    if (!this.#options.force && !this.#options.keepBoth) this.marker = marker;
    return disk;
  }
}

function placeIn(folder: Folder, entry: Entry, name: string): Place {
  const problem = whyUnusable(name);
  if (problem) throw new Unstorable(problem);
  const isRepeated = folder.spellings.add(name) && !isImplied(entry);
  const storedAs = folder.storedAs && `${folder.storedAs}/${name}`;
  return { entry, folder, disk: pathIn(folder, name), name, storedAs, isRepeated };
}

/** The final path on the disk of `name` in `folder`. */
export function pathIn({ disk }: Folder, name: string): string {
  return disk.endsWith(sep) ? disk + name : disk + sep + name;
}

export function unsafe(path: string): Error {
  return violation(`the unsafe name "${printable(path.slice(0, 200))}"`);
}

function unaskedName(name: string): Error {
  const message = `the other end sent "${printable(name.slice(0, 200))}", which was not asked for`;
  return new CorruptError(message, { reason: "UNASKED" });
}
