import type { Flags } from "./flags.ts";
import { readPlainText } from "./text_file.ts";

const MAX_FILE_BYTES = 16 * 1024 * 1024;

/**
 * Turns the lines of each `--exclude-from` into patterns of `--exclude`. Those on the command line
 * come last, so that they can take one back.
 */
export async function withPatterns(flags: Flags, signal: AbortSignal): Promise<Flags> {
  const { "exclude-from": paths, ...others } = flags;
  if (!paths) return flags;
  let lines: string[] = [];
  for (const path of paths) {
    const text = await readPlainText("--exclude-from", path, { maxBytes: MAX_FILE_BYTES, signal });
    lines = lines.concat(text.split(/\r\n?|\n/));
  }
  // As in a .gitignore, a space at the end counts only behind a backslash.
  const exclude = lines.map((line) => line.replace(/(?<!\\)\s+$/, ""))
    .filter((line) => line !== "" && !line.startsWith("#")).concat(flags.exclude ?? []);
  return exclude.length > 0 ? { ...others, exclude } : others;
}
