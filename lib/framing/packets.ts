import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { type Packet, PacketFormat, type PacketOptions } from "./packet_format.ts";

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

/**
 * How many times over the input may be checksummed in vain. This keeps recovery linear. A header
 * with no check needs more, as each damaged length in it costs as much as it claims.
 */
const [RESCAN_BUDGET, UNCHECKED_RESCAN_BUDGET] = [4, 64];

export class PacketDecoder implements Decoder<Packet<Uint8Array<ArrayBuffer>>> {
  readonly endFindsOnlyWholeFrames = true;
  readonly #format: PacketFormat;
  readonly #onDamage: PacketDecoderOptions["onDamage"];
  /** The payload length in the header at the front of the input. */
  #length: number | undefined;
  #damage: { offset: number; reason: string } | undefined;
  #wasted = 0;

  constructor(format: PacketFormat, onDamage?: PacketDecoderOptions["onDamage"]) {
    this.#format = format;
    this.#onDamage = onDamage;
  }

  decode(input: ByteBuffer): Packet<Uint8Array<ArrayBuffer>> | undefined {
    const format = this.#format;
    const { overhead, checksHeader } = format;
    while ((this.#length ??= this.#findHeader(input)) !== undefined) {
      const length = this.#length;
      const size = overhead + length;
      if (!input.has(size)) return;
      this.#length = undefined;
      const packet = format.packetIn(input, length);
      if (packet) {
        this.#report(input, input.offset);
        // The packet is found again once the callback has finished.
        if (input.pause) return;
        input.skip(size);
        return packet;
      }
      // Bytes may have been lost, not changed, so the next packet can start inside this one.
      this.#wasted += size;
      const isTooCostly = checksHeader && this.#wasted > RESCAN_BUDGET * (input.offset + size);
      this.#reject(input, isTooCostly ? size : 1, "the payload fails its checksum");
    }
  }

  end(input: ByteBuffer): Packet<Uint8Array<ArrayBuffer>> | undefined {
    const { offset, length: received } = input;
    if (!this.#onDamage || this.#length === undefined) return this.#report(input, offset);
    // A packet that lost bytes, or whose length is wrong, may hide whole ones behind it.
    const expected = this.#format.overhead + this.#length;
    while (input.length > 0) {
      this.#length = undefined;
      this.#reject(input, 1, "the payload is incomplete");
      const packet = this.decode(input);
      if (packet || input.pause) return packet;
    }
    this.#report(input, offset);
    throw new TruncatedError(`the frame at offset ${offset}`, { expected, received });
  }

  /** Brings a valid header to the front and returns its length, or returns `undefined` to wait. */
  #findHeader(input: ByteBuffer): number | undefined {
    const format = this.#format;
    const { magic, headerBytes, limit } = format;
    while (input.length > 0) {
      const here = Math.min(magic.length, input.length);
      let matched = 0;
      while (matched < here && input.uint(matched, 1) === magic[matched]) matched++;
      if (matched < here) {
        const next = input.indexOf(magic, 1);
        const skipped = next > 0 ? next : Math.max(1, input.length - magic.length + 1);
        this.#reject(input, skipped, "the magic number is wrong");
        continue;
      }
      if (!input.has(headerBytes)) return;
      const length = format.lengthIn(input);
      if (!format.headerHolds(input)) this.#reject(input, 1, "the header fails its checksum");
      else if (length < 0 || this.#isDoubtful(length, input.offset)) {
        this.#reject(input, 1, "the length is wrong");
      } else if (length <= limit) return length;
      else throw new LimitError(`the payload of ${length} bytes at offset ${input.offset}`, limit);
    }
  }

  /**
   * Whether an unchecked length is taken for damage at once: if it is over the limit, or if the
   * budget would not cover its checksum. So a run of false headers does not hide a short packet.
   */
  #isDoubtful(length: number, offset: number): boolean {
    const { checksHeader, limit } = this.#format;
    if (checksHeader || !this.#onDamage) return false;
    const budget = UNCHECKED_RESCAN_BUDGET * (offset + Math.min(limit, 65536)) +
      RESCAN_BUDGET * limit;
    return length > limit || this.#wasted + length > budget;
  }

  #reject(input: ByteBuffer, count: number, reason: string): void {
    const { offset } = input;
    if (!this.#onDamage) throw new CorruptError(`damaged packet at offset ${offset}: ${reason}`);
    this.#damage ??= { offset, reason };
    input.skip(count);
  }

  /** Reports the damage that lies before `end`, if any does. */
  #report(input: ByteBuffer, end: number): undefined {
    if (!this.#damage) return;
    const { offset, reason } = this.#damage;
    this.#damage = undefined;
    if (end > offset) input.pauseFor(this.#onDamage?.({ offset, length: end - offset, reason }));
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
  /** The magic, checksum and layout must be those of the encoder. */
  constructor(options: PacketDecoderOptions = {}) {
    super(new PacketDecoder(new PacketFormat(options), options.onDamage), SELF_LIMITED);
  }
}

/**
 * Writes checked packets. `type` may be left out only where the layout has none.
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
export class PacketEncoderStream extends EncoderStream<{ type?: number; payload: Uint8Array }> {
  /** By default, the magic is `A5 5A` and the checksum is CRC-32. */
  constructor(options: PacketOptions = {}) {
    const format = new PacketFormat(options);
    super({ encode: (packet) => [format.encode(packet)] });
  }
}
