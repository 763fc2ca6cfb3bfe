/**
 * What is said of a transfer that has a stream at either end, and that no rerun can therefore resume.
 *
 * @module
 */

import { isLostConnection, reasonOf, SluiceError } from "../../errors.ts";
import type { TransferProgress } from "../../report/progress.ts";
import { isTransient } from "../../transfer/session/failures.ts";
import type { Flags } from "../args/flags.ts";
import type { Kept } from "./failure.ts";
import type { Report } from "./report.ts";

/** A wait for the last word that is longer than this is explained. */
const EXPLAIN_AFTER_MS = 2000;

/** Follows one transfer, and knows what is true of its stream, if it has one. */
export class StreamWords implements Disposable {
  readonly #report: Report;
  readonly #flags: Flags;
  readonly #sends: boolean;
  /** Whether the connection is the stdin and stdout of one end, which ends along with it. */
  readonly #isPiped: boolean;
  readonly #client: string | undefined;
  #stream: { reconnects: boolean } | undefined;
  #progress: TransferProgress | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `client` is given when other transfers run beside this one. */
  constructor(
    { flags, report, remote }: { flags: Flags; report: Report; remote?: object },
    client?: string,
  ) {
    this.#isPiped = remote !== undefined || Boolean(flags.stdio);
    [this.#flags, this.#report, this.#sends] = [flags, report, report.command === "send"];
    this.#client = client;
  }

  get isStream(): boolean {
    return this.#stream !== undefined;
  }

  readonly onStream = (stream: { reconnects: boolean }): void => {
    this.#stream = stream;
    if (stream.reconnects || !this.#flags.reconnect) return;
    const other = this.#report.otherRole;
    const why = this.#isPiped
      ? "over ssh, only files resume"
      : `the ${other} needs --reconnect too`;
    this.#report.caution(`This stream will not outlast a lost connection: ${why}.`, this.#client);
  };

  note(progress: TransferProgress): void {
    this.#progress = progress;
    if (progress.phase !== "finishing" || !this.#stream) return;
    if (!this.#sends && !this.#flags.exec) return;
    const words = this.#sends
      ? "All is sent. Waiting for the receiver to finish with it."
      : "All is here. Waiting for the command to finish with it.";
    this.#timer ??= setTimeout(() => this.#report.say(words), EXPLAIN_AFTER_MS);
  }

  /** Called when an entry has its outcome at this end. */
  settled(): void {
    clearTimeout(this.#timer);
  }

  /** The sentences that follow the cause of a failure, and what is said of the files in `kept`. */
  after(error: unknown, kept: Kept[] = []): string[] {
    if (!this.#stream) return [];
    const { phase, transferred = 0 } = this.#progress ?? {};
    const lost = isLostConnection(error) && reasonOf(error) !== "PEER_INTERRUPTED";
    if (this.#sends && phase === "finishing" && !isVerdict(error)) {
      return [
        "All was sent, and the receiver may have taken it: look there before you send again.",
      ];
    }
    const { exec, output, keep } = this.#flags;
    const used = !this.#sends && transferred > 0 && reasonOf(error) !== "COMMAND";
    // Checks come before the input is closed, and from then on only Ctrl-C stops the command.
    const closed = phase === "finishing" && !(error instanceof SluiceError);
    return [
      used && exec && "The command was killed" +
        (closed ? ", with all of its input." : " before its input ended."),
      used && output === "-" && "Do not take what went to stdout for the whole.",
      lost && !keep && !kept.some((one) => one.uselessBecause) &&
      "A new run starts a stream from its beginning.",
      lost && !keep && !this.#isPiped && !this.#stream.reconnects &&
      "To outlast a lost connection, both ends need --reconnect.",
    ].filter((sentence) => typeof sentence === "string");
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
  }
}

/** Whether the receiver has judged the transfer, which leaves no doubt. */
function isVerdict(error: unknown): boolean {
  if (!(error instanceof SluiceError)) return false;
  return reasonOf(error) === "PEER_INTERRUPTED" || !isTransient(error);
}
