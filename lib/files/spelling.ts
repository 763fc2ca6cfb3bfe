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

/** How folders spell the names that they hold. Each is read once, and again for a name it lacked. */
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

  /** Whether the entry at `path`, which exists, is only the short form of another, as `SSH~1` is. */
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

/** So many spellings of one name are enough to show whether the file system keeps them apart. */
const MOST_LOOKALIKES = 8;

/** The names that one transfer has used in one folder. */
export class Spellings {
  /** The first spelling of each name, by its folded form. */
  readonly #first = new Map<string, string>();
  /** All the spellings of a name that has several, in their order. */
  #several: Map<string, string[]> | undefined;

  /** Notes `name`, and returns whether that very spelling has come before. */
  add(name: string): boolean {
    const key = fold(name);
    const first = this.#first.get(key);
    if (first === undefined) return (this.#first.set(key, name), false);
    const known = this.#several?.get(key) ?? [first];
    if (known.includes(name)) return true;
    (this.#several ??= new Map()).set(key, [...known.slice(0, MOST_LOOKALIKES), name]);
    return false;
  }

  /** The spellings that some file system would take for `name`, if it has more than one. */
  lookalikesOf(name: string): string[] | undefined {
    return this.#several?.get(fold(name));
  }

  /** Frees the memory of the names that have one spelling. Call it when no more will come. */
  close(): void {
    this.#first.clear();
  }
}
