import { sep } from "node:path";
import { causeOf } from "../errors.ts";
import { isLonger, MAX_DEPTH, MAX_PATH_BYTES } from "../files/names.ts";
import { NOT_UTF8 } from "../files/special.ts";
import { HUGE_FOLDER_BYTES, Listings } from "../files/spelling.ts";
import type { Stamp } from "../files/stamp.ts";
import { bestEffort } from "../files/system.ts";
import { probe } from "../io/system_errors.ts";
import {
  classify,
  type DiskEntry,
  omitted,
  rootOf,
  type Source,
  type SourceEntry,
} from "./entries.ts";
import { type Exclusion, exclusionsOf } from "./exclusions.ts";
import type { Supply } from "./supply.ts";

/** Whether the entry `name` of `folder`, or with an empty name `folder` itself, is the destination. */
export type HomeTest = (folder: Stamp, name: string) => boolean;

/** What is to be sent: a list of roots, walked afresh each time it is iterated. */
export class Tree {
  readonly roots: SourceEntry[];
  /** Set if the roots come from it, in place of the list. The tree can then be walked only once. */
  supply: Supply | undefined;
  /** Set once the receiver has said where it writes. */
  isHome: HomeTest = () => false;
  /** By the paths of the roots on the disk. */
  readonly #exclusions = new Map<string, Exclusion>();
  readonly #rootsByName: Map<string, SourceEntry>;
  readonly #repeatedNames = new Set<string>();
  readonly #listings = new Listings();
  #huge: { disk: string; names: Promise<string[] | SourceEntry> } | undefined;

