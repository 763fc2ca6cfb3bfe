/** The stable name of a kind of failure. Messages may change between releases; codes do not. */
export type ErrorCode =
  | "TRUNCATED"
  | "LIMIT"
  | "CORRUPT"
  | "TIMEOUT"
  | "REFUSED"
  | "NETWORK"
  | "LOCAL"
  | "SKIPPED";

/**
 * Why an error happened, where that decides a retry or the advice. Nothing reads a message to tell.
 *
 * @internal
 */
export type Reason =
  // On a connection.
  | "NOT_SLUICE"
  | "HUNG_UP"
  | "NOT_READING"
  | "DAMAGED"
  | "VIOLATION"
  | "PEER_INTERRUPTED"
  | "PEER_FAILED"
  | "INCOMPATIBLE"
  | "TURNED_AWAY"
  | "JOB_GONE"
  | "DRY_RUN"
  | "UNASKED"
  // While meeting.
  | "CODE_NEEDED"
  | "CODE_UNUSED"
  | "WRONG_CODE"
  | "NEW_CODE"
  | "SAME_ROLE"
  | "NO_ANSWER"
  | "NOBODY_CAME"
  | "CANNOT_LOOK"
  | "UNREACHABLE"
  | "NOT_FOUND"
  | "NOT_FOUND_BY_CODE"
  | "NO_SHELL"
  | "NOT_RELAY"
  | "RELAY_DOWN"
  | "TLS"
  | "TLS_CA"
  | "TLS_CERT"
  | "TLS_HUNG_UP"
  // In a download. No retry helps with a LASTING failure.
  | "NO_SUCH_HOST"
  | "LASTING"
  // Of an offer, after Done.
  | "LINK_CLOSED"
  // Something is in the way. Force replaces what EXISTS and a CONFLICT, and never an OBSTACLE.
  | "EXISTS"
  | "CONFLICT"
  | "OBSTACLE"
  // A source GREW during a read that can be done again, or is UNFINISHED and was taken as it stood.
  | "GREW"
  | "UNFINISHED"
  // An entry is stored without some of the attributes that were asked for.
  | "INEXACT"
  // Here: a command has failed, the last frame is unfinished, or the runtime is too old.
  | "COMMAND"
  | "TAIL"
  | "OLD_DENO";

/** @internal */
export interface SluiceErrorOptions extends ErrorOptions {
  reason?: Reason;
}

/**
 * The base of every failure that data, a peer or the system can cause. A mistake in the calling
 * code is a `TypeError` or a `RangeError` instead.
 *
 * @example
 * ```ts
 * import { ByteReader, SluiceError } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const error = await new ByteReader(new Blob([]).stream()).readUint8().catch((error) => error);
 * assert.ok(error instanceof SluiceError);
 * assert.equal(error.code, "TRUNCATED");
 * ```
 */
export class SluiceError extends Error {
  /** What kind of failure this is. */
  readonly code: ErrorCode;
  /** @internal */
  declare readonly reason?: Reason;

  /** Makes an error of the given kind. */
  constructor(code: ErrorCode, message: string, options?: SluiceErrorOptions) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
    if (options?.reason) withReason(this, options.reason);
  }
}

/** Gives an error the reason that only a layer above its maker can know. */
export function withReason<T extends SluiceError>(error: T, reason: Reason): T {
  // Programs may read it as `cause.code`, where they find a system error's name too.
  const cause = error.cause ?? Object.assign(new Error(error.message), { code: reason });
  const hidden = (value: unknown) => ({ value, writable: true, configurable: true });
  return Object.defineProperties(error, { reason: hidden(reason), cause: hidden(cause) });
}

export function reasonOf(error: unknown): Reason | undefined {
  return error instanceof SluiceError ? error.reason : undefined;
}

/** How far a message got before its stream ended. */
export interface Shortfall {
  /** Bytes that were needed, where the format tells. */
  expected?: number;
  /** Bytes that arrived. */
  received: number;
}

/**
 * The stream ended too early.
 *
 * @example
 * ```ts
 * import { ByteReader } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const reader = new ByteReader(new Blob(["abc"]).stream());
 * await assert.rejects(reader.readExactly(5), { name: "TruncatedError", expected: 5, received: 3 });
 * ```
 */
export class TruncatedError extends SluiceError {
  /** Bytes that were needed, or `undefined` where the format does not tell. */
  readonly expected: number | undefined;
  /** Bytes that arrived. */
  readonly received: number;

  /** `what` names the thing that is incomplete, such as "the frame at offset 12". */
  constructor(what: string, { expected, received }: Shortfall, options?: SluiceErrorOptions) {
    const count = expected === undefined ? received : `${received} of ${expected}`;
    const unit = (expected ?? received) === 1 ? "byte" : "bytes";
    super("TRUNCATED", `${what} was cut short after ${count} ${unit}`, options);
    this.expected = expected;
    this.received = received;
  }
}

