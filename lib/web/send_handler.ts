import { LocalError } from "../errors.ts";
import { portableMode } from "../files/modes.ts";
import { isStreamed } from "../files/special.ts";
import { tell } from "../io/callbacks.ts";
import { checkRuntime } from "../files/system.ts";
import type { DiskEntry, SourceEntry } from "../sources/entries.ts";
import { Tree } from "../sources/walk.ts";
import { checkOptions, checkType, describeValue, type OptionKinds } from "../streams/arguments.ts";
import { ignore } from "../streams/waiting.ts";
import { answer, json, Rejection } from "./answers.ts";
import { attach, type WebDownload } from "./attachment.ts";
import { isUnmodified, rangeOf } from "./conditions.ts";
import { gated, type Visit, WEB_OPTIONS, type WebHandler, type WebOptions } from "./gate.ts";
import { contentsOf, readUnchanged, validatorOf, whyUnservable } from "./offered.ts";
import { sendingPage } from "./page.ts";
import { zip, zipLength } from "./zip.ts";

/** Options for {@link sendHandler}. */
export interface SendHandlerOptions extends WebOptions {
  /** What to leave out, as for {@link send}. */
  exclude?: readonly string[];
  /**
   * Serves a file that is still being written, if it stands still while it is read. Default: false.
   */
  allowGrowing?: boolean;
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
  allowGrowing: "boolean",
  onDownload: "function",
  onOmitted: "function",
  onDone: "function",
};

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
  const streamed = paths.find((path) => checkType("a path", path, "string") && isStreamed(path));
  if (streamed) throw new LocalError(`cannot offer ${streamed}: it is not a file or a folder`);
  const tree = await Tree.of(paths, exclude);
  const names = tree.roots.map(({ path }) => path);
  const twice = tree.repeatedName;
  if (twice) throw new LocalError(`cannot offer two things with the name ${twice}`);

  let [closed, running] = [false, 0];
  const serving = {
    ...options,
    onDownload(download: WebDownload) {
      running++;
      download.result.catch(ignore).then(() => running--);
      return options.onDownload?.(download);
    },
  };
  const checkOpen = () => {
    if (closed) throw new Rejection(410, "the link has been closed");
  };
  const told = new Set<string>();
  const look = async (from: SourceEntry[]) => {
    const contents = await contentsOf(tree, from);
    for (const { path, reason } of contents.omitted) {
      if (!told.has(path) && told.add(path)) tell(onOmitted, path, reason);
    }
    return contents;
  };
  const everything = () =>
    tree.roots.map((root): SourceEntry =>
      root.kind === "omitted"
        ? root
        : tree.at([root.path]) ?? { kind: "omitted", path: root.path, reason: "it is gone" }
    );

  const zipped = async (visit: Visit, name: string, from: SourceEntry[]) => {
    if (isUnmodified(visit.request.headers, {})) return answer(304, null);
    const above = visit.steps.slice(0, -1).join("/").length;
    const entries = (await look(from)).entries.map((entry) => ({
      name: entry.path.slice(above && above + 1),
      size: entry.kind === "file" ? entry.stamp.size : 0,
      // unzip applies no umask, and all that is on a FAT card has the mode 0777.
      mode: portableMode(entry.stamp.mode, { folder: entry.kind === "folder" }) & 0o755,
      modified: entry.stamp.modified,
      read: entry.kind === "file" ? () => readUnchanged(entry, options) : undefined,
    }));
    // Done may have come during the walk, and nobody would wait for this download.
    checkOpen();
    const headers = { "content-type": "application/zip" };
    const body = { path: `${name}.zip`, bytes: zipLength(entries), chunks: zip(entries), headers };
    return attach(visit, 200, body, serving);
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
    const chunks = readUnchanged(entry, options, [start, end]);
    const body = { path: entry.path, bytes: end - start, chunks, headers };
    return attach(visit, range ? 206 : 200, body, serving);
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
    checkOpen();
    if (method === "POST" && onDone && steps.length === 0 && query.has("done")) {
      closed = true;
      tell(onDone);
      return json(200, { running });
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
