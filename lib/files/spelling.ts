/**
 * Names that differ, and that a file system may take for one: by case, by Unicode form, by a
 * trailing dot, or as the short form of a long name. Inode numbers do not show it, as some drivers
 * give each spelling its own, so the folder's listing is read.
 *
 * @module
 */

import { basename, dirname } from "node:path";
import { bestEffort } from "./system.ts";

/** The same for any two names that some file system blends. */
export function fold(name: string): string {
  if (/^[a-z\d_.-]*[a-z\d_-]$/.test(name)) return name;
  const lower = /^[ -~]*$/.test(name)
    ? name.toLowerCase()
    : name.normalize("NFKD").toUpperCase().toLowerCase().replace(/\p{Cf}/gu, "");
  return lower.endsWith(".") || lower.endsWith(" ") ? lower.replace(/[. ]+$/, "") : lower;
}

/** Up to eight characters that end in a tilde and digits, and an extension of up to three. */
const SHORT_FORM = /^(?=[^.]{1,8}(\.|$))[^.]*~\d+(\.[^.]{0,3})?$/;

/** The names in `folder`. None, if it cannot be read. */
export function namesIn(folder: string): string[] {
  return bestEffort(() => Array.from(Deno.readDirSync(folder), ({ name }) => name)) ?? [];
}

/**
 * Listing a folder at once is twice as fast, but takes 700 bytes a name. This is some 30,000 names.
 */
export const HUGE_FOLDER_BYTES = 768 * 1024;

/** A folder's own size, which tells how full it is, at 20 to 40 bytes for each name. */
export function sizeOfFolder(folder: string): number {
  return bestEffort(() => Deno.statSync(folder).size) ?? 0;
}

/** Whether it costs less to list a folder of `size` than to ask for `count` names one by one. */
export function isWorthListing(size: number, count: number): boolean {
  return size <= 16 * 1024 + 512 * count;
}

/**
 * How folders spell the names that they hold. Each is read once, and again for a name it lacked.
 */
export class Listings {
  readonly #folders = new Map<string, { exact: Set<string>; folded: Set<string> }>();

  /** Whether the entry at `path`, which exists, is listed under that very name. */
  isSpelledSo(path: string): boolean {
    return this.#has(path, "exact", basename(path));
  }

  /** Whether the entry at `path`, which exists, is listed under another spelling alone. */
  isAlias(path: string): boolean {
    const name = basename(path);
    this.#has(path, "folded", fold(name));
    return !this.#folders.get(dirname(path))!.exact.has(name);
  }

  /**
   * Whether the entry at `path`, which exists, is only the short form of another, as `SSH~1` is.
   */
  isShortForm(path: string): boolean {
    if (!path.includes("~")) return false;
    const name = basename(path);
    return SHORT_FORM.test(name) && !this.#has(path, "folded", fold(name));
  }

  /** Notes an entry that has just been made. */
  add(path: string): void {
    const listing = this.#folders.size > 0 ? this.#folders.get(dirname(path)) : undefined;
    listing?.exact.add(basename(path));
    listing?.folded.add(fold(basename(path)));
  }

  #has(path: string, form: "exact" | "folded", name: string): boolean {
    const folder = dirname(path);
    if (this.#folders.get(folder)?.[form].has(name)) return true;
    const names = namesIn(folder);
    const listing = { exact: new Set(names), folded: new Set(names.map(fold)) };
    this.#folders.set(folder, listing);
    return listing[form].has(name);
  }
}
