import { basename, resolve, sep } from "node:path";
import { causeOf, LocalError } from "../errors.ts";
import { isLonger, isPlainPath, MAX_DEPTH, MAX_PATH_BYTES } from "../files/names.ts";
import { isMangled, isStreamed, NOT_UTF8, sizeOfDisk, specialReadable } from "../files/special.ts";
import { HUGE_FOLDER_BYTES, Listings } from "../files/spelling.ts";
import { type Stamp, stampOf } from "../files/stamp.ts";
import { bestEffort, readLink } from "../files/system.ts";
import { toReadable } from "../io/ends.ts";
import { commandOf } from "../io/running_command.ts";
import { attempt, probe } from "../io/system_errors.ts";
import { checkCount, checkType, describeValue } from "../streams/arguments.ts";
import type { ByteOrigin } from "../streams/ends.ts";
import { type Exclusion, exclusionsOf } from "./exclusions.ts";
import type { Snapshot } from "./snapshot.ts";

/** Bytes to be sent as a file, of a length that need not be known. */
export interface NamedStream {
  /** The file's name at the receiver. Folders before it, as in `db/shop.dump`, are made there. */
  name: string;
  /** The content. It is left untouched if the receiver does not ask for it. */
  stream: ByteOrigin;
  /** Its length, if known. It gives both ends a total, and any other length is an error. */
  size?: number;
  /**
   * Whether the stream ends only when it is whole, and fails otherwise. If not, a file that it
   * replaces is kept. Default: true if it has a `size` or is a command's, and false otherwise.
   */
  vouched?: boolean;
}

/** Something on the disk. `path` is its name on the wire, and `disk` its name here. */
export interface DiskEntry {
  /** No walk gives a "hardlink": `withHardLinks` puts those in. */
  kind: "file" | "folder" | "link" | "hardlink";
  path: string;
  disk: string;
  /** The last step of both paths, for a file that is not a root. */
  name?: string;
  stamp: Stamp;
  /** Where a symlink leads, or the `path` of the entry that a hard link names too. */
  target?: string;
  /** The version of a file that is offered, if the stamp alone does not stand for it. */
  snapshot?: Snapshot;
  /** Whether the snapshot still counts once the file has grown beyond it. */
  mayGrow?: boolean;
  /** The file grew before its snapshot was whole. */
  grew?: boolean;
  /** It has been seen to hold more than its snapshot. */
  longer?: boolean;
}

export interface StreamEntry {
  kind: "stream";
  path: string;
  stream: ReadableStream<Uint8Array>;
  size?: number;
  vouched: boolean;
}

export type SourceEntry =
  | DiskEntry
  | StreamEntry
  | { kind: "omitted"; path: string; reason: string };

/** Whether the entry `name` of `folder`, or with an empty name `folder` itself, is the destination. */
export type HomeTest = (folder: Stamp, name: string) => boolean;

/** What is to be sent: a list of roots, walked afresh each time it is iterated. */
export class Tree {
  readonly roots: SourceEntry[];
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
  static async of(sources: readonly (string | NamedStream)[], exclude: readonly string[] = []) {
    const roots = sources.map(rootOf);
    if (exclude.length === 0) return new Tree(roots);
    return new Tree(roots, await exclusionsOf([exclude].flat(), roots));
  }

  /** Depth first, each folder before its content, in the order of names. A promise is to be awaited. */
  [Symbol.iterator](): Generator<SourceEntry | Promise<unknown>, void> {
    return this.walk(this.roots);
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

function omitted(path: string, reason: string): SourceEntry {
  return { kind: "omitted", path, reason };
}

/** A pipe or a device that was named as a source. Inside a folder, such a thing is omitted. */
export function streamAt(path: string): NamedStream & { stream: ReadableStream<Uint8Array> } {
  const name = basename(path) || "stream";
  return { name, stream: specialReadable(path), size: sizeOfDisk(path) };
}

/** Throws a `RangeError` unless a stream can have `name`. */
export function checkName(name: string): void {
  if (isPlainPath(name)) return;
  const form = "write NAME or FOLDER/NAME, with no . or .. and no slash at either end";
  throw new RangeError(`${JSON.stringify(name)} is not a file name: ${form}`);
}

export function rootOf(source: string | NamedStream): SourceEntry {
  if (typeof source !== "string") {
    if (typeof source?.name !== "string") {
      throw new TypeError(`a source is a path or { name, stream }, not ${describeValue(source)}`);
    }
    const { name: path, stream, size } = source;
    checkName(path);
    if (size) checkCount("size", size);
    const readable = toReadable(stream);
    const { vouched = size !== undefined || commandOf(readable) !== undefined } = source;
    checkType("vouched", vouched, "boolean");
    return { kind: "stream", path, stream: readable, size, vouched };
  }
  if (isMangled(source)) return omitted(basename(source), NOT_UTF8);
  if (isStreamed(source)) return rootOf(streamAt(source));
  const info = attempt(`read ${source}`, () => Deno.statSync(source));
  const name = basename(resolve(source));
  if (name === "") throw new LocalError(`cannot send ${source}: name the folders in it instead`);
  return classify(name, source, info);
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

function classify(path: string, disk: string, info: Deno.FileInfo, name?: string): SourceEntry {
  const stamp = stampOf(info);
  if (info.isFile) return { kind: "file", path, disk, name, stamp };
  if (info.isDirectory) return { kind: "folder", path, disk, stamp };
  if (info.isSymlink) return { kind: "link", path, disk, stamp, target: readLink(disk) };
  return omitted(path, `it is a ${info.isFifo ? "FIFO" : info.isSocket ? "socket" : "device"}`);
}
