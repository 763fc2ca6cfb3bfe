/**
 * Readers for the values of flags. Each throws a `RangeError` that says what is wrong.
 *
 * @module
 */

import { LENGTH_PREFIXES, type LengthPrefix } from "../../framing/length_layout.ts";
import { parseAddress } from "../../net/address.ts";
import { checkChoice } from "../../streams/arguments.ts";
import { concat } from "../../streams/bytes.ts";

export function text(value: string): string {
  if (value === "") throw new RangeError("the value is empty");
  return value;
}

export function withPort(value: string): { host: string; port: number } {
  const { host, port } = parseAddress(value);
  if (port === undefined) throw new RangeError(`"${value}" has no port: write HOST:PORT`);
  return { host, port };
}

export function count(value: string): number {
  if (/^\d{1,9}$/.test(value)) return Number(value);
  throw new RangeError(`"${value}" is not a whole number`);
}

export function digest(value: string): string {
  if (/^[\da-f]{64}$/i.test(value.trim())) return value.trim().toLowerCase();
  throw new RangeError(`"${value}" is not a SHA-256 of 64 hex digits`);
}

export function header(value: string): [string, string] {
  const [, name, content] = /^([\w!#$%&'*+.^`|~-]+):[ \t]*([\t -~\x80-\xff]*)$/.exec(value) ?? [];
  if (name === undefined) throw new RangeError('a header is written as "Name: value"');
  return [name, content];
}

const ESCAPES: Record<string, number> = { n: 10, r: 13, t: 9, 0: 0, "\\": 92 };

export function escaped(value: string): Uint8Array {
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

export function prefix(value: string): LengthPrefix {
  return checkChoice("the prefix", value as LengthPrefix, LENGTH_PREFIXES);
}
