/**
 * What two ends say about their connection, each in a packet of its own. No I/O. See
 * docs/protocol.md.
 *
 * @module
 */

import { crc32 } from "node:zlib";
import type { Packet, PacketOptions } from "../../framing/packet_format.ts";
import { Catalog, type MessageIn } from "../wire/catalog.ts";
import { bytes, Cursor, flag, list, text, u32, u64, uint } from "../wire/fields.ts";
import { MAX_DATA_BYTES } from "../wire/messages.ts";

const MAGIC = "SL";
/** What a packet has before its payload, and after it. */
const [HEADER_BYTES, TRAILER_BYTES] = [MAGIC.length + 9, 4];
export const WRAPPING_BYTES: number = HEADER_BYTES + TRAILER_BYTES;
const MAX_PAYLOAD_BYTES = MAX_DATA_BYTES + 1024;
/** A payload of this size or less has its checksum even inside a pairing. */
const ALWAYS_CHECKED_BYTES = 64 * 1024;

/** The smallest pieces that an end may ask for. */
export const MIN_PIECE_BYTES = 32 * 1024;
/**
 * With its packet around it, a piece of this size fits one record of a pairing, and is never
 * copied.
 */
export const SEALED_PIECE_BYTES = 252 * 1024;
export const JOB_ID_BYTES = 16;

const TABLE = {
  error: [3, { code: text(32), message: text(1000), reason: text(32) }],
  hello: [9, {
    timeout: u32,
    piece: u32,
    sealed: flag,
    reconnects: flag,
    roots: u32,
    label: u32,
    job: bytes((length) => length === 0 || length === JOB_ID_BYTES),
    arrived: u64,
    needs: list(text(32), 32),
    dryRun: flag,
  }],
  queued: [10, {}],
  status: [11, { sent: u64, arrived: u64, handled: u64, load: uint(1, 100), taking: flag }],
  part: [12, { position: u64, compressed: flag, last: flag, bytes: bytes((length) => length > 0) }],
  bye: [13, {}],
} as const;

const PACKETS = new Catalog(TABLE);

/** The content of a packet. */
export type Signal = MessageIn<typeof TABLE>;
export type SignalOf<Type extends Signal["type"]> = Extract<Signal, { type: Type }>;
export type Hello = SignalOf<"hello">;

/** What a sender's hello says of its job. A receiver's has the values of {@link NO_CONTENTS}. */
export type Contents = Pick<Hello, "roots" | "label" | "dryRun">;
/** The `roots` of a sender that learns of its sources one by one. */
export const UNCOUNTED = 2 ** 32 - 1;
export const NO_CONTENTS: Contents = { roots: 0, label: 0, dryRun: false };

/** The room that a batch needs before it and after it, to become a packet where it lies. */
export const MARGINS = { before: HEADER_BYTES + 8 + 1 + 1 + 4, after: TRAILER_BYTES } as const;

/** The options of the packet streams. While `isSealed`, a long payload has 0 for its checksum. */
export function formatOf(isSealed: () => boolean = () => false): PacketOptions {
  const checksum = (bytes: Uint8Array) =>
    bytes.length > ALWAYS_CHECKED_BYTES && isSealed() ? 0 : crc32(bytes);
  return { magic: MAGIC, maxPayloadBytes: MAX_PAYLOAD_BYTES, checksum };
}

/**
 * The packet for `signal`, with room around its payload. It is built in `buffer`, if one is given.
 */
export function packetOf(signal: Signal, buffer?: Uint8Array): Packet {
  buffer ??= new Uint8Array(WRAPPING_BYTES + PACKETS.bound(signal));
  const to = new Cursor(buffer, HEADER_BYTES);
  const type = PACKETS.write(to, signal);
  return { type, payload: buffer.subarray(HEADER_BYTES, to.at) };
}

/** Returns `undefined` for an optional packet of a later version. */
export function signalIn({ type, payload }: Packet): Signal | undefined {
  return PACKETS.read(type, new Cursor(payload));
}
