import { causeOf, type ErrorCode, LocalError, NetworkError, SluiceError } from "../errors.ts";
import { checkRuntime } from "../files/system.ts";
import { checkInboxOptions } from "../inbox/entrance.ts";
import type { TransferEntry } from "../inbox/verdict.ts";
import { attempt, probe } from "../io/system_errors.ts";
import { checkLimit, checkOptions } from "../streams/arguments.ts";
import { ignore } from "../streams/waiting.ts";
import { json, line, Rejection } from "./answers.ts";
import { type Answer, Batch, type Offer } from "./batch.ts";
import { gated, type Visit, type WebHandler } from "./gate.ts";
import { receivingPage } from "./page.ts";
import { RECEIVE_HANDLER_OPTIONS, type ReceiveHandlerOptions } from "./receive_options.ts";
import { bodyOf } from "./upload_body.ts";

const MAX_BATCHES = 1024;
const STATUSES = { transferred: 201, present: 200, conflict: 409, skipped: 422 };
const FAILURES: Partial<Record<ErrorCode, number>> = {
  LIMIT: 413,
  TIMEOUT: 408,
  REFUSED: 409,
  LOCAL: 507,
};

/**
 * Makes a request handler that takes uploads, from its own page or by `PUT` to `path` and a name.
 * It keeps the promises of {@link receive}: a file has its name only when whole, nothing is written
 * outside the output, and nothing is replaced without `force`.
 *
 * @example
 * ```ts
 * import { receiveHandler } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const output = await Deno.makeTempDir();
 * const inbox = await receiveHandler({ output, base: "/inbox/" });
 * await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, inbox);
 *
 * const url = `http://127.0.0.1:${server.addr.port}${inbox.path}note.txt`;
 * const response = await fetch(url, { method: "PUT", body: "hello" });
 * assert.equal(await response.text(), "Stored note.txt, 5 bytes.\n");
 * await Deno.remove(output, { recursive: true });
 * ```
 */
