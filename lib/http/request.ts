/**
 * One GET, through its redirects.
 *
 * @module
 */

import {
  causeOf,
  CorruptError,
  LimitError,
  NetworkError,
  RefusedError,
  SluiceError,
} from "../errors.ts";
import { printable } from "../files/names.ts";
import { checkOptions, checkPositive, type OptionKinds } from "../streams/arguments.ts";
import { DEFAULT_TIMEOUT_MS, follow, ignore, within } from "../streams/waiting.ts";

/** Options for {@link resolveUrl}, which {@link download} shares. */
export interface RequestOptions {
  /** Extra headers. After a redirect to another origin, only those that hold no secret are sent. */
  headers?: HeadersInit;
  /** Milliseconds of silence that make a `TimeoutError`. Default: 60,000. */
  idleTimeout?: number;
  /** Stops the request. */
  signal?: AbortSignal;
}

export const REQUEST_OPTIONS: OptionKinds<RequestOptions> = {
  headers: "object",
  idleTimeout: "number",
  signal: "signal",
};

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
const TRANSIENT_STATUSES = [408, 429, 500, 502, 503, 504];
/** Any header can carry a key, so all but these stay with the origin that they were meant for. */
const PUBLIC_HEADERS = ["accept", "accept-language", "user-agent", "range", "if-range"];

/** An error status. */
export class StatusError extends RefusedError {
  override name = "RefusedError";
  /** Whether the same request may succeed later. */
  readonly transient: boolean;
  /** How long the server asks us to wait, in milliseconds. */
  readonly retryAfter: number | undefined;

  constructor({ url, response: { status, statusText, headers } }: Reply) {
    const header = headers.get("retry-after") ?? "";
    const wait = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
    const later = wait > 0 ? `, and asks for a wait of ${Math.ceil(wait / 1000)} s` : "";
    super(`${shown(url)} answered ${`${status} ${printable(statusText)}`.trim()}${later}`);
    this.transient = TRANSIENT_STATUSES.includes(status);
    this.retryAfter = wait >= 0 ? wait : undefined;
  }
}

/** A response whose body is unread. Disposing of it hangs up, and never waits. */
export interface Reply extends Disposable {
  url: URL;
  response: Response;
}

export function idleTimeoutOf(options: RequestOptions): number {
  return checkPositive("idleTimeout", options.idleTimeout ?? DEFAULT_TIMEOUT_MS);
}

/** Parses a URL that we are willing to fetch. */
export function httpUrl(text: string | URL): URL {
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new RangeError(`"${text}" is not an http or https URL`);
}

/** The user's headers, checked. */
export function headersOf(init: HeadersInit | undefined): Headers {
  const headers = new Headers(init);
  if ((headers.get("accept-encoding") ?? "identity") === "identity") return headers;
  const why = "the body would be decoded, not saved as sent";
  throw new RangeError(`Accept-Encoding cannot be set: ${why}`);
}

/** Resolves with the first response that is no redirect, whatever its status. */
export async function request(
  start: URL,
  headers: Headers,
  options: RequestOptions,
): Promise<Reply> {
  headers = new Headers(headers);
  const url = new URL(start);
  if ((url.username || url.password) && !headers.has("authorization")) {
    // Percent escapes stand for bytes, which is what `unescape` gives and `btoa` takes.
    headers.set("authorization", `Basic ${btoa(unescape(`${url.username}:${url.password}`))}`);
  }
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    url.username = url.password = "";
    // With any other value `fetch` inflates the body, yet reports the length on the wire.
    headers.set("accept-encoding", "identity");
    const reply = await fetchOnce(new URL(url), headers, options);
    const { status } = reply.response;
    const location = REDIRECTS.includes(status) ? reply.response.headers.get("location") : null;
    if (location === null) return reply;
    reply[Symbol.dispose]();
    const next = URL.parse(location.replace(/[\x80-\xff]/g, escape), url);
    if (!next || !/^https?:$/.test(next.protocol)) {
      const where = printable(location.slice(0, 200));
      throw new CorruptError(`${shown(url)} redirects to "${where}", which is not http or https`);
    }
    if (next.origin !== url.origin) {
      headers = new Headers([...headers].filter(([name]) => PUBLIC_HEADERS.includes(name)));
    }
    url.href = next.href;
  }
  throw new LimitError(`the way to ${shown(start)}`, MAX_REDIRECTS, "redirects");
}

async function fetchOnce(url: URL, headers: Headers, options: RequestOptions): Promise<Reply> {
  const stop = new AbortController();
  using _link = follow(options.signal, stop);
  const timeout = idleTimeoutOf(options);
  try {
    // Only a client of our own may send `Host`. A request keeps what it needs of it.
    using client = headers.has("host") ? Deno.createHttpClient({ allowHost: true }) : undefined;
    const fetching = fetch(url, { client, headers, redirect: "manual", signal: stop.signal });
    const response = await within(fetching, timeout, `${url.host} did not answer`);
    return { url, response, [Symbol.dispose]: () => void response.body?.cancel().catch(ignore) };
  } catch (error) {
    stop.abort();
    if (error instanceof SluiceError || error instanceof Deno.errors.NotCapable) throw error;
    options.signal?.throwIfAborted();
    const cause = rootCause(error);
    const reason = /certificate/i.test(cause)
      ? "LASTING"
      : /lookup address/i.test(cause)
      ? "NO_SUCH_HOST"
      : undefined;
    const message = `cannot fetch ${shown(url)}: ${cause}`;
    throw new NetworkError(message, reason ? { reason } : { cause: error });
  }
}

/** The last link of the chain of causes that `fetch` gives. */
function rootCause(error: unknown): string {
  while (error instanceof Error && error.cause instanceof Error) error = error.cause;
  const preamble = /^error sending request[^]*?\): (client error \(\w+\): )?/;
  const words = causeOf(error).replace(preamble, "");
  return printable(causeOf(words.replace(/^tcp connect error: /, "")));
}

/** A query may hold a token, so messages leave it out. */
function shown({ origin, pathname }: URL): string {
  return origin + pathname;
}

/**
 * Follows redirects and returns the final URL, reading no body. It asks with GET, as servers often
 * treat HEAD differently. An error status is a `RefusedError`.
 *
 * @example
 * ```ts
 * import { resolveUrl } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0, onListen() {} },
 *   ({ url }) => url.endsWith("/new") ? new Response() : Response.redirect(new URL("/new", url)),
 * );
 * const origin = `http://127.0.0.1:${server.addr.port}`;
 * assert.equal(await resolveUrl(`${origin}/old`), `${origin}/new`);
 * ```
 */
export async function resolveUrl(url: string | URL, options: RequestOptions = {}): Promise<string> {
  options = checkOptions(options, "{ headers }", REQUEST_OPTIONS);
  using reply = await request(httpUrl(url), headersOf(options.headers), options);
  if (!reply.response.ok) throw new StatusError(reply);
  return reply.url.href;
}
