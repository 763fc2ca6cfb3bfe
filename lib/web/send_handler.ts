import { LocalError, NetworkError } from "../errors.ts";
import { isStreamed } from "../files/special.ts";
import { checkRuntime, portableMode } from "../files/system.ts";
import { type DiskEntry, type Entry, Tree } from "../sources/walk.ts";
import { checkOptions, checkType, describeValue, type OptionKinds } from "../streams/arguments.ts";
import { release } from "../streams/socket.ts";
import { Pacer } from "../streams/throttle_stream.ts";
import { Deadline, DEFAULT_TIMEOUT_MS, follow, ignore, onAbort } from "../streams/waiting.ts";
import { answer, json, Rejection } from "./answers.ts";
import { isUnmodified, rangeOf } from "./conditions.ts";
import { gated, type Visit, WEB_OPTIONS, type WebHandler, type WebOptions } from "./gate.ts";
import { contentsOf, readUnchanged, validatorOf, whyUnservable } from "./offered.ts";
import { sendingPage } from "./page.ts";
import { zip, zipLength } from "./zip.ts";

/** One answer with the bytes of a file or a zip. */
export interface WebDownload {
  /** The client's host. */
  readonly client: string;
  /** The file's path in the offer, or the zip's name. */
  readonly path: string;
  /** The length of the answer. */
  readonly bytes: number;
  /** Resolves when the server has taken the last byte, which is no proof of arrival. It need not be awaited. */
  readonly result: Promise<void>;
}

/** Options for {@link sendHandler}. */
export interface SendHandlerOptions extends WebOptions {
  /** What to leave out, as for {@link send}. */
  exclude?: readonly string[];
  /** Called as each download begins. */
  onDownload?: (download: WebDownload) => void;
  /** Called once for each entry that cannot be offered, such as a symlink in a folder. */
  onOmitted?: (path: string, reason: string) => void;
  /** If given, the page has a Done button, which ends the offer and calls this. */
  onDone?: () => void;
}

const OPTIONS: OptionKinds<SendHandlerOptions> = {
  ...WEB_OPTIONS,
  exclude: ["list", "string"],
  onDownload: "function",
  onOmitted: "function",
  onDone: "function",
};

interface Body {
  path: string;
  bytes: number;
  chunks: AsyncGenerator<Uint8Array>;
  headers: Record<string, string>;
}

/**
 * Makes a request handler that offers files and folders: a page at `path`, each file at `path` and
 * its name, with ranges, and each folder there as a zip. `?zip` is everything. Nothing else can be
 * reached, and a file that changes breaks its download. At `path`, a client that does not ask for
 * HTML gets the offer itself: its one file, or a zip.
 *
 * @example
 * ```ts
 * import { sendHandler } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const folder = await Deno.makeTempDir();
 * await Deno.writeTextFile(`${folder}/note.txt`, "hello");
 * const offer = await sendHandler([`${folder}/note.txt`]);
 * await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, offer);
 *
 * const url = `http://127.0.0.1:${server.addr.port}${offer.path}note.txt`;
 * assert.equal(await (await fetch(url, { headers: { range: "bytes=1-" } })).text(), "ello");
 * await Deno.remove(folder, { recursive: true });
 * ```
 */
