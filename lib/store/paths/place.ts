import { basename } from "node:path";
import { besideOf } from "../../files/names.ts";
import type { Stage } from "../commit/stage.ts";

/** Where an entry goes. */
export interface Place {
  /** The sender's name for it. */
  path: string;
  disk: string;
  /** Where it is for now, if its folder is still hidden. Never so for the kind "file". */
  hidden?: { stage: Stage; path: string };
  /** Its folder was made by this transfer, so nothing of the user's is expected there. */
  fresh: boolean;
  /** The name to list as written, for an entry at the top. */
  top?: string;
  /** The user chose its name on the disk. */
  named?: true;
  /** The sender has used the very same name before. */
  repeated?: boolean;
  /** The job has its name for another file too, so it is treated as with `keepBoth`. */
  namesake?: true;
  /** That of its offer. */
  sample?: string;
  /** What takes the place of `path`, if it or a folder above it is a numbered copy. */
  storedAs?: string;
  /** What `disk` was, if it is itself a numbered copy. */
  original?: string;
}

/** The same entry as the numbered copy at `disk`. */
export function asCopy(place: Place, disk: string): Place {
  const { path, storedAs = path, top, original = place.disk } = place;
  const name = basename(disk);
  const above = storedAs.slice(0, storedAs.lastIndexOf("/") + 1);
  return { ...place, disk, original, storedAs: above + name, top: top && name };
}

/** The endings of the working files that lie beside an entry. `docs/protocol.md` has their formats. */
export const WORKING = {
  /** Blocks of the file at their offsets, and nothing else. */
  file: "sluice-v1.part",
  /** The same, behind a number, for a file whose usual one is taken. */
  spare: "sluice-spare-v1.part",
  link: "sluice-link-v1.part",
  folder: "sluice-new-v1.part",
  /** What a folder has replaced, until that is filled. */
  old: "sluice-old-v1.part",
  /** Release 0.3.0's record of an unfinished job. It is never read or written, only removed. */
  job: "sluice-job-v1.part",
};

/** A name that the user has chosen is for one file, and is never numbered unasked. */
export function markNamesake(place: Place): void {
  if (!place.named) place.namesake = true;
}

export function workingPath(disk: string, kind: Exclude<keyof typeof WORKING, "spare">): string {
  return besideOf(disk, WORKING[kind]);
}

/** Spares are numbered from 2. */
export function sparePath(disk: string, number: number): string {
  return besideOf(disk, `${number}.${WORKING.spare}`);
}
