import { BLOCK_BYTES } from "../../files/blocks.ts";
import type { PacketFormat } from "../../framing/packets.ts";
import type { Backlog } from "./backlog.ts";
import { DATA_OFFSET, MAX_PAYLOAD_BYTES, type Message, sizeBound } from "./messages.ts";
import { FORMAT, WRAPPING_BYTES, writePacket } from "./wire.ts";

/** Gathered messages are sent once they pass this size. */
const GATHER_BYTES = 192 * 1024;
const LARGEST_PACKET = WRAPPING_BYTES + MAX_PAYLOAD_BYTES;
const USUAL_BYTES = GATHER_BYTES + LARGEST_PACKET;

/**
 * Builds packets in one buffer, many small ones to a write. A file's block is read straight into
 * its packet. One task at a time may use it.
 */
export class Outbox {
  /** Whether packets carry their numbers. */
  numbered = false;
  format: PacketFormat = FORMAT;
  /** If set, packets are built in its buffers, and stay there. */
  backlog: Backlog | undefined;
  /** It grows as needed, as a receiver among hundreds sends very little. */
  #buffer: Uint8Array = new Uint8Array();
  /** Where the gathered packets lie in it. */
  #start = 0;
  #end = 0;
  #added = 0;
  #taken = 0;

  /** How many messages have left. */
  get taken(): number {
    return this.#taken;
  }

  get empty(): boolean {
    return this.#end === this.#start;
  }

  /** Whether `take` must come before the next `add`. */
  get full(): boolean {
    return this.#end - this.#start >= GATHER_BYTES;
  }

  /** Where the bytes of the next message go, if it is `data`. One byte longer than a block. */
  get blockSpace(): Uint8Array {
    this.#reserve(LARGEST_PACKET);
    const start = this.#end + FORMAT.headerBytes + DATA_OFFSET;
    return this.#buffer.subarray(start, start + BLOCK_BYTES + 1);
  }

  add(message: Message): void {
    this.#reserve(WRAPPING_BYTES + sizeBound(message));
    const number = this.numbered ? this.#added++ : undefined;
    this.#end = writePacket(message, this.#buffer, this.#end, number, this.format);
  }

  /** What is gathered. Without a backlog, it is valid only until the next `add`. */
  take(): Uint8Array {
    const bytes = this.#buffer.subarray(this.#start, this.#end);
    this.#taken = this.#added;
    this.backlog?.extend(this.#buffer, this.#end, this.#taken);
    this.#start = this.#end = this.backlog ? this.#end : 0;
    return bytes;
  }

  #reserve(more: number): void {
    if (this.#end + more <= this.#buffer.length) return;
    const gathered = this.#buffer.subarray(this.#start, this.#end);
    const size = gathered.length + more;
    // More than is usual comes from a bundle that did not shrink, one message after another.
    const most = size > USUAL_BYTES ? Infinity : USUAL_BYTES;
    this.#buffer = this.backlog?.newBuffer(size) ?? new Uint8Array(Math.min(2 * size, most));
    this.#buffer.set(gathered);
    [this.#start, this.#end] = [0, gathered.length];
  }
}
