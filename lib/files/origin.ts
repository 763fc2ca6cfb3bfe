/**
 * An origin tells one job from another. A sender makes it, and a receiver's journal keeps it.
 *
 * @module
 */

export const ORIGIN_BYTES = 16;
/** Its start is of the paths of the folders that are sent from, and of nothing else. */
export const LINEAGE_BYTES = 6;

/** For an origin in hex. */
export function lineageOf(origin: string): string {
  return origin.slice(0, 2 * LINEAGE_BYTES);
}
