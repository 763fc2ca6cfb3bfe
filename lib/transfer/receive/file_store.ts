import { appendSparsely, extendWithHole } from "../../files/holes.ts";
import { discard, publishNew } from "../../files/publish.ts";
import { type Claim, claim } from "../../files/resumable_file.ts";
import { isSameFile } from "../../files/stamp.ts";
import { bestEffort, flush, setMode, setTime } from "../../files/system.ts";
import { writeFully } from "../../io/files.ts";
import { sha256Of } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import { release } from "../../streams/socket.ts";
import type { Attributes } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import { Unstorable } from "./unstorable.ts";

/** Where the bytes of one incoming file go: a {@link FileStore}, or a `StreamOutput`. */
export interface Store {
  /** `bytes` are valid only until this returns, or resolves. */
  write(bytes: Uint8Array, offset: number): void | Promise<unknown>;
  /** Leaves a hole from `offset` to `end`, if it can. If not, zeros must be written there. */
  skip?(offset: number, end: number): boolean;
  sha256(signal: AbortSignal): string | Promise<string>;
  /** Makes the file final. */
  commit(): void | Promise<void>;
  /** Ends without making it final. Returns where its bytes are kept, if `keep` and it has any. */
  abandon(reason: unknown, options: { keep: boolean }): string | undefined;
}

/** A locked partial file beside its final name. */
export class FileStore implements Store {
  readonly #destination: Destination;
  readonly #place: Place;
  readonly #attributes: Attributes | undefined;
  readonly #partial: string;
  readonly #claim: Claim;
  #position: number | undefined = 0;
  #size: number;
  #closed = false;

  /** Without `attributes`, the file gets the mode and time of any new file. */
  constructor(destination: Destination, place: Place, attributes: Attributes | undefined) {
    this.#destination = destination;
    this.#place = place;
    this.#attributes = attributes;
    this.#partial = destination.partialOf(place);
    const claimed = claim(this.#partial, attributes?.mode ?? 0o666);
    if (!claimed) throw Unstorable.conflict("another transfer is writing it");
    this.#claim = claimed;
    this.#size = claimed.info.size;
  }

  /** How many bytes the partial file holds. */
  get size(): number {
    return this.#size;
  }

  /** The file, for reading what an earlier run left. */
  lend(): Deno.FsFile {
    this.#position = undefined;
    return this.#claim.file;
  }

  /** Drops whatever an earlier run left beyond `length`. */
  keepOnly(length: number): void {
    if (this.#size > length) this.#claim.file.truncateSync(this.#size = length);
  }

  write(bytes: Uint8Array, offset: number): void {
    const { file } = this.#claim;
    if (offset !== this.#position) file.seekSync(offset, Deno.SeekMode.Start);
    writeFully(file, bytes);
    this.#position = offset + bytes.length;
    this.#size = Math.max(this.#size, this.#position);
  }

  /** As {@link write}, with holes for the pages of zeros. */
  writeSparsely(bytes: Uint8Array, offset: number): void {
    if (offset !== this.#size || offset !== this.#position) return this.write(bytes, offset);
    appendSparsely(this.#claim.file, bytes, offset);
    this.#position = this.#size = offset + bytes.length;
  }

  skip(offset: number, end: number): boolean {
    // What an earlier run left there must be overwritten.
    if (offset < this.#size || !extendWithHole(this.#claim.file, end)) return false;
    this.#position = this.#size = end;
    return true;
  }

  sha256(signal?: AbortSignal): Promise<string> {
    return sha256Of(this.lend(), signal);
  }

  commit(): void | Promise<void> {
    const { file, info } = this.#claim;
    if (this.#attributes) {
      const { mode, time } = this.#attributes;
      if (((info.mode ?? 0) & 0o7777) !== mode) setMode(this.#partial, mode);
      bestEffort(() => file.utimeSync(time, time));
    }
    return this.#destination.options.fsync ? flush(file).then(() => this.#name()) : this.#name();
  }

  abandon(_reason: unknown, { keep }: { keep: boolean }): string | undefined {
    if (this.#closed) return;
    const kept = keep && this.#size > 0;
    if (!kept) discard(this.#partial);
    this.#close();
    return kept ? this.#partial : undefined;
  }

  /** The lock is held until the file has its name. */
  #name(): void {
    if (this.#closed) throw new TypeError("the file was abandoned");
    const destination = this.#destination;
    const { disk } = this.#place;
    destination.announce(this.#place);
    if (!publishNew(this.#partial, disk)) {
      const occupant = destination.occupant(this.#place);
      if (occupant) destination.checkReplaceable(occupant, this.#place);
      Deno.renameSync(this.#partial, disk);
    }
    destination.own(this.#claim.info);
    destination.wrote(this.#place);
    this.#close();
  }

  #close(): void {
    this.#closed = true;
    release(this.#claim);
  }
}

/** Takes the equal file that is at `place` for this transfer's own. */
export function adopt(
  destination: Destination,
  place: Place,
  info: Deno.FileInfo,
  attributes: Attributes | undefined,
): void {
  destination.own(info);
  if (info.nlink !== 1) {
    // A run that died while naming the file leaves a second name for it.
    const partial = destination.partialOf(place);
    if (!isSameFile(info, probe(partial))) return;
    discard(partial);
  }
  // A file with another name shares its mode and time with that, which may be anywhere.
  if (!destination.options.force || !attributes || info.nlink !== 1) return;
  if (info.mtime?.getTime() !== attributes.time.getTime()) setTime(place.disk, attributes.time);
  if (((info.mode ?? 0) & 0o7777) !== attributes.mode) setMode(place.disk, attributes.mode);
}
