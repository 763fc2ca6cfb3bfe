/**
 * What a response says about which bytes it holds, and whether it continues others. No I/O.
 *
 * @module
 */

import { CorruptError } from "../errors.ts";
import { printable } from "../files/names.ts";

/** What identifies one version of a resource. */
export interface Edition {
  /** A strong `ETag`, or a `Last-Modified` that is strong. */
  validator: string;
  /** The `Content-Encoding`, which a date does not tell apart. */
  encoding: string;
  /** Absent if the server did not say. */
  length?: number;
  /** Where redirects led, from {@link resourceOf}: a validator means nothing at another address. */
  resource?: string;
}

/** Parameters that sign a link, and change with each request while the resource does not. */
const SIGNING =
  /^(x-(amz|goog|oss)-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|jwt|sig|s[et]|sk[et])$/i;

/** A digest, as a URL may hold a secret that should not be left on the disk. */
export async function digestOfUrl(url: URL): Promise<string> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(url.href)))
    .toHex();
}

/** What stands for the URL that a request for `asked` ended at. `undefined` if that is `asked`. */
export async function resourceOf(asked: URL, final: URL): Promise<string | undefined> {
  const [from, to] = [asked, final].map(({ origin, pathname, searchParams }) => {
    const query = new URLSearchParams([...searchParams].filter(([name]) => !SIGNING.test(name)));
    return new URL(`${origin}${pathname}?${query}`);
  });
  return from.href === to.href ? undefined : await digestOfUrl(to);
}

/** Whether the body ends with a mark of its own. Throws for a coding that `fetch` would leave on. */
export function isChunked({ headers }: Response): boolean {
  const codings = (headers.get("transfer-encoding") ?? "").toLowerCase().split(",")
    .map((coding) => coding.trim()).filter(Boolean);
  const chunked = codings.at(-1) === "chunked";
  if (codings.slice(0, chunked ? -1 : undefined).every((coding) => coding === "identity")) {
    return chunked;
  }
  const all = printable(codings.join(", "));
  throw new CorruptError(`the body has the transfer coding "${all}", which cannot be undone here`);
}

export function lengthOf(response: Response): number | undefined {
  const header = isChunked(response) ? "" : response.headers.get("content-length") ?? "";
  return /^\d{1,15}$/.test(header) ? Number(header) : undefined;
}

/** RFC 9110 allows only a strong validator in `If-Range`; a date is one if it is a second old. */
export function editionOf(response: Response, resource: string | undefined): Edition | undefined {
  const { headers } = response;
  const [tag, modified] = [headers.get("etag"), headers.get("last-modified")];
  const aged = Date.parse(headers.get("date") ?? "") - Date.parse(modified ?? "") >= 1000;
  const validator = tag ?? (aged ? modified : null);
  if (!validator || validator.startsWith("W/")) return;
  return {
    validator,
    encoding: headers.get("content-encoding") ?? "",
    length: lengthOf(response),
    resource,
  };
}

/** The extent of a response that continues `edition` at `offset`, or why it does not. */
export function continuation(
  { status, headers }: Response,
  resource: string | undefined,
  edition: Edition,
  offset: number,
): { length: number; total: number } | string {
  if (resource !== edition.resource) return "the URL may now lead to another resource";
  // Some servers honour the range and ignore the condition.
  const validators = [headers.get("etag"), headers.get("last-modified")];
  const same = (validators.includes(edition.validator) || validators.every((one) => !one)) &&
    (headers.get("content-encoding") ?? "") === edition.encoding;
  if (status !== 416 && !same) return CHANGED;
  const match = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/.exec(
    headers.get("content-range") ?? "",
  );
  if (status !== 206 || !match) return NO_RANGES;
  const [start, last, total] = match.slice(1).map(Number);
  if (total !== (edition.length ?? total)) return CHANGED;
  return start === offset && last >= start && last < total
    ? { length: last - start + 1, total }
    : NO_RANGES;
}

const CHANGED = "the resource has changed";
export const NO_RANGES = "the server does not send the rest on request";
