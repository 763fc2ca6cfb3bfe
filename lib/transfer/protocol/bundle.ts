/**
 * Many messages compressed as one. Files of a tree have much in common, so this makes source code
 * a quarter smaller than compressing each block does. No I/O.
 *
 * ```text
 * | type u8 | length u32 | payload |
 * ```
 *
 * @module
 */

import { violation } from "../../errors.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";
import type { Packet } from "../../framing/packets.ts";
import { getUint, putUint } from "../../streams/bytes.ts";
import { shrink } from "./zstd.ts";
import {
  DATA_OFFSET,
  FIRST_COUNTED_TYPE,
  MAX_PAYLOAD_BYTES,
  type Message,
  readMessage,
  writeMessage,
} from "./messages.ts";

const HEAD_BYTES = 1 + 4;
/** The most that a bundle expands to. */
export const MAX_BUNDLE_BYTES = 4 * 1024 * 1024;
/** The most pieces that go into one. A crowded receiver asks for small pieces, as it has less room. */
const MOST_PIECES = 16;
/** The share of a piece that a frame should take, as the next data may shrink less than the last. */
const AIM = 0.85;
/** Less is not worth the call. */
const LEAST_BYTES = 256;

/** Gathers messages, and turns them into bundles of up to a piece each. */
export class Bundler {
  readonly #piece: number;
  readonly #bytes = new Uint8Array(MAX_BUNDLE_BYTES + 1);
  /** Where each message ends. */
  readonly #ends: number[] = [];
  /** By how many times the last messages shrank. */
  #ratio = 1;

  /** `piece` is the most bytes that the receiver wants in one packet. */
  constructor(piece: number = BLOCK_BYTES) {
    this.#piece = piece;
  }

  get length(): number {
    return this.#ends.at(-1) ?? 0;
  }

  /** Whether `take` must come before the next `add`. */
  get full(): boolean {
    const room = MAX_BUNDLE_BYTES - HEAD_BYTES - MAX_PAYLOAD_BYTES;
    // The next message may add a whole piece.
    const pieces = Math.min(Math.max(AIM * this.#ratio - 1, 0.5), MOST_PIECES);
    return this.length >= Math.min(pieces * this.#piece, room);
  }

  /** Where the bytes of the next message go, if it is `data`. One byte longer than a block. */
  get blockSpace(): Uint8Array {
    const start = this.length + HEAD_BYTES + DATA_OFFSET;
    return this.#bytes.subarray(start, start + BLOCK_BYTES + 1);
  }

  add(message: Message): void {
    const at = this.length;
    const { type, length } = writeMessage(message, this.#bytes, at + HEAD_BYTES);
    this.#bytes[at] = type;
    putUint(this.#bytes, at + 1, 4, length);
    this.#ends.push(at + HEAD_BYTES + length);
  }

  /** Passes on what stands for the messages so far: bundles, and those that do not shrink. */
  take(level: number, send: (message: Message) => void): void {
    const { length } = this;
    const size = this.#take([0, ...this.#ends.splice(0)], level, send);
    // A short one says little.
    if (length >= this.#piece / 2) this.#ratio = length / size;
  }

  /** Takes the messages between these edges, and returns their size after that. */
  #take(edges: number[], level: number, send: (message: Message) => void): number {
    const bytes = this.#bytes.subarray(edges[0], edges.at(-1));
    const frame = bytes.length < LEAST_BYTES ? undefined : shrink(bytes, level);
    if (!frame) {
      for (const message of messagesIn(bytes)) send(message);
      return bytes.length;
    }
    // A single message cannot be split. Once it has shrunk, it is smaller than a block.
    if (frame.length <= this.#piece || edges.length === 2) {
      return (send({ type: "bundle", frame }), frame.length);
    }
    const middle = edges.findIndex((edge) => edge - edges[0] >= bytes.length / 2);
    const at = Math.min(middle, edges.length - 2);
    const halves = [edges.slice(0, at + 1), edges.slice(at)];
    return halves.reduce((size, half) => size + this.#take(half, level, send), 0);
  }
}

/** The messages in what a bundle has expanded to. Their bytes lie in it. */
export function* messagesIn(bytes: Uint8Array): Generator<Message> {
  for (let at = 0; at < bytes.length;) {
    const start = at + HEAD_BYTES;
    const length = start <= bytes.length ? getUint(bytes, at + 1, 4) : Infinity;
    if (start + length > bytes.length) throw violation("a bundle that ends inside a message");
    const packet: Packet = { type: bytes[at], payload: bytes.subarray(start, at = start + length) };
    const message = readMessage(packet);
    const fits = packet.type >= FIRST_COUNTED_TYPE && length <= MAX_PAYLOAD_BYTES;
    if (!fits || (message && isCompressed(message))) {
      throw violation("a message that cannot be in a bundle");
    }
    if (message) yield message;
  }
}

/** Nothing is expanded twice, which would multiply the work that one packet can cause. */
function isCompressed(message: Message): boolean {
  return message.type === "pack"
    ? message.compressed > 0
    : ["bundle", "zstd"].includes(message.type);
}
