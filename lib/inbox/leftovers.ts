import { basename, dirname, sep } from "node:path";
import { discard } from "../files/discard.ts";
import { mayWorkBeside } from "../files/names.ts";
import { PartialFile } from "../files/partial_file.ts";
import { namesIn } from "../files/spelling.ts";
import { bestEffort } from "../files/system.ts";
import { probe } from "../io/system_errors.ts";
import type { Destination } from "./destination.ts";
import type { Entrance, Pause } from "./entrance.ts";
import type { Journal, Outcome } from "./journal.ts";
import { type Place, sparePath, WORKING, workingPath } from "./place.ts";
import { Stage } from "./stage.ts";

/** For more names than this in one folder, listing it is cheaper than asking for each. */
const MOST_ASKED = 64;

const ENDINGS = Object.values(WORKING).map((suffix) => `.${suffix}`);

/**
 * Removes the working files that earlier tries have left, once a job is whole. In a folder that the
 * job brings, that is all of them. Any other folder is shared with other jobs, so there it is those
 * of this job's names. Whatever is in use stays, and so do the partial files that another job has
 * recorded, and a file of the user's that a folder has not replaced after all.
 */
export class Leftovers {
  readonly #journal: Journal;
  readonly #destination: Destination;
  readonly #entrance: Entrance;
  /** The job's folders, each with its path if it was there before and so may hold something. */
  readonly #folders = new Map<string, string | undefined>();
  /** The trees that an unfinished job has been in. Its source may have had other folders. */
  readonly #unfinished = new Set<string>();
  /** The entries in folders that the job does not bring, by those folders. */
  readonly #entries = new Map<string, Set<string>>();
  #spared = new Set<string>();
  #asides: Set<string> | undefined;

  constructor(destination: Destination, entrance: Entrance) {
    [this.#destination, this.#entrance] = [destination, entrance];
    this.#journal = destination.journal;
  }

  addFolder(place: Place, { fresh }: { fresh: boolean }): void {
    this.#folders.set(place.disk, fresh ? undefined : place.path);
    if (place.top !== undefined && this.#journal.addTree(place)) this.#unfinished.add(place.path);
  }

  /** For an entry at the top, or in an implied folder. */
  addEntry({ disk }: Place): void {
    const folder = dirname(disk);
    this.#entries.set(folder, (this.#entries.get(folder) ?? new Set<string>()).add(disk));
  }

  async remove(outcome: Outcome): Promise<void> {
    const { pause } = this.#entrance;
    const partialOf = (path: string) => workingPath(this.#destination.diskOf(path), "file");
    this.#spared = new Set(this.#journal.begunByOthers(outcome).map(partialOf));
    for (const [folder, entries] of this.#entries) {
      if (!mayWorkBeside(folder + sep + WORKING.file)) continue;
      const listed = entries.size > MOST_ASKED ? new Set(namesIn(folder).filter(isWorking)) : null;
      if (listed?.size === 0) continue;
      const exists = (path: string) => listed?.has(basename(path)) ?? bestEffort(() => probe(path));
      for (const disk of entries) {
        const kinds = ["file", "link", "folder"] as const;
        kinds.map((kind) => workingPath(disk, kind)).filter(exists).forEach(removeIfUnused);
        const aside = workingPath(disk, "old");
        if (exists(aside)) {
          this.#settle(aside, { replaced: bestEffort(() => probe(disk))?.isDirectory });
        }
        for (let number = 2; exists(sparePath(disk, number)); number++) {
          removeIfUnused(sparePath(disk, number));
        }
        await pause();
      }
    }
    for (const [disk, path] of this.#folders) {
      if (path !== undefined) await this.#clean(disk, path, pause);
    }
  }

  async #clean(folder: string, path: string, pause: Pause): Promise<void> {
    const deep = this.#unfinished.has(path.split("/", 1)[0]);
    const wanted = (entry: Deno.DirEntry) => isWorking(entry.name) || (deep && entry.isDirectory);
    const found = bestEffort(() =>
      Iterator.from(Deno.readDirSync(folder)).filter(wanted).toArray()
    );
    await pause();
    const [working, folders] = [true, false].map((is) =>
      found?.map(({ name }) => name).filter((name) => isWorking(name) === is) ?? []
    );
    for (const name of folders) {
      const [disk, below] = [folder + sep + name, `${path}/${name}`];
      if (this.#folders.has(disk)) continue;
      await this.#clean(disk, below, pause);
      if (this.#journal.relatedRecordsOf(below).some(([size]) => size === "folder")) unmake(disk);
    }
    for (const name of working) this.#removeWorking(folder + sep + name);
  }

  #removeWorking(path: string): void {
    if (path.endsWith(WORKING.old)) {
      this.#asides ??= new Set(this.#folders.keys().map((disk) => workingPath(disk, "old")));
      if (probe(path)) this.#settle(path, { replaced: this.#asides.has(path) });
    } else if (!this.#spared.has(path)) removeIfUnused(path);
  }

  /** What an earlier run set aside goes only if this one could have replaced it too. */
  #settle(aside: string, { replaced }: { replaced?: boolean }): void {
    if (replaced && this.#destination.options.force) return discard(aside);
    const text = "an earlier run set this aside for a folder; remove it if it is not needed";
    this.#entrance.ledger.warn(aside, text);
  }
}

/** Removes a folder if it is empty, and puts back what it had replaced. */
function unmake(folder: string): void {
  discard(folder);
  bestEffort(() => probe(folder) ?? Deno.renameSync(workingPath(folder, "old"), folder));
}

function isWorking(name: string): boolean {
  return name.startsWith(".") && ENDINGS.some((ending) => name.endsWith(ending));
}

function removeIfUnused(path: string): void {
  if (path.endsWith(WORKING.folder)) Stage.removeIfUnused(path);
  else if (path.endsWith(WORKING.link)) discard(path);
  else bestEffort(() => PartialFile.resume(path, 0o600)?.abandon({ keep: false }));
}
