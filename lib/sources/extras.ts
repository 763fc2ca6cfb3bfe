/**
 * What a tree has that only an exact copy keeps: hard links, special mode bits and owners.
 *
 * @module
 */

import { TextMap } from "../columns.ts";
import { SPECIAL } from "../files/modes.ts";
import type { Stamp } from "../files/stamp.ts";
import { isExactInode } from "../files/system.ts";
import type { DiskEntry, SourceEntry } from "./entries.ts";
import type { Tree } from "./walk.ts";

/** Walks `tree`, and turns each later name of a file or a symlink into a hard link to its first. */
export function* withHardLinks(tree: Tree): Generator<SourceEntry | Promise<unknown>, void> {
  const firstNames = new FirstNames();
  for (const entry of tree) {
    const target = "stamp" in entry && firstNames.before(entry);
    if (!target) yield entry;
    // The receiver finds the first name by its path, which must be that of one entry.
    else if (tree.isAmbiguous(target)) {
      const reason = `it is a hard link to ${target}, and two of the sources have one name`;
      yield { kind: "omitted", path: entry.path, reason };
    } else yield { ...entry, kind: "hardlink", target };
  }
}

/** Notes what a copy that is not exact loses of the entries that it is shown. */
export class Unkept {
  readonly found = { hardLinks: false, specialBits: false, owners: false };
  readonly #firstNames = new FirstNames();
  #first: Stamp | undefined;

  note(entry: DiskEntry): void {
    const [{ found }, { stamp }] = [this, entry];
    const { uid, gid } = this.#first ??= stamp;
    found.owners ||= stamp.uid !== uid || stamp.gid !== gid;
    found.specialBits ||= ((stamp.mode ?? 0) & SPECIAL) !== 0;
    found.hardLinks ||= this.#firstNames.before(entry) !== undefined;
  }
}

class FirstNames {
  readonly #paths = new TextMap<string>();

  /** The path of an earlier entry that is the same file, if there was one. */
  before({ kind, path, stamp }: DiskEntry): string | undefined {
    const { nlink, dev, ino, born, size, modified } = stamp;
    if (kind === "folder" || (nlink ?? 1) < 2 || !isExactInode(ino)) return;
    // The number of a file that is removed during the walk can go to another.
    const key = `${dev}:${ino}:${born}:${size}:${modified}`;
    const first = this.#paths.get(key);
    if (first === undefined) this.#paths.set(key, path);
    return first === path ? undefined : first;
  }
}
