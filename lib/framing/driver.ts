/**
 * The one driver under every codec. Buffering, limits, the end of input and the order of frames
 * and errors are settled here, so a codec is only a synchronous function.
 *
 * @module
 */

import { LimitError, TruncatedError } from "../errors.ts";
import { describeValue } from "../streams/arguments.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import type { ByteSource } from "../streams/byte_source.ts";
import type { Producer } from "../streams/pull_transform.ts";
import { ignore } from "../streams/waiting.ts";

/** Finds frames in bytes. It does no I/O, and it may keep state between calls. */
export interface Decoder<T> {
  /**
   * Consumes and returns one frame, or returns `undefined`: having consumed nothing, to wait for
   * more bytes, and otherwise to be called again. Any other value, `null` too, is a frame.
   */
  decode(input: DecoderInput): T | undefined;
  /**
   * Called in place of waiting once the stream has ended, until it neither consumes nor returns
   * anything. Bytes that are still unconsumed then are a `TruncatedError`.
   */
  end?(input: DecoderInput): T | undefined;
  /** Set by a format that marks its own end, once that mark is consumed. */
  readonly done?: boolean;
}

/** Bounds the work and memory of one step when a single chunk holds a great many frames. */
const MAX_BATCH = 8192;
/** A decoder that gives this many frames in a row without consuming a byte would never stop. */
const MAX_STANDING = 65_536;

/** Runs a decoder over a source, and yields the frames of each chunk together. */
export class Driver<T> implements Producer<T> {
  readonly #source: ByteSource;
  readonly #decoder: Decoder<T>;
  readonly #limit: number;
  #ended = false;
  #failure: { error: unknown } | undefined;

  constructor(source: ByteSource, decoder: Decoder<T>, limit = Number.MAX_SAFE_INTEGER) {
    this.#source = source;
    this.#decoder = decoder;
    this.#limit = limit;
  }

  async next(): Promise<T[] | null> {
    while (true) {
      if (this.#failure) throw this.#failure.error;
      const frames: T[] = [];
      try {
        this.#decode(frames);
      } catch (error) {
        this.#failure = { error };
      }
      if (frames.length > 0) return frames;
      if (this.#failure) continue;
      if (this.#ended || this.#decoder.done) return null;
      this.#ended = !await this.#source.fill();
    }
  }

  cancel(reason: unknown): Promise<void> {
    return this.#source.cancel(reason);
  }

  #decode(frames: T[]): void {
    const decoder = this.#decoder;
    const input = this.#source.buffer;
    const limited = this.#limit < Number.MAX_SAFE_INTEGER;
    const decode = () => decoder.decode(input);
    let standing = 0;
    while (!decoder.done) {
      const { offset } = input;
      let frame = limited ? input.within(this.#limit, decode) : decoder.decode(input);
      const waiting = frame === undefined && input.offset === offset;
      if (waiting && this.#ended && !decoder.done) frame = decoder.end?.(input);
      if (frame !== undefined) frames.push(frame);
      if (input.offset > offset) standing = 0;
      else if (frame === undefined) break;
      else if (++standing === MAX_STANDING || frame instanceof Promise) {
        frames.length -= standing;
        throw spinning(frame);
      }
      if (standing === 0 && frames.length >= MAX_BATCH) return;
    }
    if (decoder.done) return;
    const { offset, length, wanted } = input;
    if (Math.max(length, wanted) > this.#limit) {
      throw new LimitError(`the frame at offset ${offset}`, this.#limit);
    }
    if (this.#ended && length > 0) {
      const expected = wanted > length ? wanted : undefined;
      throw new TruncatedError(`the frame at offset ${offset}`, { expected, received: length });
    }
  }
}

function spinning(frame: unknown): TypeError {
  if (frame instanceof Promise) {
    frame.catch(ignore);
    return new TypeError("decode() must be synchronous: return undefined to wait for more bytes");
  }
  const advice = frame ? "use take() or skip()" : "return undefined to wait for more bytes";
  return new TypeError(
    `decode() returns ${describeValue(frame)} without consuming anything: ${advice}`,
  );
}
