/**
 * Names that differ, and that a file system may take for one: by case, by Unicode form, by a
 * trailing dot, or as the short form of a long name. Inode numbers do not show it, as some drivers
 * give each spelling its own, so the file system is asked.
 *
 * @module
 */

import { basename, dirname, sep } from "node:path";
import { probe } from "../io/system_errors.ts";
import { discardTree } from "./discard.ts";
import { bestEffort } from "./system.ts";

/** The same for any two names that some file system blends. */
export function fold(name: string): string {
  const lower = /^[ -~]*$/.test(name)
    ? name.toLowerCase()
    : name.normalize("NFKD").toUpperCase().toLowerCase().replace(/\p{Cf}/gu, "");
  return lower.endsWith(".") || lower.endsWith(" ") ? lower.replace(/[. ]+$/, "") : lower;
}

/** Whether `a` and `b` are one name in `folder`. Neither need exist: it tries them out of sight. */
export function areOneName(folder: string, a: string, b: string): boolean {
  const trial = folder + sep + ".names.sluice-trial-v1.part";
  discardTree(trial);
  try {
    return bestEffort(() => {
      Deno.mkdirSync(trial);
      Deno.openSync(trial + sep + a, { write: true, createNew: true }).close();
      return probe(trial + sep + b) !== undefined;
    }) ?? (probe(folder + sep + b) !== undefined && !namesIn(folder).includes(b));
  } finally {
    discardTree(trial);
  }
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

/** The names that one transfer has used in one folder. */
export class Spellings {
  readonly #used = new Map<string, string | string[]>();

  /** Notes `name`, and returns an earlier one that it would collide with in `folder`. */
  add(folder: string, name: string): string | undefined {
    const key = fold(name);
    const known = this.#used.get(key);
    if (known === undefined) return void this.#used.set(key, name);
    const others = [known].flat();
    const earlier = others.find((other) => other === name || areOneName(folder, other, name));
    // So many spellings of one name show that the file system keeps them apart.
    if (earlier === undefined && others.length < 8) this.#used.set(key, [...others, name]);
    return earlier;
  }
}
