/**
 * Tells a file that is still being written from one that is finished, once it has been read.
 *
 * @module
 */

import { CLOCK_STEP_MS, type Stamp, stampOf, type Writing } from "../files/stamp.ts";
import { bestEffort } from "../files/system.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import { sleep } from "../streams/waiting.ts";
import { QUIET_MS, timeLeft } from "./source_file.ts";
import type { DiskEntry } from "./entries.ts";

/** A writer that has paused for this long, when its file is read, is taken to have finished. */
const PAUSE_MS = 120_000;

/** Whether a file that has been read is worth another look. */
export function mayBeUnfinished(entry: DiskEntry): boolean {
  return Boolean(entry.longer) || Math.abs(Date.now() - entry.stamp.modified) < PAUSE_MS;
}

/** What is needed to look at a file again. */
interface Watched extends Pick<DiskEntry, "disk" | "grew" | "longer"> {
  stamp: Pick<Stamp, "size" | "modified" | "born" | "ino">;
}

/**
 * How a file that has been read shows that it is still being written, if it does. A writer may be
 * between two writes, so it is given as long again as it has been at work, up to the time of quiet.
 */
export function watchWriter(file: Watched, signal?: AbortSignal): Eventually<Writing | undefined> {
  const { disk, stamp, grew, longer } = file;
  if (grew || longer) return "grew";
  const now = bestEffort(() => stampOf(Deno.statSync(disk)));
  // Another file under the same name is a new version, and says nothing of the one that was read.
  // Some file systems change a file's inode number, so that alone does not make it another.
  if (!now || (now.ino !== stamp.ino && now.born !== stamp.born)) return;
  if (now.size > stamp.size) return "grew";
  if (now.ino === stamp.ino && now.modified !== stamp.modified) return "changed";
  const atWork = stamp.born > 0 ? Math.min(stamp.modified - stamp.born, QUIET_MS) : 0;
  const left = timeLeft(stamp.modified, atWork);
  if (left > 0) {
    return sleep(Math.min(left, CLOCK_STEP_MS), signal).then(() => watchWriter(file, signal));
  }
}

/**
 * The numbers that are kept of each file: its size, its two times, its inode and whether it grew.
 */
const FIELDS = 5;

/**
 * The files that are to be looked at again in the end. A job may bring millions of fresh files, so
 * they are kept as their names and a few numbers, folder by folder.
 */
export class WatchList {
  /** `path` and `disk` are what comes before each name. A root has its whole path in them. */
  readonly #groups: { path: string; disk: string; names: string[]; numbers: number[] }[] = [];

  add({ path, disk, name = "", stamp, grew, longer }: DiskEntry): void {
    let group = this.#groups.at(-1);
    const length = disk.length - name.length;
    const isSameFolder = name && group?.disk.length === length && disk.startsWith(group.disk);
    if (!group || !isSameFolder) {
      const above = { path: path.slice(0, path.length - name.length), disk: disk.slice(0, length) };
      this.#groups.push(group = { ...above, names: [], numbers: [] });
    }
    group.names.push(name);
    group.numbers.push(
      stamp.size,
      stamp.modified,
      stamp.born,
      stamp.ino ?? NaN,
      grew || longer ? 1 : 0,
    );
  }

  *[Symbol.iterator](): Generator<Watched & { path: string }> {
    for (const { path, disk, names, numbers } of this.#groups) {
      for (let index = 0, at = 0; index < names.length; index++, at += FIELDS) {
        const [size, modified, born, ino, grew] = numbers.slice(at, at + FIELDS);
        const stamp = { size, modified, born, ino: Number.isNaN(ino) ? null : ino };
        yield { path: path + names[index], disk: disk + names[index], stamp, grew: grew === 1 };
      }
    }
  }
}
