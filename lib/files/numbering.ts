/**
 * The names of copies that are kept beside an original: `notes (2).txt`, `notes (3).txt`.
 *
 * @module
 */

import { basename, dirname } from "node:path";
import { probe } from "../io/system_errors.ts";
import { MAX_NAME_BYTES, shorten } from "./names.ts";
import { namesIn } from "./spelling.ts";

/** The extension follows the number, so that the copy still opens. A leading dot starts none. */
const EXTENSION = /(?<=.)(\.tar)?\.[^.\s]{1,16}$/is;
/** The last number in brackets. */
const NUMBER = / \(([1-9]\d{0,8})\)(?!.* \(\d+\))/s;

/** The path of the copy of `path` that has `number`. A name that would be too long is shortened. */
export function numberedPath(path: string, number: number): string {
  const name = basename(path);
  const extension = EXTENSION.exec(name)?.[0] ?? "";
  const ending = ` (${number})${extension}`;
  const room = MAX_NAME_BYTES - new TextEncoder().encode(ending).length;
  const stem = shorten(name.slice(0, name.length - extension.length), room);
  return path.slice(0, path.lastIndexOf(name)) + stem + ending;
}

/** A file's size, or what else it is. */
export type Shape = number | "folder" | "link";

interface Copies {
  byShape: Map<Shape | undefined, Set<string>>;
  /** Every lower number is taken. */
  next: number;
}

/** Finds the copies of a name. Each is looked at once, so that many cost no more than they are. */
export class Numbering {
  readonly #copies = new Map<string, Copies>();
  /** By folder and by original name, the numbers that were there when it was first needed. */
  readonly #listed = new Map<string, Map<string, number[]>>();

  /** The copies of `path` that had `shape` when they were found. */
  copiesOf(path: string, shape: Shape): string[] {
    return [...this.#update(path).byShape.get(shape) ?? []];
  }

  firstFree(path: string): string {
    return numberedPath(path, this.#update(path).next);
  }

  #update(path: string): Copies {
    const known = this.#copies.get(path);
    const copies = known ?? { byShape: new Map(), next: 2 };
    const add = (number: number) => {
      const copy = numberedPath(path, number);
      const info = probe(copy);
      const shape = info && shapeOf(info);
      if (info) copies.byShape.set(shape, (copies.byShape.get(shape) ?? new Set()).add(copy));
      return info !== undefined;
    };
    while (add(copies.next)) copies.next++;
    if (known) return copies;
    // Where a copy has been removed, those after it are found only by listing.
    for (const number of this.#numbersIn(dirname(path)).get(basename(path)) ?? []) {
      if (number > copies.next) add(number);
    }
    this.#copies.set(path, copies);
    return copies;
  }

  #numbersIn(folder: string): Map<string, number[]> {
    let numbers = this.#listed.get(folder);
    if (numbers) return numbers;
    this.#listed.set(folder, numbers = new Map());
    for (const name of namesIn(folder).sort()) {
      const [mark, number] = NUMBER.exec(name) ?? [];
      if (!mark) continue;
      const original = name.replace(NUMBER, "");
      if (!numbers.has(original)) numbers.set(original, []);
      numbers.get(original)!.push(Number(number));
    }
    return numbers;
  }
}

function shapeOf({ isFile, isDirectory, isSymlink, size }: Deno.FileInfo): Shape | undefined {
  return isFile ? size : isDirectory ? "folder" : isSymlink ? "link" : undefined;
}
