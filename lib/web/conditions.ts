/**
 * Conditional and range requests, as sections 13 and 14 of RFC 9110 have them. No I/O.
 *
 * @module
 */

import { Rejection } from "./answers.ts";

/** What tells one version of a file from another. A page and a zip have neither. */
export interface Version {
  etag?: string;
  /** Milliseconds since 1970, in whole seconds. */
  modified?: number;
}

/** Throws if a condition of a `GET` or `HEAD` fails, and returns whether the client has this version. */
export function isUnmodified(headers: Headers, { etag, modified = NaN }: Version): boolean {
  const [required, known] = [tagsIn(headers, "if-match"), tagsIn(headers, "if-none-match")];
  // A comparison with a date that is missing or invalid is false, which ignores it.
  const changed = required
    ? !required.some((tag) => tag === "*" || tag === etag)
    : modified > dateIn(headers, "if-unmodified-since");
  if (changed) throw new Rejection(412, "the file has changed");
  return known
    ? known.some((tag) => tag === "*" || tag.replace(/^W\//, "") === etag)
    : modified <= dateIn(headers, "if-modified-since");
}

/**
 * The part of `size` bytes that a request asks for, or `undefined` for all. A list of ranges, or an
 * unknown unit, is answered with the whole. So is a date in `If-Range`: a second is too coarse.
 */
export function rangeOf(
  { method, headers }: Request,
  size: number,
  etag: string,
): [start: number, end: number] | undefined {
  const range = method === "GET" && headers.get("range") || "";
  if (!/^bytes=[^,]*$/i.test(range) || (headers.get("if-range") ?? etag) !== etag) return;
  const [, first, last] = /=\s*(\d*)-(\d*)$/.exec(range) ?? [];
  const start = first ? Number(first) : last ? Math.max(0, size - Number(last)) : size;
  const end = first && last ? Math.min(Number(last) + 1, size) : size;
  if (start < end) return [start, end];
  // The end of an empty file is the whole of it, and no `Content-Range` could say so.
  if (!first && Number(last) > 0) return;
  throw new Rejection(416, `the range is not within its ${size} bytes`, {
    "content-range": `bytes */${size}`,
  });
}

function tagsIn(headers: Headers, name: string): string[] | undefined {
  const list = headers.get(name);
  return list === null ? undefined : list === "*" ? ["*"] : list.match(/(W\/)?"[^"]*"/g) ?? [];
}

/** The three forms of an HTTP date. `Date.parse` would take much else, and the last as local time. */
const DATES = [
  /^\w{3}, (?<day>\d\d) (?<month>\w{3}) (?<year>\d{4}) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{6,9}, (?<day>\d\d)-(?<month>\w{3})-(?<year>\d\d) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{3} (?<month>\w{3}) (?<day>[ \d]\d) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/,
];

function dateIn(headers: Headers, name: string): number {
  const parts = DATES.map((form) => form.exec(headers.get(name) ?? "")?.groups).find(Boolean);
  if (!parts) return NaN;
  const { day, month, year, time } = parts;
  // Two digits mean the latest such year that is at most 50 ahead.
  const latest = new Date().getUTCFullYear() + 50;
  const full = year.length === 2 ? latest - (latest - Number(year)) % 100 : year;
  return Date.parse(`${day} ${month} ${full} ${time} GMT`);
}
