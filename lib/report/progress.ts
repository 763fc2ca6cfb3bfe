import { TextMap } from "../columns.ts";
import { printable } from "../files/names.ts";
import type { PlannedEntry, TransferEntry } from "./verdict.ts";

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
  /** Bytes that were read to be compared. */
  checked: number;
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
  /**
   * Writes nothing, and reads no stream. `onPlan` is told what would become of each entry, and the
   * call ends as the real one would. It does not reconnect. The other end fails with a
   * `RefusedError` unless it has this option too. Default: false.
   */
  dryRun?: boolean;
  /** Called in a dry run, in place of `onEntry`. */
  onPlan?: (entry: PlannedEntry) => void;
  /** Called for each file, and for each entry that is skipped. */
  onEntry?: (entry: TransferEntry) => void;
  /**
   * Called for each entry that the receiver's `keepBoth` has numbered. Escape both before printing.
   */
  onRenamed?: (path: string, storedAs: string) => void;
  /** Called with what is no failure but should be known, such as kept bytes that were of no use. */
  onWarning?: (message: string) => void;
  /**
   * Called when either end turns out to be a stream, which a rerun cannot resume. `reconnects` says
   * whether it outlasts a lost connection, for which both ends need `reconnect`.
   */
  onStream?: (about: { reconnects: boolean }) => void;
  /** Called for each block. */
  onProgress?: (progress: TransferProgress) => void;
}

/** What the connections of one job share. */
export class JobTotals {
  /** Bytes that earlier connections sent, and the furthest that any of them came. */
  transferred = 0;
  reached = 0;
  /** The reason, or else the status, that each entry was reported with, if it may come up again. */
  readonly #reported: TextMap<string> | undefined;
  readonly #copies = new Set<string>();

  constructor({ deduplicate }: { deduplicate: boolean }) {
    this.#reported = deduplicate ? new TextMap() : undefined;
  }

  add({ transferred, bytes }: TransferProgress): void {
    this.transferred = transferred;
    this.reached = Math.max(this.reached, bytes);
  }

  isUnreported({ path, status, reason }: TransferEntry): boolean {
    // The other end may name any path in a refusal. No path of a real entry has a NUL.
    if (!this.#reported || path.includes("\0")) return true;
    const before = this.#reported.get(path);
    const hadArrived = before === "transferred" || before === "present";
    if (reason === undefined ? hadArrived : before === reason) return false;
    this.#reported.set(path, reason ?? status);
    return true;
  }

  wasSent(path: string): boolean {
    return this.#reported?.get(path) === "transferred";
  }

  isNewCopy(storedAs: string): boolean {
    return this.#copies.size < this.#copies.add(storedAs).size;
  }
}

/** Tells the user how one connection or batch is going. It judges nothing. */
export class Progress {
  readonly counts: TransferProgress;
  readonly #totals: JobTotals;
  /** Set in a dry run, to which end has asked for it. */
  dryRun: "ours" | "theirs" | undefined;
  /** The files that a dry run has reported as updated, until they are reported as present. */
  readonly #updated = new Set<string>();
  #options: TransferOptions;
  #streaming = false;

  constructor(options: TransferOptions, totals = new JobTotals({ deduplicate: false })) {
    this.#options = options;
    this.counts = {
      phase: "transferring",
      bytes: 0,
      transferred: totals.transferred,
      checked: 0,
    };
    this.#totals = totals;
  }

  /** A user who has not asked for the dry run is told nothing of it, as nothing of it happens. */
  beginDryRun(): void {
    this.dryRun = this.#options.dryRun ? "ours" : "theirs";
    const { onPlan, onWarning, onProgress } = this.#options;
    // A file that would be sent or updated has been reported by `planned`.
    const onEntry = ({ status, ...entry }: TransferEntry) =>
      status === "transferred" || this.#updated.delete(entry.path) ||
      onPlan?.({ ...entry, status });
    this.#options = this.dryRun === "ours" ? { onEntry, onPlan, onWarning, onProgress } : {};
  }

  /** Reports an entry that a dry run would write or update. */
  planned(entry: PlannedEntry): void {
    if (entry.status === "updated" && entry.kind === "file") this.#updated.add(entry.path);
    this.#options.onPlan?.(entry);
  }

  /** Counts bytes that were sent. */
  moved(bytes: number): void {
    this.counts.transferred += bytes;
    this.counts.bytes += bytes;
    this.enter("transferring");
  }

  /** Counts bytes that were compared. */
  checked(bytes: number): void {
    this.counts.checked += bytes;
    this.enter("checking");
  }

  /** Counts bytes that need not, or cannot, be sent. */
  passed(bytes: number): void {
    this.counts.bytes += bytes;
  }

  enter(phase: TransferProgress["phase"]): void {
    this.counts.phase = phase;
    this.#options.onProgress?.({ ...this.counts });
  }

  warn(path: string, text: string): void {
    this.caution(printable(`${path}: ${text}`));
  }

  /** A warning about the whole job. */
  caution(message: string): void {
    this.#options.onWarning?.(message);
  }

  /** Reports a numbered copy, and returns false if it has been reported before. */
  renamed(path: string, storedAs: string): boolean {
    if (!this.#totals.isNewCopy(storedAs)) return false;
    this.#options.onRenamed?.(path, storedAs);
    return true;
  }

  streaming({ reconnects }: { reconnects: boolean }): void {
    if (!this.#streaming) this.#options.onStream?.({ reconnects });
    this.#streaming = true;
  }

  /** Whether an earlier connection of the same job has sent the file. */
  wasSentEarlier(path: string): boolean {
    return this.#totals.wasSent(path);
  }

  report(entry: TransferEntry): void {
    if (this.#totals.isUnreported(entry)) this.#options.onEntry?.(entry);
  }
}
