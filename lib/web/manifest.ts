/**
 * What a sender has announced ahead of its files. A sender may vanish, and another may bring the
 * same files, as happens when a page is reloaded. The manifest says what is still missing then.
 *
 * @module
 */

import { crc32 } from "node:zlib";
import { bestEffort } from "../files/system.ts";
import { readFully } from "../io/files.ts";
import type { Delivery } from "../store/delivery.ts";
import type { Pause } from "../store/entrance.ts";
import type { TransferEntry } from "../report/verdict.ts";

/** The CRC-32 of some bytes of a file. */
export type Sum = [offset: number, length: number, crc: number];

export interface Announced {
  readonly path: string;
  /** `undefined` for a folder, or a stream. */
  readonly size: number | undefined;
  /** What tells the file from another of its name and size, before any of it has come. */
  readonly sample: Sum[];
  outcome?: TransferEntry;
  /** The outcome that it can fall back on, as another sender has stored it. */
  storedByOther?: TransferEntry;
}

/** The entries of one sender. They are sent in order, and get their outcomes a little later. */
export class Manifest<Entry extends Announced = Announced> {
  readonly entries: Entry[] = [];
  readonly #byPath = new Map<string, Entry[]>();
  /** By entry and offset, what the sender has said of the bytes of entries that are not stored. */
  readonly #sums = new Map<Entry, Map<number, Sum>>();
  readonly #refused: Entry[] = [];
  /** The paths of the numbered copies that its entries have become. */
  readonly #copies = new Set<string>();
  /** By their paths, the entries that have been sent in full and have no outcome yet. */
  readonly #awaited = new Map<string, Entry>();
  #sent = 0;
  /** The sender's totals, and whether they speak of more than it has named. */
  #totals = { text: "", exceed: false, storedByOther: false };

  /** How many entries need nothing more from the sender. */
  get sent(): number {
    return this.#sent;
  }

  /** The first entry that needs more from the sender. */
  get current(): Entry | undefined {
    return this.entries[this.#sent];
  }

  /** The entries that have not been sent, and that nobody else has stored. */
  get missing(): Entry[] {
    return this.entries.slice(this.#sent).filter(({ storedByOther }) => !storedByOther);
  }

  /** The entries that have been sent in full and have no outcome yet. */
  get awaited(): Entry[] {
    return [...this.#awaited.values()];
  }

  /** Whether entries are missing that were counted, but never named. */
  get lacksUnnamed(): boolean {
    return this.#totals.exceed && !this.#totals.storedByOther;
  }

  /** Whether some entries were refused, and others have stored all of those since. */
  get isMended(): boolean {
    return this.#refused.length > 0 && this.#refused.every(({ storedByOther }) => storedByOther);
  }

  /** Whether an entry that is awaited has `path`, or the path of a folder above it. */
  awaitsAnyOf(path: string): boolean {
    const steps = path.split("/");
    return steps.some((_, last) => this.#awaited.has(steps.slice(0, last + 1).join("/")));
  }

  add(entry: Entry): void {
    this.entries.push(entry);
    const namesakes = this.#byPath.get(entry.path);
    if (namesakes) namesakes.push(entry);
    else this.#byPath.set(entry.path, [entry]);
  }

  /**
   * Takes the `totals` that the sender gives for all its entries, which may `exceed` those here.
   */
  expect(totals: (number | undefined)[], { exceed }: { exceed: boolean }): void {
    this.#totals = { text: totals.join(), exceed, storedByOther: false };
  }

  /** Notes bytes of the current entry. */
  note(sum: Sum): void {
    const entry = this.current!;
    this.#sums.set(entry, (this.#sums.get(entry) ?? new Map<number, Sum>()).set(sum[0], sum));
    entry.storedByOther = undefined;
  }

  /** Goes on to the next entry. If the current one has no outcome, it gets it by {@link settle}. */
  advance(): void {
    const entry = this.entries[this.#sent++];
    if (!entry.outcome) this.#awaited.set(entry.path, entry);
  }

  /** Gives its outcome to the entry of that path which is awaited, or else to the current one. */
  settle(outcome: TransferEntry): void {
    const entry = this.#awaited.get(outcome.path) ?? this.current!;
    this.#awaited.delete(outcome.path);
    entry.outcome = outcome;
    if (outcome.storedAs !== undefined) this.#copies.add(outcome.storedAs);
    if (outcome.reason === undefined) this.#sums.delete(entry);
    else this.#refused.push(entry);
  }

  /**
   * Whether this manifest uses the name of `entry` twice, or for a file that is stored, or for a
   * file that plainly differs.
   */
  hasNamesakeOf({ path, size, sample }: Announced): boolean {
    const [first, second] = this.#byPath.get(path) ?? [];
    if (second || this.#copies.has(path)) return true;
    if (!first) return false;
    if (first.outcome && !first.outcome.reason) return true;
    return first.size !== size || (first.sample.length > 0 && `${first.sample}` !== `${sample}`);
  }

  /**
   * Strikes off what the `delivery` of an `other` manifest has stored: a file of the same name and
   * size, which on the disk has the sample and every byte that has come here.
   */
  async strikeOff(other: Manifest, delivery: Delivery, pause: Pause): Promise<void> {
    for (const path of other.#byPath.keys()) {
      for (const entry of this.#byPath.get(path) ?? []) {
        // A refused entry with no sample cannot be told from the different file that was in its
        // way.
        if (entry.outcome && (!entry.outcome.reason || entry.sample.length === 0)) continue;
        for (const { disk, storedAs } of delivery.placesOf(path, entry.size)) {
          if (entry.storedByOther || !await holds(disk, this.#sumsOf(entry), pause)) continue;
          entry.storedByOther = { path, status: "present", storedAs };
        }
      }
    }
    if (!this.lacksUnnamed || other.#totals.text !== this.#totals.text) return;
    const hasAll = this.entries.every(({ path }) => other.#byPath.has(path));
    this.#totals.storedByOther = hasAll && !other.#totals.exceed;
  }

  /** The entry's sums, including any that are noted while the caller goes through them. */
  *#sumsOf(entry: Entry): Generator<Sum> {
    yield* entry.sample;
    yield* this.#sums.get(entry)?.values() ?? [];
  }
}

/**
 * The size of the files of several manifests, in which one that has been announced again counts
 * once.
 */
export function distinctBytes(manifests: Manifest[]): number {
  const samples = new Map<string, Set<string>>();
  let bytes = 0;
  for (const { path, size = 0, sample } of manifests.flatMap(({ entries }) => entries)) {
    const key = `${size}/${path}`;
    const known = samples.get(key);
    const isOther = sample.length > 0 && known?.size && !known.has(`${sample}`);
    if (!known || isOther) bytes += size;
    if (!known) samples.set(key, new Set());
    if (sample.length > 0) samples.get(key)!.add(`${sample}`);
  }
  return bytes;
}

/** Whether the file at `disk` has all of `sums`. A file that cannot be read has not. */
async function holds(disk: string, sums: Iterable<Sum>, pause: Pause): Promise<boolean> {
  using open = new DisposableStack();
  let [file, buffer] = [undefined as Deno.FsFile | undefined, new Uint8Array()];
  for (const [offset, length, crc] of sums) {
    if (buffer.length !== length) buffer = new Uint8Array(length);
    const count = bestEffort(() => {
      (file ??= open.use(Deno.openSync(disk))).seekSync(offset, Deno.SeekMode.Start);
      return readFully(file, buffer);
    });
    if (count !== length || crc32(buffer) !== crc) return false;
    await pause();
  }
  return true;
}
