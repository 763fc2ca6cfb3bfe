/**
 * The names of the hidden files that lie beside an entry while it arrives. `docs/protocol.md` has
 * their formats.
 *
 * @module
 */

import { besideOf } from "../../files/names.ts";

export const ENDINGS = {
  /** A partial file: blocks of the file at their offsets, and nothing else. */
  partial: "sluice-v1.part",
  /** A partial file that has a number, as the usual one is taken. */
  spare: "sluice-spare-v1.part",
  link: "sluice-link-v1.part",
  /** A stage: a folder in which a batch is written. It is named for its first entry. */
  stage: "sluice-new-v1.part",
  /** The file or symlink that a folder has replaced, until the folder is whole. */
  old: "sluice-old-v1.part",
  /** Release 0.3.0's record of an unfinished job. It is never read or written, only removed. */
  job: "sluice-job-v1.part",
};

/** The most transfers that may work on one name at once. */
export const MOST_WRITERS = 1024;
/** The numbered working files up to this one are looked for even if a lower one is missing. */
const ALWAYS_SOUGHT = 3;

/**
 * The path of a working file for the entry at `disk`. A partial file or a stage may be numbered.
 */
export function workingPath(
  disk: string,
  kind: Exclude<keyof typeof ENDINGS, "spare">,
  number = 1,
): string {
  if (number === 1) return besideOf(disk, ENDINGS[kind]);
  return besideOf(disk, `${number}.${ENDINGS[kind === "partial" ? "spare" : kind]}`);
}

/** The paths of the entry's partial files, or of its stages, for which `exists` holds. */
export function existingPaths(
  disk: string,
  kind: "partial" | "stage",
  exists: (path: string) => unknown,
): string[] {
  const found = [];
  for (let number = 1; number <= MOST_WRITERS; number++) {
    const path = workingPath(disk, kind, number);
    if (exists(path)) found.push(path);
    else if (number >= ALWAYS_SOUGHT) break;
  }
  return found;
}
