import { violation } from "../../errors.ts";
import { packetBytesAt } from "./wire.ts";

/** The most memory for packets that are not yet acknowledged. It fills 1 Gbit/s at 200 ms. */
export const MOST_UNACKNOWLEDGED_BYTES = 32 * 1024 * 1024;
/** What a packet costs a receiver that holds it, besides its bytes. */
export const OVERHEAD_BYTES = 256;

/** Whole packets, from the start of `buffer`. `end` is the number of the one after them. */
interface Segment {
  buffer: Uint8Array;
  length: number;
  end: number;
}

/**
 * The packets that the other end has not acknowledged, to be sent again over a new connection. They
 * stay where they were built, and a buffer is used again once all in it is acknowledged.
 */
export class Backlog {
  readonly #bufferBytes: number;
  readonly #overheadBytes: number;
  readonly #segments: Segment[] = [];
  readonly #spare: Uint8Array[] = [];
  /** The number of the first packet that is held. */
  #first = 0;
  /** How many packets the other end is known to have, and to be done with. */
  #arrived = 0;
  #acknowledged = 0;
  #bytes = 0;

  /** Each packet that is not acknowledged counts as `overheadBytes` more than it takes here. */
  constructor(bufferBytes: number, overheadBytes: number) {
    [this.#bufferBytes, this.#overheadBytes] = [bufferBytes, overheadBytes];
  }

  /** Whether nothing more should be added for now. */
  get full(): boolean {
    const overhead = this.#overheadBytes * (this.#sent - this.#acknowledged);
    return this.#bytes + overhead >= MOST_UNACKNOWLEDGED_BYTES;
  }

  get #sent(): number {
    return this.#segments.at(-1)?.end ?? 0;
  }

  /** A buffer of at least `size` bytes to build packets in. One of unusual size has room for more. */
  newBuffer(size: number): Uint8Array {
    if (size > this.#bufferBytes) return new Uint8Array(2 * size);
    return this.#spare.pop() ?? new Uint8Array(this.#bufferBytes);
  }

  /** Notes that `buffer` now holds `length` bytes, which end before the packet `end`. */
  extend(buffer: Uint8Array, length: number, end: number): void {
    const last = this.#segments.at(-1);
    if (last?.buffer === buffer) return void Object.assign(last, { length, end });
    this.#segments.push({ buffer, length, end });
    this.#bytes += buffer.length;
  }

  /** The other end has `count` packets. Returns whether that is more than before, or all of them. */
  arrived(count: number): boolean {
    const [sent, before] = [this.#sent, this.#arrived];
    if (count > sent) throw violation("an acknowledgement of more than was sent");
    this.#arrived = Math.max(before, count);
    return count > before || count === sent;
  }

  /** As {@link arrived}, for packets that the other end no longer holds either, which makes room. */
  acknowledge(count: number): boolean {
    const [segments, news] = [this.#segments, this.arrived(count)];
    this.#acknowledged = Math.max(this.#acknowledged, count);
    // The last may still be added to.
    while (segments.length > 1 && segments[0].end <= count) {
      const { buffer, end } = segments.shift()!;
      this.#first = end;
      this.#bytes -= buffer.length;
      if (buffer.length === this.#bufferBytes) this.#spare.push(buffer);
    }
    return news;
  }

  /** The bytes of the packets that may not have arrived, in order. */
  *missing(): Generator<Uint8Array> {
    let number = this.#first;
    for (const { buffer, length } of this.#segments) {
      let at = 0;
      for (; number < this.#arrived && at < length; number++) at += packetBytesAt(buffer, at);
      if (at < length) yield buffer.subarray(at, length);
    }
  }
}
