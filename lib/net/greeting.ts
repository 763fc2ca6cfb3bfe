/**
 * The first ten bytes from either end of a sluice connection: magic, role, version.
 *
 * @module
 */

import { CorruptError, CutError, RefusedError } from "../errors.ts";
import type { ByteSource } from "../streams/byte_source.ts";
import { type Duplex, startOf } from "../streams/byte_streams.ts";
import { ignore } from "../streams/waiting.ts";
import { Connection } from "./connection.ts";

/** `\x89SLUICE\x1a`: no text file starts like this. */
const MAGIC = Uint8Array.of(0x89, 0x53, 0x4c, 0x55, 0x49, 0x43, 0x45, 0x1a);

/** The versions that we speak. An end that knows a later one either speaks ours too, or refuses. */
const [TRANSFER_VERSION, PAIRING_VERSION] = [2, 1];

export const GREETING_BYTES = MAGIC.length + 2;

const ROLES = { sender: 0x53, receiver: 0x52, initiator: 0x41, responder: 0x42 } as const;

export type Role = keyof typeof ROLES;

const PARTNERS: Record<Role, Role> = {
  sender: "receiver",
  receiver: "sender",
  initiator: "responder",
  responder: "initiator",
};

export function greeting(role: Role): Uint8Array {
  const transfers = role === "sender" || role === "receiver";
  return Uint8Array.of(...MAGIC, ROLES[role], transfers ? TRANSFER_VERSION : PAIRING_VERSION);
}

/**
 * Throws if `greeting`, from the end of a transfer that is called `peer`, is of an older protocol.
 */
export function checkVersion(greeting: Uint8Array, peer: string): void {
  const version = greeting[MAGIC.length + 1];
  if (version >= TRANSFER_VERSION) return;
  const problem = `the ${peer} runs an older Sluice, with protocol version ${version}`;
  throw new RefusedError(`${problem}: upgrade Sluice at the ${peer}`, { reason: "INCOMPATIBLE" });
}

/** The failure of a connection that ended before its first byte. */
export function hungUp(): CutError {
  const error = new CutError("", { expected: GREETING_BYTES, received: 0 }, { reason: "HUNG_UP" });
  return Object.assign(error, { message: "the other end hung up without a word" });
}

/** The role in a greeting, or `undefined` if `bytes` do not start with one. */
export function roleIn(bytes: Uint8Array): Role | undefined {
  if (bytes.length <= MAGIC.length || wrongBits(bytes) > 0) return;
  return (Object.keys(ROLES) as Role[]).find((role) => ROLES[role] === bytes[MAGIC.length]);
}

export function codeNeeded(): RefusedError {
  return new RefusedError("the other end asks for a pairing code", { reason: "CODE_NEEDED" });
}

/** Consumes and returns the peer's greeting, or throws why the peer is no partner for `role`. */
export async function readGreeting(source: ByteSource, role: Role): Promise<Uint8Array> {
  const { buffer } = source;
  // A forwarder that hangs up with our greeting unread resets the connection.
  const fill = () =>
    source.fill().catch((error) =>
      buffer.length === 0 && error?.cause instanceof Deno.errors.ConnectionReset
        ? false
        : Promise.reject(error)
    );
  while (!isDecisive(buffer.peek(buffer.length)) && await fill());
  checkGreeting(buffer.peek(buffer.length), role);
  return buffer.take(GREETING_BYTES).slice();
}

/** Greets, unless that has been done. The transfer can follow at once. */
export function greet(peer: Duplex, role: Role): Promise<void> {
  const connection = Connection.of(peer);
  if (connection.greeted) return Promise.resolve();
  connection.greeted = true;
  const writer = peer.writable.getWriter();
  // A write fails if the peer has left, and what it said before that tells more.
  const writing = writer.write(greeting(role)).catch(ignore);
  writer.releaseLock();
  return writing;
}

/** Greets, and checks the answer without consuming it, so that the transfer can still follow. */
export async function meet(peer: Duplex, role: Role): Promise<void> {
  await greet(peer, role);
  checkGreeting((await startOf(peer.readable, isDecisive)).bytes, role);
}

function isDecisive(start: Uint8Array): boolean {
  return start.length >= GREETING_BYTES || wrongBits(start) > 0;
}

function checkGreeting(start: Uint8Array, role: Role): void {
  if (wrongBits(start) > 0) {
    const problem = `the other end is not a sluice ${role === "sender" ? "receiver" : "peer"}`;
    throw new CorruptError(`${problem}: it said something else`, { reason: "NOT_SLUICE" });
  }
  if (start.length === 0) throw hungUp();
  if (start.length < GREETING_BYTES) {
    const shortfall = { expected: GREETING_BYTES, received: start.length };
    throw new CutError("the other end hung up: its greeting", shortfall, { reason: "NOT_SLUICE" });
  }
  const theirs = roleIn(start);
  if (!theirs || start[MAGIC.length + 1] < 1) throw new CorruptError("the greeting is damaged");
  if (theirs === PARTNERS[role]) return;
  if (theirs === role) {
    throw new RefusedError(`the other end is also a sluice ${role}`, { reason: "SAME_ROLE" });
  }
  if (role === "sender" || role === "receiver") throw codeNeeded();
  throw new RefusedError("the other end has no pairing code", { reason: "CODE_UNUSED" });
}

/**
 * Tells a sluice peer from any other, waiting only while the bytes could still be the magic. One
 * wrong bit counts as sluice, as does an end after half of it, so that a damaged greeting fails
 * instead of being saved as data. `stream` must be one of ours, and unread; it loses no byte.
 */
export async function startsAsSluice(
  stream: ReadableStream<Uint8Array>,
  signal?: AbortSignal,
): Promise<boolean> {
  const enough = (bytes: Uint8Array) => bytes.length >= MAGIC.length || wrongBits(bytes) > 1;
  const { bytes } = await startOf(stream, enough, signal);
  if (bytes.length >= MAGIC.length) return wrongBits(bytes) <= 1;
  return bytes.length >= MAGIC.length / 2 && wrongBits(bytes) === 0;
}

function wrongBits(bytes: Uint8Array): number {
  let count = 0;
  for (let index = 0; index < Math.min(bytes.length, MAGIC.length); index++) {
    for (let bits = bytes[index] ^ MAGIC[index]; bits > 0; bits >>= 1) count += bits & 1;
  }
  return count;
}
