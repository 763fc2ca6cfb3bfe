/**
 * Finds the mode in which a command runs, and holds its flags to the table in `flags.ts`.
 *
 * @module
 */

import { type CommandName, type FlagName, FLAGS, type Flags, type Mode } from "./flags.ts";
import { UsageError } from "./usage.ts";

/** The modes that the flag of the same name chooses. Of two such flags, the first here counts. */
const NAMED = ["stdio", "web", "udp", "via", "resolve"] as const;

/** The mode of a command that has no `HOST:PATH`. With one, it is "ssh". */
export function modeOf(command: CommandName, flags: Flags): Mode {
  const named = NAMED.find((name) => flags[name]);
  if (named) return named;
  if (command !== "send" && command !== "receive") return "plain";
  if (command === "send" && (flags.listen || flags.lan)) return "listen";
  if (flags.find) return "find";
  return command === "send" || flags.from ? "dial" : "listen";
}

/** Throws for a flag that could not take effect, so that none is silently ignored. */
export function checkFlags(command: CommandName, mode: Mode, flags: Flags): void {
  checkConflicts(flags);
  for (const name of Object.keys(flags) as FlagName[]) {
    const { on, needs } = FLAGS[name];
    if (!on[command]?.includes(mode)) throw refusal(name, whyNotIn(mode, command, on[command]));
    if (needs && !flags[needs as FlagName]) throw refusal(name, `needs --${needs}`);
  }
}

/** Throws for two flags that do not go together, in any mode. */
export function checkConflicts(flags: Flags): void {
  // A time of 0 turns its flag off, and so conflicts with no other flag.
  const isOn = (name: string) => Boolean(flags[name as FlagName]);
  for (const name of Object.keys(flags).filter(isOn) as FlagName[]) {
    const [opposite, other] = [FLAGS[name].contradicts?.find(isOn), FLAGS[name].not?.find(isOn)];
    if (opposite) throw refusal(name, `contradicts --${opposite}`);
    if (other) throw refusal(name, `does not work with --${other}`);
  }
}

function refusal(name: FlagName, why: string): UsageError {
  return new UsageError(`--${name} ${why}`);
}

/** The command at the other end of `send` or `receive`. */
export function partnerOf(command: CommandName): "send" | "receive" {
  return command === "send" ? "receive" : "send";
}

function whyNotIn(mode: Mode, command: CommandName, modes?: readonly Mode[]): string {
  if (mode === "ssh") return "does not work with HOST:PATH";
  if (!modes) {
    return `is for \`sluice ${partnerOf(command)}\`: give it there, or here with HOST:PATH`;
  }
  if (modes.every((one) => one === "ssh")) return "needs HOST:PATH";
  if (modes.every((one) => one === "stdio")) return "needs --stdio";
  if (mode === "listen") return "is for the end that dials, and this one listens";
  if (mode !== "dial") return `does not work with --${mode}`;
  const advice = command === "send" ? ": add --lan or --listen, or use --to HOST:PORT" : "";
  return `is for the end that listens, and this one dials${advice}`;
}
