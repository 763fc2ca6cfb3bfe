import type { TlsIdentity } from "../../net/bind.ts";
import type { Flags } from "./flags.ts";
import { readTextFile } from "./text_file.ts";
import { UsageError } from "./usage.ts";

/** Many times a system's whole bundle of roots, even as UTF-16. */
const MAX_PEM_BYTES = 16 * 1024 * 1024;

/** The text of the file that `flag` names, in the plain form that TLS takes. */
export async function readPem(flag: string, path: string, signal?: AbortSignal): Promise<string> {
  const text = await readTextFile(flag, path, { maxBytes: MAX_PEM_BYTES, signal });
  if (!text.includes("-----BEGIN ")) {
    throw new UsageError(`${path} is not a PEM file, or is not saved as UTF-8`);
  }
  // An editor may have indented the lines, and joining files may have put two markers on one.
  const lines = text.replaceAll("----------BEGIN ", "-----\n-----BEGIN ").split(/\r\n?|\n/);
  return lines.map((line) => `${line.trim()}\n`).join("");
}

/** What a listener is to use for TLS, if anything. */
export async function tlsIdentity(
  { "tls-cert": cert, "tls-key": key }: Flags,
  signal?: AbortSignal,
): Promise<TlsIdentity | undefined> {
  if (!cert || !key) return;
  return {
    cert: await readPem("--tls-cert", cert, signal),
    key: await readPem("--tls-key", key, signal),
  };
}
