import { descriptorOf } from "../files/special.ts";
import { checkRuntime } from "../files/system.ts";
import { isNonBlocking, makeStderrWait, makeStdoutWait } from "../io/blocking.ts";
import { abortable } from "../streams/waiting.ts";
import { parseArguments } from "./args/arguments.ts";
import { decodeArguments, isFarEnd } from "./args/far_end.ts";
import type { CommandName } from "./args/flags.ts";
import { helpOf, overview } from "./args/help.ts";
import { withPatterns } from "./args/patterns.ts";
import { suggestion } from "./args/spelling.ts";
import { UsageError } from "./args/usage.ts";
import { COMMANDS, isCommand } from "./commands.ts";
import { Wait } from "./connect/wait.ts";
import type { Parsed } from "./context.ts";
import { Report, writeText } from "./output/report.ts";
import { withTerminal } from "./output/terminal.ts";
import { watchSignals } from "./signals.ts";

/** As in deno.json, which a packed copy does not have. A test keeps the two equal. */
const VERSION = "0.3.0";

/** Runs the command line, and returns its exit code. */
export async function main(args: string[]): Promise<number> {
  const report = new Report();
  // These are known before the arguments are read, so that a usage error goes the right way too.
  const isGiven = (flag: string) => args.slice(0, args.concat("--").indexOf("--")).includes(flag);
  report.json = isGiven("--json");
  if (isFarEnd(args)) report.becomeFarEnd();
  try {
    if (isGiven("--stdio")) report.leaveStdio({ stderrToo: await stderrIsStdout() });
    // Where the system does not tell, only data and events are worth the time that this takes.
    if (isNonBlocking(1) ?? report.json) await makeStdoutWait();
    if (isNonBlocking(2) ?? report.json) await makeStderrWait();
    await dispatch(decodeArguments(args), report);
    return 0;
  } catch (error) {
    report.endProgress();
    return report.fail(error).exit;
  }
}

async function dispatch([name, ...args]: string[], report: Report): Promise<void> {
  const print = (text: string) => writeText(Deno.stdout, `${text}\n`);
  if (name === "--version" || name === "-V") return print(`sluice ${VERSION}`);
  if (name === "help" || name === "--help" || name === "-h") {
    return print(isCommand(args[0]) ? helpOf(args[0]) : overview());
  }
  const names = Object.keys(COMMANDS);
  if (name === undefined || name.startsWith("-")) {
    throw new UsageError(`start with a command: ${names.join(", ")}`);
  }
  if (!isCommand(name)) {
    throw new UsageError(`unknown command "${name}"${suggestion(name, names)}`);
  }
  report.command = name;
  const parsed = parseArguments(name, args);
  const { flags, operands } = withStandardStreams(name, parsed);
  if (flags.help) return print(helpOf(name));
  report.json = report.isFarEnd || Boolean(flags.json);
  report.quiet = flags.quiet ?? false;
  report.sharesTerminal = parsed.command !== undefined;
  report.terminalIsData = readsTerminal(name, operands);
  await withTerminal(report, () => runCommand(name, { ...parsed, flags, operands }, args, report));
}

async function runCommand(name: CommandName, parsed: Parsed, args: string[], report: Report) {
  checkRuntime();
  using signals = watchSignals();
  using wait = new Wait(parsed.flags.wait, signals.interrupt);
  const { run } = await COMMANDS[name].load();
  const { flags, remote } = parsed;
  const context = {
    ...parsed,
    flags: await withPatterns(flags, signals.interrupt),
    remote: remote && { ...remote, flags: await withPatterns(remote.flags, signals.interrupt) },
    args: [name, ...args],
    report,
    signal: wait.signal,
    wait,
    takeTime: signals.takeTime,
  };
  await abortable(run(context), signals.giveUp);
}

/** Whether what is typed is one of the command's sources. */
function readsTerminal(command: string, operands: string[]): boolean {
  const [first = "-"] = operands;
  const sources = command === "send" ? operands : /^(copy|frames)$/.test(command) ? [first] : [];
  return sources.includes("/dev/tty") || (sources.includes("-") && Deno.stdin.isTerminal());
}

/** Turns other names for stdin and stdout into `-`. Opened by name, a redirected file would start over. */
function withStandardStreams(command: string, { flags, operands }: Parsed) {
  const dash = (path: string, descriptor: number) => descriptorOf(path) === descriptor ? "-" : path;
  return {
    flags: flags.output === undefined ? flags : { ...flags, output: dash(flags.output, 1) },
    operands: command === "get"
      ? operands
      : operands.map((path, index) => dash(path, command === "copy" ? index : 0)),
  };
}

/** Whether what is written to stderr would land in the connection, as it does under inetd. */
async function stderrIsStdout(): Promise<boolean> {
  if (Deno.build.os === "windows" || Deno.stderr.isTerminal()) return false;
  const { fstatSync } = await import("node:fs");
  const [stdout, stderr] = [fstatSync(1), fstatSync(2)];
  return stdout.ino !== 0 && stdout.ino === stderr.ino && stdout.dev === stderr.dev;
}
