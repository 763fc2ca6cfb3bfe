/**
 * The one place where a job is judged, at either end and whatever carried it. It is a success only
 * if all that was announced has an outcome, and every outcome is good.
 *
 * @module
 */

import { RefusedError, SluiceError, violation, withReason } from "../errors.ts";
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
  /** What it is called at the receiver, if that was numbered or routed elsewhere. Receiver only. */
  storedAs?: string;
  /** The size of a file that is in place. */
  bytes?: number;
  /** Its SHA-256 in hex, if `sha256` was asked for. */
  sha256?: string;
  /** Set if it is "present" only by its size and time, as the receiver's `quick` allows. */
  unread?: true;
  /** Why it did not arrive. Escape it before printing it. */
  reason?: string;
}

/** What a dry run finds for a file, or for any entry that would be written or would not arrive. */
export interface PlannedEntry extends Omit<TransferEntry, "status"> {
  /**
   * An entry that would be written is "new", or "replaced" if something has its name. One
   * that is there, and would get other attributes, is "updated".
   */
  status: "new" | "replaced" | "updated" | "present" | "skipped" | "conflict";
  /** What a "new", "replaced" or "updated" entry is. */
  kind?: "file" | "folder" | "link" | "hardlink" | "stream";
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
  /** How many of the files were at the receiver already, if any were. */
  present?: number;
  /** How many of those were taken for equal by their size and time, and so are not verified. */
  unread?: number;
  /**
   * Set if the file system has no way to flush what was stored, so that a power cut may lose it.
   */
  unflushed?: true;
  /** Files that were still being written, if any were. `onWarning` has named each. */
  growing?: number;
  /**
   * Entries that lack an attribute that `archive` asks for, if any do. `onWarning` has named each.
   */
  inexact?: number;
  /** Set in a dry run. Nothing was sent, and the other figures say what would be in place. */
  dryRun?: true;
}

/**
 * The transfer ran to its end, but some entries could not be sent or stored, were still being
 * written, or are not the exact copies that were asked for. It is an error so that it cannot be
 * mistaken for success. `onEntry` has named each entry that is missing, and `onWarning` the others.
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

/**
 * Why an entry did not arrive. A conflict is with something "in the way" that `force` would
 * replace, with an "obstacle" that it would not, or with a "busy" name. What the receiver's `route`
 * has "refused" is reported as skipped, but fails the job as a conflict does.
 */
export interface Refusal {
  readonly kind: "skipped" | "in the way" | "obstacle" | "busy" | "refused";
  readonly message: string;
}

/** A file that is in place. */
export type Arrival = TransferEntry & { status: "transferred" | "present"; bytes: number };

/** What a receiver says that it has. */
export interface Receipt extends Pick<TransferResult, "files" | "bytes" | "skipped"> {
  present: number;
  unflushed: boolean;
}

interface Reporter {
  readonly counts: { transferred: number };
  readonly dryRun?: string;
  report(entry: TransferEntry): void;
  wasSentEarlier(path: string): boolean;
  warn(path: string, text: string): void;
}

/** Counts entries and their outcomes, exactly one for each. An entrance never gets hold of one. */
export class Tally {
  readonly #progress: Reporter;
  readonly #counts: Receipt = { files: 0, bytes: 0, skipped: 0, present: 0, unflushed: false };
  #announced = 0;
  #settled = 0;
  #dropped = 0;
  #conflicts = 0;
  #growing = 0;
  #unread = 0;
  /** Whether an earlier connection of this job has brought any of the files that are present. */
  #hasEarlierFiles = false;
  #inexact = 0;
  #firstInexact = "";
  #transferredByOthers = 0;
  #firstSkip = "";
  /** The first file that was still being written, unless the sender allows that. */
  #firstUnfinished: string | undefined;
  #firstConflict: Refusal | undefined;

  constructor(progress: Reporter) {
    this.#progress = progress;
  }

  get announced(): number {
    return this.#announced;
  }

  announce(count = 1): void {
    this.#announced += count;
  }

  arrived(entry: Arrival): void {
    this.#settled++;
    this.#counts.files++;
    this.#counts.bytes += entry.bytes;
    if (entry.status === "present" && this.#progress.wasSentEarlier(entry.path)) {
      this.#hasEarlierFiles = true;
    } else if (entry.status === "present") {
      this.#counts.present++;
      if (entry.unread) this.#unread++;
    }
    this.#progress.report(entry);
  }

  /** Whether a file has arrived that its source was still writing, and that is no success. */
  get hasUnfinished(): boolean {
    return this.#firstUnfinished !== undefined;
  }

