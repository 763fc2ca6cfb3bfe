/**
 * The command line of a far end, which `HOST:PATH` starts: the flags that it gets, how they are
 * written for it, and how it reads them. `docs/protocol.md` has the form.
 *
 * @module
 */

import { resolve } from "node:path";
import { RefusedError } from "../../errors.ts";
import { wordsFor } from "../../files/names.ts";
import { mayReadVariable } from "../../io/permissions.ts";
import { type CommandName, type FlagName, FLAGS, type Flags } from "./flags.ts";
import { partnerOf } from "./modes.ts";
import { UsageError } from "./usage.ts";

const MARKS = ["--stdio", "--far-end"];
export const FORCED = "this key runs a forced command";
/** Linux starts no shell with a command of over 128 KiB. */
const MAX_COMMAND_BYTES = 100 * 1024;
/** Where sshd puts the command that was asked for, when it runs a forced one instead. */
const ASKED = "SSH_ORIGINAL_COMMAND";

/** What a forced command does not follow of the command that was asked for. */
export interface Forced {
  ignoresPath: boolean;
  ignoredFlags: string[];
}

/** The flags that `command` does not take itself, but passes on to a far end. */
export function passedOnBy(command: CommandName): FlagName[] {
  if (command !== "send" && command !== "receive") return [];
  return (Object.keys(FLAGS) as FlagName[]).filter((name) => {
    const { on, end } = FLAGS[name];
    return !on[command] && on[partnerOf(command)]?.includes("ssh") && end !== "here";
  });
}

/** Shares out the flags that were given to `command` with `HOST:PATH`. */
export function byEnd(command: CommandName, flags: Flags): { here: Flags; far: Flags } {
  const [here, far]: Record<string, unknown>[] = [{}, {}];
  for (const [name, value] of Object.entries(flags)) {
    const { on, end = on[command] ? command : partnerOf(command) } = FLAGS[name as FlagName];
    if (end !== partnerOf(command)) here[name] = value;
    if (end === partnerOf(command) || end === "both") far[name] = value;
  }
  return { here, far };
}

/**
 * The arguments for a far end that runs `command` on `path`. No word has a character that a shell
 * would act on, so they arrive unchanged whether or not a shell reads them.
 */
export function farArguments(command: "send" | "receive", flags: Flags, path: string): string[] {
  const place = command === "send" ? ["--", path] : [`--output=${path}`];
  const words = [command, ...MARKS, ...[...wordsOf(flags), ...place].map(encode)];
  if (words.join(" ").length <= MAX_COMMAND_BYTES) return words;
  throw new UsageError(
    "the patterns do not fit the far end's command line, which takes 100 KiB: use fewer, " +
      "with wildcards, or run `sluice send` there",
  );
}

/** Undoes {@link farArguments}, and puts the home folder for a `~` that starts a path. */
export function decodeArguments(args: string[]): string[] {
  if (!isFarEndBy(args)) return args;
  return args.map((word) =>
    decode(word).replace(/(?<=^|^--output=|^--exclude=!?)~(?=\/)|(?<=^|^--output=)~$/, () => {
      const home = Deno.env.get("HOME") ?? Deno.env.get("USERPROFILE");
      if (!home) throw new UsageError("~ means nothing there, as HOME is not set");
      return home;
    })
  );
}

/** Whether another Sluice has started this one, and will show what it tells. */
export function isFarEnd(args: string[]): boolean {
  return isFarEndBy(args) || (args.includes("--stdio") && askedArguments() !== undefined);
}

/**
 * Under a forced command, holds what the other end asked for against what runs in its place. Throws
 * if a success would then mean less than that end takes it to. Otherwise it returns what is not
 * followed. Without a forced command, it returns `undefined`.
 */
export function checkForced(command: string, flags: Flags, paths: string[]): Forced | undefined {
  const [asked, ...words] = flags["far-end"] ? [] : askedArguments() ?? [];
  if (asked === undefined) return;
  const refuse = (which: string) => new RefusedError(`${FORCED}, which ${which}`);
  if (asked !== command) {
    throw refuse(
      command === "send" ? "lets you fetch, but not send" : "lets you send, but not fetch",
    );
  }
  if (flags["code-file"]) throw refuse("asks for a code, and so cannot be used with HOST:PATH");
  const path = words.pop()!.replace(/^--output=/, "");
  const isOurs = paths.length === 1 && resolve(paths[0]) === resolve(path);
  const ignoresPath = path !== "." && !isOurs;
  if (ignoresPath && command === "send") {
    throw refuse("chooses what to send: write HOST: with no path");
  }
  // What the other end has meant for another folder must replace nothing in this one.
  if (ignoresPath && flags.force) {
    throw refuse(
      "replaces files in a folder of its own: write HOST: with no path, and name a stream with --name",
    );
  }

  const met = [...MARKS, "--", ...wordsOf(flags), ...flags["no-fsync"] ? [] : ["--fsync"]];
  const unmet = words.filter((word) => !met.includes(word)).map((word) => word.split("=")[0]);
  const lacking = [...new Set(unmet)];
  const needed = lacking.filter((flag) => !mayDecline(flag.slice(2) as FlagName, flags));
  if (needed.length > 0) throw refuse(`takes no ${wordsFor(needed)} from you`);
  return { ignoresPath, ignoredFlags: lacking };
}

/** Whether we may do without a flag. We may not if one of our own `flags` asks for the opposite. */
function mayDecline(name: FlagName, flags: Flags): boolean {
  const isOpposed = Object.keys(flags).some((own) =>
    FLAGS[own as FlagName].contradicts?.includes(name)
  );
  return Boolean(FLAGS[name]?.mayBeDeclined) && !isOpposed;
}

function isFarEndBy([, ...args]: string[]): boolean {
  return MARKS.every((mark, index) => args[index] === mark);
}

/** What another Sluice asked sshd to run, from the name of its command on. */
function askedArguments(): string[] | undefined {
  const words = (mayReadVariable(ASKED) && Deno.env.get(ASKED) || "").split(" ");
  const start = words.findIndex((_, index) => isFarEndBy(words.slice(index, index + 3)));
  return start < 0 ? undefined : words.slice(start).map(decode);
}

function wordsOf(flags: Flags): string[] {
  return Object.entries(flags).flatMap(([name, given]) => {
    const { value, format = String } = FLAGS[name as FlagName];
    return [given].flat().map((one) => value ? `--${name}=${format(one as never)}` : `--${name}`);
  });
}

function encode(word: string): string {
  // zsh takes a word that starts with `=` for the name of a program.
  return word.replace(
    /^=|[^\w./:,+@=-]+/g,
    (text) => new TextEncoder().encode(text).toHex().replace(/../g, "%$&"),
  );
}

function decode(word: string): string {
  return word.replace(
    /(%[\da-f]{2})+/gi,
    (text) =>
      new TextDecoder("utf-8", { ignoreBOM: true }).decode(
        Uint8Array.fromHex(text.replaceAll("%", "")),
      ),
  );
}
