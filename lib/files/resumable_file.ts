import { probe, tagged } from "../io/system_errors.ts";
import { discard } from "./publish.ts";
import { isSameFile } from "./stamp.ts";

/** A partial file under a fixed name, which this process alone may write until it closes it. */
export interface Claim {
  file: Deno.FsFile;
  info: Deno.FileInfo;
}

/**
 * Opens the partial file at `path`, or makes it, and locks it. Returns `undefined` if another
 * transfer holds it. It never writes through a symlink or into a file that has a second name.
 */
export function claim(path: string, mode: number): Claim | undefined {
  for (let tries = 0; tries < 3; tries++) {
    const opened = create(path, mode) ?? reopen(path);
    if (!opened) continue;
    const { file, before } = opened;
    let claimed = false;
    try {
      if (!file.tryLockSync(true)) return;
      const info = file.statSync();
      // Between our open and our lock, the last holder may have given the file its final name.
      if (before && !(isSameFile(info, before) && isSameFile(info, probe(path)))) continue;
      if (!before && (info.size > 0 || info.nlink === 0)) continue;
      // A run that died while naming its file leaves it under both names.
      if ((info.nlink ?? 1) > 1) discard(path);
      else {
        claimed = true;
        return { file, info };
      }
    } finally {
      if (!claimed) file.close();
    }
  }
}

interface Opened {
  file: Deno.FsFile;
  before?: Deno.FileInfo;
}

function create(path: string, mode: number): Opened | undefined {
  try {
    const options = { read: true, write: true, createNew: true, mode: mode | 0o600 };
    return { file: Deno.openSync(path, options) };
  } catch (error) {
    if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
  }
}

function reopen(path: string): Opened | undefined {
  const before = probe(path);
  if (!before) return;
  if (!before.isFile) {
    throw tagged("EEXIST", "something else has the name of its partial file").cause;
  }
  try {
    // A run that died while naming a read-only file leaves its partial file read-only.
    const mode = before.mode ?? 0o600;
    if ((mode & 0o600) !== 0o600) {
      if ((before.nlink ?? 1) > 1) return void discard(path);
      Deno.chmodSync(path, mode & 0o777 | 0o600);
    }
    return { file: Deno.openSync(path, { read: true, write: true }), before };
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
  }
}
