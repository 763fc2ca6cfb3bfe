/**
 * Leaves the terminal as it was found, and leaves nothing in it that was typed for Sluice: the
 * shell would read that next, and run it.
 *
 * @module
 */

import { isInBackground, system } from "../../files/system.ts";
import { may } from "../../io/permissions.ts";
import { ignore } from "../../streams/waiting.ts";
import { discardTyped, isAnswerOwed, isInLineMode, politely, stty } from "./keyboard.ts";
import type { Report } from "./report.ts";

/** Runs a command's `work`, and then tidies the terminal. */
export async function withTerminal(report: Report, work: () => Promise<void>): Promise<void> {
  const found = report.sharesTerminal ? await lineModeSettings() : undefined;
  let failed = true;
  try {
    await work();
    failed = false;
  } finally {
    // A terminal that has hung up fails every call, and has no shell to protect.
    await tidy(report, failed, found).catch(ignore);
  }
}

async function tidy(report: Report, failed: boolean, found: string | undefined): Promise<void> {
  // The command of `--exec` may have been killed while it asked for a password.
  const wasAsking = failed && found !== undefined && await stty("-g") !== found;
  // The command of `send --exec` may have been meant to read it, and may never have started.
  const feedsCommand = report.sharesTerminal && report.command === "send" &&
    Deno.stdin.isTerminal();
  const isUnread = failed && (report.terminalIsData || feedsCommand);
  // The system would stop a job that is in the background, and nothing was typed for one.
  if (!(wasAsking || isUnread || isAnswerOwed()) || isInBackground()) return;
  if (wasAsking) await stty(found);
  // After a question, another program of a pipeline may be reading keys by now.
  const isFree = wasAsking || isUnread || await (await politely({ shared: false }))?.();
  if (isFree) await discardTyped();
}

/** The terminal's settings as `stty` takes them back, unless another program has changed them. */
async function lineModeSettings(): Promise<string | undefined> {
  const hasTerminal = [Deno.stdin, Deno.stdout, Deno.stderr].some((one) => one.isTerminal());
  if (!hasTerminal || system.os === "windows" || !may("run")) return;
  return await isInLineMode() ? await stty("-g") : undefined;
}
