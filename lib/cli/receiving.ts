/**
 * What `receive` does the same way for a Sluice sender and for a browser.
 *
 * @module
 */

import { stdoutWritable } from "../io/files.ts";
import type { Flags } from "./flags.ts";

const MAX_NAMES_SHOWN = 20;

export function receivingOptions(flags: Flags) {
  return {
    output: flags.output === "-" ? stdoutWritable() : flags.output,
    force: flags.force,
    fsync: flags.fsync,
    idleTimeout: flags.timeout,
    bytesPerSecond: flags["limit-rate"],
    maxBytes: flags["max-size"],
    expectedBytes: flags["expect-size"],
    sha256: flags.sha256,
    expectedSha256: flags["expect-sha256"],
  };
}

/** The names that were written, for the last line. */
export function listNames(names: string[], flags: Flags): string {
  // Without -o the user has chosen no place for them, so every name is shown.
  const shown = flags.output === undefined ? names : names.slice(0, MAX_NAMES_SHOWN);
  const more = names.length > shown.length ? ` and ${names.length - shown.length} more` : "";
  return shown.join(", ") + more;
}
