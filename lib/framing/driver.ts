/**
 * The one driver under every codec. Buffering, limits, the end of input and the order of frames
 * and errors are settled here, so a codec is only a synchronous function.
 *
 * @module
 */

import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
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

/** How a {@link Driver} runs its decoder. */
export interface Driving<Frame, T> {
  /** The most bytes that the decoder may wait for. Default: no limit. */
  limit?: number;
  /** Turns each frame into the value that is given out. */
  parse?: (frame: Frame) => T;
  /** Whether bytes after the format's own end mark are an error, and not left for others. */
  takesAll?: boolean;
  /** Asked at the end of the input. See `ByteBuffer.carriesMessages`. */
  carriesMessages?(): boolean;
}

/** Runs a decoder over a source, and yields the frames of each chunk together. */
export class Driver<Frame, T = Frame> implements Producer<T> {
  readonly #source: ByteSource;
  readonly #decoder: Decoder<Frame>;
  readonly #how: Driving<Frame, T>;
  #ended = false;
  #failure: { error: unknown } | undefined;
  /**
   * A failure of the source that waits until the decoder's `end` has run. That is only for a decoder
   * with `endFindsOnlyWholeFrames`, as any other may take the tail for a frame.
   */
  #sourceFailure: { error: unknown } | undefined;

  constructor(source: ByteSource, decoder: Decoder<Frame>, how: Driving<Frame, T> = {}) {
    this.#source = source;
    this.#decoder = decoder;
    this.#how = how;
  }

  async next(): Promise<T[] | null> {
    let frames: T[] | null | undefined;
    while ((frames = this.poll(MAX_BATCH)) === undefined) await this.wait();
    return frames;
  }

  /**
   * Gives the frames that are here, and decodes no further once it has `most`. It gives `null` at
   * the end, and `undefined` if {@link wait} must come first.
   */
  poll(most: number): T[] | null | undefined {
    const input = this.#source.buffer;
    const frames: Frame[] = [];
    try {
      if (!this.#failure) this.#decode(frames, most);
    } catch (error) {
      this.#failure = { error };
    }
    const values = this.#parse(frames);
    if (values.length > 0) return values;
    const isOver = this.#ended || (this.#decoder.done && !this.#how.takesAll);
    if (!this.#failure && (!isOver || input.pause)) return undefined;
    const failure = this.#sourceFailure ?? this.#failure;
    if (failure) throw failure.error;
    return null;
  }

  /** Waits for the promise of a callback, or else for bytes. A failure is left for {@link poll}. */
  async wait(): Promise<void> {
    const input = this.#source.buffer;
    const { pause } = input;
    try {
      if (pause) await pause.finally(() => input.pause = undefined);
      else this.#ended = !await this.#source.fill();
    } catch (error) {
      const mayHideFrames = !pause && "endFindsOnlyWholeFrames" in this.#decoder;
      if (mayHideFrames) [this.#ended, this.#sourceFailure] = [true, { error }];
      else this.#failure = { error };
    }
    if (this.#ended) input.carriesMessages = this.#how.carriesMessages?.() ?? false;
  }

  cancel(reason: unknown): Promise<void> {
    return this.#source.cancel(reason);
  }

  /** Turns `frames` into values in place. A failure drops the frames from its own on. */
  #parse(frames: Frame[]): T[] {
    const [{ parse }, values] = [this.#how, frames as unknown as T[]];
    let index = 0;
    try {
      for (; parse && index < frames.length; index++) values[index] = parse(frames[index]);
    } catch (error) {
      this.#failure = { error };
      values.length = index;
    }
    return values;
  }

  #decode(frames: Frame[], most: number): void {
    const [decoder, input] = [this.#decoder, this.#source.buffer];
    const { limit = Number.MAX_SAFE_INTEGER, takesAll } = this.#how;
    const limited = limit < Number.MAX_SAFE_INTEGER;
    const decode = () => decoder.decode(input);
    let standing = 0;
    while (!decoder.done) {
      if (input.pause !== undefined) return;
      const { offset } = input;
      let frame = limited ? input.within(limit, decode) : decoder.decode(input);
      if (
        frame === undefined && this.#ended && input.offset === offset && !decoder.done &&
        !input.pause
      ) {
        frame = decoder.end?.(input);
      }
      if (input.offset > offset) standing = 0;
      else if (frame === undefined) break;
      else if (++standing === MAX_STANDING || frame instanceof Promise) {
        frames.length -= standing - 1;
        throw spinning(frame);
      }
      if (frame !== undefined) frames.push(frame);
      if (standing === 0 && frames.length >= most) return;
    }
    const { offset, length, wanted, pause } = input;
    if (pause) return;
    if (decoder.done) {
      if (!takesAll || length === 0) return;
      throw new CorruptError(`bytes follow the end mark, at offset ${offset}`);
    }
    if (Math.max(length, wanted) > limit) {
      throw new LimitError(`the frame at offset ${offset}`, limit);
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
