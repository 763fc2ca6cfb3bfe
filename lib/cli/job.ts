import { SkippedError, type TransferEntry, type TransferResult } from "../inbox/verdict.ts";
import type { Report } from "./report.ts";
import { formatDuration, formatSize, plural } from "./units.ts";

export interface Outcome extends Partial<TransferResult> {
  bytes: number;
  files: number;
  /** Whether anything proved that the bytes are all there. */
  verified: boolean;
  sha256?: string;
  /** Whatever else the `done` event has. */
  [field: string]: unknown;
}

/** Parts of the last line: "`verb` so much `where` in so long (so fast), `proof`." */
export interface Words {
  verb: string;
  where: string;
  proof?: string;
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
    return this.#client ? undefined : this.#report.progress;
  }

  readonly onEntry = (entry: TransferEntry): void => {
    const { path, status, reason, sha256 } = entry;
    this.#report.event("file", { ...entry, client: this.#client });
    if (sha256) this.#report.tell(`${sha256}  ${path}`);
    if (reason !== undefined) {
      this.#report.warn(`${status === "conflict" ? "Not stored" : "Skipped"} ${path}: ${reason}`);
    }
  };

  readonly onWarning = (message: string): void => this.#report.caution(message, this.#client);

  /** Waits for a transfer, and reports what arrived even if some entries were skipped. */
  async transfer(work: Promise<TransferResult>, words: () => Words, fields: object = {}) {
    const done = (result: TransferResult) =>
      this.done({ ...result, ...fields, verified: result.skipped === 0 }, {
        ...words(),
        proof: result.skipped === 0
          ? words().proof ?? "verified"
          : `but ${plural(result.skipped, "entry", "entries")} did not arrive`,
      });
    done(
      await work.catch((error) => {
        if (error instanceof SkippedError) done(error.result);
        throw error;
      }),
    );
  }

  done(outcome: Outcome, words: Words): void {
    const report = this.#report;
    const seconds = (performance.now() - this.#start) / 1000;
    const { bytes, files, transferred = bytes } = outcome;
    if (!this.#client) report.endProgress();
    report.event("done", { ...outcome, seconds: Number(seconds.toFixed(3)), client: this.#client });
    const size = formatSize(bytes);
    const what = outcome.skipped === undefined ? size : `${plural(files, "file")}, ${size},`;
    const details = [
      (transferred > 0 || bytes === 0) && `${formatSize(transferred / seconds)}/s`,
      transferred < bytes && `${formatSize(bytes - transferred)} was already there`,
    ].filter(Boolean).join("; ");
    const { verb, where, proof } = words;
    report.say(
      `${verb} ${what} ${where} in ${formatDuration(seconds)} (${details})${
        proof ? `, ${proof}` : ""
      }.`,
    );
  }
}
