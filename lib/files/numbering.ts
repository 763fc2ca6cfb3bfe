/**
 * The names of copies that are kept beside an original: `notes (2).txt`, `notes (3).txt`.
 *
 * @module
 */

import { basename } from "node:path";
import { probe } from "../io/system_errors.ts";
import { MAX_NAME_BYTES, shorten } from "./names.ts";

/** The extension follows the number, so that the copy still opens. A leading dot starts none. */
const EXTENSION = /(?<=.)(\.tar)?\.[^.\s]{1,16}$/is;
/** How many of the latest copies of a name are looked at, however many there are. */
const LATEST = 32;
/** Copies are still found after a gap of fewer numbers than this. */
const LONGEST_GAP = 8;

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
  /** A number that was free, and that follows one that is taken. */
  next: number;
}

/**
 * Finds the latest copies of a name, and the next free number. It lists no folder, so its work does
 * not grow with the copies that earlier jobs have left.
 */
export class Numbering {
  readonly #copies = new Map<string, Copies>();
  /** How many copies have been looked at beyond the latest of their names. */
  #olderSeen = 0;

  /**
   * The latest copies of `path` that had `shape` when they were found. A job that brings one name
   * many times makes as many copies, and its rerun should find them. So up to `older` more copies
   * are looked at, for all names together. A copy that is missed is at worst stored once more.
   */
  copiesOf(path: string, shape: Shape, { older = 0 } = {}): string[] {
    return [...this.#update(path, older).byShape.get(shape) ?? []];
  }

  nextFree(path: string): string {
    return numberedPath(
      path,
      this.#copies.has(path) ? this.#update(path, 0).next : freeNumber(path),
    );
  }

  #update(path: string, older: number): Copies {
    const known = this.#copies.get(path);
    const end = known?.next ?? freeNumber(path);
    const more = known ? 0 : Math.max(0, Math.min(older - this.#olderSeen, end - 2 - LATEST));
    this.#olderSeen += more;
    const most = LATEST + more;
    const copies = known ?? { byShape: new Map(), next: Math.max(2, end - most) };
    const add = (number: number) => {
      const copy = numberedPath(path, number);
      const info = probe(copy);
      const shape = info && shapeOf(info);
      if (info) copies.byShape.set(shape, (copies.byShape.get(shape) ?? new Set()).add(copy));
      return info !== undefined;
    };
    const start = copies.next;
    while (copies.next < start + most + 1 && add(copies.next)) copies.next++;
    if (!known) {
      this.#copies.set(path, copies);
      for (let [number, gap] = [copies.next, 0]; gap < LONGEST_GAP && number < start + 2 * most;) {
        gap = add(number++) ? 0 : gap + 1;
      }
    }
    copies.next = freeNumber(path, copies.next);
    return copies;
  }
}

/**
 * The first free number from `start` on. Beyond the first few it doubles its steps and then halves
 * them, so it may pass over a gap.
 */
function freeNumber(path: string, start = 2): number {
  const isTaken = (number: number) => probe(numberedPath(path, number)) !== undefined;
  let [taken, free] = [start - 1, start];
  while (isTaken(free)) [taken, free] = [free, free < start + LATEST ? free + 1 : 2 * free];
  while (free - taken > 1) {
    const middle = Math.floor((taken + free) / 2);
    if (isTaken(middle)) taken = middle;
    else free = middle;
  }
  return free;
}

function shapeOf({ isFile, isDirectory, isSymlink, size }: Deno.FileInfo): Shape | undefined {
  return isFile ? size : isDirectory ? "folder" : isSymlink ? "link" : undefined;
}
