/**
 * The option `route`: the user's say over each file, before any of its bytes.
 *
 * Only files are asked about, so a folder must not reach the disk unasked. It is made when a file
 * needs it. An empty one is made only beside a file that `route` has let in.
 *
 * @module
 */

import { createHash } from "node:crypto";
import { posix, sep } from "node:path";
import type { Entry } from "../entry.ts";
import { isPlainPath } from "../files/names.ts";
import { toWritable } from "../io/ends.ts";
import { isHashed } from "../io/sha256.ts";
import { describeValue } from "../streams/arguments.ts";
import type { ByteTarget } from "../streams/ends.ts";
import { abortable, ignore } from "../streams/waiting.ts";
import type { Locator } from "./context.ts";
import type { Entrance, Policy } from "./entrance.ts";
import { unsafe } from "./paths/destination.ts";
import type { Offer, Roster, RoutedPath } from "./roster.ts";
import { outcomeOf, RoutedStream } from "./routed_stream.ts";
import { Unstorable } from "./unstorable.ts";

export class Router {
  readonly #options: Policy;
  readonly #entrance: Entrance;
  readonly #roster: Roster;
  /** The folders that the sender has announced, by their paths. */
  readonly #folders = new Map<string, Entry>();
  /** The announced folders that have a file anywhere beneath them. */
  readonly #filled = new Set<string>();
  /** The paths here of announced folders that have had a file stored under the folder's name. */
  readonly #homes = new Map<string, string>();
  /** Tells `route` of a failure. The entrance's signal cannot, as it may abort after a success. */
  readonly #failed = new AbortController();
  /** The last stream that `route` gave. */
  #stream: RoutedStream | undefined;