  private constructor(roots: SourceEntry[], exclusions: Exclusion[] = []) {
    this.roots = roots.filter((_, index) => !exclusions[index]?.(""));
    for (const [index, exclusion] of exclusions.entries()) {
      const root = roots[index];
      if ("disk" in root) this.#exclusions.set(root.disk, exclusion);
    }
    this.#rootsByName = new Map(this.roots.map((root) => [root.path, root]));
    const seen = new Set<string>();
    for (const { path } of this.roots) {
      (seen.has(topOf(path)) ? this.#repeatedNames : seen).add(topOf(path));
    }
  }

  /** A name at the top that two of the roots have. For a stream, that may be its first folder. */
  get repeatedName(): string | undefined {
    return this.#repeatedNames.values().next().value;
  }

  /** Whether `path` starts with such a name, so that it may be the path of two entries. */
  isAmbiguous(path: string): boolean {
    return this.#repeatedNames.has(topOf(path));
  }

  /** Fails with a `LocalError` if a source is missing. A source that is a symlink is followed. */
  static async of(sources: readonly Source[], exclude: readonly string[] = []) {
    const roots = sources.map(rootOf);
    if (exclude.length === 0) return new Tree(roots);
    return new Tree(roots, await exclusionsOf([exclude].flat(), roots));
  }

  static suppliedBy(supply: Supply): Tree {
    return Object.assign(new Tree([]), { supply });
  }

  /** Depth first, each folder before its content, in the order of names. A promise is to be awaited. */
  *[Symbol.iterator](): Generator<SourceEntry | Promise<unknown>, void> {
    yield* this.walk(this.roots);
    for (let root: SourceEntry | undefined; this.supply;) {
      yield this.supply.next().then((next) => root = next);
      if (!root) return;
      if (root.kind === "folder") this.#rootsByName.set(root.path, root);
      yield* this.walk([root]);
    }
  }

  /** What a walk would find at `steps` now. It takes only names that a listing gives, and follows no link. */
  at([top, ...steps]: string[]): SourceEntry | undefined {
    const root = this.#rootsByName.get(top);
    const info = root && "disk" in root ? bestEffort(() => Deno.statSync(root.disk)) : undefined;
    let entry = info && classify(top, (root as DiskEntry).disk, info);
    for (const name of steps) {
      if (entry?.kind !== "folder") return;
      const disk = entry.disk + sep + name;
      if (!bestEffort(() => probe(disk)) || !this.#listings.isSpelledSo(disk)) return;
      [entry] = this.#children(entry, [name]);
    }
    return entry;
  }

  /** The same walk, from entries that {@link at} has given. */
  *walk(from: SourceEntry[]): Generator<SourceEntry | Promise<unknown>, void> {
    const stack: Iterator<SourceEntry>[] = [from.values()];
    while (stack.length > 0) {
      const { done, value: entry } = stack[stack.length - 1].next();
      if (done) stack.pop();
      else if (entry.kind !== "folder") yield entry;
      else {
        let names: string[] | SourceEntry = [];
        if (entry.stamp.size < HUGE_FOLDER_BYTES) names = list(entry);
        else yield this.#listHuge(entry).then((listed) => names = listed);
        if (!Array.isArray(names)) yield names;
        else if (stack.length >= MAX_DEPTH && names.length > 0) {
          yield omitted(entry.path, `its content is over ${MAX_DEPTH} levels deep`);
        } else {
          yield entry;
          stack.push(this.#children(entry, names));
        }
      }
    }
  }

  /** The walk for the total shares the names with the walk that sends. */
  #listHuge(folder: DiskEntry): Promise<string[] | SourceEntry> {
    if (this.#huge?.disk !== folder.disk) {
      const names = Array.fromAsync(Deno.readDir(folder.disk), ({ name }) => name)
        .then((names) => names.sort(), (error) => unlisted(folder, error));
      this.#huge = { disk: folder.disk, names };
    }
    return this.#huge.names;
  }

  *#children(folder: DiskEntry, names: string[]): Generator<SourceEntry> {
    const rootLength = `${folder.path}/`.indexOf("/") + 1;
    const belowLength = folder.path.length + 1 - rootLength;
    const excludes = this.#exclusions.get(folder.disk.slice(0, folder.disk.length - belowLength));
    for (let index = 0; index < names.length; index++) {
      const name = names[index];
      const path = `${folder.path}/${name}`;
      // Names that are not UTF-8 all read as U+FFFD, and so can look like a neighbour.
      const entry = name === names[index - 1]
        ? omitted(path, NOT_UTF8)
        : inspect(path, folder.disk + sep + name, name);
      const relative = path.slice(rootLength);
      if (excludes?.(entry.kind === "folder" ? `${relative}/` : relative)) continue;
      const written = entry.kind === "folder" && this.#isDestination(entry, name, folder);
      yield written ? omitted(path, "it is the destination") : entry;
    }
  }

  /** Where a root is itself the destination, what arrives in it has the name of a root. */
  #isDestination({ stamp }: DiskEntry, name: string, parent: DiskEntry): boolean {
    return this.isHome(stamp, "") || this.isHome(parent.stamp, name) ||
      (this.#rootsByName.has(name) && this.isHome(parent.stamp, ""));
  }
}

function topOf(path: string): string {
  return path.split("/", 1)[0];
}

function list(folder: DiskEntry): string[] | SourceEntry {
  try {
    return Array.from(Deno.readDirSync(folder.disk), ({ name }) => name).sort();
  } catch (error) {
    return unlisted(folder, error);
  }
}

function unlisted({ path }: DiskEntry, error: unknown): SourceEntry {
  return omitted(path, `cannot read it: ${causeOf(error)}`);
}

function inspect(path: string, disk: string, name: string): SourceEntry {
  if (isLonger(path, MAX_PATH_BYTES)) {
    return omitted(path, `the path is over ${MAX_PATH_BYTES} bytes long`);
  }
  try {
    return classify(path, disk, Deno.lstatSync(disk), name);
  } catch (error) {
    const mangled = error instanceof Deno.errors.NotFound && path.includes("\ufffd");
    return omitted(path, mangled ? NOT_UTF8 : `cannot read it: ${causeOf(error)}`);
  }
}
