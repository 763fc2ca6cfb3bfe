import { join } from "node:path";
import {
  CorruptError,
  CutError,
  isLostConnection,
  LimitError,
  reasonOf,
  SluiceError,
  TruncatedError,
} from "../errors.ts";
import { keptWarning } from "../files/kept_copies.ts";
import { checkRuntime } from "../files/system.ts";
import {
  checkFits,
  inspectTarget,
  makeFolder,
  meansInto,
  WHOLE_FILE_OPTIONS,
  type WholeFileOptions,
} from "../files/target.ts";
import { createWholeFile } from "../files/whole_file.ts";
import { copy } from "../io/copy.ts";
import { withCallbacks } from "../io/callbacks.ts";
import { toWritable } from "../io/ends.ts";
import { checkSha256, isHashed, newSha256 } from "../io/sha256.ts";
import {
  checkCount,
  checkLimit,
  checkOptions,
  checkPositive,
  type OptionKinds,
} from "../streams/arguments.ts";
import { writableTo } from "../streams/byte_streams.ts";
import type { ByteTarget } from "../streams/ends.ts";
import { addFastPaths } from "../streams/fast_paths.ts";
import { checkLength, FirstBytesStream } from "../streams/length_streams.ts";
import { abortable, sleep } from "../streams/waiting.ts";
import { downloadName } from "./download_name.ts";
import { type DownloadStore, FileDownload, StreamDownload } from "./download_stores.ts";
import {
  continuation,
  digestOfUrl,
  type Edition,
  editionOf,
  isChunked,
  lengthOf,
  NO_RANGES,
  resourceOf,
} from "./edition.ts";
import {
  headersOf,
  httpUrl,
  idleTimeoutOf,
  type Reply,
  request,
  REQUEST_OPTIONS,
  type RequestOptions,
  StatusError,
} from "./request.ts";

/** Options for {@link download}. */
export interface DownloadOptions extends RequestOptions, WholeFileOptions {
  /** How many tries in a row may fail without gaining a byte, after the first. Default: 3. */
  retries?: number;
  /**
   * Once the server has been reached: milliseconds, from the last gain, to go on trying after the
   * network has failed, whatever `retries` says. Default: 0.
   */
  reconnect?: number;
  /** Takes only this many bytes at most, then hangs up. */
  first?: number;
  /** A longer body is a `LimitError`. Default: no limit. */
  maxBytes?: number;
  /** A shorter body is a `TruncatedError`, and a longer one a `CorruptError`. */
  expectedBytes?: number;
  /** Limits the rate. Default: no limit. */
  bytesPerSecond?: number;
  /** Puts the SHA-256 in the result. Default: false. */
  sha256?: boolean;
  /** Any other SHA-256 than this, in hex, is a `CorruptError`. */
  expectedSha256?: string;
  /** Called after each write, with the bytes held so far, earlier runs included. */
  onProgress?: (progress: { bytes: number; total?: number }) => void;
  /** Called before each wait for a new try. */
  onRetry?: (error: SluiceError, waitMs: number) => void;
  /** Called after a failure with the partial file, if one is kept, and why a rerun cannot use it. */
  onKept?: (partialPath: string, uselessBecause?: string) => void;
  /** Called with what is no failure but should be known, such as kept bytes that were of no use. */
  onWarning?: (message: string) => void;
}

/** What {@link download} achieved. */
export interface DownloadResult {
  /** The URL after redirects. */
  url: string;
  /** The file, unless the output was a stream. */
  path?: string;
  /** The size of the result. */
  bytes: number;
  /** How many of those bytes this call fetched. The rest were kept from an earlier one. */
  transferred: number;
  /** False if the server gave no length and no end mark, so that a cut would look like the end. */
  verified: boolean;
  /** In hex, if asked for. */
  sha256?: string;
  /** Set if the file system has no way to flush the file, so that a power cut may lose it. */
  unflushed?: true;
}

