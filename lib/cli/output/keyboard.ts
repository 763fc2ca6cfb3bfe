/**
 * Lines from the terminal, whatever stdin is. A read of `Deno.stdin` cannot be taken back, and would
 * take the next line from a command that asks for a password. This reads only while it is asked to.
 *
 * @module
 */

import { isInBackground, openTerminal, system } from "../../files/system.ts";
import { mayOpenKernelFiles } from "../../io/permissions.ts";
import { abortable, Condition, lazily, sleep, waitAtMost } from "../../streams/waiting.ts";

/** How soon it is noticed that the terminal is in other use, or free again. */
const CHECK_EVERY_MS = 300;

/** A paste has no pause as long as this. */
const PASTE_PAUSE_MS = 100;

const typed = { text: "", ended: false, isAwaited: false, changed: new Condition() };

const open = lazily(async () => {
  const { ReadStream } = await import("node:tty");
  const stream = new ReadStream(Deno.stdin.isTerminal() ? 0 : await openTerminal());
  const end = () => (typed.ended = true, typed.changed.notify());
  // A terminal that has hung up fails its reads, which is its end too.
  return stream.pause().setEncoding("utf8").on("end", end).on("error", end).on("data", (text) => {
    typed.text += text;
    typed.changed.notify();
  });
});

/** Throws if there is no terminal to read. */
export async function checkKeyboard(): Promise<void> {
  await open();
}

/** Whether a line may be read now without taking it from another program. */
export type IsFree = () => boolean | Promise<boolean>;

/**
 * For a question that need not be answered, or `undefined` if it had better not be asked. `shared`
 * is whether another program of this job may use the terminal too.
 */
export async function politely({ shared }: { shared: boolean }): Promise<IsFree | undefined> {
  shared ||= !Deno.stdin.isTerminal() || !Deno.stdout.isTerminal();
  // Deno would ask for leave to open the terminal or to run stty, and nothing else would run meanwhile.
  if (shared && (system.os === "windows" || !mayOpenKernelFiles())) return;
  if (!await open().catch(() => false)) return;
  // The system stops a background job that reads its terminal.
  return async () => !isInBackground() && (!shared || await isInLineMode());
}

/** A program that asks for a password, or reads single keys, has changed the terminal's mode. */
export async function isInLineMode(): Promise<boolean> {
  const modes = await stty("-a");
  return /\sicanon\b/.test(modes) && /\secho\b/.test(modes);
}

/** Runs `stty` on our terminal, and returns what it prints: nothing, if there is no terminal. */
export function stty(argument: string): Promise<string> {
  const args = ["-c", 'stty "$0" </dev/tty', argument];
  return new Deno.Command("sh", { args, stdin: "null" }).output()
    .then(({ stdout }) => new TextDecoder().decode(stdout).trimEnd(), () => "");
}

/** Whether the last question was withdrawn, so that its answer may be half typed, or come late. */
export function isAnswerOwed(): boolean {
  return typed.isAwaited;
}

/** Throws away all that has been typed and not read, with a line that is not finished. */
export async function discardTyped(): Promise<void> {
  const stream = await open();
  // In line mode, the terminal would hold back an unfinished line.
  stream.setRawMode(true).resume();
  do {
    typed.text = "";
    await sleep(PASTE_PAUSE_MS);
  } while (typed.text !== "");
  stream.pause().setRawMode(false);
}

export async function untilFree(isFree: IsFree, signal: AbortSignal): Promise<void> {
  while (!await isFree()) await sleep(CHECK_EVERY_MS, signal);
  signal.throwIfAborted();
}

/** The next line, or `undefined` at the end of input. */
export async function nextLine(signal: AbortSignal, isFree: IsFree = () => true) {
  const stream = await open();
  typed.isAwaited = true;
  try {
    while (true) {
      const free = await isFree();
      signal.throwIfAborted();
      const [taken, line] = /^([^\n]*)\n/.exec(typed.text) ?? [];
      if (taken) {
        typed.text = typed.text.slice(taken.length);
        typed.isAwaited = false;
        return line;
      }
      if (typed.ended) return;
      if (free) stream.resume();
      else stream.pause();
      await abortable(waitAtMost(typed.changed.wait(), CHECK_EVERY_MS), signal);
    }
  } finally {
    stream.pause();
  }
}
