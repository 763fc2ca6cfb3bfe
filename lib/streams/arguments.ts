/** The default bound on anything that must be held whole: a frame, a line, `readAll`. */
export const DEFAULT_LIMIT = 32 * 1024 * 1024;

/** Returns `value` if it is a whole number from `least` to 2^53 - 1. */
export function checkCount(name: string, value: number, least = 0): number {
  if (Number.isSafeInteger(value) && value >= least) return value;
  throw new RangeError(
    `${name} must be a whole number from ${least} to 2^53 - 1, not ${describeValue(value)}`,
  );
}

/** Like {@link checkCount}, but `Infinity` is allowed and stands for the largest exact size. */
export function checkLimit(name: string, value: number): number {
  return value === Infinity ? Number.MAX_SAFE_INTEGER : checkCount(name, value);
}

/** Returns `value` if it is above zero, as a duration or a rate must be. */
export function checkPositive(name: string, value: number): number {
  if (typeof value === "number" && value > 0) return value;
  throw new RangeError(`${name} must be a number above zero, not ${describeValue(value)}`);
}

/** Throws unless each of `times` that is given is zero or more. */
export function checkTimes(times: Record<string, number | undefined>): void {
  for (const [name, value] of Object.entries(times)) {
    if (value === undefined || checkType(name, value, "number") >= 0) continue;
    throw new RangeError(`${name} must be zero or more milliseconds, not ${value}`);
  }
}

/** Returns `value` if it is one of `choices`. */
export function checkChoice<T extends string>(name: string, value: T, choices: readonly T[]): T {
  if (choices.includes(value)) return value;
  const shown = choices.map((choice) => /\w/.test(choice) ? choice : JSON.stringify(choice));
  throw new RangeError(`${name} must be one of ${shown.join(", ")}, not ${describeValue(value)}`);
}

/** What a wrong argument is, for the message that says what to pass in its place. */
export function describeValue(value: unknown): string {
  if (typeof value === "string") return `the string ${JSON.stringify(value.slice(0, 40))}`;
  if (typeof value === "function") return "a function";
  if (typeof value === "bigint") return `the bigint ${value}`;
  if (typeof value !== "object" || value === null) return String(value);
  if (value instanceof Promise) {
    // The error that this goes into is the one to report, and a rejection would end the process.
    value.catch(() => {});
    return "a promise: await it first";
  }
  if (Array.isArray(value) && value.length === 0) return "an empty list";
  const name = value.constructor?.name || "Object";
  // The message has listed the sockets that would do, and their classes may have this same name.
  if (name.endsWith("Socket")) return `this kind of ${name}`;
  return `${/^[AEIO]/.test(name) ? "an" : "a"} ${name}`;
}

/** For each kind of value, its name in a message and its test. `null` is "none" where it can be. */
const KINDS = {
  boolean: ["true or false", (value) => typeof value === "boolean"],
  false: ["false", (value) => value === false],
  number: ["a number", (value) => typeof value === "number"],
  string: ["a string", (value) => typeof value === "string"],
  bytes: ["a Uint8Array", (value) => value instanceof Uint8Array],
  list: ["a list", Array.isArray],
  function: ["a function", (value) => value === null || typeof value === "function"],
  signal: ["an AbortSignal", (value) => value === null || value instanceof AbortSignal],
  object: ["an object", (value) => typeof value === "object"],
} satisfies Record<string, [string, (value: unknown) => boolean]>;

type Kind = keyof typeof KINDS;

/** The kind or kinds of value that each option takes. The compiler insists on all of `T`. */
export type OptionKinds<T> = { readonly [Name in keyof Required<T>]: Kind | readonly Kind[] };

/**
 * Returns `options` if it is an options object. `example` shows one, for the message. With `kinds`,
 * an unknown option or a wrong type is a `TypeError` too. One that is `undefined` is not given.
 */
