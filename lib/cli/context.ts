import type { Flags } from "./flags.ts";
import type { Report } from "./report.ts";
import type { Wait } from "./wait.ts";

/** All that a command gets. Its `run` hands each of its functions only what that needs. */
export interface Context {
  flags: Flags;
  operands: string[];
  /** With `--exec`, the command and its arguments. */
  command?: string[];
  /** All that was typed, from the command's name on. */
  args: string[];
  report: Report;
  /** Aborts on Ctrl-C, and when the time of `--wait` is over. */
  signal: AbortSignal;
  wait: Wait;
  /** Lets the tidying after Ctrl-C go on until a second one. */
  takeTime(): void;
}
