import { printable } from "../files/names.ts";

type Fields = Record<string, string>;

/** No answer is a page, or is cached or recoded, unless it says so itself. */
const GUARDS = {
  "content-security-policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "private, no-cache, no-transform",
};

export function answer(
  status: number,
  body: BodyInit | null,
  headers: Fields = {},
): Response {
  return new Response(body, { status, headers: { ...GUARDS, ...headers } });
}

/** One line for a person at a terminal. */
export function line(status: number, text: string, headers: Fields = {}): Response {
  const type = "text/plain; charset=utf-8";
  return answer(status, `${printable(text)}\n`, { "content-type": type, ...headers });
}

export function json(status: number, value: object): Response {
  return answer(status, JSON.stringify(value), { "content-type": "application/json" });
}

/** A request that is answered with `status`, and has no other effect. */
export class Rejection extends Error {
  readonly status: number;
  readonly headers: Fields;

  constructor(status: number, message: string, headers: Fields = {}) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}
