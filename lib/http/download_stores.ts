/**
 * Where a download's bytes go: a partial file that a later run can resume, or a stream.
 *
 * @module
 */

import { LocalError, NetworkError } from "../errors.ts";
import { isAnothers } from "../files/claim.ts";
import { discard } from "../files/discard.ts";
import { besideOf } from "../files/names.ts";
import { PartialFile, PRIVATE } from "../files/partial_file.ts";
import { alreadyExists, complete, type Target, type WholeFileOptions } from "../files/target.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { attempt, probe } from "../io/system_errors.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import type { Edition } from "./edition.ts";

export interface DownloadStore {
  /** How many bytes it holds. */
  readonly size: number;
  /** What those bytes are the start of. Without this, they cannot be continued. */
  readonly edition: Edition | undefined;
  /** After `commit`: true if it was to be flushed, and the file system cannot. */
  readonly unflushed?: boolean;
  /** Drops the bytes so far, and prepares for those of `edition`. */
  restart(edition: Edition | undefined): void;
  write(bytes: Uint8Array): number | Promise<number>;
  sha256(): string | Promise<string>;
  /** With `onDisplaced`, a file that the download replaces is kept, and its new name is told. */
  commit(onDisplaced?: (keptAs: string) => void): Promise<void>;
  /** Ends without a result. Returns where the bytes so far are kept, if they are. */
  abandon(reason: unknown, options: { resumable: boolean }): Eventually<string | undefined>;
}

/** The partial file holds the start of the body. The JSON beside it says of what. */
export class FileDownload implements DownloadStore {
  edition: Edition | undefined;
  readonly #target: Target;
  readonly #options: WholeFileOptions;
  readonly #key: string | undefined;
  readonly #partial: PartialFile;
  readonly #about: string;
  /** How many of the kept bytes count. Any others stay until there is something to replace them. */
  #trusted: number;

  /**
   * `key` stands for the request: bytes that another one fetched are never continued. A request for
   * only a part has none, and works under other names so as not to undo a download of the whole.
   */
  constructor(target: Target, key: string | undefined, options: WholeFileOptions) {
    const { path, replaces } = target;
    this.#target = target;
    this.#options = options;
    this.#key = key;
    const kind = key === undefined ? "sluice-range-v1" : "sluice-get-v1";
    this.#about = besideOf(path, `${kind}.json`);
    const partialPath = besideOf(path, `${kind}.part`);
    const partial = this.#attempt(() =>
      PartialFile.resume(partialPath, { mode: replaces ? PRIVATE : 0o666, fsync: options.fsync })
    );
    if (!partial) {
      const why = isAnothers(partialPath)
        ? `its partial file ${partialPath} is another user's, so choose another name`
        : "another download is writing it";
      throw new LocalError(`cannot write ${path}: ${why}`);
    }
    this.#partial = partial;
    this.edition = partial.size > 0 ? this.#recall() : undefined;
    // A whole body that never got its name still has its last byte to ask for, as proof.
    this.#trusted = Math.max(0, (this.edition?.length ?? Infinity) - 1);
  }

  get size(): number {
    return Math.min(this.#partial.size, this.#trusted);
  }

  get unflushed(): boolean {
    return this.#partial.isUnflushed;
  }

  restart(edition: Edition | undefined): void {
    this.#attempt(() => {
      discard(this.#about);
      this.#partial.truncate(0);
      this.edition = edition;
      if (!edition) return;
      const record = { version: edition.resource ? 2 : 1, request: this.#key, ...edition };
      Deno.writeTextFileSync(this.#about, JSON.stringify(record), { createNew: true });
    });
  }

  write(bytes: Uint8Array): number {
    this.#attempt(() => this.#partial.truncate(this.#trusted));
    this.#trusted = Infinity;
    this.#attempt(() => this.#partial.write(bytes));
    return bytes.length;
  }

  sha256(): Promise<string> {
    return this.#partial.sha256();
  }

  async commit(onDisplaced?: (keptAs: string) => void): Promise<void> {
    const { force, fsync } = this.#options;
    const named = await complete(this.#partial, this.#target, { force, fsync, onDisplaced });
    if (!named) throw alreadyExists(this.#target.path);
    discard(this.#about);
  }

  async abandon(_reason: unknown, { resumable }: { resumable: boolean }) {
    // Nothing checks kept bytes before they are built on.
    if (this.size === 0 || !resumable || this.#partial.isSpoiled) discard(this.#about);
    const path = this.#partial.abandon({ keep: true });
    // A flush that fails now costs the bytes, and is not the failure to report.
    const kept = await this.#partial.settle().then(() => path, () => undefined);
    if (!kept && !probe(this.#partial.path)) discard(this.#about);
    return kept;
  }

  #recall(): Edition | undefined {
    try {
      const { version, request, ...edition } = JSON.parse(Deno.readTextFileSync(this.#about));
      const usable = [1, 2].includes(version) && request === this.#key &&
        /^[ -~]+$/.test(edition.validator ?? "");
      const sized = edition.length === undefined || Number.isSafeInteger(edition.length);
      return usable && sized ? edition : undefined;
    } catch {
      return undefined; // Missing or damaged: the download starts over.
    }
  }

  #attempt<T>(call: () => T): T {
    return attempt(`write ${this.#target.path}`, call);
  }
}

export class StreamDownload extends StreamOutput implements DownloadStore {
  size = 0;
  edition: Edition | undefined;

  restart(edition: Edition | undefined): void {
    if (this.size > 0) {
      const message =
        `the download broke after ${this.size} bytes, and the server cannot resume it`;
      throw new NetworkError(message, { reason: "LASTING" });
    }
    this.edition = edition;
  }

  override async write(bytes: Uint8Array): Promise<number> {
    const count = await super.write(bytes);
    this.size += count;
    return count;
  }
}