export async function sendHandler(
  paths: readonly string[],
  options: SendHandlerOptions = {},
): Promise<WebHandler> {
  checkRuntime();
  options = checkOptions(options, '{ exclude: [".git"] }', OPTIONS);
  const { exclude, onDone, onOmitted } = options;
  if (!Array.isArray(paths)) throw new TypeError(`paths is a list, not ${describeValue(paths)}`);
  const streamed = paths.find((path) => isStreamed(checkType("a path", path, "string")));
  if (streamed) throw new LocalError(`cannot offer ${streamed}: it is not a file or a folder`);
  const tree = await Tree.of(paths, exclude);
  const names = tree.roots.map(({ path }) => path);
  const twice = tree.repeatedName;
  if (twice) throw new LocalError(`cannot offer two things with the name ${twice}`);

  let closed = false;
  const told = new Set<string>();
  const look = async (from: Entry[]) => {
    const contents = await contentsOf(tree, from);
    for (const { path, reason } of contents.omitted) {
      if (!told.has(path) && told.add(path)) onOmitted?.(path, reason);
    }
    return contents;
  };
  const everything = () =>
    names.map((path): Entry => tree.at([path]) ?? { kind: "omitted", path, reason: "it is gone" });

  const zipped = async (visit: Visit, name: string, from: Entry[]) => {
    if (isUnmodified(visit.request.headers, {})) return answer(304, null);
    const above = visit.steps.slice(0, -1).join("/").length;
    const entries = (await look(from)).entries.map((entry) => ({
      name: entry.path.slice(above && above + 1),
      size: entry.kind === "file" ? entry.stamp.size : 0,
      mode: portableMode(entry.stamp.mode, { folder: entry.kind === "folder" }),
      modified: entry.stamp.modified,
      read: entry.kind === "file" ? () => readUnchanged(entry) : undefined,
    }));
    const headers = { "content-type": "application/zip" };
    const body = { path: `${name}.zip`, bytes: zipLength(entries), chunks: zip(entries), headers };
    return attach(visit, 200, body, options);
  };

  const file = (visit: Visit, entry: DiskEntry) => {
    const why = whyUnservable(entry);
    if (why) throw new Rejection(403, `${entry.path}: ${why}`);
    const [{ size }, etag] = [entry.stamp, validatorOf(entry)];
    const modified = 1000 * Math.floor(Math.min(entry.stamp.modified, Date.now()) / 1000);
    if (isUnmodified(visit.request.headers, { etag, modified })) return answer(304, null, { etag });
    const range = rangeOf(visit.request, size, etag);
    const [start, end] = range ?? [0, size];
    const headers = {
      etag,
      "last-modified": new Date(modified).toUTCString(),
      "accept-ranges": "bytes",
      ...range && { "content-range": `bytes ${start}-${end - 1}/${size}` },
    };
    const chunks = readUnchanged(entry, start, end);
    const body = { path: entry.path, bytes: end - start, chunks, headers };
    return attach(visit, range ? 206 : 200, body, options);
  };

  const zipOfAll = (visit: Visit) =>
    zipped(visit, names.length === 1 ? names[0] : "files", everything());

  const named = async (visit: Visit, steps: string[]) => {
    const entry = tree.at(steps);
    if (entry?.kind === "folder") return await zipped(visit, steps.at(-1)!, [entry]);
    if (entry?.kind === "file") return file(visit, entry);
    throw new Rejection(404, `${steps.join("/")} is not on offer`);
  };

  /** Any other client would save the page, or a redirect, and take that for what was offered. */
  const atLink = async (visit: Visit) => {
    if (!isBrowser(visit.request)) {
      return await (names.length === 1 ? named(visit, names) : zipOfAll(visit));
    }
    return visit.redirect ?? sendingPage(await look(everything()), { done: onDone !== undefined });
  };

  const handler = await gated(options, async (visit) => {
    const { request: { method }, steps, query } = visit;
    if (closed) throw new Rejection(410, "the link has been closed");
    if (method === "POST" && onDone && steps.length === 0 && query.has("done")) {
      closed = true;
      onDone();
      return json(200, {});
    }
    if (method !== "GET" && method !== "HEAD") {
      throw new Rejection(405, "this end only offers files", { allow: "GET, HEAD" });
    }
    if (steps.length === 0) {
      if (query.has("zip")) return await zipOfAll(visit);
      const response = await atLink(visit);
      response.headers.set("vary", "accept");
      return response;
    }
    return await named(visit, steps);
  });
  if (onOmitted) await look(everything());
  return handler;
}

/** Java's own client asks for HTML unless it is told otherwise. */
function isBrowser({ headers }: Request): boolean {
  return /\btext\/html\b/i.test(headers.get("accept") ?? "") &&
    !headers.get("user-agent")?.startsWith("Java/");
}

/** Always an attachment: a file that ran as a page could read the secret. */
function attach(visit: Visit, status: number, body: Body, options: SendHandlerOptions): Response {
  const [{ request, client }, { path, bytes, headers }] = [visit, body];
  const name = path.slice(path.lastIndexOf("/") + 1);
  const ascii = name.replace(/[^ -~]|["\\%]/g, "_");
  const percent = (character: string) => `%${character.charCodeAt(0).toString(16)}`;
  const encoded = encodeURIComponent(name).replace(/['()*]/g, percent);
  const served = request.method === "HEAD" ? undefined : pulled(body, options);
  if (served) options.onDownload?.({ client, path, bytes, result: served.result });
  return answer(status, served?.stream ?? null, {
    "content-type": "application/octet-stream",
    "content-length": `${bytes}`,
    "content-disposition": `attachment; filename="${ascii}"; filename*=UTF-8''${encoded}`,
    ...headers,
  });
}

/** Reads on demand, and lets go of the files when the client leaves or stalls. */
function pulled({ chunks, bytes }: Body, options: WebOptions) {
  const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond, signal } = options;
  if (bytes === 0) return { stream: null, result: Promise.resolve() };
  const { promise: result, resolve, reject } = Promise.withResolvers<void>();
  const pacer = bytesPerSecond === undefined ? undefined : new Pacer(bytesPerSecond);
  const stop = new AbortController();
  let controller!: ReadableStreamDefaultController<Uint8Array>;
  let idle: Deadline | undefined;
  const wait = () => {
    idle = new Deadline(idleTimeout, "the client took nothing");
    follow(idle.signal, stop);
  };
  const stream = new ReadableStream<Uint8Array>({
    start: (given) => void (controller = given),
    async pull() {
      idle!.clear();
      try {
        const { value } = await chunks.next();
        await pacer?.spend(value.length, stop.signal);
        controller.enqueue(value);
        // A server that knows the length may never ask for the end.
        if ((bytes -= value.length) > 0) return wait();
        controller.close();
        await chunks.return(undefined).then(() => resolve());
      } catch (error) {
        stop.abort(error);
      }
    },
    cancel: () => stop.abort(new NetworkError("the client hung up")),
  }, { highWaterMark: 0 });
  wait();
  onAbort(stop.signal, () => {
    controller.error(stop.signal.reason);
    chunks.return(undefined).finally(() => reject(stop.signal.reason));
  });
  const link = follow(signal, stop);
  result.catch(ignore).finally(() => (idle!.clear(), release(link)));
  return { stream, result };
}
