import { BLOCK_BYTES, bytesIn, type Range } from "../../files/blocks.ts";
import { zeroRunsIn } from "../../files/holes.ts";
import type { Channel } from "../protocol/channel.ts";
import type { Compressor } from "../protocol/zstd.ts";
import { MAX_ZEROS } from "../protocol/messages.ts";

/** Turns the bytes of one file into messages: plain, compressed, or a count of zeros. */
export class Feed {
  readonly #channel: Channel;
  readonly #id: number;
  readonly #sparse: boolean;
  readonly #compressor: Compressor | undefined;
  /** A run of zeros that may go on. */
  #zeros: Range | undefined;

  constructor(channel: Channel, id: number, options: { sparse: boolean; compressor?: Compressor }) {
    this.#channel = channel;
    this.#id = id;
    this.#sparse = options.sparse;
    this.#compressor = options.compressor;
  }

  /** `bytes` may lie in the outbox's `blockSpace`. Call {@link finish} before leaving a gap. */
  put(offset: number, bytes: Uint8Array): Promise<void> | undefined {
    // Unless they are to be holes, a compressor does better with the zeros left in.
    const counted = this.#channel.uses("zeros") && (this.#sparse || !this.#compressor);
    const runs = counted ? zeroRunsIn(bytes, offset) : [];
    if (runs.length === 0 && !this.#zeros) return this.#data(offset, bytes);
    if (bytesIn(runs) === bytes.length) return this.#extend(offset, offset + bytes.length);
    // The messages are written where the bytes now lie.
    return this.#mixed(offset, bytes.slice(), runs);
  }

  /** Sends the zeros that are held back. */
  finish(): Promise<void> | undefined {
    if (!this.#zeros) return;
    const [offset, end] = this.#zeros;
    this.#zeros = undefined;
    const [id, length, hole] = [this.#id, end - offset, Number(this.#sparse)];
    return this.#channel.sendInTurn({ type: "zeros", id, offset, length, hole });
  }

  async #mixed(offset: number, bytes: Uint8Array, runs: Range[]): Promise<void> {
    let at = 0;
    for (const [start, end] of [...runs, [bytes.length, bytes.length]]) {
      if (start > at) {
        await this.finish();
        await this.#data(offset + at, bytes.subarray(at, start));
      }
      if (end > start) await this.#extend(offset + start, offset + end);
      at = end;
    }
  }

  #extend(start: number, end: number): Promise<void> | undefined {
    this.#zeros = [this.#zeros?.[0] ?? start, end];
    return bytesIn([this.#zeros]) > MAX_ZEROS - BLOCK_BYTES ? this.finish() : this.#channel.pause();
  }

  #data(offset: number, bytes: Uint8Array): Promise<void> | undefined {
    const packed = this.#compressor?.shrink(bytes);
    const type = packed ? "zstd" : "data";
    return this.#channel.sendInTurn({ type, id: this.#id, offset, bytes: packed ?? bytes });
  }
}
