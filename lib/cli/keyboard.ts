/**
 * Lines from the terminal, whatever stdin is. A read of `Deno.stdin` cannot be taken back, and would
 * take the next line from a command that asks for a password. This reads only while it is asked to.
 *
 * @module
 */

import { isInBackground, openTerminal } from "../files/system.ts";
import { abortable, Condition, lazily, waitAtMost } from "../streams/waiting.ts";

/** How soon a move to the background, or back, is noticed. */
const CHECK_EVERY_MS = 200;

const typed = { text: "", ended: false, changed: new Condition() };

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

/**
 * The next line, or `undefined` at the end of input. The system stops a background job that reads
 * its terminal, so a line that is `optional` is read only in the foreground.
 */
export async function nextLine(signal: AbortSignal, { optional }: { optional: boolean }) {
  const stream = await open();
  try {
    while (true) {
      const [taken, line] = /^([^\n]*)\n/.exec(typed.text) ?? [];
      if (taken) {
        typed.text = typed.text.slice(taken.length);
        return line;
      }
      if (typed.ended) return;
      if (optional && isInBackground()) stream.pause();
      else stream.resume();
      await abortable(waitAtMost(typed.changed.wait(), CHECK_EVERY_MS), signal);
    }
  } finally {
    stream.pause();
  }
}