  /** A file was still being written, as `warning` says. */
  growing(path: string, warning: string, { allowed }: { allowed: boolean }): void {
    if (++this.#growing > this.#announced) throw violation("more growing files than files");
    if (!allowed) this.#firstUnfinished ??= path;
    this.#progress.warn(path, warning);
  }

  /**
   * An entry lacks attributes that were to be kept, as `reason` says. It has an outcome besides.
   */
  inexact(path: string, reason: string): void {
    if (this.#inexact++ === 0) this.#firstInexact = printable(`${path}: ${reason}`);
    this.#progress.warn(path, reason);
  }

  /** A folder or a link is in place. */
  placed(): void {
    this.#settled++;
  }

  /** Undoes the outcome of a `file`, or of another entry, which must then get a new one. */
  takeBack(file: Pick<Arrival, "status" | "bytes"> | undefined): void {
    this.#settled--;
    if (!file) return;
    const counts = this.#counts;
    counts.files--;
    counts.bytes -= file.bytes;
    if (file.status === "present") counts.present = Math.max(0, counts.present - 1);
  }

  /** Something that is stored could not be flushed, as its file system has no way to. */
  unflushed(): void {
    this.#counts.unflushed = true;
  }

  /** An entry is not stored, for a reason that another outcome gives, such as its folder's. */
  dropped(): void {
    this.#settled++;
    this.#dropped++;
  }

  refused(path: string, { kind, message: reason }: Refusal): void {
    const message = printable(`${path}: ${reason}`);
    this.#settled++;
    if (this.#counts.skipped++ === 0) this.#firstSkip = message;
    if (kind !== "skipped" && this.#conflicts++ === 0) this.#firstConflict = { kind, message };
    const status = kind === "skipped" || kind === "refused" ? "skipped" : "conflict";
    this.#progress.report({ path, status, reason });
  }

  /** Announces an entry and refuses it at once. */
  missed(path: string, why: Refusal): void {
    this.announce();
    this.refused(path, why);
  }

  /** Ends the count: whatever has no outcome by now has not arrived. */
  close(): Receipt {
    const open = this.#announced - this.#settled;
    if (open < 0) throw new TypeError("an entry has two outcomes, or was never announced");
    if (open > 0) {
      this.#settled += open - 1;
      const message = "the receiver took no request for them";
      this.refused(`${open} more`, { kind: "skipped", message });
    }
    return { ...this.#counts };
  }

  /** Checks the receiver's receipt against the sender's count, and takes its figures. */
  accept({ files, bytes, skipped, present, unflushed }: Receipt): void {
    const ours = this.close();
    const whole = files === ours.files && bytes === ours.bytes && this.#dropped === 0;
    if (skipped !== ours.skipped || (skipped === 0 && !whole) || present > files) {
      throw violation("a receipt for something else");
    }
    // A receiver that was started again counts the files of an earlier connection as present.
    if (this.#hasEarlierFiles) present = Math.min(present, ours.present);
    Object.assign(this.#counts, { files, bytes, present, unflushed });
  }

  /** Forgets the refusals so far, as another delivery has stored all those entries. */
  mended(): void {
    this.#counts.skipped = this.#conflicts = 0;
    [this.#firstSkip, this.#firstConflict] = ["", undefined];
  }

  /** Takes in the count of another delivery. `repeats` are the sizes of files that both have. */
  absorb(other: Tally, repeats: number[]): void {
    const { files, bytes, skipped, present, unflushed } = other.close();
    this.#counts.present = Math.max(0, this.#counts.present + present - repeats.length);
    this.#counts.unflushed ||= unflushed;
    this.#counts.files += files - repeats.length;
    this.#counts.bytes += repeats.reduce((rest, size) => rest - size, bytes);
    this.#counts.skipped += skipped;
    this.#conflicts += other.#conflicts;
    this.#firstSkip ||= other.#firstSkip;
    this.#firstConflict ??= other.#firstConflict;
    this.#transferredByOthers += other.#progress.counts.transferred;
  }

  /** Returns the result if everything arrived, and throws otherwise. */
  verdict(): TransferResult {
    const { files, bytes, skipped, present, unflushed } = this.close();
    const more = (count: number) => count > 1 ? ` (and ${count - 1} more)` : "";
    const isDry = Boolean(this.#progress.dryRun);
    if (this.#firstConflict) {
      const { kind, message } = this.#firstConflict;
      const reason = kind === "in the way"
        ? "CONFLICT"
        : kind === "obstacle"
        ? "OBSTACLE"
        : undefined;
      throw new RefusedError(
        `${isDry ? "would not be" : "not"} stored: ${message}${more(this.#conflicts)}`,
        { reason },
      );
    }
    const transferred = this.#progress.counts.transferred + this.#transferredByOthers;
    const growing = this.#growing;
    const result: TransferResult = { files, bytes, transferred, skipped };
    if (this.#progress.dryRun) result.dryRun = true;
    if (present > 0) result.present = present;
    if (this.#unread > 0 && present > 0) result.unread = Math.min(this.#unread, present);
    if (unflushed) result.unflushed = true;
    if (growing > 0) result.growing = growing;
    if (this.#inexact > 0) result.inexact = this.#inexact;
    if (skipped > 0) {
      throw new SkippedError(
        `${isDry ? "would skip" : "skipped"} ${this.#firstSkip}${more(skipped)}`,
        result,
      );
    }
    if (this.#firstUnfinished !== undefined) {
      throw unfinishedError(this.#firstUnfinished + more(growing), result);
    }
    if (this.#inexact === 0) return result;
    const message = `not an exact copy: ${this.#firstInexact}${more(this.#inexact)}`;
    throw withReason(new SkippedError(message, result), "INEXACT");
  }
}

/** The error for a job that is complete, except that the files `which` were still being written. */
export function unfinishedError(which: string, result: TransferResult): SkippedError {
  const message = printable(`still being written, so the copy may be incomplete: ${which}`);
  return withReason(new SkippedError(message, result), "UNFINISHED");
}
