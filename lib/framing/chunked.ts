import { CorruptError, LimitError, TruncatedError } from "../errors.ts";
import {
  checkBytes,
  checkLimit,
  checkOptions,
  checkSynchronous,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";

/** A chunk extension. `value` is absent for a bare name. */
export type ChunkExtension = [name: string, value?: string];

/** A field that follows the last chunk. */
export type Trailer = [name: string, value: string];

/** Options for {@link ChunkedDecoderStream}. */
export interface ChunkedDecoderOptions {
  /** Called with the header of each chunk, the last empty one included, before its data. */
  onChunk?: (size: number, extensions: ChunkExtension[]) => void;
  /** The most bytes in one chunk header, and in all the trailers together. Default: 16 KiB. */
  maxHeaderBytes?: number;
}

/** Options for {@link ChunkedEncoderStream}. */
export interface ChunkedEncoderOptions {
  /** Gives the extensions of a chunk. */
  extensions?: (data: Uint8Array) => ChunkExtension[];
  /** Gives the trailers, once all the data has passed. */
  trailers?: () => Iterable<Trailer>;
}

const OPTIONS: OptionKinds<ChunkedDecoderOptions & ChunkedEncoderOptions> = {
  onChunk: "function",
  maxHeaderBytes: "number",
  extensions: "function",
  trailers: "function",
};

// The grammar of RFC 9112 section 7.1, over text in which each character is one byte.
const TOKEN = "[!#$%&'*+.^_`|~0-9A-Za-z-]+";
const VISIBLE = "[\\t\\x20-\\x7e\\x80-\\xff]";
const QUOTED = `"((?:(?!["\\\\])${VISIBLE}|\\\\${VISIBLE})*)"`;
const EXTENSION = new RegExp(
  `[ \\t]*;[ \\t]*(${TOKEN})(?:[ \\t]*=[ \\t]*(?:(${TOKEN})|${QUOTED}))?`,
  "y",
);
const IS_TOKEN = new RegExp(`^${TOKEN}$`);
const IS_VISIBLE = new RegExp(`^${VISIBLE}*$`);

const CRLF = Uint8Array.of(0x0d, 0x0a);

function parseHeader(line: string, offset: number): [number, ChunkExtension[]] {
  const digits = /^[0-9A-Fa-f]*/.exec(line)![0];
  if (!digits) throw new CorruptError(`the chunk at offset ${offset} does not start with a size`);
  const size = parseInt(digits, 16);
  if (!Number.isSafeInteger(size)) {
    throw new LimitError(`the chunk at offset ${offset}`, Number.MAX_SAFE_INTEGER);
  }
  const extensions: ChunkExtension[] = [];
  for (EXTENSION.lastIndex = digits.length; EXTENSION.lastIndex < line.length;) {
    const match = EXTENSION.exec(line);
    if (!match) throw new CorruptError(`the chunk at offset ${offset} has a malformed header`);
    const value = match[2] ?? match[3]?.replace(/\\([^])/g, "$1");
    extensions.push(value === undefined ? [match[1]] : [match[1], value]);
  }
  return [size, extensions];
}

function parseTrailer(line: string, offset: number): Trailer {
  const colon = line.indexOf(":");
  if (colon < 0 || !IS_TOKEN.test(line.slice(0, colon)) || !IS_VISIBLE.test(line)) {
    throw new CorruptError(`the trailer at offset ${offset} is malformed`);
  }
  return [line.slice(0, colon), /[^ \t](?:[^]*[^ \t])?/.exec(line.slice(colon + 1))?.[0] ?? ""];
}

class ChunkedDecoder implements Decoder<Uint8Array<ArrayBuffer>> {
  done = false;
  readonly trailers: Trailer[] = [];
  readonly #onChunk: ChunkedDecoderOptions["onChunk"];
  readonly #limit: number;
  #state: "header" | "data" | "data end" | "trailers" = "header";
  #size = 0;
  #left = 0;
  #trailerBytes = 0;

  constructor({ onChunk, maxHeaderBytes = 16 * 1024 }: ChunkedDecoderOptions) {
    this.#onChunk = onChunk;
    this.#limit = checkLimit("maxHeaderBytes", maxHeaderBytes);
  }

  decode(input: ByteBuffer): Uint8Array<ArrayBuffer> | undefined {
    while (input.length > 0 && !this.done && !input.pause) {
      const { offset } = input;
      if (this.#state === "data") {
        const data = input.take(Math.min(this.#left, input.length));
        this.#left -= data.length;
        if (this.#left === 0) this.#state = "data end";
        return data;
      }
      if (this.#state === "data end") {
        if (!input.has(2)) return;
        if (input.uint(0, 2) !== 0x0d0a) {
          throw new CorruptError(`no CRLF follows the chunk that ends at offset ${offset}`);
        }
        input.skip(2);
        this.#state = "header";
        continue;
      }
      const line = this.#line(input);
      if (line === undefined) return;
      if (this.#state === "header") this.#header(line, offset, input);
      else if (line === "") this.done = true;
      else this.#trailer(line, offset);
    }
  }

  end(input: ByteBuffer): never {
    if (this.#state !== "data") {
      throw new TruncatedError("the chunked body", { received: input.offset + input.length });
    }
    const received = this.#size - this.#left;
    throw new TruncatedError("a chunk", { expected: this.#size, received });
  }

  #header(line: string, offset: number, input: ByteBuffer): void {
    const [size, extensions] = parseHeader(line, offset);
    input.pauseFor(this.#onChunk?.(size, extensions));
    this.#size = this.#left = size;
    this.#state = size > 0 ? "data" : "trailers";
  }

  #trailer(line: string, offset: number): void {
    this.#trailerBytes += line.length + 2;
    if (this.#trailerBytes > this.#limit) throw new LimitError("the trailer section", this.#limit);
    this.trailers.push(parseTrailer(line, offset));
  }

  #line(input: ByteBuffer): string | undefined {
    const index = input.indexOf(CRLF[1]);
    if ((index < 0 ? input.length : index) > this.#limit) {
      throw new LimitError(`the header line at offset ${input.offset}`, this.#limit);
    }
    if (index < 0) return;
    if (index === 0 || input.uint(index - 1, 1) !== CRLF[0]) {
      throw new CorruptError(`the line at offset ${input.offset} ends in LF, not CRLF`);
    }
    let line = "";
    for (let at = 0; at < index - 1; at++) line += String.fromCharCode(input.uint(at, 1));
    input.skip(index + 1);
    return line;
  }
}

/**
 * Decodes the chunked transfer coding of HTTP/1.1, as strictly as RFC 9112 defines it. Data is
 * passed on as it arrives, so a chunk may be of any size. With `pipeThrough`, the input must end
 * where the body does; on a connection that stays open, use {@link DecoderStream.from}.
 *
 * @example
 * ```ts
 * import { ChunkedDecoderStream } from "@sluice/sluice/framing";
 * import { ByteReader } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const reader = new ByteReader(new Blob(["2\r\nhi\r\n0\r\nSum: 7\r\n\r\nnext\r\n"]).stream());
 * const decoder = new ChunkedDecoderStream();
 * assert.equal(await new Response(decoder.from(reader)).text(), "hi");
 * assert.deepEqual(decoder.trailers, [["Sum", "7"]]);
 * assert.equal(await reader.readLine(), "next");
 * ```
 */
export class ChunkedDecoderStream extends DecoderStream<Uint8Array<ArrayBuffer>> {
  /** The trailers, in order. Complete once the stream has ended. */
  readonly trailers: readonly Trailer[];

  /** Extensions are checked, and ignored unless `onChunk` is given. */
  constructor(options?: ChunkedDecoderOptions) {
    const decoder = new ChunkedDecoder(checkOptions(options, "{ maxHeaderBytes: 1000 }", OPTIONS));
    super(decoder, SELF_LIMITED);
    this.trailers = decoder.trailers;
  }
}

function checkField([name, value = ""]: ChunkExtension): void {
  if (IS_TOKEN.test(name) && IS_VISIBLE.test(value)) return;
  throw new CorruptError(`HTTP cannot carry the field ${JSON.stringify([name, value])}`);
}

function formatExtension(extension: ChunkExtension): string {
  checkField(extension);
  const [name, value] = extension;
  if (value === undefined) return `;${name}`;
  return `;${name}=${IS_TOKEN.test(value) ? value : `"${value.replace(/["\\]/g, "\\$&")}"`}`;
}

function lineBytes(text: string): Uint8Array {
  return Uint8Array.from(`${text}\r\n`, (character) => character.charCodeAt(0));
}

/**
 * Writes each chunk of its input as an HTTP/1.1 chunk, then the last chunk and the trailers. Empty
 * input chunks are left out, as they would end the body.
 *
 * @example
 * ```ts
 * import { ChunkedEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const encoder = new ChunkedEncoderStream({ trailers: () => [["Sum", "7"]] });
 * const wire = new Blob(["hi"]).stream().pipeThrough(encoder);
 * assert.equal(await new Response(wire).text(), "2\r\nhi\r\n0\r\nSum: 7\r\n\r\n");
 * ```
 */
export class ChunkedEncoderStream extends EncoderStream<Uint8Array> {
  /** By default there are no extensions and no trailers. */
  constructor(options?: ChunkedEncoderOptions) {
    const given = checkOptions(options, "{ trailers: () => [] }", OPTIONS);
    const extensions = given.extensions && checkSynchronous("extensions", given.extensions);
    const trailers = given.trailers &&
      checkSynchronous<void, Iterable<Trailer>>("trailers", given.trailers);
    super({
      encode(data) {
        if (checkBytes(data).length === 0) return [];
        const suffix = extensions?.(data).map(formatExtension).join("") ?? "";
        return [lineBytes(data.length.toString(16) + suffix), data, CRLF.slice()];
      },
      end() {
        const fields = [...trailers?.() ?? []];
        fields.forEach(checkField);
        return ["0", ...fields.map(([name, value]) => `${name}: ${value}`), ""].map(lineBytes);
      },
    });
  }
}