const OPTIONS: OptionKinds<DownloadOptions> = {
  ...REQUEST_OPTIONS,
  ...WHOLE_FILE_OPTIONS,
  retries: "number",
  reconnect: "number",
  first: "number",
  maxBytes: "number",
  expectedBytes: "number",
  bytesPerSecond: "number",
  sha256: "boolean",
  expectedSha256: "string",
  onProgress: "function",
  onRetry: "function",
  onKept: "function",
  onWarning: "function",
};

const UNSENT_HEADERS = ["Content-Length", "Transfer-Encoding"];
const FIRST_WAIT_MS = 500;
const LONGEST_WAIT_MS = 60_000;
/** A network that is back should not be left idle for longer. */
const LONGEST_OUTAGE_WAIT_MS = 4000;

/**
 * Saves the body of a URL exactly as it is sent, as `curl -L -o` does. `output` is a stream or a
 * path, read as `cp` does; in a folder, the name comes from `Content-Disposition` or the URL. The
 * file appears only when whole. A cut is retried from where it stopped, in this call or a later
 * one, if the server can prove that the resource has not changed; otherwise it starts over.
 *
 * @example
 * ```ts
 * import { download } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0, onListen() {} },
 *   () => new Response("hello"),
 * );
 * const folder = await Deno.makeTempDir();
 * await download(`http://127.0.0.1:${server.addr.port}/greeting.txt`, folder);
 * assert.equal(await Deno.readTextFile(`${folder}/greeting.txt`), "hello");
 * await Deno.remove(folder, { recursive: true });
 * ```
 */
export async function download(
  url: string | URL,
  output: string | ByteTarget,
  options: DownloadOptions = {},
): Promise<DownloadResult> {
  options = checkOptions(options, "{ force: true }", OPTIONS);
  checkRuntime();
  const target = typeof output === "string" ? output : toWritable(output);
  return await withCallbacks(
    options,
    OPTIONS,
    (options) => new Download(httpUrl(url), target, options).run(),
  );
}

class Download {
  readonly #url: URL;
  readonly #output: string | WritableStream<Uint8Array>;
  readonly #options: DownloadOptions;
  readonly #headers: Headers;
  readonly #maxBytes: number;
  readonly #hashed: boolean;
  #store: DownloadStore | undefined;
  #path: string | undefined;
  /** Why the server's answer to a range was of no use, until the download has started over. */
  #startOver: string | undefined;
  /** Why the bytes that this call has fetched cannot be continued. */
  #unresumable: string | undefined;
  #transferred = 0;
  #verified = false;
  #reached = false;

  constructor(url: URL, output: string | WritableStream<Uint8Array>, options: DownloadOptions) {
    this.#url = url;
    this.#output = output;
    this.#options = options;
    this.#headers = headersOf(options.headers);
    this.#maxBytes = checkLimit("maxBytes", options.maxBytes ?? Infinity);
    this.#hashed = isHashed(options);
    checkCount("retries", options.retries ?? 0);
    checkLimit("reconnect", options.reconnect ?? 0);
    checkCount("first", options.first ?? 0);
    checkCount("expectedBytes", options.expectedBytes ?? 0);
    checkPositive("bytesPerSecond", options.bytesPerSecond ?? Infinity);
  }

