import { CorruptError, LimitError } from "../errors.ts";
import {
  checkBytes,
  checkKeys,
  checkLimit,
  checkMarker,
  checkOptions,
  checkType,
  DEFAULT_LIMIT,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import { getUint, putUint } from "../streams/bytes.ts";
import { crc32 } from "./crc32.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";

/**
 * A typed message. On the wire, with big-endian integers:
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
  /** From 0 to 255. */
  type: number;
  /** The content. */
  payload: Payload;
}

/** Options for {@link PacketEncoderStream}. */
export interface PacketOptions {
  /** The bytes that start every packet. Text is taken as UTF-8. Default: `A5 5A`. */
  magic?: Uint8Array | string;
  /** A longer payload is a `LimitError`. Default: 32 MiB. */
  maxPayloadBytes?: number;
  /** Any 32-bit checksum. Default: CRC-32; `crc32` of `node:zlib` is the same, and faster. */
  checksum?: (bytes: Uint8Array) => number;
}

/** A run of bytes that held no valid packet. */
export interface Damage {
  /** Where the run starts in the stream. */
  offset: number;
  /** How many bytes were skipped. */
  length: number;
  /** What was wrong at its start. */
  reason: string;
}

/** Options for {@link PacketDecoderStream}. */
export interface PacketDecoderOptions extends PacketOptions {
  /**
   * If given, damage is reported here and skipped, instead of being a `CorruptError`. The search
   * for the next packet covers a damaged payload too, so a packet nested in one may be found.
   */
  onDamage?: (damage: Damage) => void;
}

const OPTIONS: OptionKinds<PacketDecoderOptions> = {
  magic: ["bytes", "string"],
  maxPayloadBytes: "number",
  checksum: "function",
  onDamage: "function",
};

/** How many times over the input may be checksummed in vain. This keeps recovery linear. */
const RESCAN_BUDGET = 4;

/** Marks a packet for {@link inPlace}. */
const IN_PLACE = Symbol("in place");

/**
 * Lets the encoder write the header and the check into the buffer around the payload, and so spare
 * a copy. The caller vouches that the room is there, and that nothing else uses it.
 */
export function inPlace(packet: Packet): Packet {
  return Object.assign(packet, { [IN_PLACE]: true });
}

/** The layout of a packet. */
export class PacketFormat {
  readonly magic: Uint8Array;
  readonly limit: number;
  readonly checksum: (bytes: Uint8Array) => number;
  /** Bytes before the payload, and bytes other than the payload. */
  readonly headerBytes: number;
  readonly overhead: number;

  constructor(options: PacketOptions) {
    const { magic = Uint8Array.of(0xa5, 0x5a) } = checkOptions(
      options,
      '{ magic: "PK" }',
      OPTIONS,
    );
    this.magic = checkMarker("magic", magic);
    const limit = checkLimit("maxPayloadBytes", options.maxPayloadBytes ?? DEFAULT_LIMIT);
    this.limit = Math.min(limit, 0xffffffff);
    const checksum = options.checksum ?? crc32;
    this.checksum = (bytes) => checkType("a checksum", checksum(bytes), "number") >>> 0;
    this.headerBytes = this.magic.length + 9;
    this.overhead = this.headerBytes + 4;
  }

  encode(packet: Packet): Uint8Array {
    const { type, payload } = checkKeys("a packet", packet, ["type", "payload"]);
    const { length } = checkBytes(payload);
    if (type !== (type & 255)) throw new RangeError(`type must be from 0 to 255, not ${type}`);
    if (length > this.limit) throw new LimitError(`a payload of ${length} bytes`, this.limit);
    const [start, size] = [this.headerBytes, this.overhead + length];
    const bytes = IN_PLACE in packet
      ? new Uint8Array(payload.buffer, payload.byteOffset - start, size)
      : new Uint8Array(size);
    if (bytes.buffer !== payload.buffer) bytes.set(payload, start);
    bytes.set(this.magic);
    bytes[start - 9] = type;
    putUint(bytes, start - 8, 4, length);
    putUint(bytes, start - 4, 4, this.checksum(bytes.subarray(0, start - 4)));
    putUint(bytes, size - 4, 4, this.checksum(bytes.subarray(start, size - 4)));
    return bytes;
  }
}

export class PacketDecoder implements Decoder<Packet<Uint8Array<ArrayBuffer>>> {
  readonly #format: PacketFormat;
  readonly #onDamage: PacketDecoderOptions["onDamage"];
  /** The payload length in the checked header at the front of the input. */
  #length: number | undefined;
  #damage: { offset: number; reason: string } | undefined;
  #wasted = 0;

  constructor(format: PacketFormat, onDamage?: PacketDecoderOptions["onDamage"]) {
    this.#format = format;
    this.#onDamage = onDamage;
  }

