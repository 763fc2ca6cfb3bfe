/**
 * Dropping a frame that is over its limit, in constant memory, and going on with the next.
 *
 * @module
 */

import { TruncatedError } from "../errors.ts";
import { checkType } from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import type { TailPolicy } from "./tail.ts";

/** A frame that was dropped. */
export interface Oversized {
  /** Where it starts in the stream. */
  offset: number;
  /** How many bytes were dropped, with its header or its ending. */
  length: number;
}

/** The option that decoders share for frames over their limit. */
export interface OversizedOptions {
  /** If given, such a frame is dropped and then reported here, instead of being a `LimitError`. */
  onOversized?: (frame: Oversized) => void;
}

/** Drops the bytes of one frame at a time as they arrive. */
export class Dropper {
  readonly #report: (frame: Oversized) => void;
  #start: number | undefined;
  /** Where the frame ends, if its header has said so. */
  #end: number | undefined;

  /** `undefined` if oversized frames are to be errors. */
  static from({ onOversized }: OversizedOptions): Dropper | undefined {
    return onOversized && new Dropper(checkType("onOversized", onOversized, "function"));
  }

  private constructor(report: (frame: Oversized) => void) {
    this.#report = report;
  }

  /** Whether a frame is partly dropped. */
  get active(): boolean {
    return this.#start !== undefined;
  }

  /** Drops `count` bytes of a frame that goes on. */
  drop(input: ByteBuffer, count: number): undefined {
    this.#start ??= input.offset;
    input.skip(count);
  }

  /** Drops the last `count` bytes of a frame, and reports it. */
  finish(input: ByteBuffer, count: number): undefined {
    this.drop(input, count);
    const offset = this.#start!;
    this.#start = this.#end = undefined;
    input.pauseFor(this.#report({ offset, length: input.offset - offset }));
  }

  /** Drops what has come of a frame of known `size`, which is needed only at its start. */
  dropCounted(input: ByteBuffer, size = 0): undefined {
    const left = (this.#end ??= input.offset + size) - input.offset;
    if (left <= input.length) this.finish(input, left);
    else this.drop(input, input.length);
  }

  /** Called at the end of the stream. A frame that is partly dropped is an unfinished one. */
  end(input: ByteBuffer, tail: TailPolicy): undefined {
    const start = this.#start;
    if (start === undefined) return;
    if (tail !== "error") return this.finish(input, input.length);
    const received = input.offset + input.length - start;
    const expected = this.#end && this.#end - start;
    throw new TruncatedError(`the frame at offset ${start}`, { expected, received });
  }
}
