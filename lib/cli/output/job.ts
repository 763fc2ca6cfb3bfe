import type { TransferOptions } from "../../report/progress.ts";
import { SkippedError, type TransferEntry, type TransferResult } from "../../report/verdict.ts";
import { plural } from "../units.ts";
import { lastLine, type Outcome, type Words } from "./last_line.ts";
import type { Report } from "./report.ts";
import type { StreamWords } from "./stream_words.ts";

/** The proof of a transfer, whose end may have been a `command`. */
export function verified(command: string[] | undefined): string {
  return command ? "verified, and the command exited with 0" : "verified";
}

/** One copy, download or transfer, from its first byte to its last line. */
export class Job {
  readonly #report: Report;
  readonly #client: string | undefined;
  readonly #start = performance.now();

  /** `client` is given when other jobs run beside this one, and then there is no progress. */
  constructor(report: Report, client?: string) {
    this.#report = report;
    this.#client = client;
  }

  get onProgress(): Report["progress"] | undefined {
    return !this.#client && this.#report.showsProgress ? this.#report.progress : undefined;
  }

  readonly onEntry = (entry: TransferEntry): void => {
    const { path, status, reason, sha256, storedAs = path } = entry;
    if (this.#report.json) this.#report.event("file", { ...entry, client: this.#client });
    if (sha256) this.#report.tell(`${sha256}  ${storedAs}`);
    if (reason !== undefined) {
      this.#report.warn(`${status === "conflict" ? "Not stored" : "Skipped"} ${path}: ${reason}`);
    }
  };

  readonly onRenamed = (path: string, storedAs: string): void => {
    this.#report.event("renamed", { path, storedAs, client: this.#client });
    this.#report.warn(`Kept both: ${path} is stored as ${storedAs}`);
  };

  readonly onWarning = (message: string): void => this.#report.caution(message, this.#client);

  /** All that a transfer tells. `onBegun` is called with each sign that it is a real one. */
  callbacks(stream: StreamWords, onBegun: () => void): TransferOptions {
    const { onRenamed, onWarning, onProgress: show } = this;
    return {
      onEntry: (entry) => (onBegun(), stream.settled(), this.onEntry(entry)),
      onProgress: (progress) => (onBegun(), stream.note(progress), show?.(progress)),
      onStream: (about) => (onBegun(), stream.onStream(about)),
      onRenamed,
      onWarning,
    };
  }

  /** Waits for the verdict on a transfer, and reports what arrived even if some entries did not. */
  async transfer(verdict: Promise<TransferResult>, words: () => Words, fields: object = {}) {
    const result = await verdict.catch((error) => {
      if (!(error instanceof SkippedError)) throw error;
      const { skipped, inexact } = error.result;
      const caveat = skipped
        ? `but ${plural(skipped, "entry", "entries")} did not arrive`
        : inexact
        ? `but ${plural(inexact, "entry is", "entries are")} not exact`
        : undefined;
      this.done({ ...error.result, ...fields }, { ...words(), proof: undefined, caveat });
      throw error;
    });
    this.done({ ...result, ...fields }, words());
  }

  done(outcome: Outcome, words: Words): void {
    const report = this.#report;
    const seconds = (performance.now() - this.#start) / 1000;
    if (!this.#client) report.endProgress();
    const verified = words.proof !== undefined && !outcome.unread;
    const more = { verified, seconds: Number(seconds.toFixed(3)), client: this.#client };
    report.event("done", { ...outcome, ...more });
    report.say(lastLine(outcome, words, seconds));
  }
}
