import { type Stamp, stampOf } from "../files/stamp.ts";
import { errnoOf } from "../files/system.ts";
import type { Pause } from "./entrance.ts";
import type { Place } from "./place.ts";

/** The numbers that are kept of each entry: its size or kind, its three times and its inode. */
const FIELDS = 5;
const [FOLDER, LINK] = [-1, -2];
/** Some file systems round a time later on, to as much as this. */
const ROUNDING_MS = 2000;

/** An entry that was in place and no longer is. `bytes` is given for a file. */
export interface Loss {
  path: string;
  bytes: number | undefined;
  how: "removed" | "changed";
}

/** All that a delivery has in place, to be looked at once more before it is called whole. */
export class Holdings {
  readonly #paths: string[] = [];
  readonly #numbers: number[] = [];
  /** By index, where an entry is if its path does not tell. */
  readonly #elsewhere = new Map<number, string>();

  add({ path, disk, storedAs, named }: Place, held: Stamp | "folder" | "link"): void {
    if (named || storedAs !== undefined) this.#elsewhere.set(this.#paths.length, disk);
    this.#paths.push(path);
    if (typeof held === "string") this.#numbers.push(held === "link" ? LINK : FOLDER, 0, 0, 0, 0);
    else this.#numbers.push(held.size, held.modified, held.changed, held.born, held.ino ?? 0);
  }

  async check(diskOf: (path: string) => string, onLoss: (loss: Loss) => void, pause: Pause) {
    for (let index = 0; index < this.#paths.length; index++) {
      const path = this.#paths[index];
      const how = this.#lossAt(index, this.#elsewhere.get(index) ?? diskOf(path));
      const size = this.#numbers[FIELDS * index];
      if (how) onLoss({ path, bytes: size < 0 ? undefined : size, how });
      const turn = pause();
      if (turn) await turn;
    }
  }

  #lossAt(index: number, disk: string): Loss["how"] | undefined {
    let info: Deno.FileInfo;
    try {
      info = Deno.lstatSync(disk);
    } catch (error) {
      // Another sender of the same tree may have given a folder a mode that shuts us out.
      if (errnoOf(error) === "EACCES") return;
      if (errnoOf(error) === undefined) throw error;
      return "removed";
    }
    const at = FIELDS * index;
    const [size, modified, changed, born, ino] = this.#numbers.slice(at, at + FIELDS);
    if (size < 0) {
      return (size === LINK ? info.isSymlink : info.isDirectory) ? undefined : "changed";
    }
    const now = stampOf(info);
    const rounded = now.modified % 1000 === 0 && Math.abs(now.modified - modified) < ROUNDING_MS;
    // One alone proves nothing: a new mode moves the ctime, and some inode numbers do not last.
    const replaced =
      +((now.ino ?? 0) !== ino) + +(now.changed !== changed) + +(now.born !== born) > 1;
    const same = info.isFile && now.size === size && (now.modified === modified || rounded) &&
      !replaced;
    return same ? undefined : "changed";
  }
}
