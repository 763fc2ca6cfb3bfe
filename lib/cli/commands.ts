import type { Context } from "./context.ts";
import {
  EXPECTATIONS,
  type Flag,
  FLAG_GROUPS,
  type FlagName,
  FLAGS,
  GROWING,
  LISTENING,
  TLS,
} from "./args/flags.ts";

export interface Command {
  usage: string;
  summary: string;
  /** Each is what to type after `sluice`, and what it does. */
  examples: [string, string][];
  /** The fewest and most operands. */
  operands: [number, number];
  flags: FlagName[];
  /** Help that differs, for this command, from the flag's own. */
  help?: Partial<Record<FlagName, string>>;
  /** Loaded on demand, so that no command pays for another's start-up. */
  load(): Promise<{ run(context: Context): Promise<void> }>;
}

const MEETING: FlagName[] = [
  ...LISTENING,
  "find",
  "via",
  "wait",
  "reconnect",
  "exec",
  "web",
  "raw",
];
const SECURITY: FlagName[] = ["no-code", "code-file", ...TLS];
const LIMITS: FlagName[] = ["timeout", "limit-rate"];
const CHECKS: FlagName[] = [...LIMITS, ...EXPECTATIONS, "sha256"];
const ALWAYS: FlagName[] = ["json", "quiet", "help"];
/** For every command that writes a file, and for both ends of a transfer. */
const WRITING: FlagName[] = ["force", "no-fsync", "fsync", ...CHECKS, ...ALWAYS];
const EITHER_END: FlagName[] = [...MEETING, ...SECURITY];
const SOURCES: FlagName[] = ["name", "exclude", ...GROWING, "compress", "no-compress"];
const FORMATS: FlagName[] = ["length", "little-endian", "delimiter", "size", "allow-tail"];

export const COMMANDS: Record<string, Command> = {
  receive: {
    usage: "[-o PATH|-] [--port N] [--host ADDR | --lan] [--from HOST[:PORT] | --find] [--keep]",
    summary: "Receive files from `sluice send`, or a stream from any TCP client",
    examples: [
      ["receive --lan", "wait for a sender on this network, and show a code"],
      ["receive --web --lan", "show a link and a QR code, for a phone to send to"],
      ["receive -o backup.img", "save what one sender, or nc, sends to 127.0.0.1:8888"],
      ["receive --exec -- tar x", "feed a command, whose failure fails the sender too"],
    ],
    operands: [0, 0],
    flags: ["output", ...EITHER_END, "from", "keep", "no-raw", "udp", "keep-both", ...WRITING],
    load: () => import("./commands/receive/receive.ts"),
  },
  send: {
    usage: "PATH...|- [--to HOST[:PORT] | --find | --lan | --listen]",
    summary: "Send files, folders or stdin, with proof of arrival; run it again to resume",
    examples: [
      ["send photos/ --find", "find the receiver on this network by its code"],
      ["send photos/ --lan", "wait for a receiver on this network, and show a code"],
      ["send photos/ --web --lan", "show a link and a QR code, for any browser"],
      ["send notes.txt --to box", "send to the machine called box"],
      ["send --exec -- pg_dump shop", "send a command's output, which counts only if it succeeds"],
    ],
    operands: [1, Infinity],
    flags: ["to", "listen", ...SOURCES, ...EITHER_END, ...CHECKS, ...ALWAYS],
    load: () => import("./commands/send/send.ts"),
  },
  copy: {
    usage: "SOURCE|- DEST|-",
    summary: "Copy one file or pipe; the copy has its name only when whole",
    examples: [["copy disk.img /mnt/usb/ --sha256", "copy, and print the digest"]],
    operands: [2, 2],
    flags: [...GROWING, ...WRITING],
    load: () => import("./commands/copy.ts"),
  },
  get: {
    usage: "URL [-o PATH|-]",
    summary: "Download a URL; run it again to resume",
    examples: [["get https://example.org/big.iso", "save it as big.iso"]],
    operands: [1, 1],
    flags: ["output", "header", "first", "resolve", "retries", "reconnect", ...WRITING],
    load: () => import("./commands/get.ts"),
  },
  relay: {
    usage: "--port N --to HOST:PORT",
    summary: "Pass each client's connection on to another address, in both directions",
    examples: [["relay --port 9000 --to db:5432", "make 127.0.0.1:9000 lead to db"]],
    operands: [0, 0],
    flags: [...LISTENING, "to", "no-code", ...LIMITS, ...ALWAYS],
    help: {
      port: "the port to listen on; 0 picks a free one",
      to: "where to connect for each client",
      lan: "listen on every address; needs --no-code",
      "no-code": "agree to admit anyone beyond loopback",
    },
    load: () => import("./commands/relay.ts"),
  },
  frames: {
    usage: "[FILE] --length TYPE | --delimiter TEXT | --size SIZE [-o DIR]",
    summary: "List the frames in a file or stdin, or save each as a file",
    examples: [["frames capture.bin --length u32", "list the frames behind 32-bit lengths"]],
    operands: [0, 1],
    flags: [...FORMATS, "output", "force", ...ALWAYS],
    help: { output: "save each frame in this folder" },
    load: () => import("./commands/frames.ts"),
  },
};

function table(rows: [string, string][], width = 0): string {
  width ||= Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join("\n");
}

export function overview(): string {
  return `Sluice moves bytes between sockets, files and pipes, and says whether they all arrived.

Usage: sluice COMMAND [options]

${table(Object.entries(COMMANDS).map(([name, { summary }]) => [name, summary]))}

On one machine:   sluice receive        then  sluice send FILE
Between two:      sluice receive --lan  or  sluice send FILE --lan, then do as it says

See also: sluice COMMAND --help, sluice --version`;
}

export function helpOf(name: string): string {
  const { usage, summary, examples, flags, help } = COMMANDS[name];
  const rowOf = (flagName: FlagName): [string, string] => {
    const flag: Flag = FLAGS[flagName];
    const left = `${flag.short ? `-${flag.short},` : "   "} --${flagName} ${flag.value ?? ""}`;
    return [left.trimEnd(), help?.[flagName] ?? flag.help];
  };
  const width = Math.max(...flags.map((flagName) => rowOf(flagName)[0].length));
  const groups = Object.entries(FLAG_GROUPS).flatMap(([title, group]) => {
    const rows = (Object.keys(group) as FlagName[]).filter((flagName) => flags.includes(flagName))
      .map(rowOf);
    return rows.length > 0 ? [`${title}:\n${table(rows, width)}`] : [];
  });
  const shown = table(examples.map(([typed, meaning]) => [`sluice ${typed}`, meaning]));
  return [`${summary}.`, shown, `Usage: sluice ${name} ${usage}`, ...groups].join("\n\n");
}
