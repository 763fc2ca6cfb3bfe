import { Rejection } from "./answers.ts";

/**
 * The part of `size` bytes that a request asks for, or `undefined` for all. As RFC 9110 allows, a
 * list of ranges, or an unknown unit, is answered with the whole.
 */
export function rangeOf(
  headers: Headers,
  size: number,
  validator: string,
): [start: number, end: number] | undefined {
  const required = headers.get("if-match");
  if (required !== null && required !== "*" && !required.split(/\s*,\s*/).includes(validator)) {
    throw new Rejection(412, "the file has changed");
  }
  const range = headers.get("range") ?? "";
  if (!/^bytes=[^,]*$/i.test(range) || (headers.get("if-range") ?? validator) !== validator) return;
  const [, first, last] = /=\s*(\d*)-(\d*)$/.exec(range) ?? [];
  const start = first ? Number(first) : last ? Math.max(0, size - Number(last)) : size;
  const end = first && last ? Math.min(Number(last) + 1, size) : size;
  if (start < end) return [start, end];
  throw new Rejection(416, `the range is not within its ${size} bytes`, {
    "content-range": `bytes */${size}`,
  });
}
