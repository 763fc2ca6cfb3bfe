import { CorruptError, LimitError } from "../errors.ts";
import { checkBytes, checkLimit, DEFAULT_LIMIT, type OptionKinds } from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { checkCodecOptions } from "./codec_options.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { Dropper, type OversizedOptions } from "./oversized.ts";

/** Options for {@link ContentLengthDecoderStream}. */
export interface ContentLengthOptions extends OversizedOptions {
  /** The most bytes in a body, checked at its header. Default: 32 MiB. */
  maxFrameBytes?: number;
  /** The most bytes in a header, not counting the blank line that ends it. Default: 16 KiB. */
  maxHeaderBytes?: number;
}

const EXAMPLE = "{ maxFrameBytes: 1000 }";
const OPTIONS: OptionKinds<ContentLengthOptions> = {
  maxFrameBytes: "number",
  maxHeaderBytes: "number",
  onOversized: "function",
};

const [LF, CRLF] = [0x0a, 0x0d0a];
const FIELD = /^([!#$%&'*+.^_`|~\w-]+):[ \t]*([^\r]*)\r?$/;

class ContentLengthDecoder implements Decoder<Uint8Array<ArrayBuffer>> {
  readonly #limit: number;
  readonly #headerLimit: number;
  readonly #dropper: Dropper | undefined;
  readonly #latin1 = new TextDecoder("latin1");
  /** How many bytes of the header have been parsed, and the length that they gave. */
  #parsed = 0;
  #length: number | undefined;
  #headerEnded = false;

  constructor(options: ContentLengthOptions) {
    this.#limit = checkLimit("maxFrameBytes", options.maxFrameBytes ?? DEFAULT_LIMIT);
    this.#headerLimit = checkLimit("maxHeaderBytes", options.maxHeaderBytes ?? 16 * 1024);
    this.#dropper = Dropper.from(options);
  }

  decode(input: ByteBuffer): Uint8Array<ArrayBuffer> | undefined {
    if (this.#dropper?.active) return this.#dropper.dropCounted(input);
    // Some servers print a line ending after each body.
    const blank = this.#parsed === 0 ? blankLineIn(input) : 0;
    if (blank > 0) return void input.skip(blank);
    while (!this.#headerEnded) if (!this.#parseLine(input)) return;
    const [header, length] = [this.#parsed, this.#length];
    if (length === undefined) throw malformed(input, "has no Content-Length");
    const oversized = length > this.#limit;
    if (oversized && !(this.#dropper && Number.isSafeInteger(input.offset + header + length))) {
      throw new LimitError(`the message of ${length} bytes at offset ${input.offset}`, this.#limit);
    }
    if (!oversized && !input.has(header + length)) return;
    [this.#parsed, this.#length, this.#headerEnded] = [0, undefined, false];
    if (oversized) return this.#dropper!.dropCounted(input, header + length);
    input.skip(header);
    return input.take(length);
  }

  end(input: ByteBuffer): undefined {
    this.#dropper?.end(input, "error");
  }

  /** Line by line, so that a peer that prints something else fails at once, and does not hang. */
  #parseLine(input: ByteBuffer): boolean {
    const end = input.indexOf(LF, this.#parsed);
    if ((end < 0 ? input.length : end) > this.#headerLimit + 1) {
      throw new LimitError(`the header at offset ${input.offset}`, this.#headerLimit);
    }
    if (end < 0) return false;
    const line = this.#latin1.decode(input.view(this.#parsed, end));
    this.#parsed = end + 1;
    if (line === "" || line === "\r") return this.#headerEnded = true;
    const [, name, value] = FIELD.exec(line) ?? [];
    if (!name) {
      const start = JSON.stringify(line.slice(0, 60).replace(/[^\r -~]/g, "?"));
      throw malformed(input, `has the line ${start}, which is not "Name: value"`);
    }
    if (name.toLowerCase() !== "content-length") return true;
    if (!/^\d+[ \t]*$/.test(value)) {
      throw malformed(input, "has a Content-Length that is no number");
    }
    if ((this.#length ??= Number(value)) !== Number(value)) {
      throw malformed(input, "has two lengths");
    }
    return true;
  }
}

/** The length of the empty line at the start of `input`, or 0. */
function blankLineIn(input: ByteBuffer): number {
  if (input.length >= 1 && input.uint(0, 1) === LF) return 1;
  return input.length >= 2 && input.uint(0, 2) === CRLF ? 2 : 0;
}

function malformed({ offset }: ByteBuffer, fault: string): CorruptError {
  return new CorruptError(`the header at offset ${offset} ${fault}`);
}

/**
 * Splits bytes into messages that each follow a header with a `Content-Length`, as the Language
 * Server and Debug Adapter protocols have them. It gives the bodies, and ignores other fields.
 *
 * @example
 * ```ts
 * import { ContentLengthDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = new Blob(['Content-Length: 8\r\n\r\n{"id":1}']).stream();
 * for await (const body of wire.pipeThrough(new ContentLengthDecoderStream())) {
 *   assert.deepEqual(await new Response(body).json(), { id: 1 });
 * }
 * ```
 */
export class ContentLengthDecoderStream extends DecoderStream<Uint8Array<ArrayBuffer>> {
  /** Names of fields may be in any case, lines end in CRLF or LF, and blank ones may come first. */
  constructor(options?: ContentLengthOptions) {
    super(new ContentLengthDecoder(checkCodecOptions(options, EXAMPLE, OPTIONS)), SELF_LIMITED);
  }
}

/**
 * Puts a `Content-Length` header before each message. Text is sent as UTF-8, and counted in bytes.
 *
 * @example
 * ```ts
 * import { ContentLengthEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from(['"é"']).pipeThrough(new ContentLengthEncoderStream());
 * assert.equal(await new Response(wire).text(), 'Content-Length: 4\r\n\r\n"é"');
 * ```
 */
export class ContentLengthEncoderStream extends EncoderStream<Uint8Array | string> {
  /** Writes no other field. Given the decoder's options, it keeps to their `maxFrameBytes`. */
  constructor(options?: ContentLengthOptions) {
    const { maxFrameBytes = Infinity } = checkCodecOptions(options, EXAMPLE, OPTIONS);
    const limit = checkLimit("maxFrameBytes", maxFrameBytes);
    const utf8 = new TextEncoder();
    super({
      encode(message) {
        const body = typeof message === "string" ? utf8.encode(message) : checkBytes(message);
        if (body.length > limit) throw new LimitError(`a message of ${body.length} bytes`, limit);
        return [utf8.encode(`Content-Length: ${body.length}\r\n\r\n`), body];
      },
    });
  }
}
