import type { TransferOptions, TransferProgress } from "../../report/progress.ts";
import { SkippedError, type TransferEntry, type TransferResult } from "../../report/verdict.ts";
import type { Report } from "./report.ts";
import type { StreamWords } from "./stream_words.ts";
import { formatDuration, formatSize, plural } from "../units.ts";

export interface Outcome extends Partial<TransferResult> {
  bytes: number;
  files: number;
  /** Whatever else the `done` event has. */
  [field: string]: unknown;
}

/** Parts of the last line: "`verb` so much `where` in so long (so fast), `proof` or `caveat`." */
export interface Words {
  verb: string;
  where: string;
  /** What showed that the bytes are all there. Only this, empty or not, makes it verified. */
  proof?: string;
  caveat?: string;
}

const UNFLUSHED = "The destination could not be flushed, so a power cut may still lose it.";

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

  /** All that a transfer tells. */
  callbacks(stream: StreamWords): TransferOptions {
    const { onRenamed, onWarning, onProgress: show } = this;
    const onProgress = (progress: TransferProgress) => (stream.note(progress), show?.(progress));
    const onEntry = (entry: TransferEntry) => (stream.settled(), this.onEntry(entry));
    return { onEntry, onRenamed, onWarning, onProgress, onStream: stream.onStream };
  }

  /** Waits for the verdict on a transfer, and reports what arrived even if some entries did not. */
  async transfer(verdict: Promise<TransferResult>, words: () => Words, fields: object = {}) {
    const result = await verdict.catch((error) => {
      if (!(error instanceof SkippedError)) throw error;
      const { skipped } = error.result;
      const caveat = skipped
        ? `but ${plural(skipped, "entry", "entries")} did not arrive`
        : undefined;
      this.done({ ...error.result, ...fields }, { ...words(), proof: undefined, caveat });
      throw error;
    });
    this.done({ ...result, ...fields }, words());
  }

  done(outcome: Outcome, { verb, where, proof, caveat }: Words): void {
    const report = this.#report;
    const seconds = (performance.now() - this.#start) / 1000;
    const { bytes, files, transferred = bytes, present = 0, growing, unflushed } = outcome;
    if (!this.#client) report.endProgress();
    const more = { verified: proof !== undefined, seconds: Number(seconds.toFixed(3)) };
    report.event("done", { ...outcome, ...more, client: this.#client });
    const isTransfer = outcome.skipped !== undefined;
    const [sent, size] = [
      plural(files - present, "file"),
      formatSize(present ? transferred : bytes),
    ];
    const what = !isTransfer ? size : present > 0 && present === files ? sent : `${sent}, ${size},`;
    const details = [
      (transferred > 0 || bytes === 0) && `${formatSize(transferred / seconds)}/s`,
      present > 0
        ? `${plural(present, "file")} ${present > 1 ? "were" : "was"} already there`
        : transferred < bytes && `${formatSize(bytes - transferred)} was already there`,
    ].filter(Boolean).join("; ");
    const which = growing === files && files === 1 ? "it" : plural(growing ?? 0, "file");
    const unfinished = growing &&
      `${caveat && !proof ? "and" : "but"} ${which} ${growing > 1 ? "were" : "was"} still growing`;
    const ending = [`(${details})`, proof || caveat, unfinished].filter(Boolean).join(", ");
    const risk = unflushed ? ` ${UNFLUSHED}` : "";
    report.say(`${verb} ${what} ${where} in ${formatDuration(seconds)} ${ending}.${risk}`);
  }
}
