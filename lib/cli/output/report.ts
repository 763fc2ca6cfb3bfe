import { printable } from "../../files/names.ts";
import { attempt } from "../../io/system_errors.ts";
import { type Failure, failureOf } from "./failure.ts";
import { type Position, ProgressLine } from "./progress.ts";

type Output = typeof Deno.stdout | typeof Deno.stderr;

const TICK_MS = 200;
/** A command that has moved this much is past asking for a password, which progress would erase. */
const PROMPT_BYTES = 1024 * 1024;
/** All else that a far end could tell, the near end knows from the transfer itself. */
const FAR_EVENTS = ["warning", "done", "error"];
const CLEAR_LINE = "\r\x1b[K";
const [BOLD, RED, YELLOW] = [1, 31, 33];

/** Writes to stdout or stderr at once, so that lines keep their order and survive an exit. */
export function writeText(output: Output, text: string): void {
  const bytes = new TextEncoder().encode(text);
  attempt(`write ${output === Deno.stdout ? "stdout" : "stderr"}`, () => {
    for (let at = 0; at < bytes.length;) at += output.writeSync(bytes.subarray(at));
  });
}

export function formatEvent(event: string, fields: object): string {
  return `${printable(JSON.stringify({ event, ...fields, time: new Date() }))}\n`;
}

/** Everything that the command tells: words for a person, or events for a program. All is escaped. */
export class Report {
  json = false;
  quiet = false;
  /** Set when stdout carries data, so that events must not go there. */
  stdoutTaken = false;
  /** Set when a command that we run can write to the terminal too. */
  sharesTerminal = false;
  /** Set when what is typed is to be sent, and so is no answer to a question. */
  terminalIsData = false;
  /** Set when another Sluice has started this one, and reads its events from stderr. */
  isFarEnd = false;
  command: string | undefined;
  /** The warnings so far. It is set where both ends tell here, so that none is shown twice. */
  cautions: Set<string> | undefined;
  /** Set when stderr is the connection to the other end, so that nothing may be told. */
  #isMute = false;
  readonly #terminal = Deno.stderr.isTerminal();
  #line = new ProgressLine();
  #progress: Position | undefined;
  #timer: ReturnType<typeof setInterval> | undefined;
  #drawn = false;
  /** The prompt that the cursor stands behind. */
  #question = "";

  becomeFarEnd(): void {
    this.isFarEnd = this.json = this.stdoutTaken = true;
  }