export function checkOptions<T extends object>(
  options: T | undefined,
  example: string,
  kinds?: OptionKinds<NoInfer<T>>,
): T {
  if (options === undefined || options === null) return {} as T;
  const mistaken = typeof options !== "object" || Symbol.iterator in options ||
    options instanceof AbortSignal || options instanceof Promise ||
    options instanceof WritableStream;
  if (mistaken) {
    throw new TypeError(`expected options such as ${example}, not ${describeValue(options)}`);
  }
  if (!kinds) return options;
  for (const name in options) checkOption(name, options[name], kinds);
  return options;
}

/** As {@link checkOptions}, for a value such as a packet, whose `keys` are checked by its user. */
export function checkKeys<T extends object>(what: string, value: T, keys: readonly (keyof T)[]): T {
  const shape = () => `${what} is { ${keys.join(", ")} }`;
  if (typeof value !== "object" || value === null || Symbol.iterator in value) {
    throw new TypeError(`${shape()}, not ${describeValue(value)}`);
  }
  for (const key in value) {
    if (keys.includes(key) || value[key] === undefined) continue;
    throw new TypeError(`unknown key ${JSON.stringify(key)}: ${shape()}`);
  }
  return value;
}

function checkOption(name: string, value: unknown, table: Record<string, Kind | readonly Kind[]>) {
  if (value === undefined) return;
  if (!Object.hasOwn(table, name)) {
    const known = Object.keys(table).sort().join(", ");
    throw new TypeError(`unknown option ${JSON.stringify(name)}: the options are ${known}`);
  }
  const kinds = table[name];
  const fits = (kind: Kind) => KINDS[kind][1](value);
  if (typeof kinds === "string" ? fits(kinds) : kinds.some(fits)) return;
  const wanted = [kinds].flat().map((kind) => KINDS[kind][0]).join(", or ");
  throw new TypeError(`${name} must be ${wanted}, not ${describeValue(value)}`);
}

/** Returns `value` if `typeof` says that it is a `type`. */
export function checkType<T>(
  name: string,
  value: T,
  type: "string" | "number" | "boolean" | "function",
): T {
  const found: string = typeof value;
  if (found === type) return value;
  throw new TypeError(`${name} must be a ${type}, not ${describeValue(value)}`);
}

/** Whether `value` is a promise, or something that `await` treats as one. */
export function isThenable(value: unknown): boolean {
  // This runs for every frame, and a missing property is found faster than a class is ruled out.
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** Returns a function that calls `convert`, and refuses a promise from it. */
export function checkSynchronous<From, To>(
  name: string,
  convert: (value: From) => To,
): (value: From) => To {
  const refusal = () => new TypeError(`${name} must be synchronous, and may not return a promise`);
  if (checkType(name, convert, "function").constructor.name === "AsyncFunction") throw refusal();
  return (value) => {
    const result = convert(value);
    if (!isThenable(result)) return result;
    // The refusal is the error to report.
    Promise.resolve(result).catch(() => {});
    throw refusal();
  };
}

/** Returns `chunk` if it is bytes. A string or an `ArrayBuffer` would be silently miscounted. */
export function checkBytes(chunk: Uint8Array): Uint8Array {
  if (chunk instanceof Uint8Array) return chunk;
  throw new TypeError(`expected a Uint8Array, not ${describeValue(chunk)}`);
}

/** Like {@link checkBytes}, for bytes that are passed on: web APIs refuse shared memory. */
export function unshared(chunk: Uint8Array): Uint8Array<ArrayBuffer> {
  const plain = checkBytes(chunk).buffer instanceof ArrayBuffer;
  return plain ? chunk as Uint8Array<ArrayBuffer> : new Uint8Array(chunk);
}

/** A marker to search for, as bytes: text is taken as UTF-8. */
export function checkMarker(name: string, marker: Uint8Array | string): Uint8Array<ArrayBuffer> {
  const bytes = typeof marker === "string"
    ? new TextEncoder().encode(marker)
    : Uint8Array.from(checkBytes(marker));
  if (bytes.length === 0) throw new RangeError(`${name} must not be empty`);
  return bytes;
}
