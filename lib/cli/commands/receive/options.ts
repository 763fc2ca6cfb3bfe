/**
 * What `receive` does the same way for a Sluice sender and for a browser.
 *
 * @module
 */

import { stdoutWritable } from "../../../io/files.ts";
import type { Flags } from "../../args/flags.ts";
import { fsyncBy } from "../../args/usage.ts";
import { checksOf } from "../streams.ts";

const MAX_NAMES_SHOWN = 20;

export function receivingOptions(flags: Flags) {
  const { force, "keep-both": keepBoth } = flags;
  const output = flags.output === "-" ? stdoutWritable() : flags.output;
  return { output, force, keepBoth, fsync: fsyncBy(flags), ...checksOf(flags) };
}

/** The last line of a delivery, which has written `names`. */
export function receivedWords(client: string, names: string[], output: string | undefined) {
  const into = output === "-" ? "stdout" : listNames(names, output);
  return { verb: "Received", where: `from ${client}${into ? ` into ${into}` : ""}` };
}

export function listNames(names: string[], output: string | undefined): string {
  // Without -o the user has chosen no place for them, so every name is shown.
  const shown = output === undefined ? names : names.slice(0, MAX_NAMES_SHOWN);
  const more = names.length > shown.length ? ` and ${names.length - shown.length} more` : "";
  return shown.join(", ") + more;
}
