import { basename } from "node:path";
import type { Entry } from "../../entry.ts";
import type { Stamp } from "../../files/stamp.ts";
import type { Spellings } from "./spellings.ts";

/** A folder that entries go into: one of the job's, or the one that holds the job's top. */
export interface Folder {
  /** Its final path on the disk. */
  readonly disk: string;
  /**
   * The sender's path for it with the numbers added, if it or a folder above is a numbered copy.
   */
  readonly storedAs?: string;
  /** The name on the disk of the entry at the top that it lies in. */
  readonly top?: string;
  readonly spellings: Spellings;
  /** Whether this delivery makes it, so that nothing of the user's is expected in it. */
  isNew: boolean;
  /** Its path in a stage, until it has its name. */
  staged?: string;
  /** Set if it could not be given its name. Nothing in it is then stored. */
  isLost?: boolean;
}

/** An entry, and where on the disk it goes. */
export interface Place {
  readonly entry: Entry;
  readonly folder: Folder;
  /** Its final path on the disk, and the last name of that path. */
  readonly disk: string;
  readonly name: string;
  /** For an entry at the top, the name to list as written. */
  readonly top?: string;
  /** The sender's path with the numbers added, if it or a folder above is a numbered copy. */
  readonly storedAs?: string;
  /** Whether `route` has given it another path, from which `storedAs` then starts. */
  readonly isRerouted?: boolean;
  /** For a numbered copy, the path that it would have had without the number. */
  readonly original?: string;
  /** Whether the user chose its name, as the output. */
  readonly isNamed?: boolean;
  /** Whether the sender has used the very same name before. */
  readonly isRepeated?: boolean;
  /** Whether the job has this name for another file too. It is then numbered, as by `keepBoth`. */
  isNamesake?: boolean;
  /** Sums of some of its content. Two files with different samples need no comparing. */
  sample?: string;
  /** The files that have been found to differ from it, by their paths on the disk. */
  differing?: Map<string, Stamp>;
}

/** The place of the same entry as the numbered copy at `disk`. */
export function asCopy(place: Place, disk: string): Place {
  const { storedAs = place.entry.path, top, original = place.disk } = place;
  const name = basename(disk);
  const above = storedAs.slice(0, storedAs.lastIndexOf("/") + 1);
  return { ...place, disk, name, original, storedAs: above + name, top: top && name };
}

/** A name that the user has chosen is for one file, and is never numbered unasked. */
export function markNamesake(place: Place): void {
  place.isNamesake = !place.isNamed;
}

/**
 * A folder that is implied by the paths in it, or that has no attributes, may come any number of
 * times. If it is there already, it stays as it is.
 */
export function isImplied({ kind, mode, isImplied }: Entry): boolean {
  return kind === "folder" && (isImplied || mode === undefined);
}