  decode(input: DecoderInput): Packet<Uint8Array<ArrayBuffer>> | undefined {
    const { headerBytes, overhead, checksum } = this.#format;
    while ((this.#length ??= this.#findHeader(input)) !== undefined) {
      const size = overhead + this.#length;
      if (!input.has(size)) return;
      this.#length = undefined;
      const packet = input.peek(size);
      const payload = packet.subarray(headerBytes, size - 4);
      if (checksum(payload) === getUint(packet, size - 4, 4)) {
        this.#report(input);
        input.skip(size);
        return { type: packet[headerBytes - 9], payload };
      }
      // Bytes may have been lost, not changed, so the next packet can start inside this one.
      this.#wasted += size;
      const affordable = this.#wasted <= RESCAN_BUDGET * (input.offset + size);
      this.#reject(input, affordable ? 1 : size, "the payload fails its checksum");
    }
  }

  end(input: DecoderInput): Packet<Uint8Array<ArrayBuffer>> | undefined {
    // A packet that lost bytes may hide whole ones behind it. If it hides none, it is a cut.
    while (this.#onDamage && this.#length !== undefined) {
      const { magic, headerBytes } = this.#format;
      let next = 0;
      do next = input.indexOf(magic, next + 1); while (
        next > 0 && next + headerBytes <= input.length && !this.#headerHolds(input, next)
      );
      if (next < 0 || next + headerBytes > input.length) break;
      this.#length = undefined;
      this.#reject(input, next, "the payload is incomplete");
      const packet = this.decode(input);
      if (packet) return packet;
    }
    this.#report(input);
  }

  /** Brings a valid header to the front and returns its length, or returns `undefined` to wait. */
  #findHeader(input: DecoderInput): number | undefined {
    const { magic, headerBytes, limit } = this.#format;
    while (input.length > 0) {
      const here = Math.min(magic.length, input.length);
      let matched = 0;
      while (matched < here && input.uint(matched, 1) === magic[matched]) matched++;
      if (matched < here) {
        const next = input.indexOf(magic, 1);
        const skipped = next > 0 ? next : Math.max(1, input.length - magic.length + 1);
        this.#reject(input, skipped, "the magic number is wrong");
      } else if (!input.has(headerBytes)) {
        return;
      } else if (!this.#headerHolds(input, 0)) {
        this.#reject(input, 1, "the header fails its checksum");
      } else {
        const length = input.uint(headerBytes - 8, 4);
        if (length <= limit) return length;
        throw new LimitError(`the payload of ${length} bytes at offset ${input.offset}`, limit);
      }
    }
  }

  #headerHolds(input: DecoderInput, at: number): boolean {
    const check = at + this.#format.headerBytes - 4;
    const header = input.peek(check);
    return this.#format.checksum(at > 0 ? header.subarray(at) : header) === input.uint(check, 4);
  }

  #reject(input: DecoderInput, count: number, reason: string): void {
    const { offset } = input;
    if (!this.#onDamage) throw new CorruptError(`damaged packet at offset ${offset}: ${reason}`);
    this.#damage ??= { offset, reason };
    input.skip(count);
  }

  #report(input: DecoderInput): void {
    if (!this.#damage) return;
    const { offset, reason } = this.#damage;
    this.#damage = undefined;
    this.#onDamage?.({ offset, length: input.offset - offset, reason });
  }
}

/**
 * Finds checked packets. Damage is a `CorruptError`, or with `onDamage` it is reported and skipped,
 * in linear time. A stream that ends inside a packet is a `TruncatedError` either way.
 *
 * @example
 * ```ts
 * import { PacketDecoderStream, PacketEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const packet = { type: 1, payload: Uint8Array.of(42) };
 * const wire = ReadableStream.from([packet]).pipeThrough(new PacketEncoderStream());
 * const noisy = new Blob(["noise", await new Response(wire).bytes()]).stream();
 * let skipped = 0;
 * const decoder = new PacketDecoderStream({ onDamage: ({ length }) => skipped += length });
 * assert.deepEqual(await Array.fromAsync(noisy.pipeThrough(decoder)), [packet]);
 * assert.equal(skipped, 5);
 * ```
 */
export class PacketDecoderStream extends DecoderStream<Packet<Uint8Array<ArrayBuffer>>> {
  /** The magic and checksum must be those of the encoder. */
  constructor(options: PacketDecoderOptions = {}) {
    super(new PacketDecoder(new PacketFormat(options), options.onDamage), SELF_LIMITED);
  }
}

/**
 * Writes checked packets.
 *
 * @example
 * ```ts
 * import { PacketEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from([{ type: 1, payload: new Uint8Array(100) }])
 *   .pipeThrough(new PacketEncoderStream({ magic: "PK" }));
 * assert.equal((await new Response(wire).bytes()).length, 2 + 9 + 100 + 4);
 * ```
 */
export class PacketEncoderStream extends EncoderStream<Packet> {
  /** By default, the magic is `A5 5A` and the checksum is CRC-32. */
  constructor(options: PacketOptions = {}) {
    const format = new PacketFormat(options);
    super({ encode: (packet) => [format.encode(packet)] });
  }
}
