import { parseArgs } from "node:util";
import { COMMANDS } from "../commands.ts";
import { type CommandName, type Flag, type FlagName, FLAGS, type Flags, flagsOf } from "./flags.ts";
import { checkFlags, modeOf } from "./modes.ts";
import { suggestion } from "./spelling.ts";
import { asUsage, UsageError } from "./usage.ts";

export type Parsed = { flags: Flags; operands: string[]; command?: string[] };

const EXEC_FORM = "--exec takes its command last, after two dashes: --exec -- COMMAND ARG...";

/** Reads the arguments of one command. This is the only call of an argument parser. */
export function parseArguments(name: CommandName, args: string[]): Parsed {
  const parsed = read(name, args);
  checkFlags(name, modeOf(name, parsed.flags), parsed.flags);
  return parsed;
}

function read(name: CommandName, args: string[]): Parsed {
  const [command, known] = [COMMANDS[name], flagsOf(name)];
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
  if (flags.exec) {
    const end = tokens.find(({ kind }) => kind === "option-terminator")?.index;
    const command = end === undefined ? [] : args.slice(end + 1);
    if (!command[0]) throw new UsageError(EXEC_FORM);
    if (operands.length === command.length) return { flags, operands: [], command };
    throw new UsageError(`unexpected argument "${operands[0]}": ${EXEC_FORM}`);
  }
  const [fewest, most] = command.operands;
  if (operands.length < fewest) {
    throw new UsageError(`${name} needs ${command.usage.split(" [")[0]}`);
  }
  if (operands.length > most) {
    const digest = flags.sha256 && /^[\da-f]{64}$/i.test(operands.at(-1)!);
    const hint = digest ? "; to require a digest, use --expect-sha256" : "";
    throw new UsageError(`unexpected argument "${operands[most]}"${hint}`);
  }
  return { flags, operands };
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
