/**
 * The one table of flags: how each is read, which commands, modes and ends take it, and what it
 * does not go with. Parsing, help, conflicts and passing flags to a far end all follow from it.
 *
 * @module
 */

import { LENGTH_PREFIXES } from "../../framing/length_layout.ts";
import { parseAddress, parsePort } from "../../net/address.ts";
import { parseDuration, parseRate, parseSize, parseTimeout } from "../units.ts";
import { count, digest, escaped, header, prefix, text, withPort } from "./values.ts";

export type CommandName = "receive" | "send" | "copy" | "get" | "relay" | "frames";

/**
 * How a command runs. For `send` and `receive`, it says what the other end is and how they meet.
 */
export type Mode = typeof ANY[number];

export interface Flag {
  help: string;
  /** The commands that take it, each with the modes in which it has an effect. */
  on: Partial<Record<CommandName, readonly Mode[]>>;
  /** The flags that ask for the opposite. */
  contradicts?: readonly string[];
  /** Other flags that it cannot be given with. */
  not?: readonly string[];
  /** A flag without which it has no effect. */
  needs?: string;
  /**
   * With `HOST:PATH`, the end that gets it. Default: this one if its command takes the flag, and
   * otherwise the far one. "here" is never passed on.
   */
  end?: "send" | "receive" | "both" | "here";
  /**
   * Whether it only allows something, so that a far end with a forced command may do without it.
   */
  mayBeDeclined?: true;
  /** Left out of the help, as only Sluice itself gives it. */
  hidden?: true;
  short?: string;
  /** What the help calls the value. A flag without one is a switch. */
  value?: string;
  /** Throws a `RangeError` that says what is wrong. */
  parse?: (text: string) => unknown;
  /** Gives text that `parse` reads as the same value. Default: `String`. */
  format?: (value: never) => string;
  repeats?: true;
}

const PLAIN = ["plain"] as const;
/** The modes with a TCP connection of our own, and all in which the other end can be Sluice. */
const SOCKET = ["listen", "dial", "find", "via"] as const;
const PEER = [...SOCKET, "ssh", "stdio"] as const;
const ANY = [...PEER, "web", "udp", "resolve", "plain"] as const;

const EVERYWHERE = { receive: ANY, send: ANY, copy: ANY, get: ANY, relay: ANY, frames: ANY };
const WRITERS = { receive: ANY, copy: PLAIN, get: PLAIN };
const CHECKERS = { ...WRITERS, send: PEER };
const LISTENERS = { ...bothEnds("listen", "web", "udp"), relay: PLAIN };

function bothEnds(...modes: Mode[]) {
  return { send: modes, receive: modes };
}

const FILES = {
  output: {
    short: "o",
    value: "PATH",
    parse: text,
    help: "a folder, a new name, or - for stdout",
    on: { receive: ANY, get: PLAIN, frames: PLAIN },
    not: ["exec"],
    end: "here",
  },
  force: {
    help: "replace existing files, once the new ones are whole",
    on: { ...WRITERS, frames: PLAIN },
    contradicts: ["keep-both"],
    mayBeDeclined: true,
    not: ["exec"],
  },
  "keep-both": {
    help: "keep a different file in the way, and number the new one",
    on: { receive: [...PEER, "web"] },
    mayBeDeclined: true,
    not: ["exec"],
  },
  archive: {
    help: "keep owners, exact modes, hard links and all symlinks",
    on: { receive: PEER },
    not: ["exec", "raw"],
  },
  quick: {
    help: "take a file of the same size and time for equal, unread",
    on: { receive: PEER },
    not: ["exec", "raw", "sha256", "expect-sha256"],
    mayBeDeclined: true,
  },
  "dry-run": {
    help: "list what would be new, replaced or in the way; write nothing",
    on: bothEnds(...PEER),
    not: ["raw", "keep"],
  },
  "no-fsync": {
    help: "report success without waiting for the disk",
    on: WRITERS,
    not: ["exec"],
    mayBeDeclined: true,
  },
  fsync: {
    help: "flush to the disk before reporting success, as is the default",
    on: WRITERS,
    contradicts: ["no-fsync"],
    not: ["exec"],
  },
  name: {
    value: "NAME",
    parse: text,
    help: "the name for stdin, a pipe or a device; it may have folders",
    on: { send: PEER },
    not: ["raw"],
  },
  exclude: {
    value: "PATTERN",
    parse: text,
    repeats: true,
    help: "leave out a path, or a .gitignore pattern",
    on: { send: ANY },
    not: ["raw"],
  },
  "exclude-from": {
    value: "FILE",
    parse: text,
    repeats: true,
    help: "take a pattern for --exclude from each line of this file",
    on: { send: ANY },
    not: ["raw"],
  },
  "allow-growing": {
    help: "count a file that is still being written as a success",
    on: { send: ANY, copy: PLAIN },
    contradicts: ["no-growing"],
  },
  "no-growing": {
    help: "refuse a file that is still being written",
    on: { send: PEER, copy: PLAIN },
  },
  compress: {
    help: "always try zstd, and not only while the link is the limit",
    on: { send: PEER },
    contradicts: ["no-compress"],
    not: ["raw"],
  },
  "no-compress": { help: "never compress", on: { send: ANY } },
} as const satisfies Record<string, Flag>;

