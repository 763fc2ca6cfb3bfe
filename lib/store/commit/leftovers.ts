/**
 * Removes the working files that earlier tries have left beside the names of a job, once that job
 * is whole. Any folder may be shared with other jobs, so the working files of other names stay. So
 * does whatever is in use.
 *
 * @module
 */

import { basename, sep } from "node:path";
import { discard } from "../../files/discard.ts";
import { mayWorkBeside } from "../../files/names.ts";
import { discardPartial } from "../../files/partial_file.ts";
import { namesIn } from "../../files/spelling.ts";
import { bestEffort } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance } from "../entrance.ts";
import { ENDINGS, existingPaths, workingPath } from "../paths/working_files.ts";
import type { Table } from "../table.ts";
import { Stage } from "./stage.ts";

/**
 * A folder is listed only if its own size is at most this, and this much more for each entry that
 * the job brings to it. In a fuller one it costs less to ask for each working file by its name.
 */
const [LISTED_BYTES, LISTED_BYTES_EACH] = [32 * 1024, 4096];

const SUFFIXES = Object.values(ENDINGS).map((ending) => `.${ending}`);

export interface SweepOptions {
  entrance: Entrance;
  force: boolean;
  /** Whether the job has built on a partial file, and so is certainly a rerun. */
  hasResumed: boolean;
}

export async function removeLeftovers(table: Table, options: SweepOptions): Promise<void> {
  for (const { folder, count, paths } of table.oldFolders()) {
    const isTop = folder.top === undefined;
    if (isTop && !mayWorkBeside(folder.disk + sep + ENDINGS.partial)) continue;
    const size = bestEffort(() => Deno.statSync(folder.disk).size) ?? 0;
    const isListed = size <= LISTED_BYTES + count * LISTED_BYTES_EACH ||
      (isTop && options.hasResumed);
    const listed = isListed ? new Set(namesIn(folder.disk).filter(isWorking)) : undefined;
    const exists = (path: string) => listed?.has(basename(path)) ?? bestEffort(() => probe(path));
    const disks = listed?.size === 0 ? [] : paths();
    for (const disk of disks) {
      removeBeside(disk, exists, options);
      await options.entrance.pause();
    }
    if (isTop && listed) removeJobRecords(folder.disk, listed, disks);
    await options.entrance.pause();
  }
}

function removeBeside(disk: string, exists: (path: string) => unknown, options: SweepOptions) {
  existingPaths(disk, "partial", exists).forEach(discardPartial);
  for (const path of existingPaths(disk, "stage", exists)) {
    bestEffort(() => Stage.removeIfUnused(path));
  }
  [workingPath(disk, "link"), workingPath(disk, "job")].filter(exists).forEach(discard);
  const aside = workingPath(disk, "old");
  if (!exists(aside)) return;
  // What an earlier run set aside for a folder goes only if this run could have replaced it too.
  if (options.force && bestEffort(() => probe(disk))?.isDirectory) return discard(aside);
  const text = "an earlier run set this aside for a folder; remove it if it is not needed";
  options.entrance.progress.warn(aside, text);
}

/**
 * Release 0.3.0 recorded the files at the top of a job under a digest that only its sender knew.
 * Removes each record among the working files `listed` in `folder` that names one of `disks`.
 */
function removeJobRecords(folder: string, listed: Set<string>, disks: string[]): void {
  for (const name of listed) {
    if (!/^\.[\da-f]{12}\./.test(name) || !name.endsWith(ENDINGS.job)) continue;
    const path = folder + sep + name;
    const text = bestEffort(() => probe(path)?.isFile && Deno.readTextFileSync(path)) || "";
    const isRecorded = (disk: string) => text.includes(`[${JSON.stringify(basename(disk))},`);
    if (disks.some(isRecorded)) discard(path);
  }
}

function isWorking(name: string): boolean {
  return name.startsWith(".") && SUFFIXES.some((suffix) => name.endsWith(suffix));
}
