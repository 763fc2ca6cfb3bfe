/**
 * The one reader of the text files that flags name, in the forms that editors and shells save.
 *
 * @module
 */

import { LimitError } from "../errors.ts";
import { MARKS } from "../framing/byte_order_marks.ts";
import { formatSize } from "./units.ts";
import { UsageError } from "./usage.ts";

export interface TextFileOptions {
  maxBytes: number;
  /**
   * For a format whose content is ASCII: all else is dropped. No code page then needs to be known,
   * and the file may be joined from parts in different encodings.
   */
  asciiOnly?: boolean;
  signal?: AbortSignal;
}

/** What DOS programs and `copy` put at the end of a text file. */
const CTRL_Z = 0x1a;

/** Reads the file or pipe that `flag` names. The lines of the result end in LF. */
export async function readTextFile(
  flag: string,
  path: string,
  { maxBytes, asciiOnly, signal = new AbortController().signal }: TextFileOptions,
): Promise<string> {
  // Most runs name no such file, and start sooner without these.
  const [{ ByteReader }, { openSource }] = await Promise.all([
    import("../streams/byte_reader.ts"),
    import("../sources/input.ts"),
  ]);
  await using reader = new ByteReader((await openSource(path, { signal })).readable);
  const bytes = await reader.readAll({ maxBytes, signal }).catch((error) => {
    if (!(error instanceof LimitError)) throw error;
    throw new UsageError(`${flag} ${path} is over ${formatSize(maxBytes)}: is it the right file?`);
  });
  const text = asciiOnly ? asciiIn(bytes) : decode(bytes, `${flag} ${path}`);
  return text.replace(/\r\n?/g, "\n");
}

/** Every encoding in use keeps ASCII as it is, with or without zero bytes between. */
function asciiIn(bytes: Uint8Array): string {
  const isText = (byte: number) => byte >= 0x20 ? byte < 0x7f : byte >= 0x09 && byte <= 0x0d;
  return new TextDecoder().decode(bytes.filter(isText));
}

/** A wrong guess would change the text unseen, so whatever is in doubt is refused. */
function decode(bytes: Uint8Array, name: string): string {
  const refusal = (problem: string) => new UsageError(`${name} ${problem}: save it as UTF-8`);
  const encoding = encodingOf(bytes);
  if (encoding === "utf-32") throw refusal("is UTF-32");
  // It may have been added as one byte, whatever the encoding.
  if (bytes.at(-1) === CTRL_Z && bytes.length % 2 === 1) bytes = bytes.subarray(0, -1);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    if (encoding !== "utf-8") throw refusal("is not valid UTF-16");
    throw refusal("has characters beyond ASCII in a legacy code page, which it does not name");
  }
  // deno-lint-ignore no-control-regex
  text = text.replace(/\x1a\s*$/, "");
  if (/(?!\s)\p{Cc}/u.test(text)) throw refusal("has control characters, or an unknown encoding");
  return text;
}

/** Without a mark, UTF-16 shows in the zero byte of each ASCII character. */
function encodingOf(bytes: Uint8Array): string {
  const marked = MARKS.find(([, mark]) => mark.every((byte, index) => bytes[index] === byte));
  if (marked) return marked[0];
  const zerosAt = (side: number) =>
    bytes.filter((byte, at) => byte === 0 && at % 2 === side).length;
  const [even, odd] = [zerosAt(0), zerosAt(1)];
  // A lone zero is likelier to end a string of C, which is then refused for it.
  if (even + odd < 2) return "utf-8";
  return odd > even ? "utf-16le" : "utf-16be";
}
