/**
 * The end that `HOST:PATH` starts, over as many runs of ssh as the work takes. Whatever it has to
 * tell is shown here, once.
 *
 * @module
 */

import { causeOf, isLostConnection, LocalError, reasonOf } from "../../../errors.ts";
import { isPlainName, wordsFor } from "../../../files/names.ts";
import { mayReadVariable } from "../../../io/permissions.ts";
import { SIGNAL_MS } from "../../../io/pipe.ts";
import { cannot } from "../../../io/system_errors.ts";
import { greeting, GREETING_BYTES, roleIn } from "../../../net/greeting.ts";
import { startOf } from "../../../streams/byte_streams.ts";
import { abortable, ignore, sleep } from "../../../streams/waiting.ts";
import type { Reconnect } from "../../../transfer/session/reconnect.ts";
import { farArguments, FORCED } from "../../args/far_end.ts";
import { partnerOf } from "../../args/modes.ts";
import { UsageError } from "../../args/usage.ts";
import type { Context } from "../../context.ts";
import { withRecovery } from "../../output/failure.ts";
import { isInLineMode } from "../../output/keyboard.ts";
import { sentence } from "../code_prompt.ts";
import { reconnecting, reconnectTime } from "../reconnecting.ts";
import type { OtherEnd, Transfer } from "../work.ts";
import { diagnose, type FarError, farFailure, howItEnded } from "./diagnosis.ts";
import { EVENT, Shell } from "./shell.ts";

/**
 * A login has no time limit, as it may be asking for a password. After this long, it is explained.
 */
const EXPLAIN_AFTER_MS = 15_000;
const LINES_KEPT = 5;
const CANNOT_REPLACE =
  "This key cannot replace it, so send it under another name. A stream takes --name.";

/** What has come on the stderr of one run of ssh. `lines` are the last that were no events. */
interface Heard {
  lines: string[];
  error?: FarError;
  isDone?: boolean;
}

/** Starts the far end, and runs a transfer with it. No process of either is left in the end. */
export async function overSsh(context: Context, transfer: Transfer): Promise<void> {
  const { flags: { rsh }, remote, report, signal } = context;
  // No code is needed, and neither ssh nor the command of `--exec` has any business with one.
  if (mayReadVariable("SLUICE_CODE")) Deno.env.delete("SLUICE_CODE");
  report.cautions = new Set();
  await using farEnd = new FarEnd(context, [...await wordsIn(rsh), remote!.login]);
  report.say(`Connecting to ${remote!.login}.`);
  await transfer(await farEnd.start(signal), farEnd);
}

async function wordsIn(rsh: string | undefined): Promise<string[]> {
  if (rsh === undefined) return ["ssh"];
  const { split } = await import("npm:shlex@^3.0.0");
  try {
    const words = split(rsh);
    if (words[0]) return words;
  } catch (error) {
    throw new UsageError(`--rsh: ${causeOf(error)}`);
  }
  throw new UsageError("--rsh: the value is empty");
}

class FarEnd implements OtherEnd, AsyncDisposable {
  readonly reconnect: Reconnect | undefined;
  readonly #context: Context;
  readonly #remote: NonNullable<Context["remote"]>;
  readonly #rsh: string[];
  readonly #args: string[];
  /** The latest run of ssh, and what has come on its stderr. */
  #shell: Shell | undefined;
  #heard: Heard = { lines: [] };
  /** Whether the key runs a command of its own, and whether our path may not be the one in use. */
  #isForced = false;
  #isPathInDoubt = false;
  /** Why the last try to start it again has failed. */
  #trouble: unknown;

