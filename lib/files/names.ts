/**
 * What a name from another machine may be, and how it is shown.
 *
 * @module
 */

import { basename, dirname } from "node:path";
import { errnoOf, system } from "./system.ts";

/** The longest name that common file systems store, in UTF-8 bytes. */
export const MAX_NAME_BYTES = 255;

/** The longest path below the top of a job, in UTF-8 bytes, and the most names in it. */
export const MAX_PATH_BYTES = 4096;
export const MAX_DEPTH = 256;

const utf8 = new TextEncoder();

/** Whether `text` is over `bytes` long in UTF-8. Most is too short to need encoding to tell. */
export function isLonger(text: string, bytes: number): boolean {
  return text.length * 3 > bytes && utf8.encode(text).length > bytes;
}

/** Shortens `name` to `bytes` bytes at most, between characters. */
export function shorten(name: string, bytes: number): string {
  return name.slice(0, utf8.encodeInto(name, new Uint8Array(bytes)).read);
}

/** Whether `name` is one step of a path, on every system. */
export function isPlainName(name: string): boolean {
  return name !== "" && name !== "." && name !== ".." && !/[/\0]/.test(name);
}

/** Whether `path` is plain names with `/` between them, and within the limits of a job's paths. */
export function isPlainPath(path: string): boolean {
  const names = path.split("/");
  return names.every(isPlainName) && names.length <= MAX_DEPTH && !isLonger(path, MAX_PATH_BYTES);
}

const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;
// deno-lint-ignore no-control-regex
const WINDOWS_FORBIDDEN = /[\x00-\x1f<>:"\\|?*]|[. ]$/;

/** Our own working files, of any version: `.NAME.sluice-KIND-vN.EXTENSION`. */
const WORKING_FILE = /^\.[^]*\.sluice(-[a-z]+)?-v\d+\.[a-z]+$/iu;

/** Why a plain name cannot be stored here, or `undefined` if it can. */
export function whyUnusable(name: string, os: string = system.os): string | undefined {
  if (isLonger(name, MAX_NAME_BYTES)) {
    return `the name is over ${MAX_NAME_BYTES} bytes long`;
  }
  if (WORKING_FILE.test(name)) return "the name is reserved for partial files";
  if (os === "windows" && (WINDOWS_FORBIDDEN.test(name) || WINDOWS_DEVICE.test(name))) {
    return "Windows forbids the name";
  }
}

/**
 * The hidden name, beside `name`, of one of our working files. A long name is shortened, and a
 * hash of the whole keeps it apart from others that start the same way. Later releases must find
 * these files again, so the result for a given name and suffix may never change.
 */
export function workingName(name: string, suffix: string): string {
  const room = MAX_NAME_BYTES - 2 - suffix.length;
  if (!isLonger(name, room)) return `.${name}.${suffix}`;
  return `.${shorten(name, room - 17)}~${hashOf(name)}.${suffix}`;
}

/** FNV-1a, in 16 hex digits. */
function hashOf(name: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of utf8.encode(name)) {
    hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  }
  return hash.toString(16).padStart(16, "0");
}

/**
 * The path of a working file for `path`, in the same folder. Where the file system takes only
 * shorter names, as eCryptfs does, the hash alone stands for the name.
 */
export function besideOf(path: string, suffix: string): string {
  // Not `dirname` and `join`, which would take `link/..` for the folder that holds the link.
  const name = basename(path);
  const folder = path.slice(0, path.lastIndexOf(name));
  const usual = folder + workingName(name, suffix);
  return isLonger(name, 17) && isTooLong(usual) ? `${folder}.~${hashOf(name)}.${suffix}` : usual;
}

function isTooLong(path: string): boolean {
  try {
    if (mayWorkBeside(path)) Deno.lstatSync(path);
    return false;
  } catch (error) {
    return errnoOf(error) === "ENAMETOOLONG";
  }
}

/** Control characters, line separators and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/**
 * Escapes whatever could move the cursor or disguise the text. The result is also valid in JSON.
 */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** "a", "a and b", or "a, b and c". */
export function wordsFor(items: string[]): string {
  return [items.slice(0, -1).join(", "), items.at(-1)].filter(Boolean).join(" and ");
}

/** Whether Deno's permissions reach the folder that holds `path`. They may end at `path` itself. */
export function mayWorkBeside(path: string): boolean {
  return (["read", "write"] as const).every((name) =>
    Deno.permissions.querySync({ name, path: dirname(path) }).state === "granted"
  );
}
