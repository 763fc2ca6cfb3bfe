import { parseArgs } from "node:util";
import { COMMANDS } from "../commands.ts";
import type { Parsed } from "../context.ts";
import { byEnd, passedOnBy } from "./far_end.ts";
import { type CommandName, type Flag, type FlagName, FLAGS, flagsOf } from "./flags.ts";
import { checkConflicts, checkFlags, modeOf, partnerOf } from "./modes.ts";
import { refuseRemotePaths, type RemotePath, remotePathIn } from "./remote_paths.ts";
import { suggestion } from "./spelling.ts";
import { asUsage, UsageError } from "./usage.ts";

const EXEC_FORM = "--exec takes its command last, after two dashes: --exec -- COMMAND ARG...";

/** Reads the arguments of one command, and refuses any that could not take effect. */
export function parseArguments(name: CommandName, args: string[]): Parsed {
  const parsed = read(name, args);
  const { flags, operands } = parsed;
  if (flags.help) return parsed;
  const remote = takeRemotePath(name, parsed);
  checkOperands(name, parsed);
  if (!flags["far-end"]) refuseRemotePaths(name, flags, operands);
  if (!remote) return (checkFlags(name, modeOf(name, flags), flags), parsed);
  // A command at this end has no bearing on how the far end stores.
  checkConflicts({ ...flags, exec: undefined });
  const { here, far } = byEnd(name, flags);
  checkFlags(name, "ssh", here);
  checkFlags(partnerOf(name), "ssh", far);
  return { ...parsed, flags: here, remote: { ...remote, flags: far } };
}

/** Takes `HOST:PATH` out of the operands: the last of `send`, or the only one of `receive`. */
function takeRemotePath(name: CommandName, { flags, operands }: Parsed): RemotePath | undefined {
  const sources = name === "send" && !flags.exec ? 1 : 0;
  if ((name !== "send" && name !== "receive") || operands.length <= sources || flags.stdio) return;
  const meetsOtherwise = Boolean(flags.to) || modeOf(name, flags) !== "dial";
  const remote = remotePathIn(name, operands.at(-1)!, { meetsOtherwise });
  if (remote) operands.pop();
  return remote;
}

function checkOperands(name: CommandName, { flags, operands }: Parsed): void {
  const [fewest, most] = flags.exec ? [0, 0] : COMMANDS[name].operands;
  if (operands.length < fewest) {
    throw new UsageError(`${name} needs ${COMMANDS[name].usage.split(" [")[0]}`);
  }
  if (operands.length <= most) return;
  const hint = flags.exec
    ? `: ${EXEC_FORM}`
    : flags.sha256 && /^[\da-f]{64}$/i.test(operands.at(-1)!)
    ? "; to require a digest, use --expect-sha256"
    : name === "receive"
    ? "; to say where files go, use -o"
    : "";
  // One who is used to scp gives `receive` the output last.
  const extra = name === "receive" ? operands.at(-1) : operands[most];
  throw new UsageError(`unexpected argument "${extra}"${hint}`);
}

/** This is the only call of an argument parser. */
function read(name: CommandName, args: string[]): Parsed {
  const known = [...flagsOf(name), ...passedOnBy(name)];
  const options = Object.fromEntries(known.map((flagName) => {
    const { value, short } = FLAGS[flagName];
    const type = value ? "string" as const : "boolean" as const;
    return [flagName, { type, ...short && { short } }];
  }));
  // Not strict, so that the messages below can be better than its own.
  const config = { args, options, strict: false, tokens: true } as const;
  const { tokens, positionals: operands } = parseArgs(config);
  const flags: Record<string, unknown> = {};
  if (tokens.some((token) => token.kind === "option" && token.name === "help")) {
    return { flags: { help: true }, operands };
  }
  // Otherwise the command's own flags would be blamed.
  const isExec = tokens.some((token) => token.kind === "option" && token.name === "exec");
  if (isExec && options.exec && !args.includes("--")) throw new UsageError(EXEC_FORM);
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    if (!Object.hasOwn(options, token.name)) throw unknownFlag(token.rawName, known);
    const flag = FLAGS[token.name as FlagName];
    const value = valueOf(flag, token);
    if (flag.repeats) ((flags[token.name] ??= []) as unknown[]).push(value);
    else if (flag.value && token.name in flags) {
      throw new UsageError(`--${token.name} is given twice`);
    } else flags[token.name] = value;
  }
  if (!flags.exec) return { flags, operands };
  const end = tokens.find(({ kind }) => kind === "option-terminator")?.index;
  const command = end === undefined ? [] : args.slice(end + 1);
  if (!command[0]) throw new UsageError(EXEC_FORM);
  return { flags, operands: operands.slice(0, -command.length), command };
}

function valueOf(flag: Flag, token: { rawName: string; value?: string; inlineValue?: boolean }) {
  const { rawName, value, inlineValue } = token;
  if (!flag.parse) {
    if (value === undefined) return true;
    const hint = rawName === "--sha256" ? "; to require a digest, use --expect-sha256" : "";
    throw new UsageError(`${rawName} takes no value${hint}`);
  }
  if (value === undefined || (!inlineValue && /^--?[a-z]/i.test(value))) {
    throw new UsageError(`${rawName} needs a value: ${flag.value}`);
  }
  return asUsage(rawName, () => flag.parse!(value));
}

function unknownFlag(typed: string, known: string[]): UsageError {
  const message = typed === "--code"
    ? "other users can read arguments, so give the code in SLUICE_CODE or --code-file"
    : `unknown flag ${typed}${suggestion(typed.replace(/^-+/, ""), known, "--")}`;
  return new UsageError(message);
}
