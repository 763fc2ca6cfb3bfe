/**
 * ```text
 * +------------+---------------------+---------+
 * | length u32 | ChaCha20 ciphertext | tag, 16 |
 * +------------+---------------------+---------+
 * ```
 *
 * The nonce is the record's number, so one that is dropped, repeated or moved fails its tag. An
 * empty record is the end: a stream that stops without it was cut.
 *
 * @module
 */

import { createCipheriv, createDecipheriv } from "node:crypto";
import { CorruptError, CutError } from "../errors.ts";
import { type Decoder, Driver } from "../framing/driver.ts";
import { LengthLayout } from "../framing/length_layout.ts";
import { lengthPrefixDecoder } from "../framing/length_prefix.ts";
import { readableFrom, writableTo } from "../io/byte_streams.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import type { ByteSource } from "../streams/byte_source.ts";
import { putUint } from "../streams/bytes.ts";
import { isBorrower } from "../streams/lending.ts";
import { ignore, linger } from "../streams/waiting.ts";

const CIPHER = "chacha20-poly1305";
const TAG_BYTES = 16;
const MAX_PLAIN_BYTES = 256 * 1024;
const FRAMING = { prefix: "u32", maxFrameBytes: MAX_PLAIN_BYTES + TAG_BYTES } as const;

function nonceOf(count: number): Uint8Array {
  const nonce = new Uint8Array(12);
  putUint(nonce, 4, 8, count);
  return nonce;
}

/**
 * The cipher allocates each result. Freeing it now, not at the next collection, lets the next
 * record have the same warm memory. Small results may share their storage, so they are left.
 */
function free(bytes: Uint8Array): void {
  const whole = bytes.length > 16 * 1024 && bytes.length === bytes.buffer.byteLength;
  if (whole) (bytes.buffer as ArrayBuffer).transfer(0);
}

/** A stream whose bytes reach `writer` as records. `stream` is what `writer` writes to. */
export function sealing(
  stream: WritableStream<Uint8Array>,
  writer: WritableStreamDefaultWriter<Uint8Array>,
  key: Uint8Array,
): WritableStream<Uint8Array> {
  const layout = new LengthLayout(FRAMING, Infinity);
  const reused = isBorrower(stream) ? new Uint8Array(4 + FRAMING.maxFrameBytes) : undefined;
  let count = 0;
  const seal = (plain: Uint8Array) => {
    const cipher = createCipheriv(CIPHER, key, nonceOf(count++), { authTagLength: TAG_BYTES });
    const size = 4 + plain.length + TAG_BYTES;
    const record = reused?.subarray(0, size) ?? new Uint8Array(size);
    const sealed = cipher.update(plain);
    cipher.final();
    record.set(layout.head(size - 4).bytes);
    record.set(sealed, 4);
    record.set(cipher.getAuthTag(), size - TAG_BYTES);
    free(sealed);
    return writer.write(record);
  };
  return writableTo({
    async write(bytes) {
      const plain = bytes.subarray(0, MAX_PLAIN_BYTES);
      await seal(plain);
      return plain.length;
    },
    async close() {
      await seal(new Uint8Array());
      await writer.close();
    },
    abort: (reason) => void writer.abort(reason).catch(ignore),
  });
}

class RecordDecoder implements Decoder<Uint8Array> {
  done = false;
  readonly #frames = lengthPrefixDecoder(FRAMING);
  readonly #key: Uint8Array;
  #count = 0;

  constructor(key: Uint8Array) {
    this.#key = key;
  }

  decode(input: DecoderInput): Uint8Array | undefined {
    const record = this.#frames.decode(input);
    if (!record) return;
    const plain = this.#open(record);
    this.done = plain.length === 0;
    return this.done ? undefined : plain;
  }

  end({ offset, length }: DecoderInput): never {
    throw new CutError("the encrypted connection", { received: offset + length });
  }

  /** Returns nothing of a record until its tag has been checked. */
  #open(record: Uint8Array): Uint8Array {
    const nonce = nonceOf(this.#count++);
    try {
      if (record.length < TAG_BYTES) throw new RangeError("no room for a tag");
      const decipher = createDecipheriv(CIPHER, this.#key, nonce, { authTagLength: TAG_BYTES });
      decipher.setAuthTag(record.subarray(-TAG_BYTES));
      const plain = decipher.update(record.subarray(0, -TAG_BYTES));
      decipher.final();
      return plain;
    } catch (cause) {
      throw new CorruptError(`encrypted record ${this.#count} was changed on its way`, { cause });
    }
  }
}

/** The bytes in the records that `source` holds. */
export function opening(source: ByteSource, key: Uint8Array): ReadableStream<Uint8Array> {
  const driver = new Driver(source, new RecordDecoder(key));
  let records: Uint8Array[] = [];
  let offset = 0;
  return readableFrom({
    async read(buffer) {
      if (records.length === 0) records = await driver.next() ?? [];
      if (records.length === 0) {
        // Take the end of the stream below as well, so that closing it resets nothing.
        await linger(source.fill(), 1000);
        return null;
      }
      let filled = 0;
      while (records.length > 0 && filled < buffer.length) {
        const part = records[0].subarray(offset, offset + buffer.length - filled);
        buffer.set(part, filled);
        filled += part.length;
        offset += part.length;
        if (offset < records[0].length) break;
        free(records.shift()!);
        offset = 0;
      }
      return filled;
    },
    finish: (reason) => void source.cancel(reason).catch(ignore),
  });
}
