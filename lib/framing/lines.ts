import { CorruptError, LimitError } from "../errors.ts";
import {
  checkChoice,
  checkLimit,
  checkType,
  DEFAULT_LIMIT,
  type OptionKinds,
} from "../streams/arguments.ts";
import type { ByteBuffer } from "../streams/byte_buffer.ts";
import { checkCodecOptions } from "./codec_options.ts";
import { DecoderStream, SELF_LIMITED } from "./decoder_stream.ts";
import type { Decoder } from "./driver.ts";
import { EncoderStream } from "./encoder_stream.ts";
import { Dropper, type OversizedOptions } from "./oversized.ts";
import { checkTail, onTail, type TailPolicy } from "./tail.ts";

/** The mark of UTF-32LE starts with that of UTF-16LE, so it is tried first. */
const MARKS: [encoding: string, mark: number[]][] = [
  ["utf-32", [0xff, 0xfe, 0, 0]],
  ["utf-32", [0, 0, 0xfe, 0xff]],
  ["utf-8", [0xef, 0xbb, 0xbf]],
  ["utf-16le", [0xff, 0xfe]],
  ["utf-16be", [0xfe, 0xff]],
];

/** The characters that end a line. */
export type LineEnding = "\n" | "\r\n" | "\r";

/** A line of text and its place in the bytes. */
export interface Line {
  /** The text, without its ending. */
  text: string;
  /** How the line ended; empty for a last line with no ending. */
  ending: LineEnding | "";
  /** The offset of the line's first byte. */
  offset: number;
  /** The offset just past its ending. For the last line, this is the size of the input. */
  end: number;
}

/** Options for {@link LineDecoderStream}. */
export interface LineOptions extends OversizedOptions {
  /** A `TextDecoder` label, such as "windows-1252". A byte order mark wins. Default: "utf-8". */
  encoding?: string;
  /** Whether invalid text is a `CorruptError` or becomes U+FFFD. Default: "error". */
  invalid?: "error" | "replace";
  /** The most bytes in a line, not counting its ending. Default: 32 MiB. */
  maxLineBytes?: number;
  /**
   * What becomes of a last line with no ending. Default: "emit", as a file may end so. In `framed`
   * it is "error", as the peer may have died in the middle of a message.
   */
  tail?: TailPolicy;
  /** Whether a CR with no LF after it ends a line. If not, it is text, as in JSON. Default: true. */
  crEndsLine?: boolean;
}

/** Options for {@link LineEncoderStream}. */
export interface LineEncoderOptions {
  /** Default: LF. */
  ending?: LineEnding;
}

const OPTIONS: OptionKinds<LineOptions & LineEncoderOptions> = {
  encoding: "string",
  invalid: "string",
  maxLineBytes: "number",
  tail: "string",
  crEndsLine: "boolean",
  onOversized: "function",
  ending: "string",
};

const LF = 0x0a;
const CR = 0x0d;

class LineDecoder implements Decoder<Line> {
  readonly #fatal: boolean;
  readonly #limit: number;
  readonly #tail: TailPolicy | undefined;
  readonly #crEndsLine: boolean;
  readonly #dropper: Dropper | undefined;
  #text!: TextDecoder;
  /** Bytes in a code unit, and which of them is the low one. */
  #unit = 1;
  #low = 0;
  #sniffed = false;
  #ended = false;
  #scanned = 0;
  #lines = 0;

  constructor({ encoding = "utf-8", invalid = "error", tail, ...options }: LineOptions) {
    this.#fatal = checkChoice("invalid", invalid, ["error", "replace"]) === "error";
    this.#limit = checkLimit("maxLineBytes", options.maxLineBytes ?? DEFAULT_LIMIT);
    this.#tail = tail === undefined ? tail : checkTail(tail);
    this.#crEndsLine = options.crEndsLine ?? true;
    this.#dropper = Dropper.from(options);
    this.#use(encoding);
  }