/** A truncation that is a connection's fault and not the data's, so that a retry may help. */
export class CutError extends TruncatedError {
  override name = "TruncatedError";
}

/**
 * Something is larger than its limit allows.
 *
 * @example
 * ```ts
 * import { ByteReader } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const reader = new ByteReader(new Blob(["abc"]).stream());
 * await assert.rejects(reader.readAll({ maxBytes: 2 }), { name: "LimitError", limit: 2 });
 * ```
 */
export class LimitError extends SluiceError {
  /** The limit that was passed. */
  readonly limit: number;

  /** `what` names the thing that is too large; `unit` is what the limit counts. */
  constructor(what: string, limit: number, unit = "bytes") {
    super("LIMIT", `${what} is over the limit of ${limit} ${unit}`);
    this.limit = limit;
  }
}

/**
 * The bytes are wrong: a bad checksum, length or encoding, or a broken protocol.
 *
 * @example
 * ```ts
 * import { ByteReader, CorruptError } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const reader = new ByteReader(new Blob([Uint8Array.of(0xff, 0x0a)]).stream());
 * await assert.rejects(reader.readLine(), CorruptError);
 * ```
 */
export class CorruptError extends SluiceError {
  /** Makes an error with the code `CORRUPT`. */
  constructor(message: string, options?: SluiceErrorOptions) {
    super("CORRUPT", message, options);
  }
}

/** The other end did what no honest one does: its fault, and not ours or the network's. */
export function violation(what: string): CorruptError {
  const message = `the other end broke the protocol: it sent ${what}`;
  return new CorruptError(message, { reason: "VIOLATION" });
}

/**
 * The other end was silent for too long.
 *
 * @example
 * ```ts
 * import { IdleTimeoutStream, TimeoutError } from "@sluice/sluice/streams";
 * import assert from "node:assert/strict";
 *
 * const silent = new ReadableStream().pipeThrough(new IdleTimeoutStream(10));
 * await assert.rejects(silent.getReader().read(), TimeoutError);
 * ```
 */
export class TimeoutError extends SluiceError {
  /** Makes an error with the code `TIMEOUT`. */
  constructor(message: string, options?: SluiceErrorOptions) {
    super("TIMEOUT", message, options);
  }
}

/**
 * The other end said no: a wrong code, a file in the way, a full disk, an HTTP error status.
 *
 * @example
 * ```ts
 * import { download, RefusedError } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0, onListen() {} },
 *   () => new Response(null, { status: 404 }),
 * );
 * const url = `http://127.0.0.1:${server.addr.port}/`;
 * await assert.rejects(download(url, new WritableStream()), RefusedError);
 * ```
 */
export class RefusedError extends SluiceError {
  /** Makes an error with the code `REFUSED`. */
  constructor(message: string, options?: SluiceErrorOptions) {
    super("REFUSED", message, options);
  }
}

/**
 * A connection could not be made, or broke. `cause` holds the system's error.
 *
 * @example
 * ```ts
 * import { download, NetworkError } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const gone = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * gone.close();
 * const url = `http://127.0.0.1:${gone.addr.port}/`;
 * await assert.rejects(download(url, new WritableStream(), { retries: 0 }), NetworkError);
 * ```
 */
export class NetworkError extends SluiceError {
  /** Makes an error with the code `NETWORK`. */
  constructor(message: string, options?: SluiceErrorOptions) {
    super("NETWORK", message, options);
  }
}

/**
 * This machine failed: no such file, a full disk, a port in use. `cause` holds the system's error.
 *
 * @example
 * ```ts
 * import { LocalError, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * await assert.rejects(send(new TransformStream(), ["no-such-file"]), LocalError);
 * ```
 */
export class LocalError extends SluiceError {
  /** Makes an error with the code `LOCAL`. */
  constructor(message: string, options?: SluiceErrorOptions) {
    super("LOCAL", message, options);
  }
}

/** Whether the connection is at fault, so that another may succeed. */
export function isLostConnection(error: unknown): boolean {
  return error instanceof CutError || error instanceof NetworkError ||
    error instanceof TimeoutError;
}

/** The system's words for a failure, without the call and paths that Deno adds to them. */
export function causeOf(error: unknown): string {
  if (error instanceof LocalError && error.cause) return causeOf(error.cause);
  // Node has no message of its own for a host whose addresses have all failed.
  if (error instanceof AggregateError && !error.message) return causeOf(error.errors[0]);
  const message = error instanceof Error ? error.message : String(error ?? "");
  const words = message.replace(/\.? \(os error \d+\)[^]*$/, "") || "no reason was given";
  return /^[A-Z][a-z]/.test(words) ? words[0].toLowerCase() + words.slice(1) : words;
}
