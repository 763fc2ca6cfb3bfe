import { type Stamp, stampOf } from "../files/stamp.ts";
import { errnoOf } from "../files/system.ts";
import type { Pause } from "./entrance.ts";
import type { Place } from "./paths/place.ts";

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

export type Whereabouts = Pick<Place, "disk" | "storedAs">;

/** Those of the deliveries of this process that are under way. */
const open = new Set<Holdings>();

/** All that a delivery has in place, to be looked at once more before it is called whole. */
export class Holdings implements Disposable {
  readonly #paths: string[] = [];
  readonly #numbers: number[] = [];
  /** By index, where an entry is if its path does not tell. */
  readonly #elsewhere = new Map<number, Whereabouts>();
  #index: Set<string> | undefined;
  /** The indexes of the first `#found` entries, by their shapes and paths. */
  readonly #byShape = new Map<string, number[]>();
  #found = 0;
  /** By their paths on the disk, the times given to equal files, and how many entries were held then. */
  readonly #retimed = new Map<string, { from: number; to: number; count: number }[]>();

  /** Called when a delivery has changed the time of a file and nothing else, which is no loss. */
  static retimed(disk: string, from: number, to: number): void {
    for (const holdings of open) {
      const step = { from, to, count: holdings.#paths.length };
      holdings.#retimed.set(disk, (holdings.#retimed.get(disk) ?? []).concat(step));
    }
  }

  add({ path, disk, storedAs, named }: Place, held: Stamp | "folder" | "link"): void {
    if (this.#paths.length === 0) open.add(this);
    if (named || storedAs !== undefined) {
      this.#elsewhere.set(this.#paths.length, { disk, storedAs });
    }
    this.#paths.push(path);
    if (typeof held === "string") this.#numbers.push(held === "link" ? LINK : FOLDER, 0, 0, 0, 0);
    else this.#numbers.push(held.size, held.modified, held.changed, held.born, held.ino ?? 0);
  }

  /** It is for the end of a delivery, when nothing more is added. */
  has(path: string): boolean {
    return (this.#index ??= new Set(this.#paths)).has(path);
  }

  /** Where the files called `path` are that have `size`, or without one the folders. */
  find(path: string, size: number | undefined, diskOf: (path: string) => string): Whereabouts[] {
    for (; this.#found < this.#paths.length; this.#found++) {
      const key = `${this.#numbers[FIELDS * this.#found]}/${this.#paths[this.#found]}`;
      this.#byShape.set(key, [...this.#byShape.get(key) ?? [], this.#found]);
    }
    const indexes = this.#byShape.get(`${size ?? FOLDER}/${path}`) ?? [];
    return indexes.map((index) => this.#elsewhere.get(index) ?? { disk: diskOf(path) });
  }

  *files(diskOf: (path: string) => string): Generator<[disk: string, size: number]> {
    for (const [index, path] of this.#paths.entries()) {
      const size = this.#numbers[FIELDS * index];
      if (size >= 0) yield [this.#elsewhere.get(index)?.disk ?? diskOf(path), size];
    }
  }

  async check(diskOf: (path: string) => string, onLoss: (loss: Loss) => void, pause: Pause) {
    for (let index = 0; index < this.#paths.length; index++) {
      const path = this.#paths[index];
      const how = this.#lossAt(index, this.#elsewhere.get(index)?.disk ?? diskOf(path));
      const size = this.#numbers[FIELDS * index];
      if (how) onLoss({ path, bytes: size < 0 ? undefined : size, how });
      const turn = pause();
      if (turn) await turn;
    }
  }

  [Symbol.dispose](): void {
    open.delete(this);
  }

  #heldAt(index: number) {
    const numbers = this.#numbers;
    const at = FIELDS * index;
    return {
      size: numbers[at],
      modified: numbers[at + 1],
      changed: numbers[at + 2],
      born: numbers[at + 3],
      ino: numbers[at + 4],
    };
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
    const { size, modified: time, changed, born, ino } = this.#heldAt(index);
    if (size < 0) {
      return (size === LINK ? info.isSymlink : info.isDirectory) ? undefined : "changed";
    }
    const now = stampOf(info);
    // Even an empty map would hash the path.
    const steps = this.#retimed.size > 0 ? this.#retimed.get(disk) : undefined;
    const modified = steps?.reduce(
      (time, { from, to, count }) => index < count && from === time ? to : time,
      time,
    ) ?? time;
    const rounded = now.modified % 1000 === 0 && Math.abs(now.modified - modified) < ROUNDING_MS;
    // One alone proves nothing: a new mode moves the ctime, and some inode numbers do not last.
    const replaced =
      +((now.ino ?? 0) !== ino) + +(now.changed !== changed) + +(now.born !== born) > 1;
    const same = info.isFile && now.size === size && (now.modified === modified || rounded) &&
      !replaced;
    return same ? undefined : "changed";
  }
}
