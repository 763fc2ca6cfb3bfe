import { dirname, sep } from "node:path";
import { mayAskSystem } from "../io/permissions.ts";
import { probe, systemError } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { discard } from "./discard.ts";
import { isSameFile } from "./stamp.ts";
import { bestEffort, errnoOf, tryLock } from "./system.ts";

/**
 * A partial file under a fixed name, which this process alone may write until it is disposed of.
 */
export interface Claim extends Disposable {
  file: Deno.FsFile;
  info: Deno.FileInfo;
  /** Whether it has just been made, and was not left by an earlier run. */
  isNew: boolean;
}

/** How a file system refuses to open an existing file for writing. */
const CANNOT_REWRITE = ["EPERM", "EACCES", "ENOTSUP", "ENOSYS", "EINVAL"];

/** This process's own claims, which hold on a file system without locks too. */
const claims = new Set<string>();

/**
 * Opens the partial file at `path`, or makes it, and locks it. Returns `undefined` if another
 * transfer holds it, or another user owns it. It never writes through a symlink or into a file that
 * has a second name. With `toContinue`, a file that the file system cannot write to again is
 * removed and made anew.
 */
export function claim(path: string, mode: number, { toContinue = true } = {}): Claim | undefined {
  if (claims.has(path)) return;
  for (let tries = 0; tries < 3; tries++) {
    const created = createNew(path, mode);
    const before = created ? undefined : probe(path);
    if (before && isAnothers(path, before)) return;
    const file = created ?? (before && reopen(path, before));
    if (!file) continue;
    let claimed = false;
    try {
      if (!tryLock(file)) return;
      const info = file.statSync();
      // Between our open and our lock, the last holder may have given the file its final name.
      if (before && !(isSameFile(info, before) && isSameFile(info, probe(path)))) continue;
      if (!before && (info.size > 0 || info.nlink === 0)) continue;
      // A run that died while naming its file leaves it under both names.
      if ((info.nlink ?? 1) > 1) discard(path);
      else if (before && toContinue && !canContinue(file, info)) Deno.removeSync(path);
      else {
        claimed = true;
        claims.add(path);
        let held = true;
        return {
          file,
          info,
          isNew: !before,
          [Symbol.dispose]() {
            if (held) claims.delete(path);
            held = false;
            release(this.file);
          },
        };
      }
    } finally {
      if (!claimed) file.close();
    }
  }
}

/** Makes a file that its owner can read and write. `undefined` if the name is taken. */
export function createNew(path: string, mode: number): Deno.FsFile | undefined {
  try {
    return Deno.openSync(path, { read: true, write: true, createNew: true, mode: mode | 0o600 });
  } catch (error) {
    if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
  }
}

/**
 * Whether another user owns what is at `path`. They could read, and change, all that is put in it.
 */
export function isAnothers(path: string, info = probe(path)): boolean {
  if (!info || info.uid === null) return false;
  if (mayAskSystem("uid") && info.uid === process.geteuid?.()) return false;
  // FAT and some shares give all files one owner, so only a new entry shows which owner ours have.
  const trial = dirname(path) + sep + ".owner.sluice-trial-v1.part";
  discard(trial);
  const owner = bestEffort(() => (Deno.mkdirSync(trial), Deno.lstatSync(trial).uid));
  discard(trial);
  return owner !== info.uid;
}

function reopen(path: string, before: Deno.FileInfo): Deno.FsFile | undefined {
  if (!before.isFile) {
    throw systemError("EEXIST", "something else has the name of its partial file");
  }
  try {
    // A run that died while naming a read-only file leaves its partial file read-only.
    const mode = before.mode ?? 0o600;
    if ((mode & 0o600) !== 0o600) {
      if ((before.nlink ?? 1) > 1) return void discard(path);
      // On Windows too, where this clears the read-only mark.
      bestEffort(() => Deno.chmodSync(path, mode & 0o777 | 0o600));
    }
    return Deno.openSync(path, { read: true, write: true });
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return;
    if (!CANNOT_REWRITE.includes(errnoOf(error) ?? "")) throw error;
    // It is opened only so that it can be locked, and then removed.
    return Deno.openSync(path);
  }
}

/** Object stores that are mounted as folders write each file once, from its start to its end. */
function canContinue(file: Deno.FsFile, { size }: Deno.FileInfo): boolean {
  try {
    file.readSync(new Uint8Array(1));
    file.seekSync(0, Deno.SeekMode.Start);
    file.truncateSync(size);
    return true;
  } catch (error) {
    if (errnoOf(error) === undefined) throw error;
    return false;
  }
}
