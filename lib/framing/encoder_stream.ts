import { checkBytes, checkSynchronous, describeValue, unshared } from "../streams/arguments.ts";
import { concat } from "../streams/bytes.ts";
import { produce, PullTransform } from "../streams/pull_transform.ts";

/** Turns a value into the bytes of its frame. It does no I/O, and it may keep state between calls. */
export interface Encoder<T> {
  /** The frame, whole or in parts. Its bytes must not be changed afterwards. */
  encode(value: T): Uint8Array | Uint8Array[];
  /** The bytes that end the stream. Not called after a failure or a cancel. */
  end?(): Uint8Array | Uint8Array[];
}

/** Up to this size, copying a frame into one chunk costs less than writing its parts apart. */
const MAX_JOINED = 64 * 1024;

/** The chunks to write for what an encoder returned. None is empty. */
export function chunksOf(encoded: Uint8Array | Uint8Array[]): Uint8Array<ArrayBuffer>[] {
  const parts = Array.isArray(encoded) ? encoded : [encoded];
  const size = parts.reduce((sum, part) => sum + checkBytes(part).length, 0);
  if (size > 0 && size <= MAX_JOINED && parts.length > 1) return [concat(parts)];
  return parts.filter((part) => part.length > 0).map(unshared);
}

/** The encoder inside a stream, for `framed`, without making that part of the public class. */
export let encoderOf: <T>(stream: EncoderStream<T>) => Encoder<T>;

/**
 * Turns an {@link Encoder} into a `TransformStream`. The frames before a value that cannot be
 * encoded are delivered before its error, and a small frame leaves as one chunk.
 *
 * @example Netstrings: `5:hello,`
 * ```ts
 * import { EncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const utf8 = new TextEncoder();
 * const netstrings = new EncoderStream({
 *   encode: (bytes: Uint8Array) => [utf8.encode(`${bytes.length}:`), bytes, utf8.encode(",")],
 * });
 * const wire = ReadableStream.from([utf8.encode("hello")]).pipeThrough(netstrings);
 * assert.equal(await new Response(wire).text(), "5:hello,");
 * ```
 */
export class EncoderStream<T> extends PullTransform<T, Uint8Array<ArrayBuffer>> {
  readonly #encoder: Encoder<T>;

  static {
    encoderOf = (stream) => stream.#encoder;
  }

  /** Drives `encoder`. */
  constructor(encoder: Encoder<T>) {
    super((input) => {
      const reader = input.getReader();
      let [ended, cancelled] = [false, false];
      return produce({
        async next() {
          while (!ended) {
            const { done, value } = await reader.read();
            if (cancelled) break;
            ended = done;
            const chunks = chunksOf(done ? encoder.end?.() ?? [] : encoder.encode(value));
            if (chunks.length > 0) return chunks;
          }
          return null;
        },
        cancel(reason) {
          cancelled = true;
          return reader.cancel(reason);
        },
        closed: reader.closed,
      });
    });
    if (typeof encoder?.encode !== "function") {
      throw new TypeError(`an encoder is { encode(value) { ... } }, not ${describeValue(encoder)}`);
    }
    this.#encoder = encoder;
  }

  /**
   * The same encoder, for the values that `format` turns into its frames. If `format` throws, the
   * value is one that cannot be encoded.
   *
   * @example
   * ```ts
   * import { LineEncoderStream } from "@sluice/sluice/framing";
   * import assert from "node:assert/strict";
   *
   * const json = new LineEncoderStream().map(JSON.stringify);
   * const wire = ReadableStream.from([{ a: 1 }, null]).pipeThrough(json);
   * assert.equal(await new Response(wire).text(), '{"a":1}\nnull\n');
   * ```
   */
  map<Value>(format: (value: Value) => T): EncoderStream<Value> {
    const [encoder, frameOf] = [this.#encoder, checkSynchronous("format", format)];
    return new EncoderStream({
      encode: (value) => encoder.encode(frameOf(value)),
      end: () => encoder.end?.() ?? [],
    });
  }
}
