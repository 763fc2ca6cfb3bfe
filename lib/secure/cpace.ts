/**
 * CPace on ristretto255 with SHA-512, in the initiator-responder setting, as draft 21 of
 * draft-irtf-cfrg-cpace specifies it. The names in comments are the draft's.
 *
 * @module
 */

import { createHash, createHmac, randomBytes } from "node:crypto";
import { ristretto255, ristretto255_hasher } from "npm:@noble/curves@^2.0.1/ed25519.js";
import { CorruptError } from "../errors.ts";
import { concat } from "../streams/bytes.ts";
import { encodeVarint } from "../streams/varint.ts";

export const SHARE_BYTES = 32;
export const TAG_BYTES = 64;

const DSI = "CPaceRistretto255";
/** H.s_in_bytes */
const HASH_BLOCK_BYTES = 128;

type Point = InstanceType<typeof ristretto255.Point>;

/** What one party sends: Y and AD. */
export interface Share {
  point: Uint8Array;
  data: Uint8Array;
}

const ascii = (text: string) => new TextEncoder().encode(text);
const hash = (...parts: Uint8Array[]) => createHash("sha512").update(concat(parts)).digest();

/** lv_cat */
function withLengths(...parts: Uint8Array[]): Uint8Array {
  return concat(parts.flatMap((part) => [encodeVarint(part.length), part]));
}

/** G.calculate_generator */
export function generator(password: Uint8Array, channel: Uint8Array, sid: Uint8Array): Point {
  const padding = HASH_BLOCK_BYTES - withLengths(ascii(DSI), password).length - 1;
  const zeros = new Uint8Array(Math.max(0, padding));
  return ristretto255_hasher.deriveToCurve!(
    hash(withLengths(ascii(DSI), password, zeros, channel, sid)),
  );
}

/** G.sample_scalar: 252 random bits, little-endian. */
export function sampleScalar(): Uint8Array {
  const scalar = randomBytes(32);
  scalar[31] &= 0x0f;
  return scalar;
}

/** G.scalar_mult */
export function multiply(scalar: Uint8Array, point: Point): Uint8Array {
  const value = scalar.reduceRight((sum, byte) => sum << 8n | BigInt(byte), 0n);
  return point.multiply(value).toBytes();
}

/** G.scalar_mult_vfy, which throws where the draft returns G.I and then aborts. */
export function multiplyChecked(scalar: Uint8Array, encoded: Uint8Array): Uint8Array {
  try {
    const product = multiply(scalar, ristretto255.Point.fromBytes(encoded));
    if (product.reduce((bits, byte) => bits | byte) !== 0) return product;
  } catch {
    // Not a point, which is the same failure as the neutral one.
  }
  throw new CorruptError("pairing failed: the other end sent an invalid key");
}

/** ISK. `scalar` is ours, and `theirs` is whichever of the two shares is not. */
export function sessionKey(
  scalar: Uint8Array,
  theirs: Share,
  sid: Uint8Array,
  [initiator, responder]: [Share, Share],
): Uint8Array {
  return hash(
    withLengths(ascii(`${DSI}_ISK`), sid, multiplyChecked(scalar, theirs.point)),
    withLengths(initiator.point, initiator.data),
    withLengths(responder.point, responder.data),
  );
}

/** Ta or Tb, as in the draft's section on key confirmation, with HMAC-SHA-512. */
export function confirmation(key: Uint8Array, sid: Uint8Array, { point, data }: Share): Uint8Array {
  const macKey = hash(ascii("CPaceMac"), sid, key);
  return createHmac("sha512", macKey).update(withLengths(point, data)).digest();
}
