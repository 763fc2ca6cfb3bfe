import { causeOf, type ErrorCode, LocalError, SluiceError } from "../errors.ts";
import { printable } from "../files/names.ts";

type Fields = Record<string, string>;

/** No answer is a page, or is cached or recoded, unless it says so itself. */
const GUARDS = {
  "content-security-policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
  // The page tells our answers from those of a proxy by this.
  "sluice": "1",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "private, no-cache, no-transform",
};

const FAILURES: Partial<Record<ErrorCode, number>> = {
  LIMIT: 413,
  TIMEOUT: 408,
  REFUSED: 409,
  LOCAL: 507,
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

export function countIn(text: string | null, name: string): number {
  if (/^\d+$/.test(text ?? "") && Number.isSafeInteger(Number(text))) return Number(text);
  throw new Rejection(400, `${name} is not a whole number`);
}

/** A client is told the cause, and nothing of this machine's paths. */
export function explain(error: unknown, signal?: AbortSignal): [status: number, message: string] {
  if (error instanceof Rejection) throw error;
  if (!(error instanceof SluiceError)) {
    return signal?.aborted ? [503, "the receiver has stopped"] : [500, "the receiver has failed"];
  }
  if (!(error instanceof LocalError)) return [FAILURES[error.code] ?? 400, error.message];
  return [507, `the receiver cannot write it${error.cause ? `: ${causeOf(error)}` : ""}`];
}
