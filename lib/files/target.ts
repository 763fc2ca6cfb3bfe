import { dirname, sep } from "node:path";
import { LocalError } from "../errors.ts";
import { attempt, cannot, probe, systemError } from "../io/system_errors.ts";
import type { OptionKinds } from "../streams/arguments.ts";
import { discard } from "./discard.ts";
import { flushWayTo } from "./flush.ts";
import type { CommitOptions, PartialFile } from "./partial_file.ts";
import { descriptorOf, isKernelFile, isWindowsDevice, sizeOfDisk } from "./special.ts";

/** What may be done to a file at the destination. */
export interface WholeFileOptions {
  /** Replaces an existing file, once the new one is whole. Default: false. */
  force?: boolean;
  /** Flushes each file and its name to the disk before reporting success. Default: true. */
  fsync?: boolean;
}

export const WHOLE_FILE_OPTIONS: OptionKinds<WholeFileOptions> = {
  force: "boolean",
  fsync: "boolean",
};

/** A path that the user named as a destination. */
export interface Target {
  /** Where the file goes: like `cp`, we write to what an existing symlink points at. */
  path: string;
  /** Something other than a regular file is there, such as a FIFO or `/dev/null`. */
  inPlace: boolean;
  /** A regular file is there, which will be replaced. */
  replaces?: boolean;
}

export function alreadyExists(path: string): LocalError {
  const cause = systemError("EEXIST", "it already exists");
  return new LocalError(`${path} already exists`, { cause, reason: "EXISTS" });
}

/** Decides how `path` is to be written, or throws the reason why it may not be. */
export function inspectTarget(path: string, { force }: WholeFileOptions): Target {
  return attempt(`write ${path}`, () => {
    if (isWindowsDevice(path)) return { path, inPlace: true };
    if (!probe(path)) return { path, inPlace: false };
    const info = probe(path, Deno.statSync);
    if (info?.isDirectory) throw systemError("EISDIR", "it is a folder");
    if (info?.isSocket) throw new LocalError(`cannot write ${path}: it is a socket`);
    // Whoever gave us a descriptor has already decided what becomes of the bytes behind it.
    if (info && (!info.isFile || descriptorOf(path) !== undefined)) return { path, inPlace: true };
    if (!force) throw alreadyExists(path);
    if (info && isKernelFile(path, info)) return { path, inPlace: true };
    if (!info) return { path, inPlace: false };
    return { path: Deno.realPathSync(path), inPlace: false, replaces: true };
  });
}

/** Gives a whole file the target's name, and flushes that. False if the name is now taken. */
export async function complete(
  partial: PartialFile,
  { path }: Target,
  options: WholeFileOptions & Pick<CommitOptions, "onDisplaced">,
): Promise<boolean> {
  const { force = false, fsync = true, onDisplaced } = options;
  try {
    if (!await partial.commit(path, { onDisplaced, mayReplace: () => force })) return false;
  } catch (error) {
    throw cannot(`write ${path}`, error);
  }
  if (fsync && !await flushWayTo(dirname(path))) partial.isUnflushed = true;
  return true;
}

/** Refuses now, before any connection, an output that could only fail later. */
export function checkOutput(path: string, options: WholeFileOptions): void {
  if (meansInto(path)) {
    makeFolder(path);
    return checkWritable(path);
  }
  const target = inspectTarget(path, options);
  if (!target.inPlace) checkWritable(dirname(target.path), path);
}

/** As {@link checkOutput}, as far as that can be told without writing. */
export function inspectOutput(path: string, options: WholeFileOptions): void {
  if (meansInto(path)) return void attempt(`write ${path}`, () => probe(path, Deno.statSync));
  const target = inspectTarget(path, options);
  if (!target.inPlace) attempt(`write ${path}`, () => Deno.statSync(dirname(target.path)));
}

/**
 * Proves that entries can be made in `folder`, by making one. `name` is for the error. The trial is
 * a folder, as an empty file can come back on a FUSE mount after it has been removed.
 */
function checkWritable(folder: string, name: string = folder): void {
  // Always the same name, so that the next run removes one that a kill has left.
  const trial = folder + sep + ".trial.sluice-trial-v1.part";
  attempt(`write ${name}`, () => {
    discard(trial);
    try {
      Deno.mkdirSync(trial);
    } catch (error) {
      if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
    }
    discard(trial);
  });
}

/** Whether a destination means "into this folder", as it does for `cp`. */
export function meansInto(path: string): boolean {
  if (path.endsWith("/") || path.endsWith(sep)) return true;
  if (isWindowsDevice(path)) return false;
  return attempt(`write ${path}`, () => probe(path, Deno.statSync)?.isDirectory ?? false);
}

/** Makes the folder that a destination names, if it is not there yet. */
export function makeFolder(path: string): void {
  attempt(`make the folder ${path}`, () => Deno.mkdirSync(path, { recursive: true }));
}

/** Throws if `path`, which is written in place, is a disk that has less room than `bytes`. */
export function checkFits(path: string, bytes: number | undefined): void {
  const room = bytes === undefined ? undefined : sizeOfDisk(path);
  if (room === undefined || bytes! <= room) return;
  throw new LocalError(`the image has ${bytes} bytes, and the disk has room for only ${room}`);
}
