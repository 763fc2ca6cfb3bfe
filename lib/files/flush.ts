/**
 * Makes bytes and names survive a power cut. A flush that fails throws. Where the file system has
 * no flush, the result is false.
 *
 * @module
 */

import { dirname } from "node:path";
import { cannot } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { ignore } from "../streams/waiting.ts";
import { bestEffort, errnoOf, spareDescriptors, system } from "./system.ts";

const UNSUPPORTED = ["EINVAL", "ENOTSUP", "ENOSYS"];
/** A large file starts a flush whenever this much more has been written. */
const EARLY_BYTES = 16 * 1024 * 1024;

/**
 * The flushes that are running, and those that wait. Deno copies the descriptor of each that runs.
 */
const turns = { running: 0, waiting: [] as (() => void)[] };

async function inTurn<T>(work: () => Promise<T>): Promise<T> {
  if (turns.running < spareDescriptors()) turns.running++;
  else await new Promise<void>((resume) => turns.waiting.push(resume));
  try {
    return await work();
  } finally {
    const next = turns.waiting.shift();
    if (next) next();
    else turns.running--;
  }
}

/** Flushes an open file or folder. */
export function flush(file: Deno.FsFile): Promise<boolean> {
  return inTurn(() => flushNow(file));
}

async function flushNow(file: Deno.FsFile): Promise<boolean> {
  try {
    await file.sync();
    return true;
  } catch (error) {
    if (UNSUPPORTED.includes(errnoOf(error) ?? "")) return false;
    throw error;
  }
}

/** Windows flushes only what is open for writing. */
function howToOpen(): Deno.OpenOptions {
  return { read: true, write: system.os === "windows" };
}

/** Opens a file or folder to flush it. Gives `undefined` if it is gone, or may not be opened. */
export function openToFlush(path: string): Deno.FsFile | undefined {
  try {
    return Deno.openSync(path, howToOpen());
  } catch (error) {
    if (error instanceof Deno.errors.NotCapable) return;
    if (["ENOENT", "EACCES", "EPERM", "EBUSY"].includes(errnoOf(error) ?? "")) return;
    throw cannot(`flush ${path}`, error);
  }
}

/** Windows has no call that flushes the names in a folder, and needs none. */
export function foldersNeedFlushing(): boolean {
  return system.os !== "windows";
}

/**
 * Flushes the names in `folder`, and in the folders that its path leads through on the same file
 * system, as any of those may have just been made. The result is about `folder` itself.
 */
export async function flushWayTo(folder: string): Promise<boolean> {
  if (!foldersNeedFlushing()) return true;
  const deviceOf = (path: string) => mayRead(path) && bestEffort(() => Deno.statSync(path).dev);
  const [way, device] = [[folder], deviceOf(folder)];
  for (let path = folder; path !== (path = dirname(path)) && deviceOf(path) === device;) {
    way.push(path);
  }
  const flushes = way.map((path) => mayRead(path) && flushAt(path));
  await Promise.allSettled(flushes);
  return (await Promise.all(flushes))[0];
}

/** Flushes what is at `path`. It opens that only when its turn has come. */
function flushAt(path: string): Promise<boolean> {
  return inTurn(async () => {
    using file = openToFlush(path);
    return file !== undefined && await flushNow(file);
  }).catch((error) => Promise.reject(cannot(`flush ${path}`, error)));
}

function mayRead(path: string): boolean {
  return Deno.permissions.querySync({ name: "read", path }).state === "granted";
}

/** How many flushes all the flushers of this process have under way. */
let flushesInProcess = 0;

/**
 * Flushes many files side by side. A disk then serves them with one journal commit, which costs
 * about a fifth of flushing them one at a time.
 */
export class Flusher {
  /**
   * Whether something could not be flushed, as its file system has no flush or it is unreadable.
   */
  missedAny = false;
  #running = 0;
  #failure: { error: unknown } | undefined;
  #waiting: { most: number; resume: () => void }[] = [];

  /** Starts to flush `file`, and closes it afterwards. `path` is for the error. */
  start(file: Deno.FsFile | undefined, path: string): void {
    if (!file) return void (this.missedAny = true);
    const failed = (error: unknown) => Promise.reject(cannot(`flush ${path}`, error));
    this.add(flush(file).catch(failed).finally(() => release(file)));
  }

  /** Starts to flush a file that is not open. It holds no descriptor until its turn. */
  startAt(path: string): void {
    this.add(flushAt(path));
  }

  /** Counts `flushing` as one of its flushes. */
  add(flushing: Promise<boolean>): void {
    this.#running++;
    flushesInProcess++;
    flushing.then(
      (isFlushed) => this.missedAny ||= !isFlushed,
      (error) => this.#failure ??= { error },
    ).then(() => {
      this.#running--;
      flushesInProcess--;
      const waiting = this.#waiting;
      this.#waiting = waiting.filter(({ most }) => this.#running > most);
      for (const { most, resume } of waiting) if (this.#running <= most) resume();
    });
  }

  get isIdle(): boolean {
    return this.#running === 0;
  }

  /** Throws if a flush has failed. */
  check(): void {
    if (this.#failure) throw this.#failure.error;
  }

  /** Await this before each `start`. It waits while too many files are open. */
  room(): Promise<void> | undefined {
    const isFull = flushesInProcess >= spareDescriptors();
    return this.#until(isFull ? this.#running >> 1 : Infinity);
  }

  /** Waits for all that has been started. */
  idle(): Promise<void> | undefined {
    return this.#until(0);
  }

  /** Waits until at most `most` flushes are running, and throws if any has ever failed. */
  #until(most: number): Promise<void> | undefined {
    if (this.#failure) most = 0;
    if (this.#running > most) {
      return new Promise<void>((resume) => this.#waiting.push({ most, resume }))
        .then(() => this.#until(this.#failure ? 0 : Infinity));
    }
    this.check();
  }
}

/** Flushes a large file while it arrives, so that little is left to wait for at its end. */
export class EarlyFlush {
  readonly #path: string;
  #unflushedBytes = 0;
  #running: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(path: string) {
    this.#path = path;
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  /** Call it after each write. It throws if an earlier flush has failed. */
  wrote(bytes: number): void {
    if (this.#failure) throw this.#failure.error;
    if ((this.#unflushedBytes += bytes) < EARLY_BYTES || this.#running) return;
    this.#unflushedBytes = 0;
    this.#running = this.#flush().then(
      (isFlushed) => void (isFlushed || (this.#unflushedBytes = -Infinity)),
      (error) => void (this.#failure = { error: cannot(`flush ${this.#path}`, error) }),
    ).finally(() => this.#running = undefined);
  }

  /** Waits for the flush that is under way, and throws if any has failed. */
  async settle(): Promise<void> {
    await this.#running;
    if (this.#failure) throw this.#failure.error;
  }

  /**
   * Deno flushes through a copy of the descriptor, and closing a copy of the writer's ends the file
   * on some FUSE mounts. So the file is opened again. If that is refused, only the last flush is
   * made.
   */
  async #flush(): Promise<boolean> {
    using file = await Deno.open(this.#path, howToOpen()).catch(ignore) ?? undefined;
    return file !== undefined && await flush(file);
  }
}