const MEETING = {
  to: {
    value: "HOST[:PORT]",
    parse: parseAddress,
    help: "where to connect (127.0.0.1:8888)",
    on: { send: ["dial"], relay: PLAIN },
  },
  from: {
    value: "HOST[:PORT]",
    parse: parseAddress,
    help: "dial a sender that listens",
    on: { receive: ["dial"] },
  },
  find: { help: "dial the listener on this network that has the code", on: bothEnds("find") },
  via: {
    value: "HOST:PORT",
    parse: withPort,
    help: "meet at this relay; an end with no code shows one",
    on: bothEnds("via"),
  },
  wait: {
    value: "TIME",
    parse: parseTimeout,
    help: "how long the other end may take to come; 0 is for ever",
    on: bothEnds(...SOCKET, "web", "udp"),
  },
  reconnect: {
    value: "TIME",
    parse: parseDuration,
    help: "keep trying after a lost connection (10m on a terminal)",
    on: { send: [...SOCKET, "ssh"], receive: [...SOCKET, "ssh", "web"], get: PLAIN },
    not: ["raw"],
  },
  listen: { help: "wait for the receiver to dial", on: { send: ["listen", "web"] } },
  port: {
    value: "N",
    parse: parsePort,
    help: "the port to listen on (8888); 0 picks a free one",
    on: LISTENERS,
  },
  host: {
    value: "ADDR",
    parse: parseAddress,
    help: "the address to listen on (127.0.0.1)",
    on: LISTENERS,
    contradicts: ["lan"],
  },
  lan: { help: "listen on every address, behind a code or a secret link", on: LISTENERS },
  keep: {
    help: "go on listening, and serve up to 256 clients at once",
    on: { receive: ["listen", "via", "web"] },
    not: ["exec"],
  },
} as const satisfies Record<string, Flag>;

const SHELL = {
  rsh: {
    value: "COMMAND",
    parse: text,
    help: "what reaches the HOST of HOST:PATH (ssh)",
    on: bothEnds("ssh"),
  },
  "remote-sluice": {
    value: "COMMAND",
    parse: text,
    help: "what runs Sluice there (sluice)",
    on: bothEnds("ssh"),
  },
  stdio: {
    help: "the other end is on stdin and stdout, as under sshd or inetd",
    on: bothEnds("stdio"),
  },
  "far-end": {
    help: "started by the other end: arguments are percent-encoded, and events go to stderr",
    on: bothEnds("stdio"),
    hidden: true,
  },
} as const satisfies Record<string, Flag>;

const STREAMS = {
  exec: {
    help: "run the COMMAND after --, with no shell; it must exit with 0",
    on: bothEnds(...PEER),
  },
  web: {
    help: "print a link, for a browser or curl to be the other end",
    on: bothEnds("web"),
    not: ["exec"],
  },
  raw: {
    help: "plain bytes, as netcat does: no names, proof or resume",
    on: bothEnds(...SOCKET, "udp"),
    contradicts: ["no-raw"],
    // A raw stream cannot carry a command's failure.
    not: ["exec"],
  },
  "no-raw": {
    help: "take only sluice senders; turn all else away and go on listening",
    on: { receive: [...SOCKET, "stdio"] },
  },
  udp: {
    help: "save datagrams, each behind a u32 length, until Ctrl-C or --timeout",
    on: { receive: ["udp"] },
    not: ["exec"],
  },
} as const satisfies Record<string, Flag>;

const SECURITY = {
  "code-file": {
    value: "FILE",
    parse: text,
    help: "read the code here, not from SLUICE_CODE",
    on: bothEnds(...SOCKET, "stdio"),
  },
  "no-code": {
    help: "do without a code: open to any user, and unencrypted without TLS",
    on: { ...bothEnds("listen", "dial", "udp", "stdio"), relay: PLAIN },
  },
  tls: { help: "dial with TLS", on: bothEnds("dial") },
  "tls-ca": {
    value: "FILE",
    parse: text,
    help: "dial with TLS, and trust this PEM certificate too",
    on: bothEnds("dial"),
  },
  "tls-cert": {
    value: "FILE",
    parse: text,
    help: "listen with TLS, using this PEM certificate",
    on: bothEnds("listen", "web"),
    needs: "tls-key",
  },
  "tls-key": {
    value: "FILE",
    parse: text,
    help: "the PEM key for --tls-cert",
    on: bothEnds("listen", "web"),
    needs: "tls-cert",
  },
} as const satisfies Record<string, Flag>;

