import type { Flags } from "./flags.ts";
import type { Report } from "./report.ts";

/** All that a command gets. */
export interface Context {
  flags: Flags;
  operands: string[];
  /** All that was typed after the command's name. */
  args: string[];
  report: Report;
  /** Aborts on Ctrl-C. */
  signal: AbortSignal;
}
