import { checkRuntime } from "../files/system.ts";
import { checkStoreOptions } from "../store/entrance.ts";
import { attempt, probe } from "../io/system_errors.ts";
import { checkLimit, checkOptions } from "../streams/arguments.ts";
import { Rejection } from "./answers.ts";
import { gated, type WebHandler } from "./gate.ts";
import { receivingPage } from "./page.ts";
import { PageRequests } from "./page_requests.ts";
import { takeFile } from "./plain_requests.ts";
import { RECEIVE_HANDLER_OPTIONS, type ReceiveHandlerOptions } from "./receive_options.ts";
import { Reception } from "./reception.ts";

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
  checkStoreOptions(options);
  checkLimit("patience", patience);
  if (output !== undefined && typeof output !== "string" && !once) {
    throw new TypeError("a stream takes one file, so it needs once: true");
  }
  const reception = new Reception({ ...options, output: lastingOutput(options) });
  const page = new PageRequests(reception);

  return await gated(options, (visit) => {
    const { request: { method }, query, steps } = visit;
    const id = query.get("batch");
    if (id !== null) {
      // The body of such a request may be only part of a file.
      if (steps.length > 0 || method !== "POST") throw new Rejection(400, "reload the page");
      return query.has("head") ? page.takePack(id, visit) : page.close(id, visit);
    }
    if (method === "PUT") return takeFile(reception, visit);
    if (method !== "GET" && method !== "HEAD") {
      throw new Rejection(405, "upload with PUT, as curl -T does", { allow: "GET, HEAD, PUT" });
    }
    if (steps.length > 0) throw new Rejection(404, "this end only takes files");
    return visit.redirect ?? receivingPage(options);
  });
}

/**
 * The output as it will be read for as long as the handler lives. A folder stays one, even if it is
 * removed. A name for one file would have each upload replace the last, so it cannot go with `force`.
 */
function lastingOutput({ output, force, keepBoth, once, route }: ReceiveHandlerOptions) {
  if (typeof output !== "string" || once || route) return output;
  const there = attempt(`write ${output}`, () => probe(output, Deno.statSync));
  if (force && there?.isFile) {
    throw new TypeError(`each upload would replace ${output}: give a folder, or once: true`);
  }
  const isFolder = there ? there.isDirectory : force || keepBoth;
  return isFolder && !output.endsWith("/") ? `${output}/` : output;
}
