import type { Flags } from "./args/flags.ts";
import type { RemotePath } from "./args/remote_paths.ts";
import type { Wait } from "./connect/wait.ts";
import type { Report } from "./output/report.ts";

/** The arguments of one command. */
export interface Parsed {
  /** With `remote`, only those for this end. */
  flags: Flags;
  operands: string[];
  /** With `--exec`, the command and its arguments. */
  command?: string[];
  /** With `HOST:PATH`, that and the flags for the far end. */
  remote?: RemotePath & { flags: Flags };
}

/** All that a command gets. Its `run` hands each of its functions only what that needs. */
export interface Context extends Parsed {
  /** All that was typed, from the command's name on. */
  args: string[];
  report: Report;
  /** Aborts on Ctrl-C, and when the time of `--wait` is over. */
  signal: AbortSignal;
  wait: Wait;
  /** Lets the tidying after Ctrl-C go on until a second one. */
  takeTime(): void;
}