  decode(input: ByteBuffer): Line | undefined {
    if (!this.#sniffed && !this.#sniff(input)) return;
    const bytes = input.peek(input.length);
    const unit = this.#unit;
    let at = this.#scanned;
    for (; at + unit <= bytes.length; at += unit) {
      if (bytes[at + this.#low] > CR) continue;
      const code = this.#codeAt(bytes, at);
      if (code === LF) return this.#take(input, at, "\n");
      if (code !== CR) continue;
      // Only the next code unit, or the end, tells CR from CRLF.
      const followed = at + 2 * unit <= bytes.length;
      if (followed && this.#codeAt(bytes, at + unit) === LF) return this.#take(input, at, "\r\n");
      if (!followed && !this.#ended) break;
      if (this.#crEndsLine) return this.#take(input, at, "\r");
    }
    const dropping = this.#isOversized(at);
    this.#scanned = dropping ? 0 : at;
    if (dropping) this.#dropper!.drop(input, at);
  }

  end(input: ByteBuffer): Line | undefined {
    this.#ended = true;
    const { offset } = input;
    const line = this.decode(input);
    if (line || input.offset > offset) return line;
    const tail = this.#tail ?? (input.carriesMessages ? "error" : "emit");
    this.#dropper?.end(input, tail);
    return onTail(tail, () => this.#take(input, input.length, ""))(input);
  }

  #codeAt(bytes: Uint8Array, at: number): number {
    return this.#unit === 1 ? bytes[at] : bytes[at + this.#low] | bytes[at + 1 - this.#low] << 8;
  }

  /** Consumes a byte order mark, if any. Returns false while the bytes could still become one. */
  #sniff(input: ByteBuffer): boolean {
    for (const [encoding, mark] of MARKS) {
      const start = input.peek(Math.min(mark.length, input.length));
      if (!start.every((byte, index) => byte === mark[index])) continue;
      if (start.length < mark.length) {
        if (this.#ended) continue;
        return false;
      }
      if (encoding === "utf-32") throw new CorruptError("the text is UTF-32: save it as UTF-8");
      input.skip(mark.length);
      this.#use(encoding);
      break;
    }
    return this.#sniffed = true;
  }

  #use(label: string): void {
    this.#text = new TextDecoder(label, { fatal: this.#fatal, ignoreBOM: true });
    this.#unit = this.#text.encoding.startsWith("utf-16") ? 2 : 1;
    this.#low = this.#text.encoding === "utf-16be" ? 1 : 0;
  }

  /** Whether a line that has `length` more bytes is to be dropped. */
  #isOversized(length: number): boolean {
    if (length <= this.#limit) return this.#dropper?.active ?? false;
    if (this.#dropper) return true;
    throw new LimitError(`line ${this.#lines + 1}`, this.#limit);
  }

  #take(input: ByteBuffer, length: number, ending: Line["ending"]): Line | undefined {
    const dropping = this.#isOversized(length);
    this.#lines++;
    this.#scanned = 0;
    if (dropping) return this.#dropper!.finish(input, length + ending.length * this.#unit);
    const offset = input.offset;
    let text: string;
    try {
      text = this.#text.decode(input.take(length));
    } catch (cause) {
      throw new CorruptError(
        `line ${this.#lines}, at offset ${offset}, is not valid ${this.#text.encoding}: ` +
          `name its encoding with the "encoding" option`,
        { cause },
      );
    }
    // UTF-16 without its mark is often valid UTF-8 as well, and would be silently misread.
    if (this.#lines === 1 && this.#fatal && this.#unit === 1 && looksWide(text)) {
      throw new CorruptError(
        `line 1 looks like UTF-16 with no byte order mark: ` +
          `set the "encoding" option to "utf-16le" or "utf-16be"`,
      );
    }
    input.skip(ending.length * this.#unit);
    return { text, ending, offset, end: input.offset };
  }
}

/** Whether every other character at the start of `text` is NUL. */
function looksWide(text: string): boolean {
  const start = text.slice(0, 8);
  return start.length >= 4 && /^\0?(?:[^\0]\0)+[^\0]?$/.test(start);
}

/**
 * Splits bytes into lines that end in LF, CRLF or CR, and gives each line's exact byte offsets. A
 * CR is delivered when the next byte, or the end, shows whether an LF belongs to it.
 *
 * @example
 * ```ts
 * import { LineDecoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const lines = new Blob(["né\r\nend"]).stream().pipeThrough(new LineDecoderStream());
 * assert.deepEqual(await Array.fromAsync(lines), [
 *   { text: "né", ending: "\r\n", offset: 0, end: 5 },
 *   { text: "end", ending: "", offset: 5, end: 8 },
 * ]);
 * ```
 */
export class LineDecoderStream extends DecoderStream<Line> {
  /** By default, reads UTF-8, or UTF-16 if a byte order mark says so. */
  constructor(options: LineOptions = {}) {
    super(
      new LineDecoder(checkCodecOptions(options, '{ encoding: "latin1" }', OPTIONS)),
      SELF_LIMITED,
    );
  }
}

/**
 * Writes each string as a line of UTF-8. One that holds CR, LF or half a surrogate pair would not
 * be read back the same, so it is a `CorruptError`.
 *
 * @example
 * ```ts
 * import { LineEncoderStream } from "@sluice/sluice/framing";
 * import assert from "node:assert/strict";
 *
 * const wire = ReadableStream.from(["a", "b"])
 *   .pipeThrough(new LineEncoderStream({ ending: "\r\n" }));
 * assert.equal(await new Response(wire).text(), "a\r\nb\r\n");
 * ```
 */
export class LineEncoderStream extends EncoderStream<string> {
  /**
   * By default, lines end in LF. Given the decoder's options, it keeps to their `maxLineBytes`, and
   * refuses an `encoding` other than UTF-8.
   */
  constructor(options?: LineEncoderOptions & LineOptions) {
    const { ending = "\n", encoding, maxLineBytes = Infinity } = checkCodecOptions(
      options,
      '{ ending: "\\r\\n" }',
      OPTIONS,
    );
    const limit = checkLimit("maxLineBytes", maxLineBytes);
    if (new TextDecoder(encoding).encoding !== "utf-8") {
      throw new TypeError(`lines are written as UTF-8, so the encoding cannot be ${encoding}`);
    }
    checkChoice("ending", ending, ["\n", "\r\n", "\r"]);
    const utf8 = new TextEncoder();
    super({
      encode(text) {
        const index = checkType("a line", text, "string").search(/[\r\n\p{Surrogate}]/u);
        if (index >= 0) {
          throw new CorruptError(`a line holds CR, LF or half a surrogate pair, at index ${index}`);
        }
        const line = utf8.encode(text + ending);
        if (line.length - ending.length > limit) throw new LimitError("a line", limit);
        return [line];
      },
    });
  }
}
