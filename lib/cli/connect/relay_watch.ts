import { causeOf, isLostConnection, LimitError, reasonOf } from "../../errors.ts";
import type { Context } from "../context.ts";
import type { Report } from "../output/report.ts";
import { formatDuration } from "../units.ts";
import { reconnectTime } from "./reconnecting.ts";
import type { Wait } from "./wait.ts";

/** A script waits this long for a relay that is being restarted. */
const RESTART_MS = 30_000;

/** Follows whether the relay can be reached, says so, and knows how long to go on trying. */
export class RelayWatch {
  /** For how many milliseconds a relay that has answered may be out of reach. */
  readonly patience: number;
  readonly #report: Report;
  readonly #wait: Wait;
  readonly #onFirstAnswer: () => void;
  #answered = false;
  #lostAt: number | undefined;

  constructor(
    { flags, report, wait }: Pick<Context, "flags" | "report" | "wait">,
    onFirstAnswer: () => void,
  ) {
    [this.#report, this.#wait, this.#onFirstAnswer] = [report, wait, onFirstAnswer];
    const reconnect = flags.reconnect ?? (reconnectTime(flags, report) || RESTART_MS);
    this.patience = Math.max(reconnect, flags.wait ?? 0);
  }

  get hasAnswered(): boolean {
    return this.#answered;
  }

  get isLost(): boolean {
    return this.#lostAt !== undefined;
  }

  readonly onReached = (): void => {
    if (!this.#answered) this.#onFirstAnswer();
    else if (this.isLost) this.#report.say("The relay is back.");
    this.#answered = true;
    this.#lostAt = this.#wait.trouble = undefined;
  };

  /** For a listener at the relay. */
  readonly onTrouble = (error?: Error): void => {
    if (error instanceof LimitError) this.#report.cautionFull(error);
    else if (error) this.#lose(error);
    else this.onReached();
  };

  /** Whether to try again after `error`. */
  persists(error: unknown): boolean {
    // One that is starting may take a connection, and hang up.
    const passing = this.#answered
      ? isLostConnection(error) && this.patience > 0
      : this.#wait.given && reasonOf(error) === "RELAY_DOWN";
    return passing && performance.now() - this.#lose(error) < this.patience;
  }

  /** Returns since when the relay has been out of reach. */
  #lose(error: unknown): number {
    this.#wait.trouble = error;
    if (this.#lostAt !== undefined) return this.#lostAt;
    const time = this.#wait.given ? "" : ` for up to ${formatDuration(this.patience / 1000)}`;
    this.#report.hint(`Not connected: ${causeOf(error)}. Trying again${time}; Ctrl-C stops.`);
    return this.#lostAt = performance.now();
  }
}
