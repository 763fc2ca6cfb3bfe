/**
 * Where the pairing code comes from. Never from an argument, which other users can read.
 *
 * @module
 */

import { normalizeCode } from "../secure/code.ts";
import type { Flags } from "./flags.ts";
import { readTextFile } from "./text_file.ts";
import { asUsage, UsageError } from "./usage.ts";

const MAX_CODE_BYTES = 1024;

/** The code from `--code-file` or `SLUICE_CODE`, if there is one. */
export async function givenCode(flags: Flags, signal: AbortSignal): Promise<string | undefined> {
  const path = flags["code-file"];
  const text = path === undefined ? Deno.env.get("SLUICE_CODE") : await readCode(path, signal);
  if (text === undefined) return;
  const source = path === undefined ? "SLUICE_CODE" : `--code-file ${path}`;
  if (flags["no-code"]) throw new UsageError(`--no-code contradicts ${source}`);
  // An empty value is an error too: it is how a script that lost its code would go unencrypted.
  return asUsage(source, () => normalizeCode(text));
}

async function readCode(path: string, signal: AbortSignal): Promise<string> {
  if (path === "-") throw new UsageError("--code-file needs a file; stdin is for data");
  return await readTextFile("--code-file", path, { maxBytes: MAX_CODE_BYTES, signal });
}