  constructor(options: Policy, entrance: Entrance, roster: Roster) {
    [this.#options, this.#entrance, this.#roster] = [options, entrance, roster];
  }

  /**
   * Whether the next file may be asked about. Offers run thousands ahead of their bytes, and each
   * stream may hold a connection or a transaction. So one is open at a time.
   */
  get isFree(): boolean {
    return !this.#stream?.isOpen;
  }

  /** Takes an entry that is no file, and returns whether it is accepted. */
  add(entry: Entry): boolean {
    const { outcomes } = this.#roster;
    this.#roster.announce(checked(entry).path, { mayBeAlone: false });
    // A link could give a file a name that `route` has not been asked about.
    if (entry.kind !== "folder") {
      return (outcomes.refuse(entry.path, new Unstorable("the receiver takes no links")), false);
    }
    outcomes.table.hold(entry.path);
    this.#folders.set(entry.path, entry);
    outcomes.tally.placed();
    return true;
  }

  /** Returns the locator of an announced file. Await its `ask` before you call its `locate`. */
  locatorOf(entry: Entry, offer: Offer): Locator {
    for (const folder of foldersAbove(checked(entry).path)) {
      if (this.#folders.has(folder)) this.#filled.add(folder);
    }
    let way: RoutedPath | RoutedStream | Unstorable;
    return {
      ask: async () => void (way = await this.#ask(entry.path, entry.size ?? offer.expectedSize)),
      locate: () => {
        if (way instanceof Unstorable) throw way;
        return way instanceof RoutedStream ? way : this.#roster.locateRouted(entry, offer, way);
      },
      revisit: () => "folders" in way && this.#roster.enterRouted(way),
    };
  }

  /** Whether a stream's `close` has been called, and has not said yet what became of its file. */
  get isUndecided(): boolean {
    return this.#stream?.isClosing ?? false;
  }

  /** Aborts the stream that is open, if one is, and gives its `abort` or `close` a while to end. */
  async interrupt(reason: unknown): Promise<void> {
    this.#failed.abort(reason);
    await this.#stream?.interrupt(reason);
  }

  /** Called when every file has ended. Makes the empty folders. */
  async finish(): Promise<void> {
    await this.#stream?.untilAborted();
    for (const path of this.#folders.keys()) {
      if (!this.#filled.has(path)) this.#placeEmpty(path);
      await this.#entrance.pause();
    }
  }

  #placeEmpty(path: string): void {
    const above = foldersAbove(path);
    const parent = above.find((folder) => this.#filled.has(folder));
    const home = parent && this.#homes.get(parent);
    if (home) return this.#makeEmpty(path, home + path.slice(parent.length));
    // If no file has kept its folder, as in an object store, an empty folder among them is no loss.
    // Of empty folders inside each other, only the outermost is reported.
    const isMissed = parent === undefined || this.#homes.size > 0;
    const isOutermost = above[0] === parent || !this.#folders.has(above[0]);
    if (!isMissed || !isOutermost) return;
    const why = "it holds no file, and the receiver makes such a folder only beside a file";
    this.#refuseFolder(path, new Unstorable(why));
  }

  async #ask(
    path: string,
    size: number | undefined,
  ): Promise<RoutedPath | RoutedStream | Unstorable> {
    const { signal } = this.#entrance;
    await this.#stream?.untilAborted();
    signal.throwIfAborted();
    const asking = Promise.try(this.#options.route!, { path, size }, {
      signal: this.#failed.signal,
    });
    let answer: Awaited<typeof asking>;
    try {
      answer = await abortable(outcomeOf(asking, this.#entrance, "route"), signal);
    } catch (error) {
      if (error instanceof Unstorable) return error;
      // A stream that comes too late must not stay open. Any other answer, or failure, is moot.
      asking.then((late) => toWritable(late as ByteTarget).abort(error)).catch(ignore);
      throw error;
    }
    if (answer === false) return Unstorable.refused();
    if (answer === true || typeof answer === "string") {
      return this.#pathFor(path, answer === true ? path : answer);
    }
    if (!(answer instanceof WritableStream || Object(answer).writable)) {
      const kinds = "true, false, a path or a WritableStream";
      throw new TypeError(`route must give ${kinds}, not ${describeValue(answer)}`);
    }
    const hash = isHashed(this.#options) ? createHash("sha256") : undefined;
    return this.#stream = new RoutedStream(toWritable(answer), this.#entrance, hash);
  }

  /** `given` is where the sender's `own` path is to go. */
  #pathFor(own: string, given: string): RoutedPath | Unstorable {
    const slashed = given === own ? own : given.replaceAll(sep, "/");
    const path = posix.normalize(slashed);
    if (!isPlainPath(path) || slashed.split("/").includes("..")) {
      return Unstorable.refused("the receiver's path for it names no file beneath the output");
    }
    const folders = this.#counterparts(own, path);
    const parent = folders.get(posix.dirname(path));
    if (parent && !this.#homes.has(parent.path)) this.#homes.set(parent.path, posix.dirname(path));
    return { path, folders };
  }

  /**
   * The sender's folders, by the paths that they have above `routed`. A folder is still the sender's,
   * with its mode, as long as the names agree from the file upwards.
   */
  #counterparts(own: string, routed: string): Map<string, Entry> {
    const [theirs, ours] = [foldersAbove(own), foldersAbove(routed)];
    const found = new Map<string, Entry>();
    for (const [level, here] of ours.slice(0, theirs.length).entries()) {
      if (posix.basename(here) !== posix.basename(theirs[level])) break;
      const folder = this.#folders.get(theirs[level]);
      if (folder) found.set(here, folder);
    }
    return found;
  }

  #makeEmpty(own: string, routed: string): void {
    // A path that ends in a slash has the folder itself as the last one above it.
    const way = { path: `${routed}/`, folders: this.#counterparts(`${own}/`, `${routed}/`) };
    try {
      if (!isPlainPath(routed)) throw new Unstorable("the receiver's path for it is too long");
      this.#roster.enterRouted(way);
    } catch (error) {
      this.#refuseFolder(own, Unstorable.from(error, routed));
    }
  }

  #refuseFolder(path: string, why: Unstorable): void {
    const { outcomes } = this.#roster;
    outcomes.tally.takeBack(undefined);
    outcomes.refuse(path, why);
  }
}

/** The user's function never sees a path that no honest sender makes. */
function checked(entry: Entry): Entry {
  if (!isPlainPath(entry.path)) throw unsafe(entry.path);
  return entry;
}

/** The paths of the folders that lead to `path`, the nearest first. */
function foldersAbove(path: string): string[] {
  const folders = [];
  for (let end = path.lastIndexOf("/"); end > 0; end = path.lastIndexOf("/", end - 1)) {
    folders.push(path.slice(0, end));
  }
  return folders;
}
