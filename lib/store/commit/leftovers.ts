import { basename, dirname, sep } from "node:path";
import { discard } from "../../files/discard.ts";
import { mayWorkBeside } from "../../files/names.ts";
import { PartialFile } from "../../files/partial_file.ts";
import { namesIn } from "../../files/spelling.ts";
import { bestEffort } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Entrance, StoreOptions } from "../entrance.ts";
import { type Place, sparePath, WORKING, workingPath } from "../paths/place.ts";
import { Stage } from "./stage.ts";

/** For more names than this in one folder, listing it is cheaper than asking for each. */
const MOST_ASKED = 64;

const ENDINGS = Object.values(WORKING).map((suffix) => `.${suffix}`);

/**
 * Removes the working files that earlier tries have left beside the names of a job, once that job
 * is whole. Any folder may be shared with other jobs, so the working files of other names stay.
 * So does whatever is in use.
 */
export class Leftovers {
  readonly #options: StoreOptions;
  readonly #entrance: Entrance;
  /** The job's folders that were there before, and so may hold something. */
  readonly #folders: Pick<Place, "path" | "disk">[] = [];
  /** The entries in folders that the job does not bring, by those folders. */
  readonly #entries = new Map<string, Set<string>>();

  constructor(options: StoreOptions, entrance: Entrance) {
    [this.#options, this.#entrance] = [options, entrance];
  }

  /** For a folder of the job that was there already. */
  addFolder({ path, disk }: Place): void {
    this.#folders.push({ path, disk });
  }

  /** For an entry at the top, or in an implied folder. */
  addEntry({ disk }: Place): void {
    const folder = dirname(disk);
    this.#entries.set(folder, (this.#entries.get(folder) ?? new Set<string>()).add(disk));
  }

  /** `brought` says whether the job has an entry with the given path. */
  async remove(brought: (path: string) => boolean): Promise<void> {
    const { transferred, bytes } = this.#entrance.progress.counts;
    for (const [folder, entries] of this.#entries) {
      if (!mayWorkBeside(folder + sep + WORKING.file)) continue;
      const listed = entries.size > MOST_ASKED ? namesIn(folder).filter(isWorking) : undefined;
      if (listed?.length !== 0) await this.#removeBeside(entries, listed && new Set(listed));
      // Only a job that found some of its bytes in place can be a rerun, and so pays for the
      // listing.
      if (transferred < bytes) removeJobRecords(folder, entries);
    }
    for (const { path, disk } of this.#folders) {
      const names = namesIn(disk);
      const working = new Set(names.filter(isWorking));
      const ours = working.size > 0 ? names.filter((name) => brought(`${path}/${name}`)) : [];
      await this.#removeBeside(ours.map((name) => disk + sep + name), working);
      await this.#entrance.pause();
    }
  }

  /**
   * The `entries` share a folder. `listed` are the names of its working files, if it was listed.
   */
  async #removeBeside(entries: Iterable<string>, listed: Set<string> | undefined): Promise<void> {
    const exists = (path: string) => listed?.has(basename(path)) ?? bestEffort(() => probe(path));
    for (const disk of entries) {
      const kinds = ["file", "link", "folder", "job"] as const;
      kinds.map((kind) => workingPath(disk, kind)).filter(exists).forEach(removeIfUnused);
      if (exists(workingPath(disk, "old"))) this.#settleAside(disk);
      for (let number = 2; exists(sparePath(disk, number)); number++) {
        removeIfUnused(sparePath(disk, number));
      }
      await this.#entrance.pause();
    }
  }

  /**
   * What an earlier run set aside for a folder goes only if this run could have replaced it too.
   */
  #settleAside(disk: string): void {
    const aside = workingPath(disk, "old");
    if (this.#options.force && bestEffort(() => probe(disk))?.isDirectory) return discard(aside);
    const text = "an earlier run set this aside for a folder; remove it if it is not needed";
    this.#entrance.progress.warn(aside, text);
  }
}

/**
 * Release 0.3.0 recorded the files at the top of a job under a digest that only its sender knew.
 */
function removeJobRecords(folder: string, entries: Set<string>): void {
  for (const name of namesIn(folder)) {
    if (!/^\.[\da-f]{12}\./.test(name) || !name.endsWith(WORKING.job)) continue;
    const path = folder + sep + name;
    const text = bestEffort(() => probe(path)?.isFile && Deno.readTextFileSync(path)) || "";
    const isRecorded = (disk: string) => text.includes(`[${JSON.stringify(basename(disk))},`);
    if (entries.values().some(isRecorded)) discard(path);
  }
}

function isWorking(name: string): boolean {
  return name.startsWith(".") && ENDINGS.some((ending) => name.endsWith(ending));
}

function removeIfUnused(path: string): void {
  if (path.endsWith(WORKING.folder)) Stage.removeIfUnused(path);
  else if (path.endsWith(WORKING.link) || path.endsWith(WORKING.job)) discard(path);
  else bestEffort(() => PartialFile.resume(path, 0o600)?.abandon({ keep: false }));
}
