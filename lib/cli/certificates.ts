import { attempt } from "../io/system_errors.ts";
import type { TlsIdentity } from "../net/bind.ts";
import type { Flags } from "./flags.ts";
import { UsageError } from "./usage.ts";

export function readPem(path: string): string {
  const text = attempt(`read ${path}`, () => Deno.readTextFileSync(path)).replace(/^\ufeff/, "");
  if (text.includes("-----BEGIN ")) return text;
  throw new UsageError(`${path} is not a PEM file`);
}

/** What a listener is to use for TLS, if anything. */
export function tlsIdentity({ "tls-cert": cert, "tls-key": key }: Flags): TlsIdentity | undefined {
  if (!cert !== !key) throw new UsageError("--tls-cert and --tls-key go together");
  return cert && key ? { cert: readPem(cert), key: readPem(key) } : undefined;
}
