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
import { HUGE_FOLDER_BYTES, isWorthListing, namesIn, sizeOfFolder } from "../../files/spelling.ts";
import { bestEffort } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance } from "../entrance.ts";
import { ENDINGS, existingPaths, workingPath } from "../paths/working_files.ts";
import type { Table } from "../table.ts";
import { Stage } from "./stage.ts";

/** The calls that each entry costs, to look for its working files, if its folder is not listed. */
const ASKED_FOR_EACH = 9;

const SUFFIXES = Object.values(ENDINGS).map((ending) => `.${ending}`);

export interface SweepOptions {
  entrance: Entrance;
  force: boolean;
  /** Whether the job has built on a partial file, and so is certainly a rerun. */
  hasResumed: boolean;
}

/**
 * Returns what earlier runs have set aside for folders. Remove that once the folders are flushed.
 */
export async function removeLeftovers(table: Table, options: SweepOptions): Promise<string[]> {
  const asides: string[] = [];
  for (const { folder, count, paths } of table.oldFolders()) {
    const isTop = folder.top === undefined;
    if (isTop && !mayWorkBeside(folder.disk + sep + ENDINGS.partial)) continue;
    const size = sizeOfFolder(folder.disk);
    const isListed = isWorthListing(size, ASKED_FOR_EACH * count) || (isTop && options.hasResumed);
    const listed = isListed ? await workingNamesIn(folder.disk, size) : undefined;
    const exists = (path: string) => listed?.has(basename(path)) ?? bestEffort(() => probe(path));
    for (const disk of listed?.size === 0 ? [] : paths()) {
      removeBeside(disk, exists);
      const aside = workingPath(disk, "old");
      if (exists(aside) && isSuperseded(aside, disk, options)) asides.push(aside);
      await options.entrance.pause();
    }
    if (isTop && listed) removeJobRecords(folder.disk, listed, paths);
    await options.entrance.pause();
  }
  return asides;
}

function removeBeside(disk: string, exists: (path: string) => unknown): void {
  existingPaths(disk, "partial", exists).forEach(discardPartial);
  for (const path of existingPaths(disk, "stage", exists)) {
    bestEffort(() => Stage.removeIfUnused(path));
  }
  [workingPath(disk, "link"), workingPath(disk, "job")].filter(exists).forEach(discard);
}

/** What an earlier run set aside for a folder goes only if this run could have replaced it too. */
function isSuperseded(aside: string, disk: string, { force, entrance }: SweepOptions): boolean {
  if (force && bestEffort(() => probe(disk))?.isDirectory) return true;
  const text = "an earlier run set this aside for a folder; remove it if it is not needed";
  entrance.progress.warn(aside, text);
  return false;
}

/**
 * Release 0.3.0 recorded the files at the top of a job under a digest that only its sender knew.
 * Removes each record among the working files `listed` in `folder` that names one of `disks`.
 */
function removeJobRecords(
  folder: string,
  listed: Set<string>,
  disks: () => Generator<string>,
): void {
  for (const name of listed) {
    if (!/^\.[\da-f]{12}\./.test(name) || !name.endsWith(ENDINGS.job)) continue;
    const path = folder + sep + name;
    const text = bestEffort(() => probe(path)?.isFile && Deno.readTextFileSync(path)) || "";
    const isRecorded = (disk: string) => text.includes(`[${JSON.stringify(basename(disk))},`);
    if (disks().some(isRecorded)) discard(path);
  }
}

async function workingNamesIn(folder: string, size: number): Promise<Set<string>> {
  if (size < HUGE_FOLDER_BYTES) return new Set(namesIn(folder).filter(isWorking));
  const names = new Set<string>();
  try {
    for await (const { name } of Deno.readDir(folder)) if (isWorking(name)) names.add(name);
  } catch {
    // The working files in a folder that cannot be listed stay, and do no harm.
  }
  return names;
}

function isWorking(name: string): boolean {
  return name.startsWith(".") && SUFFIXES.some((suffix) => name.endsWith(suffix));
}
