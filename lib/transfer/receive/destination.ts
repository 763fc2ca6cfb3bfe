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
  besideOf,
  isLonger,
  isPlainName,
  mayWorkBeside,
  objectionTo,
  printable,
} from "../../files/names.ts";
import { isListed, isShortForm, Spellings } from "../../files/spelling.ts";
import { stampOf } from "../../files/stamp.ts";
import { flushFolder, isExactInode } from "../../files/system.ts";
import { inspectTarget, makeFolder, meansInto, type WholeFileOptions } from "../../files/target.ts";
import { attempt, cannot, probe } from "../../io/system_errors.ts";
import { type Home, homeAt } from "../protocol/home.ts";
import { Kind, MAX_DEPTH, MAX_PATH_BYTES } from "../protocol/messages.ts";
import type { Written } from "./history.ts";
import { NamedOutput } from "./named_output.ts";
import { Stage } from "./stage.ts";
import { Unstorable } from "./unstorable.ts";

/** A partial file holds blocks of the file at their offsets, and nothing else. */
const PARTIAL_SUFFIXES = {
  file: "sluice-v1.part",
  link: "sluice-link-v1.part",
  folder: "sluice-new-v1.part",
};
/** Bounds the paths of folders and links, which are held until the end, in UTF-16 code units. */
const MAX_HELD = 128 * 1024 * 1024;

/** A longer path, in UTF-16 code units, might fit only under its final name. */
const MAX_STAGED_PATH = 512;

/** Where an entry goes. */
export interface Place {
  /** The sender's name for it. */
  path: string;
  disk: string;
  /** Its folder was made by this transfer, so nothing of the user's is expected there. */
  fresh: boolean;
  /** The name to list as written, for an entry at the top. */
  top?: string;
  /** The user chose its name on the disk. */
  named?: true;
  /** The sender has used the very same name before. */
  repeated?: boolean;
  /** What an earlier connection of this job put there, which is not the user's unless it has changed. */
  written?: Written;
}

interface Folder {
  path: string;
  /** Absent if the folder was skipped, and with it all that it holds. */
  disk?: string;
  fresh: boolean;
  spellings: Spellings;
}

export class Destination {
  /** The folder that nothing may leave. */
  home: string;
  /** The names at the top that were written or written into. */
  readonly names: Set<string> = new Set();
  readonly options: WholeFileOptions;
  readonly #output: string | undefined;
  readonly #into: boolean;
  readonly #roots: number;
  /** The folders that lead to the last entry. */
  readonly #trail: Folder[] = [];
  readonly #ours = new Map<number, Set<number>>();
  #named: NamedOutput | undefined;
  #isNamedFolder = false;
  #stage: Stage | undefined;
  readonly #rootNames = new Spellings();
  #rootsSeen = 0;
  #held = 0;

  constructor(output: string | undefined, roots: number, options: WholeFileOptions) {
    this.#output = output;
    this.#roots = roots;
    this.options = options;
    this.home = output ?? ".";
    this.#into = meansInto(this.home);
    if (this.#into) makeFolder(this.home);
    else if (roots > 1) {
      throw new RefusedError(`${roots} things were sent, but the output is not a folder`);
    }
  }

  /**
   * Returns `undefined` for an entry inside a skipped folder. Throws `Unstorable` for a name that
   * is legal but cannot be used here, and a `CorruptError` for one that no honest sender makes.
   */
  locate(path: string, kind: number): Place | undefined {
    const slash = path.lastIndexOf("/");
    const name = path.slice(slash + 1);
    const parentPath = slash < 0 ? undefined : path.slice(0, slash);
    const trail = this.#trail;
    while (trail.length > 0 && trail[trail.length - 1].path !== parentPath) trail.pop();
    const parent = trail.at(-1);
    if (!isPlainName(name) || (parentPath !== undefined && !parent)) {
      throw violation(`the unsafe name "${printable(path.slice(0, 200))}"`);
    }
    if (trail.length >= MAX_DEPTH) throw new LimitError("a path", MAX_DEPTH, "levels");
    if (isLonger(path, MAX_PATH_BYTES)) {
      throw new LimitError("a path", MAX_PATH_BYTES);
    }
    if (kind === Kind.folder) trail.push({ path, fresh: false, spellings: new Spellings() });
    if (
      parent?.disk === undefined || !this.#stage?.find(parent.disk) || path.length > MAX_STAGED_PATH
    ) this.reveal();
    if (!parent) return this.#locateRoot(name, kind);
    return parent.disk === undefined
      ? undefined
      : below(parent as Required<Folder>, name, path, this.#stage);
  }

  /** Makes the folder at `place` under a hidden name, where it stays until {@link reveal}. */
  openStage(place: Place, mode: number): Stage {
    return this.#stage = new Stage(place.disk, this.partialOf(place, "folder"), mode, {
      before: () => this.announce(place),
      after: () => this.made(place),
    });
  }

  /** The new folder that is still hidden. A place that was just located lies in it. */
  get stage(): Stage | undefined {
    return this.#stage;
  }

  /** Gives the staged folder its name. Call it before using any place by its final path. */
  reveal(): void {
    const stage = this.#stage;
    this.#stage = undefined;
    attempt("name a new folder", () => stage?.reveal());
  }

  /** Called once a new folder has its name. */
  made(place: Place): void {
    this.wrote(place);
    this.mark(place);
  }

  /** Called once a folder has its name, whether it is new or not. */
  mark({ top }: Place): void {
    if (top !== undefined) this.#named?.moveIn();
  }

