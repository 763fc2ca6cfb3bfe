/** The default bound on anything that must be held whole: a frame, a line, `readAll`. */
export const DEFAULT_LIMIT = 32 * 1024 * 1024;

/** Returns `value` if it is a whole number from `least` to 2^53 - 1. */
export function checkCount(name: string, value: number, least = 0): number {
  if (Number.isSafeInteger(value) && value >= least) return value;
  throw new RangeError(`${name} must be a whole number from ${least} to 2^53 - 1, not ${value}`);
}

/** Like {@link checkCount}, but `Infinity` is allowed and stands for the largest exact size. */
export function checkLimit(name: string, value: number): number {
  return value === Infinity ? Number.MAX_SAFE_INTEGER : checkCount(name, value);
}

/** Returns `value` if it is above zero, as a duration or a rate must be. */
export function checkPositive(name: string, value: number): number {
  if (typeof value === "number" && value > 0) return value;
  throw new RangeError(`${name} must be a number above zero, not ${value}`);
}

/** Returns `value` if it is one of `choices`. */
export function checkChoice<T extends string>(name: string, value: T, choices: readonly T[]): T {
  if (choices.includes(value)) return value;
  throw new RangeError(`${name} must be one of ${choices.join(", ")}, not ${value}`);
}

/** Returns `chunk` if it is bytes. A string or an `ArrayBuffer` would be silently miscounted. */
export function checkBytes(chunk: Uint8Array): Uint8Array {
  if (chunk instanceof Uint8Array) return chunk;
  throw new TypeError(`expected a Uint8Array, not ${Object.prototype.toString.call(chunk)}`);
}

/** A marker to search for, as bytes: text is taken as UTF-8. */
export function checkMarker(name: string, marker: Uint8Array | string): Uint8Array {
  const bytes = typeof marker === "string"
    ? new TextEncoder().encode(marker)
    : Uint8Array.from(checkBytes(marker));
  if (bytes.length === 0) throw new RangeError(`${name} must not be empty`);
  return bytes;
}
