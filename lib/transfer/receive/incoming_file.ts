import { violation } from "../../errors.ts";
import { isSparse, someZeros } from "../../files/holes.ts";
import { changeIn, isSameFile, stampOf } from "../../files/stamp.ts";
import { sha256Of } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import type { Chunk } from "../protocol/chunks.ts";
import {
  BLOCK_BYTES,
  bytesIn,
  MAX_ZEROS,
  type MessageOf,
  type Range,
} from "../protocol/messages.ts";
import type { Attributes } from "./attributes.ts";
import { Basis, WORTH_PATCHING } from "./basis.ts";
import { Comparison } from "./comparison.ts";
import type { Destination, Place } from "./destination.ts";
import { adopt, FileStore, type Store } from "./file_store.ts";
import { Unstorable } from "./unstorable.ts";

/** What the receiver needs next for a file. */
export type Need =
  | { type: "want" | "patch"; ranges: Range[] }
  | { type: "outline"; grain: number; every: number }
  | { type: "check"; length: number }
  | { type: "have" };

/** A file on the disk that an offer is for. */
export interface Site {
  destination: Destination;
  place: Place;
  attributes?: Attributes;
  /** Whether one more partial file may be held open from its offer on. */
  mayHold(): boolean;
  warn(text: string): void;
  /** Whether the sender can describe its chunks. */
  patchable: boolean;
  pause(): Promise<void> | undefined;
}

const STREAM = "a stream cannot be read twice to check them";
const SHORT = "only whole blocks of 512 KiB can be checked";

/**
 * One offered file, from the offer to its final name.
 *
 * ```text
 * offer -> compare the file that is there -> compare the partial file -> blocks -> end
 *          (if it has the same size)         (if it has a whole block)
 * ```
 *
 * A large file that may be replaced is compared by its chunks instead, and lends those that match.
 */
export class IncomingFile {
  readonly path: string;
  /** `undefined` for a stream. */
  readonly size: number | undefined;
  /** Bytes that the sender no longer has to send. */
  settled = 0;
  /** Set once the file has been given up. The rest of its blocks are then only counted. */
  failed = false;
  readonly #site: Site | undefined;
  #store: Store | undefined;
  #occupant: { info: Deno.FileInfo; file?: Deno.FsFile } | undefined;
  #comparison: Comparison | undefined;
  #basis: Basis | undefined;
  #outlining = false;
  /** Whether the old file has holes, which its parts then keep. */
  #sparse = false;
  /** The SHA-256 of a file that is built from parts, and the sender's. */
  #built: string | undefined;
  #sum: string | undefined;
  /** The bytes still to come, once they have been asked for. */
  #wanted: Range[] | undefined;

  constructor(path: string, size: number | undefined, where: Site | Store) {
    this.path = path;
    this.size = size;
    if ("place" in where) this.#site = where;
    else this.#store = where;
  }

  get disk(): string {
    return this.#site?.place.disk ?? this.path;
  }

  get attributes(): Attributes | undefined {
    return this.#site?.attributes;
  }

  get comparing(): boolean {
    return this.#comparison !== undefined || this.#outlining;
  }

  /** Whether a partial file is being held open. */
  get holding(): boolean {
    return this.#store !== undefined;
  }