  /** Keeps stdout for the other end, and with `stderrToo` that as well. */
  leaveStdio({ stderrToo }: { stderrToo: boolean }): void {
    [this.stdoutTaken, this.#isMute] = [true, stderrToo];
  }

  get isMute(): boolean {
    return this.#isMute;
  }

  /** A message that `--quiet` leaves out. */
  say(text: string): void {
    if (!this.quiet) this.#words(text);
  }

  /** What the user asked for or cannot do without. */
  tell(text: string): void {
    this.#words(text, BOLD);
  }

  /** As {@link tell}, for the lines around what should stand out. */
  tellPlainly(...lines: string[]): void {
    for (const line of lines) this.#words(line);
  }

  /** A line of a list that the user has asked for. It goes to stdout, unless that is for data. */
  list(text: string): void {
    if (this.stdoutTaken) return this.#words(text);
    if (this.#drawn) this.#toStderr("");
    if (!this.json) writeText(Deno.stdout, `${printable(text)}\n`);
  }

  /** What this end of `send` or `receive` is called. */
  get role(): "sender" | "receiver" {
    return this.command === "send" ? "sender" : "receiver";
  }

  /** What the other end of `send` or `receive` is called. */
  get otherRole(): string {
    return this.command === "send" ? "receiver" : "sender";
  }

  /** Whether there is a person to ask. */
  get interactive(): boolean {
    return this.#terminal && !this.json;
  }

  /** Shows `question` until `answer` settles. It is erased unless a line was typed. */
  async ask(question: string, answer: Promise<string | undefined>): Promise<string | undefined> {
    this.endProgress();
    this.#toStderr(question);
    this.#question = question;
    let line: string | undefined;
    try {
      return line = await answer;
    } finally {
      this.#question = "";
      if (line === undefined) this.#toStderr(CLEAR_LINE);
    }
  }

  /** Says what to check when a wait has become long. A program gets it as a warning. */
  hint(message: string): void {
    this.event("warning", { message });
    if (!this.quiet || this.interactive) this.#words(message);
  }

  /** White on black whatever the terminal's own colours are, unless `NO_COLOR` is set. */
  picture(lines: string[]): void {
    for (const line of lines) {
      this.#toStderr(Deno.noColor ? `${line}\n` : `\x1b[97;40m${line}\x1b[0m\n`);
    }
  }

  warn(text: string): void {
    this.#words(text, YELLOW);
  }

  /** A warning that has no event of its own, and that a program must not miss either. */
  readonly caution = (message: string, client?: string): void => {
    if (this.cautions?.has(message)) return;
    this.cautions?.add(message);
    this.event("warning", { message, client });
    this.warn(message);
  };

  /** Warns that a listener is turning clients away. `error` names the limit that it has reached. */
  readonly cautionFull = (error?: Error): void => this.caution(`Full: ${error?.message}.`);

  /**
   * A line that another program has written for the user. A program of the user's gets a warning.
   */
  pass(message: string): void {
    this.event("warning", { message });
    this.#words(message);
  }

  /** A client that was not let in. */
  readonly rejected = (client: string, message: string): void => {
    this.event("rejected", { client, message });
    this.say(`Turned away ${client}: ${message}. Still listening.`);
  };

  /**
   * A transfer goes on when its events cannot be written, and tells the rest in words. To stop
   * there would have both ends report a failure for files that are stored.
   */
  event(event: string, fields: object): void {
    if (!this.json || this.#isMute || (this.isFarEnd && !FAR_EVENTS.includes(event))) return;
    try {
      writeText(this.stdoutTaken ? Deno.stderr : Deno.stdout, formatEvent(event, fields));
    } catch (error) {
      if (this.command !== "send" && this.command !== "receive") throw error;
      this.json = false;
      this.endProgress();
      this.warn(`The events stop here (${(error as Error).message}), but the work goes on.`);
    }
  }

  get showsProgress(): boolean {
    return !this.quiet && !this.isFarEnd && (this.json || this.#terminal);
  }

  /** Cheap enough to call for every chunk: a timer shows the latest. */
  readonly progress = (progress: Position): void => {
    this.#progress = progress;
    if (this.showsProgress) this.#timer ??= setInterval(() => this.#tick(), TICK_MS);
  };

  endProgress(): void {
    clearInterval(this.#timer);
    this.#timer = this.#progress = undefined;
    this.#line = new ProgressLine();
    if (this.#drawn) this.#toStderr("");
  }

  /** Reports an error. `client` is given when only that client's work has failed. */
  readonly fail = (error: unknown, client?: string): Failure => {
    const failure = failureOf(error, this.command);
    const { code, message, kept } = failure;
    try {
      this.event("error", { code, message, ...kept.length > 0 && { kept }, client });
    } catch {
      this.json = false; // The events cannot be written, so words are all that is left.
    }
    this.#words(`sluice: ${client ? `${client}: ` : ""}${message}`, RED);
    return failure;
  };

  #tick(): void {
    const progress = this.#progress!;
    try {
      if (this.json) return this.event("progress", progress);
      if (this.sharesTerminal && progress.bytes <= PROMPT_BYTES) return;
      this.#toStderr(this.#line.draw(progress, Deno.consoleSize().columns || 80));
      this.#drawn = true;
    } catch {
      this.endProgress(); // Losing the display is no reason to lose the transfer.
    }
  }

  #words(text: string, style?: number): void {
    if (this.json) return;
    const styled = style !== undefined && this.#terminal && !Deno.noColor;
    this.#toStderr(styled ? `\x1b[${style}m${printable(text)}\x1b[0m\n` : `${printable(text)}\n`);
  }

  #toStderr(text: string): void {
    if (this.#isMute) return;
    // What has been typed so far stays in view, and still counts.
    if (this.#question) text = `\n${text}${this.#question}`;
    try {
      writeText(Deno.stderr, this.#drawn ? CLEAR_LINE + text : text);
    } catch {
      // There is nowhere left to say so. The exit code still tells.
    }
    this.#drawn = false;
  }
}
