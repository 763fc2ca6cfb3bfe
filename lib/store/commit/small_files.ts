/**
 * The short path, for a file that has come whole in one message. It is written in a stage, flushed
 * with its batch and named. Nothing of it is ever resumed.
 *
 * @module
 */

import { applyAttributes, type Entry, modeToCreate } from "../../entry.ts";
import { digestOf } from "../../files/digests.ts";
import { takeAccess } from "../../files/modes.ts";
import { nameIfFree } from "../../files/partial_file.ts";
import { CLOCK_STEP_MS, type Stamp, stampOf } from "../../files/stamp.ts";
import { writeFully } from "../../io/files.ts";
import type { Stored } from "../outcomes.ts";
import type { Place } from "../paths/place.ts";
import type { Occupancy } from "../plan/occupancy.ts";
import { Occupant } from "../plan/occupant.ts";
import { Unstorable } from "../unstorable.ts";
import type { Staged } from "./batch.ts";
import { watchLookalikes } from "./lookalikes.ts";
import type { Names } from "./names.ts";

/** Writes a file in its stage, and starts to flush it. If that fails, nothing of it is left. */
export function writeSmall(staged: Staged, bytes: Uint8Array, occupancy: Occupancy, names: Names) {
  const { place, path } = staged;
  const entry = place.entry.modified === undefined ? withTime(place.entry) : place.entry;
  // A file that has no mode of its own gets that of the file which it replaces.
  const there = entry.mode === undefined ? occupancy.expectedAt(place) : undefined;
  const checkLookalikes = watchLookalikes(place, path);
  const file = Deno.openSync(path, { write: true, createNew: true, mode: modeToCreate(entry) });
  let stamp: Stamp;
  try {
    writeFully(file, bytes);
    checkLookalikes?.();
    applyAttributes(entry, { path, file }, "keep");
    const info = file.statSync();
    if (there?.isFile && occupancy.mayReplace(place, there)) takeAccess(path, info, there);
    stamp = stampOf(info);
    staged.isTimeKept = stamp.modified === entry.modified;
  } catch (error) {
    file.close();
    removeUnfinished(path, error);
  }
  if (names.flushes) names.flusher.start(file, place.disk);
  else file.close();
  // Record the size that was written, so that another program's change shows in the end.
  stamp.size = bytes.length;
  return stamp;
}

/** A file that has no time gets one from a moment ago, which any later write to it will move. */
function withTime(entry: Entry): Entry {
  return { ...entry, modified: Date.now() - CLOCK_STEP_MS };
}

/** Raised if a stage holds half a file that cannot be removed. Nothing in it may then be named. */
export class SpoiledStage extends Error {}

function removeUnfinished(path: string, cause: unknown): never {
  try {
    Deno.removeSync(path);
  } catch {
    throw new SpoiledStage("a stage holds half a file", { cause });
  }
  throw cause;
}

/**
 * Gives a staged file its name. Another transfer may have stored it since it was planned, so
 * whatever has the name by now is compared with it.
 */
export function nameSmall(staged: Staged, occupancy: Occupancy, names: Names): Stored {
  const { place: wanted, path } = staged;
  names.beforeGiving(wanted);
  for (let place = wanted;;) {
    const naming = nameIfFree(path, place.disk);
    if (naming !== "taken") return named(staged, place, names, { isMoved: naming === "moved" });
    const there = occupancy.at(wanted);
    const twin = twinOf(staged, there, occupancy);
    if (twin) return names.keep(twin, { sha256: staged.sha256 });
    place = occupancy.placeDespite(wanted, there);
    if (!there || place !== wanted) continue;
    replace(staged, there);
    return named(staged, place, names, { isMoved: true });
  }
}

function named(staged: Staged, place: Place, names: Names, how: { isMoved: boolean }): Stored {
  names.given(place);
  return outcomeOf(staged, place, how);
}

/**
 * The outcome of a staged file that has its name at `place`. `isMoved` is for a rename of the file.
 */
export function outcomeOf(staged: Staged, place: Place, { isMoved = false } = {}): Stored {
  const { isTimeKept, sha256 } = staged;
  let stamp = staged.stamp!;
  // A rename may change the inode number, and a time that was not kept may move at the close.
  if (isMoved || !isTimeKept) {
    const now = stampOf(Deno.lstatSync(place.disk));
    stamp = { ...now, size: stamp.size, modified: (isTimeKept ? stamp : now).modified };
  }
  return { place, status: "transferred", stamp, sha256 };
}

function twinOf(
  staged: Staged,
  there: Deno.FileInfo | undefined,
  occupancy: Occupancy,
) {
  const { place, path, stamp } = staged;
  const candidates = occupancy.candidates(place, stamp!.size, there);
  const bytes = candidates.length > 0 ? readUnlessForbidden(path) : undefined;
  if (!bytes) return;
  checkUntouched(staged);
  const digest = digestOf(bytes);
  return candidates.map((candidate) => new Occupant(candidate))
    .find((occupant) => occupant.hasDigest(digest) && occupant.isUnchanged());
}

/** A file whose mode keeps its owner from reading it cannot be shown to be equal to another. */
function readUnlessForbidden(path: string): Uint8Array | undefined {
  try {
    return Deno.readFileSync(path);
  } catch (error) {
    if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
  }
}

function replace(staged: Staged, replaced: Deno.FileInfo): void {
  const { place, path } = staged;
  const info = checkUntouched(staged);
  if (place.entry.mode === undefined && replaced.isFile) takeAccess(path, info, replaced);
  Deno.renameSync(path, place.disk);
}

/**
 * `Table.check` would notice a change too, but only after the user's file had been given up for it.
 */
function checkUntouched(staged: Staged): Deno.FileInfo {
  const [info, { size, modified }] = [Deno.lstatSync(staged.path), staged.stamp!];
  const timeTells = staged.isTimeKept && Number(info.mtime) % 1000 !== 0;
  const isSame = info.size === size && (!timeTells || Number(info.mtime) === modified);
  if (info.isFile && isSame) return info;
  throw new Unstorable("something else has changed it before it had its name");
}
