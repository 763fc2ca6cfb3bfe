/**
 * A pipe that ends with no byte may be from a program that failed at once. It is stored all the same,
 * as an empty result may be meant, but it destroys nothing.
 *
 * @module
 */

import { basename } from "node:path";
import { attempt, probe } from "../io/system_errors.ts";
import { Numbering } from "./numbering.ts";
import { bestEffort } from "./system.ts";

/** Gives the file at `path`, if it has content, a numbered name too, and returns that name. */
export function keepBeside(path: string): string | undefined {
  return attempt(`keep a copy of ${path}`, () => {
    const info = probe(path);
    if (!info?.isFile || info.size === 0) return;
    const copy = new Numbering().firstFree(path);
    // A second name leaves the file in place until it is replaced. FAT has none.
    if (!bestEffort(() => (Deno.linkSync(path, copy), true))) Deno.renameSync(path, copy);
    return basename(copy);
  });
}

export function emptyPipeWarning(keptAs: string): string {
  return `the pipe was empty, so the file that it replaced is kept as "${keptAs}". ` +
    "A pipe does not tell whether its program failed; send --exec does. " +
    "If empty is right, give --expect-size 0.";
}
