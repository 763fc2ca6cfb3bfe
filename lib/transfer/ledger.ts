import { RefusedError, SluiceError } from "../errors.ts";
import { printable } from "../files/names.ts";

/** What became of a file, or of any entry that did not arrive. */
export interface TransferEntry {
  /** As the sender named it, with `/` between folders. Escape it before printing it. */
  path: string;
  /**
   * "present" means that the same content was already there, and "conflict" that something else
   * is. A sender reports "transferred" when it has sent the last byte: only the result is proof.
   */
  status: "transferred" | "present" | "skipped" | "conflict";
  /** The size of a file that is in place. */
  bytes?: number;
  /** Its SHA-256 in hex, if `sha256` was asked for. */
  sha256?: string;
  /** Why it did not arrive. Escape it before printing it. */
  reason?: string;
}

/** How far a transfer has come. */
export interface TransferProgress {
  /** "checking" is the comparing of kept bytes, and "finishing" follows the last byte. */
  phase: "transferring" | "checking" | "finishing";
  /** Bytes of files that are dealt with, whether they had to be sent or not. */
  bytes: number;
  /** What `bytes` will reach, once that is known. */
  total?: number;
  /** Bytes of files that were sent, before compression. */
  transferred: number;
  /** Bytes that were compared by SHA-256. */
  checked: number;
}

/** What a transfer achieved. Both ends get the same figures. */
export interface TransferResult {
  /** Files that are in place at the receiver. */
  files: number;
  /** Their total size. */
  bytes: number;
  /** Bytes of files that were sent, before compression. */
  transferred: number;
  /** Entries that did not arrive. Zero, except in a {@link SkippedError}. */
  skipped: number;
}

/** Options that {@link send} and {@link receive} share. */
export interface TransferOptions {
  /** Stops the transfer, and tells the other end. */
  signal?: AbortSignal;
  /** Milliseconds of silence, heartbeats included, that make a `TimeoutError`. Default: 60,000. */
  idleTimeout?: number;
  /** Limits the rate. Default: no limit. */
  bytesPerSecond?: number;
  /** Reports each file's SHA-256 to `onEntry`, which costs another read of it. Default: false. */
  sha256?: boolean;
  /** Called for each file, and for each entry that is skipped. */
  onEntry?: (entry: TransferEntry) => void;
  /** Called with what is no failure but should be known, such as kept bytes that were of no use. */
  onWarning?: (message: string) => void;
  /** Called for each block. */
  onProgress?: (progress: TransferProgress) => void;
}

/**
 * The transfer ran to its end, but some entries could not be sent or stored. It is an error so
 * that it cannot be mistaken for success; `onEntry` has named each entry and its reason.
 *
 * @example
 * ```ts
 * import { receive, send, SkippedError } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const [there, back] = [new TransformStream(), new TransformStream()];
 * const hidden = { name: ".profile", stream: new Blob(["echo surprise"]).stream() };
 * await Promise.all([
 *   assert.rejects(send({ readable: back.readable, writable: there.writable }, [hidden]), SkippedError),
 *   assert.rejects(receive({ readable: there.readable, writable: back.writable }), SkippedError),
 * ]);
 * ```
 */
export class SkippedError extends SluiceError {
  /** What did arrive. */
  readonly result: TransferResult;

  /** Makes an error with the code `SKIPPED`. */
  constructor(message: string, result: TransferResult) {
    super("SKIPPED", message);
    this.result = result;
  }
}

/** What the connections of one job share. */
export class Account {
  /** Bytes that earlier connections sent, and the furthest that any of them came. */
  transferred = 0;
  reached = 0;
  /** How each entry was last reported, if it may come up again. */
  readonly #reported: Map<string, string> | undefined;

  constructor({ deduplicate }: { deduplicate: boolean }) {
    this.#reported = deduplicate ? new Map() : undefined;
  }

  add({ transferred, bytes }: TransferProgress): void {
    this.transferred = transferred;
    this.reached = Math.max(this.reached, bytes);
  }

  isNews({ path, reason = "" }: TransferEntry): boolean {
    if (this.#reported?.get(path) === reason) return false;
    this.#reported?.set(path, reason);
    return true;
  }
}

/** The account that each end keeps of a transfer over one connection. */
export class Ledger {
  readonly progress: TransferProgress = {
    phase: "transferring",
    bytes: 0,
    transferred: 0,
    checked: 0,
  };
  skipped = 0;
  readonly #options: TransferOptions;
  readonly #account: Account;
  #conflicts = 0;
  #firstSkip = "";
  #firstConflict = "";

  constructor(options: TransferOptions, account: Account) {
    this.#options = options;
    this.#account = account;
    this.progress.transferred = account.transferred;
  }

  /** Counts bytes that were sent. */
  moved(bytes: number): void {
    this.progress.transferred += bytes;
    this.progress.bytes += bytes;
    this.enter("transferring");
  }

  /** Counts bytes that were compared. */
  checked(bytes: number): void {
    this.progress.checked += bytes;
    this.enter("checking");
  }

  /** Counts bytes that need not, or cannot, be sent. */
  passed(bytes: number): void {
    this.progress.bytes += bytes;
  }

  enter(phase: TransferProgress["phase"]): void {
    this.progress.phase = phase;
    this.#options.onProgress?.({ ...this.progress });
  }

  record(entry: TransferEntry): void {
    if (entry.reason !== undefined) {
      const words = printable(`${entry.path}: ${entry.reason}`);
      if (this.skipped++ === 0) this.#firstSkip = words;
      if (entry.status === "conflict" && this.#conflicts++ === 0) this.#firstConflict = words;
    }
    if (this.#account.isNews(entry)) this.#options.onEntry?.(entry);
  }

  warn(path: string, text: string): void {
    this.#options.onWarning?.(printable(`${path}: ${text}`));
  }

  /** Returns the result if everything arrived, and throws otherwise. */
  close({ files, bytes }: { files: number; bytes: number }): TransferResult {
    const result = { files, bytes, transferred: this.progress.transferred, skipped: this.skipped };
    const more = (count: number) => count > 1 ? ` (and ${count - 1} more)` : "";
    if (this.#conflicts > 0) {
      const message = `not stored: ${this.#firstConflict}${more(this.#conflicts)}`;
      throw new RefusedError(message, message.includes("in the way") ? { reason: "CONFLICT" } : {});
    }
    if (this.skipped === 0) return result;
    throw new SkippedError(`skipped ${this.#firstSkip}${more(this.skipped)}`, result);
  }
}