export async function receiveHandler(options: ReceiveHandlerOptions = {}): Promise<WebHandler> {
  checkRuntime();
  options = checkOptions(options, '{ output: "inbox/" }', RECEIVE_HANDLER_OPTIONS);
  const { output, once, patience = 0 } = options;
  checkInboxOptions(options);
  checkLimit("patience", patience);
  if (output !== undefined && typeof output !== "string" && !once) {
    throw new TypeError("a stream takes one file, so it needs once: true");
  }
  options = { ...options, output: lastingOutput(options) };
  const batches = new Map<string, Batch>();
  let latest: Batch | undefined;
  let over = false;

  const begin = (id: string | null, client: string, own: ReceiveHandlerOptions = {}) => {
    if (over) throw new Rejection(410, "the receiver has finished");
    if (batches.size >= MAX_BATCHES || (once && latest && !latest.isAbandoned)) {
      throw new Rejection(503, "the receiver is busy with another upload", { "retry-after": "3" });
    }
    const [key, abandoned] = [id ?? crypto.randomUUID(), once ? latest : undefined];
    const batch = latest = new Batch(client, { ...options, ...own }, { fromPage: id !== null });
    batches.set(key, batch);
    batch.result.catch(ignore).finally(() => {
      batches.delete(key);
      over ||= Boolean(once) && batch === latest;
    });
    options.onBatch?.(batch);
    // Its page may only have been reloaded, and then the user is trying again.
    abandoned?.end({ reason: new NetworkError("its page has gone, and another upload has begun") });
    return batch;
  };

  const fromPage = async (id: string, { request, client, steps, query }: Visit) => {
    if (steps.length === 0) {
      const batch = batches.get(id);
      await batch?.end({ count: countIn(query.get("count") ?? "0", "count") });
      return json(200, { open: !once || !(batch || over) });
    }
    const number = (name: string) => countIn(query.get(name), name);
    const kind = (["folder", "unreadable"] as const).find((kind) => query.has(kind)) ?? "file";
    const offer: Offer = {
      path: steps.join("/"),
      kind,
      index: number("index"),
      roots: Math.max(1, number("roots")),
      total: number("total"),
      size: number("size"),
      offset: number("offset"),
      modified: number("modified"),
    };
    const body = request.method === "PUT" ? bodyOf(request) : undefined;
    const batch = batches.get(id) ?? begin(id, client);
    try {
      return json(200, await batch.take(offer, body));
    } catch (error) {
      const [status, message] = explain(error);
      return json(status, { message, final: batch.failed });
    }
  };

  const fromCurl = async ({ request, client, steps }: Visit) => {
    const [path, advice] = [steps.join("/"), "end the URL with a slash, or with /NAME for stdin"];
    if (path === "") throw new Rejection(400, `the upload has no name: ${advice}`);
    if (request.headers.has("content-range")) {
      throw new Rejection(400, "a plain upload cannot resume: send it whole");
    }
    const length = request.headers.has("transfer-encoding")
      ? null
      : request.headers.get("content-length");
    const size = length === null ? undefined : countIn(length, "Content-Length");
    // Deno ends the body of an HTTP/2 upload that was cancelled just as it ends a whole one.
    const checked = size ?? options.expectedBytes ?? options.expectedSha256;
    if (checked === undefined && !request.headers.has("transfer-encoding")) {
      throw new Rejection(411, "an upload of unknown length must be chunked: give curl --http1.1");
    }
    if (request.headers.has("if-match")) {
      throw new Rejection(412, "this end keeps no versions that If-Match could name");
    }
    // A file's time is its source's, and does not tell since when it has been here.
    const onlyNew = request.headers.get("if-none-match") === "*" ||
      request.headers.has("if-unmodified-since");
    const body = bodyOf(request);
    const batch = begin(null, client, onlyNew ? { force: false, keepBoth: false } : {});
    try {
      const offer: Offer = { path, kind: "file", index: 0, roots: 1, size, total: size, offset: 0 };
      return inWords(await batch.take(offer, body), onlyNew ? { conflict: 412 } : {});
    } catch (error) {
      const [status, message] = explain(error);
      return line(status, `Not stored ${path}: ${message}.`);
    } finally {
      await batch.end({});
    }
  };

  return await gated(options, (visit) => {
    const { request: { method }, query, steps } = visit;
    const id = query.get("batch");
    if (id !== null && (method === "PUT" || method === "POST")) return fromPage(id, visit);
    if (method === "PUT") return fromCurl(visit);
    if (method !== "GET" && method !== "HEAD") {
      throw new Rejection(405, "upload with PUT, as curl -T does", { allow: "GET, HEAD, PUT" });
    }
    if (steps.length > 0) throw new Rejection(404, "this end only takes files");
    return visit.redirect ?? receivingPage();
  });
}

/**
 * The output as it will be read for as long as the handler lives. A folder stays one, even if it is
 * removed. A name for one file would have each upload replace the last, so it cannot go with `force`.
 */
function lastingOutput({ output, force, keepBoth, once }: ReceiveHandlerOptions) {
  if (typeof output !== "string" || once) return output;
  const there = attempt(`write ${output}`, () => probe(output, Deno.statSync));
  if (force && there?.isFile) {
    throw new TypeError(`each upload would replace ${output}: give a folder, or once: true`);
  }
  const isFolder = there ? there.isDirectory : force || keepBoth;
  return isFolder && !output.endsWith("/") ? `${output}/` : output;
}

function countIn(text: string | null, name: string): number {
  if (/^\d+$/.test(text ?? "") && Number.isSafeInteger(Number(text))) return Number(text);
  throw new Rejection(400, `${name} is not a whole number`);
}

function inWords(outcome: Answer, statuses: Partial<typeof STATUSES>): Response {
  const { path, status, bytes, reason, storedAs } = outcome as TransferEntry;
  const name = storedAs === undefined ? path : `${path} as ${storedAs}`;
  const words = reason
    ? `Not stored ${path}: ${reason}.`
    : `${status === "present" ? "Already had" : "Stored"} ${name}, ${bytes} bytes.`;
  return line(statuses[status] ?? STATUSES[status], words);
}

/** A client is told the cause, and nothing of this machine's paths. */
function explain(error: unknown): [status: number, message: string] {
  if (error instanceof Rejection) throw error;
  if (!(error instanceof SluiceError)) return [503, "the receiver has stopped"];
  if (!(error instanceof LocalError)) return [FAILURES[error.code] ?? 400, error.message];
  return [507, `the receiver cannot write it${error.cause ? `: ${causeOf(error)}` : ""}`];
}