  /** Why a rerun could not use the partial file as it is now. */
  get whyUnresumable(): string | undefined {
    if (this.size === undefined) return STREAM;
    return (this.#store as FileStore).size < BLOCK_BYTES ? SHORT : undefined;
  }

  /** Answers the offer. */
  begin(): Need {
    const site = this.#site;
    if (!site || site.place.fresh) return this.#wantAll();
    const info = site.destination.occupant(site.place);
    const large = info?.isFile && Math.min(info.size * 64, this.size ?? 0) >= WORTH_PATCHING;
    if (large && site.patchable && site.destination.options.force) {
      this.#occupant = { info };
      this.#basis = new Basis(this.disk, info, this.size!);
      this.#outlining = true;
      return this.#basis.request;
    }
    if (info?.isFile && info.size === this.size) {
      this.#occupant = { info };
      return info.size === 0 ? { type: "have" } : this.#check(info.size);
    }
    if (info) site.destination.checkReplaceable(info, site.place);
    return this.#resume(site);
  }

  /** Takes the sender's digest of the next block, and returns how many bytes it covered. */
  compare(digest: Uint8Array): number {
    if (!this.#comparison || this.#comparison.done) {
      throw violation("a digest that was not asked for");
    }
    const file = this.#occupant ? this.#openOccupant() : (this.#store as FileStore).lend();
    return this.#comparison.step(file, digest);
  }

  /** The next need, once the last digest of a comparison has come. */
  conclude(): Need | undefined {
    const comparison = this.#comparison;
    if (!comparison?.done) return;
    this.#comparison = undefined;
    if (!this.#occupant) {
      const differing = bytesIn(comparison.differing);
      if (differing > 0) {
        this.#site!.warn(
          `${differing} of the bytes kept earlier are not used, as they differ from the source`,
        );
      }
      if (comparison.length < this.size!) comparison.add([comparison.length, this.size!]);
      (this.#store as FileStore).keepOnly(comparison.length);
      return this.#want(comparison.differing);
    }
    const site = this.#site!;
    const now = site.destination.occupant(site.place);
    const { info, file } = this.#occupant;
    const unread = file === undefined;
    if (comparison.differing.length === 0 && now && !changeIn(stampOf(info), now)) {
      return { type: "have" };
    }
    this.#closeOccupant();
    if (now?.isFile && unread && !site.destination.options.force) {
      throw Unstorable.conflict("a file that cannot be read is in the way");
    }
    if (now) site.destination.checkReplaceable(now, site.place);
    return this.#resume(site);
  }

  /** Takes the sender's description of a chunk. */
  match(chunk: Required<Chunk>): Promise<void> {
    if (!this.#outlining) throw violation("a chunk that was not asked for");
    return this.#basis!.match(chunk, this.#site!.pause);
  }

  /** The next need, once the last chunk of an outline has come. */
  outlined(): Need {
    if (!this.#outlining) throw violation("a chunk that was not asked for");
    const [site, basis] = [this.#site!, this.#basis!];
    const found = basis.conclude();
    if (found === "more") return basis.request;
    this.#outlining = false;
    const now = site.destination.occupant(site.place);
    if (found === "equal" && now && !changeIn(stampOf(this.#occupant!.info), now)) {
      return { type: "have" };
    }
    if (found !== "parts") this.#basis = undefined;
    this.#sparse = isSparse(this.#occupant!.info);
    this.#closeOccupant();
    return this.#resume(site);
  }

  /** Takes the sender's SHA-256 of the whole. */
  async takeSum(digest: Uint8Array): Promise<void> {
    if (!this.#basis || this.#wanted?.length !== 0) throw violation("a sum that was not asked for");
    this.#sum = digest.toHex();
    await this.#copyBefore(Infinity);
  }

  /** Takes the next bytes that were asked for: a whole block of them, unless `inPieces`. */
  write(
    offset: number,
    bytes: Uint8Array,
    { inPieces }: { inPieces: boolean },
  ): void | Promise<unknown> {
    const most = Math.min(BLOCK_BYTES, (this.#wanted?.[0]?.[1] ?? 0) - offset);
    const fits = this.size === undefined || inPieces ? bytes.length <= most : bytes.length === most;
    if (!fits) throw violation("a block that was not asked for");
    this.#advance(offset, bytes.length);
    if (this.failed) return;
    if (!this.#basis) return this.#openStore().write(bytes, offset);
    return this.#copyBefore(offset).then(() => this.#openStore().write(bytes, offset)).then(() =>
      this.#copyOn()
    );
  }

  /** Takes a run of zeros, which with `hole` need take no room. */
  async writeZeros(
    { offset, length, hole }: MessageOf<"zeros">,
    pause: () => unknown,
  ): Promise<void> {
    if (length > MAX_ZEROS) throw violation("too many zeros at once");
    this.#advance(offset, length);
    const end = offset + length;
    await this.#copyBefore(offset);
    if (this.failed || (hole && this.#openStore().skip?.(offset, end))) offset = end;
    for (let zeros: Uint8Array; offset < end && !this.failed; offset += zeros.length) {
      await this.#openStore().write(zeros = someZeros(end - offset), offset);
      await pause();
    }
    await this.#copyOn();
  }

  /** Checks the sender's `end` against what has come. */
  checkEnd(size: number): void {
    const complete = this.#wanted && (this.size === undefined || this.#wanted.length === 0);
    if (!complete || size !== this.settled) throw violation("the end of a file before its bytes");
    if (!this.#basis || this.failed) return;
    if (this.#sum === undefined) throw violation("the end of a file before its sum");
    if (this.#sum !== this.#built) {
      throw new Unstorable("what was built from the old file has the wrong SHA-256");
    }
  }

  sha256(signal: AbortSignal): string | Promise<string> {
    if (!this.#occupant) return this.#built ?? this.#openStore().sha256(signal);
    return sha256Of(this.#occupant.file ??= Deno.openSync(this.disk), signal);
  }

  /** Gives a whole file its name, or adopts the equal one that was there. */
  commit(): void | Promise<void> {
    if (!this.#occupant) return this.#openStore().commit();
    const { destination, place, attributes } = this.#site!;
    const { info } = this.#occupant;
    this.#closeOccupant();
    adopt(destination, place, info, attributes);
  }

  /** Releases everything. Returns where the bytes so far are kept, if they are. */
  abandon(reason: unknown, options: { keep: boolean }): string | undefined {
    this.failed = true;
    this.#basis?.[Symbol.dispose]();
    this.#closeOccupant();
    return this.#store?.abandon(reason, options);
  }

  #advance(offset: number, length: number): void {
    const range = this.#wanted?.[0];
    if (!range || offset !== range[0] || offset + length > range[1]) {
      throw violation("a block that was not asked for");
    }
    if ((range[0] += length) === range[1]) this.#wanted!.shift();
    this.settled += length;
  }

  #resume(site: Site): Need {
    const { destination, place, attributes } = site;
    const kept = probe(destination.partialOf(place));
    if (!kept) return this.#wantAll();
    const startOver = (why: string) => {
      if (kept.size > 0) site.warn(`the ${kept.size} bytes kept earlier are not used, as ${why}`);
      return this.#wantAll();
    };
    if (this.size === undefined) return startOver(STREAM);
    if (!site.mayHold()) return startOver("too many files are being resumed at once");
    const store = this.#store = new FileStore(destination, place, attributes);
    // Whole blocks only: a sender who could choose the length could guess the content byte by byte.
    const length = Math.floor(Math.min(store.size, this.size) / BLOCK_BYTES) * BLOCK_BYTES;
    if (length > 0) return this.#check(length);
    store.keepOnly(0);
    return startOver(SHORT);
  }

  #check(length: number): Need {
    this.#comparison = new Comparison(length);
    return { type: "check", length };
  }

  #wantAll(): Need {
    if (this.size !== undefined) return this.#want(this.size > 0 ? [[0, this.size]] : []);
    // A stream is used up by sending it, so find out first that it can be stored.
    if (this.#site?.mayHold()) this.#openStore();
    this.#wanted = [[0, Infinity]];
    return { type: "want", ranges: [] };
  }

  /** Writes the parts of the old file that come before `offset`, so that the new one grows in order. */
  async #copyBefore(offset: number): Promise<void> {
    if (!this.#basis || this.failed || this.#built) return;
    const store = this.#openStore() as FileStore;
    for (const [at, bytes] of this.#basis.partsBefore(offset)) {
      if (this.#sparse) store.writeSparsely(bytes, at);
      else store.write(bytes, at);
      await this.#site!.pause();
      if (this.failed) return;
    }
    if (offset < Infinity) return;
    this.#basis[Symbol.dispose]();
    this.#built = await store.sha256();
  }

  /** Goes on up to the next bytes from the sender. After its last, both ends hash at the same time. */
  #copyOn(): Promise<void> {
    return this.#copyBefore(this.#wanted![0]?.[0] ?? Infinity);
  }

  #want(ranges: Range[]): Need {
    if (this.#basis) ranges = this.#basis.cover(ranges);
    this.#wanted = ranges.map(([start, end]) => [start, end]);
    this.settled = this.size! - bytesIn(ranges);
    return { type: this.#basis ? "patch" : "want", ranges };
  }

  #openStore(): Store {
    if (this.failed) throw new Unstorable("it was given up");
    if (this.#store) return this.#store;
    const { destination, place, attributes } = this.#site!;
    const store = this.#store = new FileStore(destination, place, attributes);
    store.keepOnly(0);
    return store;
  }

  /** A file that cannot be read cannot be shown to be equal, so it counts as different. */
  #openOccupant(): Deno.FsFile | undefined {
    const occupant = this.#occupant!;
    try {
      if (!occupant.file && isSameFile(occupant.info, probe(this.disk))) {
        occupant.file = Deno.openSync(this.disk);
      }
    } catch (error) {
      if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
    }
    return occupant.file;
  }

  #closeOccupant(): void {
    this.#occupant?.file?.close();
    this.#occupant = undefined;
  }
}
