/**
 * Where a download's bytes go: a partial file that a later run can resume, or a stream.
 *
 * @module
 */

import { basename, dirname, join } from "node:path";
import { LocalError, NetworkError } from "../errors.ts";
import { workingName } from "../files/names.ts";
import { discard } from "../files/publish.ts";
import { type Claim, claim } from "../files/resumable_file.ts";
import { alreadyExists, complete, type Target, type WholeFileOptions } from "../files/target.ts";
import { sha256Of } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { attempt } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import type { Edition } from "./edition.ts";

export interface DownloadStore {
  /** How many bytes it holds. */
  readonly size: number;
  /** What those bytes are the start of. Without this, they cannot be continued. */
  readonly edition: Edition | undefined;
  /** Drops the bytes so far, and prepares for those of `edition`. */
  restart(edition: Edition | undefined): void;
  write(bytes: Uint8Array): number | Promise<number>;
  sha256(): string | Promise<string>;
  commit(): Promise<void>;
  /** Ends without a result. Returns where the bytes so far are kept, if they are. */
  abandon(reason: unknown, options: { resumable: boolean }): string | undefined;
}

/** The partial file holds the start of the body. The JSON beside it says of what. */
export class FileDownload implements DownloadStore {
  size: number;
  edition: Edition | undefined;
  readonly #target: Target;
  readonly #options: WholeFileOptions;
  readonly #key: string | undefined;
  readonly #partial: string;
  readonly #about: string;
  readonly #claim: Claim;
  readonly #file: Deno.FsFile;

  /**
   * `key` stands for the request: bytes that another one fetched are never continued. A request for
   * only a part has none, and works under other names so as not to undo a download of the whole.
   */
  constructor(target: Target, key: string | undefined, options: WholeFileOptions) {
    const { path } = target;
    const beside = (suffix: string) => join(dirname(path), workingName(basename(path), suffix));
    this.#target = target;
    this.#options = options;
    this.#key = key;
    const kind = key === undefined ? "sluice-range-v1" : "sluice-get-v1";
    this.#partial = beside(`${kind}.part`);
    this.#about = beside(`${kind}.json`);
    const claimed = this.#attempt(() => claim(this.#partial, target.mode ?? 0o666));
    if (!claimed) throw new LocalError(`cannot write ${path}: another download is writing it`);
    this.#claim = claimed;
    this.#file = claimed.file;
    this.edition = claimed.info.size > 0 ? this.#recall() : undefined;
    // A whole body that never got its name still has its last byte to ask for, as proof.
    this.size = Math.min(claimed.info.size, Math.max(0, (this.edition?.length ?? Infinity) - 1));
    this.#attempt(() => this.#file.seekSync(this.size, Deno.SeekMode.Start));
  }

  restart(edition: Edition | undefined): void {
    this.#attempt(() => {
      discard(this.#about);
      this.#file.truncateSync(this.size = 0);
      this.#file.seekSync(0, Deno.SeekMode.Start);
      this.edition = edition;
      if (!edition) return;
      const text = JSON.stringify({
        version: edition.resource ? 2 : 1,
        request: this.#key,
        ...edition,
      });
      Deno.writeTextFileSync(this.#about, text, { createNew: true });
    });
  }

  write(bytes: Uint8Array): number {
    const count = this.#attempt(() => this.#file.writeSync(bytes));
    this.size += count;
    return count;
  }

  sha256(): Promise<string> {
    return sha256Of(this.#file);
  }

  async commit(): Promise<void> {
    const named = await complete(this.#file, this.#partial, this.#target, this.#options);
    if (!named) throw alreadyExists(this.#target.path);
    release(this.#claim);
    discard(this.#about);
  }

  abandon(_reason: unknown, { resumable }: { resumable: boolean }): string | undefined {
    if (this.size === 0 || !resumable) discard(this.#about);
    if (this.size === 0) discard(this.#partial);
    release(this.#claim);
    return this.size > 0 ? this.#partial : undefined;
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
