/**
 * The digests by which blocks are compared. Loading `node:crypto` takes a fifth of a listener's
 * start-up, so these stand apart from `blocks.ts`.
 *
 * @module
 */

import { createHash } from "node:crypto";
import { DIGEST_BYTES } from "./blocks.ts";

/** The SHA-256 goes to the start of `room`, which may hold the block. Hex is cheaper than a `Buffer`. */
export function digestOf(block: Uint8Array, room?: Uint8Array): Uint8Array {
  room ??= new Uint8Array(DIGEST_BYTES);
  room.setFromHex(createHash("sha256").update(block).digest("hex"));
  return room.subarray(0, DIGEST_BYTES);
}

/** Takes the same time wherever they differ, as `timingSafeEqual` does at ten times the cost. */
export function isSameDigest(a: Uint8Array, b: Uint8Array): boolean {
  let difference = 0;
  for (let at = 0; at < DIGEST_BYTES; at++) difference |= a[at] ^ b[at];
  return difference === 0;
}