  /** Lets entries into the folder that was located last, now known to be a real folder. */
  enter({ disk }: Place, { fresh }: { fresh: boolean }): void {
    Object.assign(this.#trail[this.#trail.length - 1], { disk, fresh });
  }

  /** Called just before an entry gets its name. */
  announce({ top }: Place): void {
    if (top !== undefined) this.#named?.mark();
  }

  /** Called when all that was offered is in place, before the folders are finished. */
  completed(): void {
    if (this.#isNamedFolder) this.#named!.moveOut();
  }

  /** Called when no rerun is to come. */
  forget(): void {
    this.#named?.clear();
  }

  /** Where it writes, for a sender on this machine to leave out. */
  get whereabouts(): Home {
    const { home } = this;
    const stamp = (path: string) => stampOf(attempt(`write ${home}`, () => Deno.statSync(path)));
    if (this.#into) return homeAt(stamp(home));
    return mayWorkBeside(home) ? homeAt(stamp(dirname(home)), basename(home)) : homeAt();
  }

  /** The name under which the entry is written until it is whole. */
  partialOf({ disk }: Place, kind: keyof typeof PARTIAL_SUFFIXES = "file"): string {
    return besideOf(disk, PARTIAL_SUFFIXES[kind]);
  }

  /**
   * Notes a file as this transfer's. Two names that differ in case, or in Unicode form, may be one
   * name here. `Spellings` knows the usual ways, and the inode hints at any other.
   */
  own({ dev, ino, nlink, isDirectory }: Deno.FileInfo): void {
    if (!isExactInode(ino) || (!isDirectory && nlink !== 1)) return;
    if (!this.#ours.has(dev)) this.#ours.set(dev, new Set());
    this.#ours.get(dev)!.add(ino);
  }

  /** What is already at `place`. Throws if it is another entry of this same transfer. */
  occupant(place: Place): Deno.FileInfo | undefined {
    const info = probe(place.disk);
    if (!info) return;
    const [folder, name] = [dirname(place.disk), basename(place.disk)];
    const ours = this.#ours.get(info.dev)?.has(info.ino!);
    if (ours && (place.repeated || !isListed(folder, (listed) => listed === name))) {
      throw Unstorable.collision();
    }
    if (!place.named && isShortForm(folder, name)) {
      throw new Unstorable("its name is the short form of another one here");
    }
    return info;
  }

  /** Throws unless `occupant` may be replaced. Only files and symlinks ever may. */
  checkReplaceable(occupant: Deno.FileInfo, { written }: Partial<Place> = {}): void {
    if (
      occupant.isFile && occupant.size === written?.size &&
      occupant.mtime?.getTime() === written.modified
    ) return;
    if (this.options.force && (occupant.isFile || occupant.isSymlink)) return;
    throw Unstorable.inTheWay(occupant);
  }

  /** Lists the entry's name at the top as written. */
  wrote({ path, top }: Place): void {
    this.names.add(
      top ?? (this.#isNamedFolder ? basename(this.home) : path.slice(0, path.indexOf("/"))),
    );
  }

  /** Accounts for text that is kept until the end. */
  hold(text: string): void {
    this.#held += text.length + 64;
    if (this.#held > MAX_HELD) throw new LimitError("the list of folders and links", MAX_HELD);
  }

  /** The names from `home` down to `place`. */
  stepsTo({ path }: Place): string[] {
    return path.split("/").slice(this.#isNamedFolder ? 1 : 0);
  }

  /** Flushes the folder that holds the names at the top. */
  async flush(): Promise<void> {
    const folder = this.#isNamedFolder ? dirname(this.home) : this.home;
    await flushFolder(folder).catch((error) => Promise.reject(cannot(`flush ${folder}`, error)));
  }

  #locateRoot(name: string, kind: number): Place {
    if (++this.#rootsSeen > this.#roots) throw violation("more than it announced");
    this.hold(name);
    const output = this.#output;
    if (output !== undefined && this.#roots === 1) {
      if (kind === Kind.folder && this.#namesFolder(output, name)) {
        return { path: name, disk: output, fresh: false, top: basename(output), named: true };
      }
      if (!this.#into) {
        if (kind === Kind.link) throw new Unstorable("the output cannot be a symlink");
        const disk = inspectTarget(output, { force: true }).path;
        this.home = dirname(disk);
        // With `force`, a rerun is not refused.
        if (!this.options.force) this.#named = new NamedOutput(output, name);
        return { path: name, disk, fresh: false, top: basename(output), named: true };
      }
    }
    if (output === undefined && name.startsWith(".")) {
      throw new Unstorable("a name that starts with a dot needs an explicit output folder");
    }
    const place = below({ disk: this.home, fresh: false, spellings: this.#rootNames }, name, name);
    if (place.repeated) throw Unstorable.collision();
    return { ...place, top: name };
  }

  /** Whether `output` is the folder `name` itself, and not a folder to put it into. */
  #namesFolder(output: string, name: string): boolean {
    const named = new NamedOutput(output, name);
    if (this.#into && (/[\\/]$/.test(output) || !named.marked)) return false;
    this.#named = named;
    return this.#isNamedFolder = true;
  }
}

function below(
  { disk: folder, fresh, spellings }: Omit<Required<Folder>, "path">,
  name: string,
  path: string,
  stage?: Stage,
): Place {
  const objection = objectionTo(name);
  if (objection) throw new Unstorable(objection);
  const twin = spellings.add(stage?.find(folder) ?? folder, name);
  const repeated = twin === name;
  if (twin !== undefined && !repeated) throw Unstorable.collision(twin);
  return {
    path,
    disk: folder.endsWith(sep) ? folder + name : folder + sep + name,
    fresh,
    repeated,
  };
}
