import { LimitError, RefusedError } from "../errors.ts";
import { checkFits } from "../files/target.ts";
import { checkSha256 } from "../io/sha256.ts";
import { checkLength } from "../streams/length_streams.ts";
import type { StoreOptions } from "./entrance.ts";
import type { History } from "./history.ts";

/** What the options require of one delivery. A limit that is broken ends the job. */
export class Limits {
  readonly #options: StoreOptions;
  readonly #name: string;
  readonly #history: History | undefined;
  readonly #device: string | undefined;
  #admitted = 0;

  constructor(
    { options, history, device }: { options: StoreOptions; history?: History; device?: string },
    name: string,
  ) {
    [this.#options, this.#name, this.#history, this.#device] = [options, name, history, device];
  }

  /**
   * Counts bytes, in place of those counted `before`. `path` is given for a whole file, which an
   * earlier connection may have counted.
   */
  admit(bytes: number, path?: string, { before = 0 } = {}): void {
    if (this.#options.maxBytes === undefined) return;
    this.#admitted += Math.max(0, bytes - before);
    const ofJob = path === undefined ? 0 : this.#history?.admit(path, bytes) ?? 0;
    this.checkTotal(Math.max(this.#admitted, ofJob));
  }

  checkTotal(bytes: number): void {
    const { maxBytes = Infinity } = this.#options;
    if (bytes > maxBytes) throw new LimitError(this.#name, maxBytes);
  }

  /**
   * Throws if a file has more bytes than its `size` or than `expectedBytes`. Once it has `ended`,
   * it throws for fewer too.
   */
  checkSize(received: number, { size, ended }: { size?: number; ended: boolean }): void {
    checkLength("the file", received, size ?? this.#options.expectedBytes, { ended });
  }

  /** Throws if the output is a disk that has no room for `size` bytes, or for those expected. */
  checkRoom(size = this.#options.expectedBytes): void {
    if (this.#device !== undefined) checkFits(this.#device, size);
  }

  checkSha256(sha256: string | undefined): void {
    if (sha256) checkSha256(sha256, this.#options.expectedSha256);
  }
}

export function notOneFile(): RefusedError {
  return new RefusedError("the receiver takes exactly one file, and something else was sent");
}