const HTTP = {
  header: {
    short: "H",
    value: "LINE",
    parse: header,
    repeats: true,
    help: 'send "Name: value"',
    on: { get: ANY },
  },
  first: {
    value: "SIZE",
    parse: parseSize,
    help: "take only this much, then hang up",
    on: { get: PLAIN },
  },
  resolve: { help: "print the final URL after redirects, and read no body", on: { get: ANY } },
  retries: {
    value: "N",
    parse: count,
    help: "tries in a row that may fail, after the first (3)",
    on: { get: PLAIN },
  },
} as const satisfies Record<string, Flag>;

const FRAMES = {
  length: {
    value: "TYPE",
    parse: prefix,
    help: `a length prefix: ${LENGTH_PREFIXES.join(", ")}`,
    on: { frames: PLAIN },
  },
  "little-endian": {
    help: "the length has its least significant byte first",
    on: { frames: PLAIN },
    needs: "length",
  },
  delimiter: {
    value: "TEXT",
    parse: escaped,
    help: "ends each frame; \\n \\r \\t \\0 \\xHH work",
    on: { frames: PLAIN },
  },
  size: { value: "SIZE", parse: parseSize, help: "frames of one size", on: { frames: PLAIN } },
  "allow-tail": {
    help: "take an unfinished last frame as it is",
    on: { frames: PLAIN },
    not: ["length"],
  },
} as const satisfies Record<string, Flag>;

const LIMITS = {
  timeout: {
    value: "TIME",
    parse: parseTimeout,
    help: "give up after this much silence; 0 is never",
    on: { ...WRITERS, send: ANY, get: ANY, relay: PLAIN },
    format: (ms: number) => ms === Infinity ? "0" : `${ms}ms`,
    end: "both",
    mayBeDeclined: true,
  },
  "limit-rate": {
    value: "SIZE",
    parse: parseRate,
    help: "at most this much a second",
    on: { ...WRITERS, send: ANY, relay: PLAIN },
    end: "send",
  },
  "max-size": {
    value: "SIZE",
    parse: parseSize,
    help: "fail if there is more than this",
    on: CHECKERS,
    end: "receive",
  },
  "expect-size": {
    value: "SIZE",
    parse: parseSize,
    help: "fail unless there is exactly this much",
    on: CHECKERS,
    end: "receive",
  },
  "expect-sha256": {
    value: "HEX",
    parse: digest,
    help: "fail unless this is the SHA-256",
    on: CHECKERS,
    end: "receive",
  },
  sha256: { help: "print the SHA-256", on: CHECKERS },
} as const satisfies Record<string, Flag>;

const OUTPUT = {
  json: { help: "print one JSON event a line instead of words", on: EVERYWHERE },
  quiet: { short: "q", help: "print only problems, and what was asked for", on: EVERYWHERE },
  help: { short: "h", help: "show this help", on: EVERYWHERE },
} as const satisfies Record<string, Flag>;

/** By the headings that the help gives them. */
export const FLAG_GROUPS: Record<string, Record<string, Flag>> = {
  "What and where": FILES,
  "Reaching the other end": MEETING,
  "Over ssh": SHELL,
  "Other kinds of peer": STREAMS,
  "Codes and TLS": SECURITY,
  "The request": HTTP,
  "The format": FRAMES,
  "Limits and checks": LIMITS,
  "What it prints": OUTPUT,
};

const TABLE = {
  ...FILES,
  ...MEETING,
  ...SHELL,
  ...STREAMS,
  ...SECURITY,
  ...HTTP,
  ...FRAMES,
  ...LIMITS,
  ...OUTPUT,
};

export type FlagName = keyof typeof TABLE;

export const FLAGS: Record<FlagName, Flag> = TABLE;

type ValueOf<F> = F extends { parse(text: string): infer T }
  ? (F extends { repeats: true } ? T[] : T)
  : true;

/** The flags that were given. */
export type Flags = { readonly [Name in FlagName]?: ValueOf<typeof TABLE[Name]> };

/** The flags that `command` takes, in any of its modes. */
export function flagsOf(command: CommandName): FlagName[] {
  return (Object.keys(FLAGS) as FlagName[]).filter((name) => FLAGS[name].on[command]);
}
