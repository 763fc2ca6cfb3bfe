/**
 * Where the pairing code comes from. Never from an argument, which other users can read.
 *
 * @module
 */

import { mayReadVariable } from "../../io/permissions.ts";
import { normalizeCode } from "../../secure/code.ts";
import type { Flags } from "./flags.ts";
import { readPlainText } from "./text_file.ts";
import { asUsage, UsageError } from "./usage.ts";

const VARIABLE = "SLUICE_CODE";
const MAX_CODE_BYTES = 1024;

/** The code from `--code-file` or `SLUICE_CODE`, if there is one. */
export async function givenCode(flags: Flags, signal: AbortSignal): Promise<string | undefined> {
  const path = flags["code-file"];
  const text = path === undefined
    ? Deno.env.get(VARIABLE)
    : await readPlainText("--code-file", path, { maxBytes: MAX_CODE_BYTES, signal });
  // The command of `--exec` inherits the environment, and has no business with the code.
  if (mayReadVariable(VARIABLE)) Deno.env.delete(VARIABLE);
  if (text === undefined) return;
  const source = path === undefined ? VARIABLE : `--code-file ${path}`;
  if (flags["no-code"]) throw new UsageError(`--no-code contradicts ${source}`);
  // An empty value is an error too: it is how a script that lost its code would go unencrypted.
  return asUsage(source, () => normalizeCode(text));
}
