import { SluiceError } from "../../errors.ts";
import type { TransferOptions } from "../../report/progress.ts";
import type { PlannedEntry, TransferResult } from "../../report/verdict.ts";
import { formatSize, plural } from "../units.ts";
import type { Report } from "./report.ts";

/** What the list and the last line call each outcome that a dry run can have. */
const WORDS = {
  new: "new",
  replaced: "replaced",
  updated: "updated",
  conflict: "in the way",
  skipped: "skipped",
  present: "already there",
};
type Status = PlannedEntry["status"];

/** Lists what a transfer would do, and sums it up. It stands where a `Job` would. */
export class DryRun {
  readonly #report: Report;
  readonly #counts = { new: 0, replaced: 0, updated: 0, conflict: 0, skipped: 0, present: 0 };
  readonly #toSend = { files: 0, bytes: 0, streams: 0 };

  constructor(report: Report) {
    this.#report = report;
  }

  callbacks(): TransferOptions {
    const { caution: onWarning, progress: onProgress } = this.#report;
    return { dryRun: true, onPlan: this.#list, onWarning, onProgress };
  }

  /** Gives the last line, and then fails as the real run would. */
  async transfer(verdict: Promise<TransferResult>): Promise<void> {
    await verdict.catch((error) => {
      if (this.#hasRunToItsEnd(error)) this.#sumUp();
      throw error;
    });
    this.#sumUp();
  }

  readonly #list = (entry: PlannedEntry): void => {
    const [{ path, status, kind, bytes, storedAs, reason }, toSend] = [entry, this.#toSend];
    this.#counts[status]++;
    this.#report.event("plan", entry);
    if (status === "present") return;
    const isSent = kind === "file" && status !== "updated";
    if (isSent) [toSend.files, toSend.bytes] = [toSend.files + 1, toSend.bytes + bytes!];
    if (kind === "stream") toSend.streams++;
    const size = isSent
      ? formatSize(bytes!)
      : kind === "folder" || kind === "file"
      ? ""
      : kind ?? "";
    const name = `${path}${kind === "folder" ? "/" : ""}${storedAs ? ` as ${storedAs}` : ""}`;
    const why = reason === undefined ? "" : `: ${reason}`;
    this.#report.list(`${WORDS[status].padEnd(10)} ${size.padStart(10)}  ${name}${why}`);
  };

  #hasRunToItsEnd(error: unknown): boolean {
    if (!(error instanceof SluiceError)) return false;
    return error.code === "SKIPPED" || error.reason === "CONFLICT" || error.reason === "OBSTACLE";
  }

  #sumUp(): void {
    const [report, counts, { files, bytes, streams }] = [this.#report, this.#counts, this.#toSend];
    report.endProgress();
    report.event("done", { dryRun: true, verified: false, files: files + streams, bytes, counts });
    const found = (Object.keys(WORDS) as Status[]).filter((status) => counts[status] > 0)
      .map((status) => `${counts[status]} ${WORDS[status]}`).join(", ");
    const amount = [
      files > 0 && `${plural(files, "file")}, at most ${formatSize(bytes)}`,
      streams > 0 && plural(streams, "stream"),
    ].filter(Boolean).join(", and ");
    report.say(
      `Dry run, so nothing was written: ${found || "no changes"}. To send: ${amount || "nothing"}.`,
    );
  }
}
