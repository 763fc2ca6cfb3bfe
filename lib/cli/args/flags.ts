/**
 * Every flag: how it is read, and how the help describes it.
 *
 * @module
 */

import { LENGTH_PREFIXES, type LengthPrefix } from "../../framing/length_layout.ts";
import { parseAddress, parsePort } from "../../net/address.ts";
import { checkChoice } from "../../streams/arguments.ts";
import { concat } from "../../streams/bytes.ts";
import { parseDuration, parseRate, parseSize, parseTimeout } from "../units.ts";

export interface Flag {
  help: string;
  short?: string;
  /** What the help calls the value. A flag without one is a switch. */
  value?: string;
  /** Throws a `RangeError` that says what is wrong. */
  parse?: (text: string) => unknown;
  repeats?: true;
}

function text(value: string): string {
  if (value === "") throw new RangeError("the value is empty");
  return value;
}

function withPort(value: string): { host: string; port: number } {
  const { host, port } = parseAddress(value);
  if (port === undefined) throw new RangeError(`"${value}" has no port: write HOST:PORT`);
  return { host, port };
}

function count(value: string): number {
  if (/^\d{1,9}$/.test(value)) return Number(value);
  throw new RangeError(`"${value}" is not a whole number`);
}

function digest(value: string): string {
  if (/^[\da-f]{64}$/i.test(value.trim())) return value.trim().toLowerCase();
  throw new RangeError(`"${value}" is not a SHA-256 of 64 hex digits`);
}

