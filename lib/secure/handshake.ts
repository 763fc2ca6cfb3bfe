/**
 * ```text
 * initiator                          responder
 * greeting, nonce       <------->    greeting, nonce
 * Ya                    -------->
 *                       <--------    Yb
 * Ta                    -------->    one guess, through the gate
 *                       <--------    verdict, Tb
 * ```
 *
 * The initiator proves itself first, so nothing that it can test a guess against leaves the
 * responder before the gate has counted that guess.
 *
 * @module
 */

import { hkdfSync, randomBytes, timingSafeEqual } from "node:crypto";
import { CutError, RefusedError } from "../errors.ts";
import { greeting, readGreeting } from "../net/greeting.ts";
import type { ByteSource } from "../streams/byte_source.ts";
import { concat } from "../streams/bytes.ts";
import { ignore, waitAtMost } from "../streams/waiting.ts";
import {
  confirmation,
  generator,
  multiply,
  sampleScalar,
  sessionKey,
  type Share,
  SHARE_BYTES,
  TAG_BYTES,
} from "./cpace.ts";
import { GuessGate } from "./guess_gate.ts";

const NONCE_BYTES = 16;
const CHANNEL = "sluice pairing: initiator, responder";
const [ACCEPTED, WRONG_CODE] = [0, 1];

export interface Handshake {
  source: ByteSource;
  writer: WritableStreamDefaultWriter<Uint8Array>;
  /** Normalized. */
  code: string;
  role: "initiator" | "responder";
  client: string;
  signal: AbortSignal;
}

export interface Keys {
  sending: Uint8Array;
  receiving: Uint8Array;
}

/** Agrees on keys, and returns them only when both ends have proved that they hold the code. */
export async function handshake(parts: Handshake): Promise<Keys> {
  const { source, writer, code, role, client, signal } = parts;
  const initiating = role === "initiator";
  const inOrder = <T>(ours: T, theirs: T): [T, T] => initiating ? [ours, theirs] : [theirs, ours];
  // Not awaited: both ends write first, and a failed write shows in the next read.
  const write = (...parts: Uint8Array[]) => writer.write(concat(parts)).catch(ignore);
  const read = async (expected: number) => {
    if (await source.request(expected)) return source.buffer.take(expected).slice();
    throw new CutError("the pairing", { expected, received: source.buffer.length });
  };

  const nonce = randomBytes(NONCE_BYTES);
  write(greeting(role), nonce);
  const theirGreeting = await readGreeting(source, role);
  const sid = concat(inOrder<Uint8Array>(nonce, await read(NONCE_BYTES)));

  // The responder does no arithmetic for a client that has not got this far.
  const early = initiating ? undefined : await read(SHARE_BYTES);
  const utf8 = new TextEncoder();
  const scalar = sampleScalar();
  const point = multiply(scalar, generator(utf8.encode(code), utf8.encode(CHANNEL), sid));
  write(point);
  const ours: Share = { point, data: greeting(role) };
  const theirs: Share = { point: early ?? await read(SHARE_BYTES), data: theirGreeting };
  const key = sessionKey(scalar, theirs, sid, inOrder(ours, theirs));
  const isRight = (tag: Uint8Array) => timingSafeEqual(tag, confirmation(key, sid, theirs));

  if (initiating) {
    write(confirmation(key, sid, ours));
    const [verdict] = await read(1);
    if (verdict !== ACCEPTED || !isRight(await read(TAG_BYTES))) throw wrongCode();
  } else {
    const tag = await read(TAG_BYTES);
    if (!await GuessGate.check(code, client, () => isRight(tag), signal)) {
      await waitAtMost(write(Uint8Array.of(WRONG_CODE)), 1000);
      throw wrongCode();
    }
    write(Uint8Array.of(ACCEPTED), confirmation(key, sid, ours));
  }

  const keyOf = (sender: string) =>
    new Uint8Array(hkdfSync("sha512", key, sid, `sluice v1 ${sender}`, 32));
  return { sending: keyOf(role), receiving: keyOf(initiating ? "responder" : "initiator") };
}

function wrongCode(): RefusedError {
  const message = "wrong code: the two ends do not have the same one";
  return new RefusedError(message, { reason: "WRONG_CODE" });
}
