/**
 * Messages as packets, and the numbers that packets carry. No I/O.
 *
 * @module
 */

import { crc32 } from "node:zlib";
import { CorruptError, violation } from "../../errors.ts";
import { type Packet, PacketFormat } from "../../framing/packets.ts";
import { getUint, putUint } from "../../streams/bytes.ts";
import {
  FIRST_COUNTED_TYPE,
  MAX_PAYLOAD_BYTES,
  type Message,
  PACKET_MAGIC,
  sizeBound,
  writeMessage,
} from "./messages.ts";

/** A payload of this size or less has its checksum in any case: it may come before the hellos have crossed. */
const ALWAYS_CHECKED_BYTES = 64 * 1024;

/** The format of one channel. While `isSealed` says so, a long payload has 0 for its checksum. */
export function formatOf(isSealed: () => boolean): PacketFormat {
  const checksum = (bytes: Uint8Array) =>
    bytes.length > ALWAYS_CHECKED_BYTES && isSealed() ? 0 : crc32(bytes);
  return new PacketFormat({ magic: PACKET_MAGIC, maxPayloadBytes: MAX_PAYLOAD_BYTES, checksum });
}

export const FORMAT: PacketFormat = formatOf(() => false);

const NUMBER_BYTES = 4;
/** The bytes of a packet besides its message. A heartbeat has no others. */
export const WRAPPING_BYTES: number = FORMAT.overhead + NUMBER_BYTES;

/** `hello` and `error` may be written before an end knows whether packets are numbered. */
const UNNUMBERED_TYPES = [1, 3];

/**
 * Writes a packet at `at`, and returns where it ends. If packets are numbered, `number` is how
 * many counted ones come before it.
 */
export function writePacket(
  message: Message,
  target: Uint8Array,
  at: number,
  number?: number,
  format = FORMAT,
): number {
  const payload = at + FORMAT.headerBytes;
  const { type, length } = writeMessage(message, target, payload);
  if (number === undefined || UNNUMBERED_TYPES.includes(type)) {
    return FORMAT.seal(target, at, type, length);
  }
  putUint(target, payload + length, NUMBER_BYTES, number % 2 ** 32);
  return format.seal(target, at, type, length + NUMBER_BYTES);
}

/** One message as a packet of its own. */
export function encodePacket(message: Message, number?: number): Uint8Array {
  const bytes = new Uint8Array(WRAPPING_BYTES + sizeBound(message));
  return bytes.subarray(0, writePacket(message, bytes, 0, number));
}

/** The size of the packet of ours that starts at `at`. */
export function packetBytesAt(bytes: Uint8Array, at: number): number {
  return FORMAT.overhead + getUint(bytes, at + PACKET_MAGIC.length + 1, 4);
}

/** Checks the numbers of the packets that arrive. */
export class Sequence {
  #count = 0;
  /** The number of the next packet on this connection, once that is known. */
  #next: number | undefined = 0;

  /** How many counted packets have arrived. */
  get count(): number {
    return this.#count;
  }

  /** Called for a new connection, which may start with packets that have arrived already. */
  allowRepeats(): void {
    this.#next = undefined;
  }

  /** Returns `packet` without its number, unless it is such a repeat. Throws if it is out of turn. */
  check(packet: Packet): Packet | undefined {
    const { type, payload } = packet;
    if (UNNUMBERED_TYPES.includes(type)) return packet;
    const at = payload.length - NUMBER_BYTES;
    if (at < 0) throw violation("a packet without its number");
    const number = getUint(payload, at, NUMBER_BYTES);
    this.#next ??= this.#count + Math.min(0, (number - this.#count) | 0);
    const ahead = (number - this.#next) | 0;
    if (ahead !== 0) {
      const what = ahead > 0 ? `packet ${this.#next} is missing` : "a packet came twice, or late";
      throw new CorruptError(`the data was damaged on its way: ${what}`, { reason: "DAMAGED" });
    }
    if (type >= FIRST_COUNTED_TYPE) {
      if (this.#next++ < this.#count) return;
      this.#count++;
    }
    return { type, payload: payload.subarray(0, at) };
  }
}