  async run(): Promise<DownloadResult> {
    const { signal, expectedBytes, expectedSha256, onKept, onWarning } = this.#options;
    for (const name of UNSENT_HEADERS.filter((name) => this.#headers.has(name))) {
      onWarning?.(`the header ${name} is not sent, as a GET has no body`);
    }
    try {
      const output = this.#output;
      if (typeof output === "string" && meansInto(output)) makeFolder(output);
      else await this.#open(output);
      const url = await this.#fetchWithRetries();
      const store = this.#store!;
      this.#checkSize(store.size);
      const sha256 = this.#hashed ? await store.sha256() : undefined;
      if (sha256) checkSha256(sha256, expectedSha256);
      const proven = this.#verified || (expectedBytes ?? expectedSha256) !== undefined;
      const tell = (keptAs: string) => onWarning?.(`${this.#path}: ${keptWarning(keptAs)}`);
      await abortable(store.commit(proven ? undefined : tell), signal);
      const [path, bytes, verified] = [this.#path, store.size, this.#verified];
      const transferred = Math.min(this.#transferred, bytes);
      const unflushed = store.unflushed || undefined;
      const more = { ...path && { path }, ...sha256 && { sha256 }, ...unflushed && { unflushed } };
      return { url, bytes, transferred, verified, ...more };
    } catch (error) {
      // Bytes that failed a check would only fail it again.
      const failed = error instanceof CorruptError;
      const kept = await this.#store?.abandon(error, { resumable: !failed });
      if (kept) onKept?.(kept, failed ? "they failed a check" : this.#whyUnresumable());
      throw error;
    }
  }

  async #open(output: string | WritableStream<Uint8Array>): Promise<void> {
    if (typeof output === "string") {
      this.#path = output;
      const target = inspectTarget(output, this.#options);
      if (!target.inPlace) {
        const key = this.#partOnly ? undefined : await digestOfUrl(this.#url);
        this.#store = new FileDownload(target, key, this.#options);
        return;
      }
      const { force, fsync, signal } = this.#options;
      output = (await abortable(createWholeFile(output, { force, fsync }), signal)).writable;
    }
    this.#store = new StreamDownload(output, this.#hashed ? await newSha256() : undefined);
  }

  async #fetchWithRetries(): Promise<string> {
    const { retries = 3, reconnect = 0, onRetry, signal } = this.#options;
    let best = this.#store?.size ?? 0;
    let giveUp: number | undefined;
    for (let failures = 0;;) {
      try {
        const url = await this.#fetch();
        if (url) return url;
      } catch (error) {
        // Only a try that can be built on counts as a gain, or the tries would never end.
        const gained = this.#store?.edition && this.#store.size > best;
        if (gained && retries > 0) failures = 0;
        if (gained || giveUp === undefined) giveUp = performance.now() + reconnect;
        best = Math.max(best, this.#store?.size ?? 0);
        const outage = (this.#reached || best > 0) && isOutage(error) && performance.now() < giveUp;
        const asked = error instanceof StatusError ? error.retryAfter : undefined;
        const longest = outage ? LONGEST_OUTAGE_WAIT_MS : LONGEST_WAIT_MS;
        const wait = asked ?? Math.min(FIRST_WAIT_MS * 2 ** failures, longest);
        const spent = failures++ >= retries;
        if (!outage && (!isTransient(error) || spent || wait > LONGEST_WAIT_MS)) throw error;
        onRetry?.(error as SluiceError, wait);
        await sleep(wait, signal);
      }
    }
  }

  /** Returns the final URL when the body is whole, or `undefined` to ask again at once. */
  async #fetch(): Promise<string | undefined> {
    const resumed = this.#resumable();
    const headers = new Headers(this.#headers);
    if (resumed) {
      headers.set("range", `bytes=${this.#store!.size}-`);
      headers.set("if-range", resumed.validator);
    }
    using reply = await request(this.#url, headers, this.#options);
    const { response } = reply;
    this.#reached = true;
    const resource = await resourceOf(this.#url, reply.url);
    if (resumed && (response.ok || response.status === 416)) {
      const range = continuation(response, resource, resumed, this.#store!.size);
      if (typeof range !== "string") {
        await this.#take(reply, range.length, range.total);
        return this.#store!.size === range.total ? reply.url.href : undefined;
      }
      this.#startOver = range;
      if (response.status === 206 || response.status === 416) return;
    }
    if (!response.ok) throw new StatusError(reply);
    if (response.status === 206 && !headers.has("range")) {
      throw new CorruptError(`${reply.url.host} sent a part, though the whole was asked for`);
    }
    if (!this.#store) {
      const name = downloadName(this.#url, response.headers.get("content-disposition"));
      await this.#open(join(this.#output as string, name));
      if (this.#resumable()) return;
    }
    const length = lengthOf(response);
    this.#restart(response, resource);
    await this.#take(reply, length, length);
    return reply.url.href;
  }

  /** Prepares the store for a body that starts at the first byte. */
  #restart(response: Response, resource: string | undefined): void {
    const store = this.#store!;
    const [{ size }, why] = [store, this.#startOver ?? this.#whyUnresumable()];
    const edition = this.#partOnly ? undefined : editionOf(response, resource);
    store.restart(edition);
    if (size > 0) {
      this.#options.onWarning?.(`the ${size} bytes kept earlier are not used, as ${why}`);
    }
    const rangeless = why === NO_RANGES || response.headers.get("accept-ranges") === "none";
    this.#unresumable = !edition
      ? "the server gives no strong ETag or date to check them by"
      : rangeless
      ? NO_RANGES
      : undefined;
    this.#startOver = undefined;
  }

  #whyUnresumable(): string | undefined {
    if (this.#partOnly) return "only a part was asked for";
    return this.#unresumable ??
      (this.#store?.edition ? undefined : "nothing shows that they are from this resource");
  }

  /** Whether the user asked for a part of the resource, which is never resumed. */
  get #partOnly(): boolean {
    return this.#headers.has("range") || this.#options.first !== undefined;
  }

  #resumable(): Edition | undefined {
    if (this.#startOver || this.#partOnly) return;
    return this.#store?.size ? this.#store.edition : undefined;
  }

  /** Copies a body of `length` bytes, which ends a resource of `total`. */
  async #take({ response }: Reply, length?: number, total?: number): Promise<void> {
    const { first, signal, bytesPerSecond, onProgress } = this.#options;
    const store = this.#store!;
    if (total !== undefined) {
      total = Math.min(total, first ?? Infinity);
      this.#checkSize(total);
    }
    if (this.#path && store instanceof StreamDownload) {
      checkFits(this.#path, total ?? this.#options.expectedBytes);
    }
    this.#verified = length !== undefined || isChunked(response) ||
      !response.body;
    if (!response.body) return;
    let storeFailed = false;
    const sink = writableTo({
      write: (bytes) => {
        this.#checkSize(store.size + bytes.length, { whole: false });
        this.#transferred += bytes.length;
        return store.write(bytes);
      },
      fail: () => storeFailed = true,
    });
    try {
      await copy(addFastPaths(response.body, { fillsInPlace: true }), sink, {
        signal,
        bytesPerSecond,
        expectedBytes: length,
        idleTimeout: idleTimeoutOf(this.#options),
        transforms: first === undefined
          ? []
          : [addFastPaths(new FirstBytesStream(first), { borrows: true })],
        onProgress: () => onProgress?.({ bytes: store.size, total }),
      });
    } catch (cause) {
      const cut = cause instanceof TruncatedError || !(cause instanceof SluiceError);
      if (!cut || storeFailed || signal?.aborted) throw cause;
      throw new CutError("the download", { expected: total, received: store.size }, { cause });
    }
  }

  #checkSize(size: number, { whole = true } = {}): void {
    const { expectedBytes } = this.#options;
    if (size > this.#maxBytes) throw new LimitError("the download", this.#maxBytes);
    checkLength("the body", size, expectedBytes, { ended: whole });
  }
}

function isTransient(error: unknown): boolean {
  if (error instanceof StatusError) return error.transient;
  const reason = reasonOf(error);
  return isLostConnection(error) && reason !== "LASTING" && reason !== "NO_SUCH_HOST";
}

/** Without a network, no name can be looked up either. */
function isOutage(error: unknown): boolean {
  return !(error instanceof StatusError) &&
    (isTransient(error) || reasonOf(error) === "NO_SUCH_HOST");
}