function header(value: string): [string, string] {
  const [, name, content] = /^([\w!#$%&'*+.^`|~-]+):[ \t]*([\t -~\x80-\xff]*)$/.exec(value) ?? [];
  if (name === undefined) throw new RangeError('a header is written as "Name: value"');
  return [name, content];
}

const ESCAPES: Record<string, number> = { n: 10, r: 13, t: 9, 0: 0, "\\": 92 };

function escaped(value: string): Uint8Array {
  const parts = text(value).split(/(\\x[\da-fA-F]{2}|\\[^]?)/).map((part, index) => {
    if (index % 2 === 0) return new TextEncoder().encode(part);
    const byte = part.length === 4 ? parseInt(part.slice(2), 16) : ESCAPES[part.slice(1)];
    if (byte === undefined) {
      throw new RangeError(`${part} is not \\n, \\r, \\t, \\0, \\\\ or \\xHH`);
    }
    return Uint8Array.of(byte);
  });
  return concat(parts);
}

function prefix(value: string): LengthPrefix {
  return checkChoice("the prefix", value as LengthPrefix, LENGTH_PREFIXES);
}

const FILES = {
  output: { short: "o", value: "PATH", parse: text, help: "a folder, a new name, or - for stdout" },
  force: { help: "replace existing files, once the new ones are whole" },
  "keep-both": { help: "keep a different file in the way, and number the new one" },
  "no-fsync": { help: "report success without waiting for the disk" },
  fsync: { help: "flush to the disk before reporting success, as is the default" },
  name: { value: "NAME", parse: text, help: "the file name for stdin, a pipe or a device" },
  exclude: {
    value: "PATTERN",
    parse: text,
    repeats: true,
    help: "leave out a path, or a .gitignore pattern",
  },
  "allow-growing": { help: "count a file that is still being written as a success" },
  "no-growing": { help: "refuse a file that is still being written" },
  compress: { help: "always try zstd, and not only while the link is the limit" },
  "no-compress": { help: "never compress" },
} as const satisfies Record<string, Flag>;

const MEETING = {
  to: { value: "HOST[:PORT]", parse: parseAddress, help: "where to connect (127.0.0.1:8888)" },
  from: { value: "HOST[:PORT]", parse: parseAddress, help: "dial a sender that listens" },
  find: { help: "dial the listener on this network that has the code" },
  via: {
    value: "HOST:PORT",
    parse: withPort,
    help: "meet at this relay; an end with no code shows one",
  },
  wait: {
    value: "TIME",
    parse: parseTimeout,
    help: "how long the other end may take to come; 0 is for ever",
  },
  reconnect: {
    value: "TIME",
    parse: parseDuration,
    help: "keep trying after a lost connection (10m on a terminal)",
  },
  listen: { help: "wait for the receiver to dial" },
  port: { value: "N", parse: parsePort, help: "the port to listen on (8888); 0 picks a free one" },
  host: { value: "ADDR", parse: parseAddress, help: "the address to listen on (127.0.0.1)" },
  lan: { help: "listen on every address, behind a code or a secret link" },
  keep: { help: "go on listening, and serve up to 256 clients at once" },
} as const satisfies Record<string, Flag>;

const STREAMS = {
  exec: { help: "run the COMMAND after --, with no shell; it must exit with 0" },
  web: { help: "print a link, for a browser or curl to be the other end" },
  raw: { help: "plain bytes, as netcat does: no names, proof or resume" },
  "no-raw": { help: "take only sluice senders; turn all else away and go on listening" },
  udp: { help: "save datagrams, each behind a u32 length, until Ctrl-C or --timeout" },
} as const satisfies Record<string, Flag>;

const SECURITY = {
  "code-file": { value: "FILE", parse: text, help: "read the code here, not from SLUICE_CODE" },
  "no-code": { help: "do without a code: open to any user, and unencrypted without TLS" },
  tls: { help: "dial with TLS" },
  "tls-ca": {
    value: "FILE",
    parse: text,
    help: "dial with TLS, and trust this PEM certificate too",
  },
  "tls-cert": { value: "FILE", parse: text, help: "listen with TLS, using this PEM certificate" },
  "tls-key": { value: "FILE", parse: text, help: "the PEM key for --tls-cert" },
} as const satisfies Record<string, Flag>;

const HTTP = {
  header: { short: "H", value: "LINE", parse: header, repeats: true, help: 'send "Name: value"' },
  first: { value: "SIZE", parse: parseSize, help: "take only this much, then hang up" },
  resolve: { help: "print the final URL after redirects, and read no body" },
  retries: { value: "N", parse: count, help: "tries in a row that may fail, after the first (3)" },
} as const satisfies Record<string, Flag>;

const FRAMES = {
  length: { value: "TYPE", parse: prefix, help: `a length prefix: ${LENGTH_PREFIXES.join(", ")}` },
  "little-endian": { help: "the length has its least significant byte first" },
  delimiter: { value: "TEXT", parse: escaped, help: "ends each frame; \\n \\r \\t \\0 \\xHH work" },
  size: { value: "SIZE", parse: parseSize, help: "frames of one size" },
  "allow-tail": { help: "take an unfinished last frame as it is" },
} as const satisfies Record<string, Flag>;

const LIMITS = {
  timeout: {
    value: "TIME",
    parse: parseTimeout,
    help: "give up after this much silence; 0 is never",
  },
  "limit-rate": { value: "SIZE", parse: parseRate, help: "at most this much a second" },
  "max-size": { value: "SIZE", parse: parseSize, help: "fail if there is more than this" },
  "expect-size": {
    value: "SIZE",
    parse: parseSize,
    help: "fail unless there is exactly this much",
  },
  "expect-sha256": { value: "HEX", parse: digest, help: "fail unless this is the SHA-256" },
  sha256: { help: "print the SHA-256" },
} as const satisfies Record<string, Flag>;

const OUTPUT = {
  json: { help: "print one JSON event a line instead of words" },
  quiet: { short: "q", help: "print only problems, and what was asked for" },
  help: { short: "h", help: "show this help" },
} as const satisfies Record<string, Flag>;

/** By the headings that the help gives them. */
export const FLAG_GROUPS: Record<string, Record<string, Flag>> = {
  "What and where": FILES,
  "Reaching the other end": MEETING,
  "Other kinds of peer": STREAMS,
  "Codes and TLS": SECURITY,
  "The request": HTTP,
  "The format": FRAMES,
  "Limits and checks": LIMITS,
  "What it prints": OUTPUT,
};

export const FLAGS = {
  ...FILES,
  ...MEETING,
  ...STREAMS,
  ...SECURITY,
  ...HTTP,
  ...FRAMES,
  ...LIMITS,
  ...OUTPUT,
};

/** Flags that are given, or refused, together. */
export const LISTENING: FlagName[] = ["port", "host", "lan"];
export const DIALLING: FlagName[] = ["to", "from", "find"];
export const EXPECTATIONS: FlagName[] = ["max-size", "expect-size", "expect-sha256"];
export const GROWING: FlagName[] = ["allow-growing", "no-growing"];
export const TLS_DIALLING: FlagName[] = ["tls", "tls-ca"];
export const TLS_LISTENING: FlagName[] = ["tls-cert", "tls-key"];
export const TLS: FlagName[] = [...TLS_DIALLING, ...TLS_LISTENING];

export type FlagName = keyof typeof FLAGS;

type ValueOf<F> = F extends { parse(text: string): infer T }
  ? (F extends { repeats: true } ? T[] : T)
  : true;

/** The flags that were given. */
export type Flags = { readonly [Name in FlagName]?: ValueOf<typeof FLAGS[Name]> };
