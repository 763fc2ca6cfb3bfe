/**
 * Begins the writing of a file, on top of what an earlier run has left if that can be checked.
 *
 * @module
 */

import { BLOCK_BYTES, bytesIn, type Range } from "../../files/blocks.ts";
import { spareDescriptors } from "../../files/system.ts";
import type { DeliveryContext, OpenFile } from "../context.ts";
import type { Place } from "../paths/place.ts";
import { allOf, type Phase, type Resuming } from "../phases.ts";
import { Comparison } from "../plan/comparison.ts";
import type { Basis } from "./basis.ts";
import { ResumableFile } from "./resumable_file.ts";
import { rivalOf } from "./rivals.ts";

const STREAM = "a stream cannot be read twice to check them";
const SHORT = "only whole blocks of 512 KiB can be checked";

/** Why a rerun could not use `kept` bytes of a file of `size`. */
export function whyUnresumable(size: number | undefined, kept: number): string | undefined {
  return size === undefined ? STREAM : kept < BLOCK_BYTES ? SHORT : undefined;
}

/** Whether another file may hold its partial file open from its offer on. */
export function mayHoldMore({ holding }: DeliveryContext): boolean {
  return holding.size < spareDescriptors();
}

export interface Beginning {
  basis?: Basis;
  hasWaited?: boolean;
  hasStarted?: boolean;
}

/**
 * Returns the first phase of writing `file` at `place`. If a rival holds the bytes of an earlier
 * try, the file waits, and begins again once it `hasWaited`. A file that `hasStarted` before may
 * have a partial file even in a new folder.
 */
export function beginWriting(
  context: DeliveryContext,
  file: OpenFile,
  place: Place,
  { basis, hasWaited, hasStarted }: Beginning = {},
): Phase {
  const [{ entrance, holding }, { planner, committer }] = [context, context.disk!];
  const { entry: { size }, folder } = place;
  const resumable = new ResumableFile(place, planner, committer.names, entrance.line);
  const isSmall = size !== undefined && size <= BLOCK_BYTES;
  if (isSmall || folder.staged !== undefined || folder.isLost) {
    return filling(resumable, allOf(size), basis);
  }

  const keepsBoth = planner.occupancy.keepsBoth(place);
  const rival = hasWaited ? undefined : rivalOf(place.disk, resumable, { keepsBoth });
  if (rival) return { name: "waiting", rival, basis };
  const kept = folder.isNew && !hasStarted && !hasWaited ? [] : resumable.keptPaths();
  // A stream is used up by sending it, so its partial file is claimed before it is asked for.
  if (kept.length === 0 && size !== undefined) return filling(resumable, allOf(size), basis);
  holding.delete(file);
  if (!mayHoldMore(context)) return { name: "queued", basis };

  const canCheck = size !== undefined && entrance.describes !== "nothing";
  using undo = new DisposableStack();
  const partial = resumable.claim(canCheck ? kept : []);
  undo.defer(() => resumable.abandon({ keep: true }));
  const keptBytes = partial.size;
  // Whole blocks only: a sender who could choose the length could guess the content byte by byte.
  const length = canCheck ? Math.floor(Math.min(keptBytes, size) / BLOCK_BYTES) * BLOCK_BYTES : 0;
  if (length === 0) partial.truncate(0);
  undo.move();
  holding.add(file);
  if (length > 0) return { name: "resuming", resumable, comparison: new Comparison(length), basis };
  const why = canCheck ? SHORT : size === undefined ? STREAM : `${entrance.name} cannot check them`;
  const warning = `the ${keptBytes} bytes kept earlier are not used, as ${why}`;
  if (keptBytes > 0) entrance.progress.warn(file.path, warning);
  return filling(resumable, allOf(size), basis);
}

/** Returns the phase that follows the comparing of kept bytes. */
export function afterResuming(context: DeliveryContext, file: OpenFile, phase: Resuming): Phase {
  const { resumable, resumable: { size = 0 }, comparison, basis } = phase;
  const count = bytesIn(comparison.differing);
  const warning = `${count} of the bytes kept earlier are not used, as they differ from the source`;
  if (count > 0) context.entrance.progress.warn(file.path, warning);
  context.disk!.committer.hasResumed = true;
  if (comparison.length < size) comparison.add([comparison.length, size]);
  resumable.partial.truncate(comparison.length);
  return filling(resumable, comparison.differing, basis);
}

function filling(resumable: ResumableFile, wanted: Range[], basis: Basis | undefined): Phase {
  return basis
    ? { name: "patching", wanted: basis.cover(wanted), resumable, basis }
    : { name: "writing", wanted, resumable };
}
