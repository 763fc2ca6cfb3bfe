/**
 * Names that differ, and that a file system may take for one: by case, by Unicode form, by a
 * trailing dot, or as the short form of a long name. Inode numbers do not show it, as some drivers
 * give each spelling its own, so the file system is asked.
 *
 * @module
 */

import { sep } from "node:path";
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
    }) ?? (probe(folder + sep + b) !== undefined && !isListed(folder, (name) => name === b));
  } finally {
    discardTree(trial);
  }
}

/** Whether `name`, which is found in `folder`, is only the short form of another, as `SSH~1` is. */
export function isShortForm(folder: string, name: string): boolean {
  return /~\d/.test(name) && !isListed(folder, (listed) => fold(listed) === fold(name));
}

/** Whether `folder` holds an entry under a name that passes `test`. False if it cannot be read. */
export function isListed(folder: string, test: (name: string) => boolean): boolean {
  return bestEffort(() => Iterator.from(Deno.readDirSync(folder)).some(({ name }) => test(name))) ??
    false;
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