  constructor(context: Context, rsh: string[]) {
    [this.#context, this.#remote, this.#rsh] = [context, context.remote!, rsh];
    const { flags, path } = this.#remote;
    this.#args = farArguments(partnerOf(context.args[0] as "send"), flags, path);
    const within = reconnectTime(context.flags, context.report);
    const again = (signal: AbortSignal) =>
      this.start(signal).catch((error) => {
        const late = new Error(`the time of --reconnect was over before ${rsh[0]} had logged in`);
        this.#trouble = signal.aborted ? this.#trouble ?? late : error;
        throw error;
      });
    const onBack = () => this.#trouble = undefined;
    if (within > 0) this.reconnect = reconnecting(again, within, context.report, { onBack });
  }

  get address(): string {
    return this.#isPathInDoubt ? this.#remote.login : this.#remote.given;
  }

  /** A forced command chooses the folder, but the last part of our path can still name a stream. */
  get streamName(): string | undefined {
    const name = this.#remote.path.split("/").at(-1)!;
    return this.#isPathInDoubt && isPlainName(name) && name !== "~" ? name : undefined;
  }

  begun(): void {}

  /** Runs ssh, and waits until Sluice has greeted from the other end. */
  async start(signal: AbortSignal): Promise<Shell> {
    await this.#shell?.end();
    signal.throwIfAborted();
    const shell = this.#shell = this.#spawn();
    const expected = greeting("sender").subarray(0, GREETING_BYTES - 2);
    const isDecided = (bytes: Uint8Array) =>
      bytes.length >= GREETING_BYTES || bytes.some((byte, at) => byte !== (expected[at] ?? byte));
    const explaining = setTimeout(() => this.#explainWait(), EXPLAIN_AFTER_MS);
    const { bytes } = await abortable(startOf(shell.readable, isDecided), signal)
      .catch((error) => shell.stop().then(() => Promise.reject(error)))
      .finally(() => clearTimeout(explaining));
    if (roleIn(bytes)) return shell;
    await shell.end();
    await this.#unlessInterrupted();
    const [printed] = new TextDecoder().decode(bytes).split("\ufffdSLUICE");
    const { host } = this.#remote;
    const { lines, error } = this.#heard;
    throw diagnose({
      rsh: this.#rsh,
      sluice: this.#sluice,
      args: this.#args,
      host,
      status: shell.status,
      printed,
      lines,
      error,
    });
  }

  async outlast<T>(transfer: Promise<T>): Promise<T> {
    await transfer.catch(ignore);
    await this.#shell!.end();
    const { isDone, error } = this.#heard;
    const result = await transfer.catch(async (failure) => {
      if (isLostConnection(failure)) await this.#unlessInterrupted();
      throw this.#withFarSide(failure);
    });
    if (!isDone && !error) {
      this.#isPathInDoubt = true;
      const doubt =
        "did not confirm the path and flags that it was given. A forced command ignores them";
      this.#context.report.caution(`${this.#remote.host} ${doubt}.`);
    }
    return result;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#shell?.end();
  }

  get #sluice(): string {
    return this.#context.flags["remote-sluice"]?.trim() ?? "sluice";
  }

  #spawn(): Shell {
    // ssh joins these words with spaces again, for a shell. `docker exec` needs them apart.
    const words = [...this.#rsh, ...this.#sluice.split(" "), ...this.#args];
    const heard = this.#heard = { lines: [] };
    try {
      return new Shell(words, this.#remote.host, (line) => this.#hear(line, heard));
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw cannot(`run ${words[0]}`, error);
      throw new LocalError(
        `${words[0]} was not found here. Install it, or name another with --rsh`,
      );
    }
  }

  /**
   * A line is an event of the far end's, or the words of ssh, of a login script or of a command.
   */
  #hear(line: string, heard: Heard): void {
    const [{ report }, { host }] = [this.#context, this.#remote];
    const { event, code, message, kept, ignoresPath, ignoredFlags } = eventIn(line) ?? {};
    if (event === "done") heard.isDone = true;
    else if (event === "warning") report.caution(`${message}`);
    else if (event === "forced") {
      [this.#isForced, this.#isPathInDoubt] = [true, Boolean(ignoresPath)];
      const path = ignoresPath ? [`the path ${this.#remote.path}`] : [];
      const all = [...path, ...Array.from(ignoredFlags ?? [], String)];
      if (all.length > 0) report.caution(`${host}: ${FORCED}, which ignores ${wordsFor(all)}.`);
    } else if (event === "error") {
      heard.error = {
        code: `${code}`,
        message: `${message}`,
        kept: Array.from(kept ?? [], String),
      };
    } else if (event === undefined && line !== "") {
      heard.lines = [...heard.lines.slice(1 - LINES_KEPT), line];
      report.pass(`${host}: ${line}`);
    }
  }

  /** Adds what only the far end or ssh knows of a failure: its paths, and how it ended. */
  #withFarSide(failure: unknown): unknown {
    const [{ error }, { host }] = [this.#heard, this.#remote];
    // After a dry run of ours, the far end's only error is that it was one.
    const hasFailedThere = reasonOf(failure) === "PEER_FAILED" && !this.#context.flags["dry-run"];
    if (error && hasFailedThere) return farFailure(host, error);
    const outage = !isLostConnection(failure) || reasonOf(failure) === "PEER_INTERRUPTED"
      ? []
      : this.#trouble
      ? [sentence(`the last try failed: ${causeOf(this.#trouble)}`)]
      : this.#shell!.status && !error
      ? [`Then ${this.#rsh[0]} ${howItEnded(this.#shell!.status)}.`]
      : [];
    const cannotReplace = this.#isForced && this.#context.report.role === "sender";
    return withRecovery(failure, {
      outage,
      advice: cannotReplace && reasonOf(failure) === "CONFLICT" ? CANNOT_REPLACE : undefined,
      kept: error?.kept.map((path) => ({ path: `${host}:${path}` })),
    });
  }

  /** Ctrl-C reaches ssh too, and its end may be noticed before our own signal is. */
  #unlessInterrupted(): Promise<void> {
    return sleep(SIGNAL_MS, this.#context.signal);
  }

  async #explainWait(): Promise<void> {
    const { report } = this.#context;
    // A terminal that is not in line mode is asking for a password.
    if (report.interactive && !await isInLineMode()) return;
    const [[program], { host }] = [this.#rsh, this.#remote];
    report.hint(`Still waiting for ${program} to log in at ${host}, and for Sluice to answer.`);
  }
}

function eventIn(line: string): Record<string, never> | undefined {
  // A login script may have left its own last line unfinished.
  const start = line.indexOf(EVENT);
  try {
    return start < 0 ? undefined : JSON.parse(line.slice(start));
  } catch {
    return; // It is some other program's text.
  }
}
