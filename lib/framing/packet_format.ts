import { LimitError } from "../errors.ts";
import {
  checkBytes,
  checkChoice,
  checkCount,
  checkKeys,
  checkLimit,
  checkMarker,
  checkOptions,
  checkType,
  DEFAULT_LIMIT,
  describeValue,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { putUint } from "../streams/bytes.ts";
import { crc32 } from "./crc32.ts";

/**
 * A typed message. Unless a {@link PacketLayout} is given, it is this on the wire, with big-endian
 * integers:
 *
 * ```text
 * +-------+---------+------------+-----------------+---------+------------------+
 * | magic | type u8 | length u32 | header check u32| payload | payload check u32|
 * +-------+---------+------------+-----------------+---------+------------------+
 * ```
 *
 * The header check covers the magic, type and length, so a damaged length is never believed.
 */
export interface Packet<Payload extends Uint8Array = Uint8Array> {
  /** From 0 to 255, or what the `typeBytes` of a layout can hold. */
  type: number;
  /** The content. */
  payload: Payload;
}

/**
 * The packets of someone else's protocol. They have no header check, so a damaged length is found
 * out only when that many bytes have come: `maxPayloadBytes` bounds the delay.
 *
 * ```text
 * +-------+------+--------+---------+----------+
 * | magic | type | length | payload | checksum |
 * +-------+------+--------+---------+----------+
 * ```
 */
export interface PacketLayout {
  /** How the length is written. */
  prefix: "u8" | "u16" | "u24" | "u32";
  /** How many bytes the checksum has, from 1 to 4. The option `checksum` computes it. */
  checksumBytes: number;
  /**
   * Where in the packet the checksummed bytes begin. They end with the payload. 0 takes in the
   * magic. Default: at the payload.
   */
  checksumFrom?: number;
  /** How many bytes the type has, from 0 to 4. Default: 0, and then every `type` is 0. */
  typeBytes?: number;
  /** Added to the length to give the bytes of the payload. Default: 0. */
  lengthAdjustment?: number;
  /** Least significant byte first, in the type, the length and the checksum. Default: false. */
  littleEndian?: boolean;
}

/** Options for {@link PacketEncoderStream}. */
export interface PacketOptions {
  /** The bytes that start every packet. Text is taken as UTF-8. Default: `A5 5A`. */
  magic?: Uint8Array | string;
  /**
   * A longer payload is a `LimitError`, or with a `layout` and `onDamage` it is damage. Default:
   * 32 MiB.
   */
  maxPayloadBytes?: number;
  /**
   * Any checksum of up to 32 bits. Bits that its field cannot hold are left off. Default: CRC-32;
   * `crc32` of `node:zlib` is the same, and faster.
   */
  checksum?: (bytes: Uint8Array) => number;
  /** For the packets of another protocol. It needs `magic` and `checksum` too. Default: our own. */
  layout?: PacketLayout;
}

const OPTIONS: OptionKinds<PacketOptions & { onDamage: unknown }> = {
  magic: ["bytes", "string"],
  maxPayloadBytes: "number",
  checksum: "function",
  layout: "object",
  onDamage: "function",
};

const LAYOUT_OPTIONS: OptionKinds<PacketLayout> = {
  prefix: "string",
  checksumBytes: "number",
  checksumFrom: "number",
  typeBytes: "number",
  lengthAdjustment: "number",
  littleEndian: "boolean",
};

const KEYS = ["type", "payload"] as const;
const PREFIXES = ["u8", "u16", "u24", "u32"] as const;
const OUR_LAYOUT: PacketLayout = { prefix: "u32", checksumBytes: 4, typeBytes: 1 };
const HEADER_CHECK_BYTES = 4;

/** Marks a packet for {@link inPlace}. */
const IN_PLACE = Symbol("in place");

/**
 * Lets the encoder write the header and the check into the buffer around the payload, and so spare
 * a copy. The caller vouches that the room is there, and that nothing else uses it.
 */
export function inPlace(packet: Packet): Packet {
  return Object.assign(packet, { [IN_PLACE]: true });
}

/**
 * Where the fields of a packet lie. The methods that read a field expect the input to be at the
 * start of a packet, and consume nothing.
 */
export class PacketFormat {
  readonly magic: Uint8Array;
  readonly limit: number;
  /** Bytes before the payload, and bytes other than the payload. */
  readonly headerBytes: number;
  readonly overhead: number;
  /** Whether the header has a check of its own, so that its length can be believed. */
  readonly checksHeader: boolean;
  readonly #checksum: (bytes: Uint8Array) => number;
  readonly #typeBytes: number;
  readonly #lastType: number;
  readonly #lengthBytes: number;
  readonly #checksumBytes: number;
  readonly #checksumFrom: number;
  readonly #adjustment: number;
  readonly #littleEndian: boolean;

  constructor(options: PacketOptions) {
    const { magic, checksum, maxPayloadBytes = DEFAULT_LIMIT, layout } = checkOptions(
      options,
      '{ magic: "PK" }',
      OPTIONS as OptionKinds<PacketOptions>,
    );
    const given = checkOptions(
      layout ?? OUR_LAYOUT,
      '{ prefix: "u16", checksumBytes: 2 }',
      LAYOUT_OPTIONS,
    );
    if (layout && !(magic && checksum)) throw new TypeError("layout needs magic and checksum too");
    const { prefix, checksumBytes, typeBytes = 0, lengthAdjustment = 0 } = given;
    this.magic = checkMarker("magic", magic ?? Uint8Array.of(0xa5, 0x5a));
    this.checksHeader = !layout;
    this.#checksum = checksum ?? crc32;
    this.#typeBytes = checkWidth("typeBytes", typeBytes, 0);
    this.#lastType = 256 ** typeBytes - 1;
    this.#lengthBytes = 1 + PREFIXES.indexOf(checkChoice("prefix", prefix, PREFIXES));
    this.#checksumBytes = checkWidth("checksumBytes", checksumBytes, 1);
    this.#adjustment = checkCount("lengthAdjustment", lengthAdjustment, -Number.MAX_SAFE_INTEGER);
    this.#littleEndian = given.littleEndian ?? false;
    this.headerBytes = this.magic.length + typeBytes + this.#lengthBytes +
      (layout ? 0 : HEADER_CHECK_BYTES);
    this.overhead = this.headerBytes + checksumBytes;
    this.#checksumFrom = checkCount("checksumFrom", given.checksumFrom ?? this.headerBytes);
    if (this.#checksumFrom > this.headerBytes) {
      throw new RangeError(`checksumFrom lies beyond the header of ${this.headerBytes} bytes`);
    }
    const longest = 256 ** this.#lengthBytes - 1 + lengthAdjustment;
    this.limit = Math.min(checkLimit("maxPayloadBytes", maxPayloadBytes), longest);
  }

  /** The length of the payload. It is negative if the header claims less than its own fields. */
  lengthIn(input: ByteBuffer): number {
    const at = this.magic.length + this.#typeBytes;
    return this.#get(input, at, this.#lengthBytes) + this.#adjustment;
  }

  /** Whether the header passes its check, or has none. */
  headerHolds(input: ByteBuffer): boolean {
    const at = this.headerBytes - HEADER_CHECK_BYTES;
    return !this.checksHeader || this.#sumOf(input.peek(at)) === input.uint(at, 4);
  }

  /** The packet whose payload has `length`, unless it fails its last check. */
  packetIn(input: ByteBuffer, length: number): Packet<Uint8Array<ArrayBuffer>> | undefined {
    const from = this.#checksumFrom;
    const end = this.headerBytes + length;
    const sum = this.#get(input, end, this.#checksumBytes);
    const summed = input.view(from, end);
    if (this.#sumOf(summed) !== sum) return;
    const payload = from === this.headerBytes ? summed : summed.subarray(this.headerBytes - from);
    return { type: this.#get(input, this.magic.length, this.#typeBytes), payload };
  }

  encode(packet: { type?: number; payload: Uint8Array }): Uint8Array {
    const { magic, headerBytes: start } = this;
    const typeBytes = this.#typeBytes;
    const { type = typeBytes ? undefined : 0, payload } = checkKeys("a packet", packet, KEYS);
    const { length } = checkBytes(payload);
    if (!Number.isInteger(type) || type! < 0 || type! > this.#lastType) {
      const wanted = typeBytes ? `from 0 to ${this.#lastType}` : "0, as the layout has none";
      throw new RangeError(`type must be ${wanted}, not ${describeValue(type)}`);
    }
    if (length > this.limit) throw new LimitError(`a payload of ${length} bytes`, this.limit);
    if (length < this.#adjustment) {
      throw new RangeError(`a payload of ${length} bytes is shorter than lengthAdjustment`);
    }
    const size = this.overhead + length;
    const end = start + length;
    const bytes = IN_PLACE in packet
      ? new Uint8Array(payload.buffer, payload.byteOffset - start, size)
      : new Uint8Array(size);
    if (bytes.buffer !== payload.buffer) bytes.set(payload, start);
    bytes.set(magic);
    this.#put(bytes, magic.length, typeBytes, type!);
    this.#put(bytes, magic.length + typeBytes, this.#lengthBytes, length - this.#adjustment);
    const check = start - HEADER_CHECK_BYTES;
    if (this.checksHeader) putUint(bytes, check, 4, this.#sumOf(bytes.subarray(0, check)));
    this.#put(
      bytes,
      end,
      this.#checksumBytes,
      this.#sumOf(bytes.subarray(this.#checksumFrom, end)),
    );
    return bytes;
  }

  #sumOf(bytes: Uint8Array): number {
    const sum = this.#checksum(bytes);
    if (typeof sum !== "number") checkType("a checksum", sum, "number");
    const spareBits = 32 - 8 * this.#checksumBytes;
    return sum << spareBits >>> spareBits;
  }

  #get(input: ByteBuffer, at: number, width: number): number {
    if (!this.#littleEndian) return input.uint(at, width);
    let value = 0;
    while (width-- > 0) value = value * 256 + input.uint(at + width, 1);
    return value;
  }

  #put(bytes: Uint8Array, at: number, width: number, value: number): void {
    putUint(bytes, at, width, value);
    if (this.#littleEndian) bytes.subarray(at, at + width).reverse();
  }
}

function checkWidth(name: string, bytes: number, least: number): number {
  if (Number.isInteger(bytes) && bytes >= least && bytes <= 4) return bytes;
  throw new RangeError(`${name} must be from ${least} to 4, not ${bytes}`);
}
