import { LimitError } from "../../errors.ts";
import { formatSize } from "../units.ts";
import { UsageError } from "./usage.ts";

interface Limits {
  maxBytes: number;
  signal?: AbortSignal;
}

/** Reads the file or pipe that `flag` names. It is UTF-8, unless a byte order mark says UTF-16. */
export async function readTextFile(
  flag: string,
  path: string,
  { maxBytes, signal = new AbortController().signal }: Limits,
): Promise<string> {
  // Most runs name no such file, and start sooner without these.
  const [{ legacyHookDecode }, { ByteReader }, { openSource }] = await Promise.all([
    import("npm:@exodus/bytes@^1/encoding-lite.js"),
    import("../../streams/byte_reader.ts"),
    import("../../sources/input.ts"),
  ]);
  await using reader = new ByteReader((await openSource(path, { signal })).readable);
  const bytes = await reader.readAll({ maxBytes, signal }).catch((error) => {
    if (!(error instanceof LimitError)) throw error;
    throw new UsageError(`${flag} ${path} is over ${formatSize(maxBytes)}: is it the right file?`);
  });
  return legacyHookDecode(bytes, "utf-8");
}

/** As {@link readTextFile}, for a file in which every character counts. */
export async function readPlainText(flag: string, path: string, limits: Limits): Promise<string> {
  if (path === "-") throw new UsageError(`${flag} needs a file; stdin is for data`);
  const text = await readTextFile(flag, path, limits);
  // Nobody can type these, and U+FFFD stands for bytes that could not be decoded.
  if (!/\ufffd|(?!\s)\p{Cc}/u.test(text)) return text;
  throw new UsageError(`${flag} ${path} is not plain text: save it as UTF-8`);
}
