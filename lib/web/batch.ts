import { CutError, isLostConnection, NetworkError, TimeoutError } from "../errors.ts";
import { attributesOf } from "../inbox/attributes.ts";
import type { Delivery } from "../inbox/delivery.ts";
import { Inbox } from "../inbox/inbox.ts";
import type { IncomingFile } from "../inbox/incoming_file.ts";
import { Ledger } from "../inbox/ledger.ts";
import type { TransferEntry, TransferResult } from "../inbox/verdict.ts";
import { copy } from "../io/copy.ts";
import { writableTo } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { pauseUnless } from "../streams/turns.ts";
import { DEFAULT_TIMEOUT_MS, ignore, onAbort } from "../streams/waiting.ts";
import { Rejection } from "./answers.ts";
import type { WebOptions } from "./gate.ts";
import type { ReceiveHandlerOptions, UploadBatch } from "./receive_options.ts";

/** What a request says of the entry that it is about. */
export interface Offer {
  path: string;
  /** "unreadable" is a file that the browser has given up. */
  kind: "file" | "folder" | "unreadable";
  /** Its number in the batch. */
  index: number;
  /** How many things the batch has at the top, and the size of it all. */
  roots: number;
  total?: number;
  /** The whole file's, where the request's body starts at `offset`. */
  size?: number;
  offset: number;
  /** Milliseconds since 1970. */
  modified?: number;
}

/** The outcome of an entry, or where its next request is to start. */
export type Answer = TransferEntry | { offset: number };

type Body = ReadableStream<Uint8Array>;

/** The request that is being served. */
interface Running {
  stop: AbortController;
  over: Promise<unknown>;
}

/** A page is given this long to ask why its upload broke off, and to send its next request. */
const GRACE_MS = 3000;
const UNREADABLE = "the browser cannot read it";

/** Takes the requests of one batch, one at a time, and translates them for an inbox. */
export class Batch implements UploadBatch {
  readonly client: string;
  readonly #options: ReceiveHandlerOptions;
  /** A page sends a file in slices, and comes back after a lost connection. */
  readonly #fromPage: boolean;
  readonly #inbox: Inbox;
  readonly #ledger: Ledger;
  readonly #result = Promise.withResolvers<TransferResult>();
  /** Ends all work. A request that is only replaced leaves a file that is being hashed alone. */
  readonly #stop = new AbortController();
  #delivery: Delivery | undefined;
  /** What the first request said of an entry holds, whatever later ones say. */
  #current: { index: number; file?: IncomingFile; outcome?: TransferEntry } = { index: -1 };
  #running: Running | undefined;
  #failure: { error: unknown } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #lastRequest = performance.now();
  #ending = false;

  constructor(client: string, options: ReceiveHandlerOptions, { fromPage }: { fromPage: boolean }) {
    [this.client, this.#options, this.#fromPage] = [client, options, fromPage];
    this.#inbox = new Inbox(options, { repeats: false });
    this.#ledger = new Ledger({
      onEntry: (entry) => {
        this.#current.outcome = entry;
        options.onEntry?.(entry, this);
      },
      onRenamed: (path, storedAs) => options.onRenamed?.(path, storedAs, this),
      onWarning: (message) => options.onWarning?.(message, this),
      onProgress: options.onProgress && ((progress) => options.onProgress?.(progress, this)),
    });
    const link = onAbort(options.signal, () => void this.end({ reason: options.signal?.reason }));
    this.result.catch(ignore).then(() => release(link));
  }

  get result(): Promise<TransferResult> {
    return this.#result.promise;
  }

  get kept(): string | undefined {
    return this.#inbox.kept.at(-1)?.[0];
  }

  get names(): ReadonlySet<string> {
    return this.#inbox.names;
  }

  /** Whether its page seems to have gone. */
  get isAbandoned(): boolean {
    return !this.#running && performance.now() - this.#lastRequest > GRACE_MS;
  }

  /** Whether an error has ended it, so that no further request is of use. */
  get failed(): boolean {
    return this.#failure !== undefined;
  }

  /** Without a `body`, it only asks where to start. A request takes the place of one that has hung. */
  async take(offer: Offer, body: Body | undefined): Promise<Answer> {
    if (offer.index < this.#current.index) throw new Rejection(409, "the request is out of date");
    while (this.#running) {
      await interrupt(this.#running, new NetworkError("the page has connected again"));
    }
    if (this.#failure) throw this.#failure.error;
    if (this.#ending) throw new Rejection(410, "the batch has ended");
    clearTimeout(this.#timer);
    const stop = new AbortController();
    const work = this.#step(offer, body, stop.signal).catch((error) => {
      const resumes = isLostConnection(error) && this.#fromPage && this.#inbox.resumable;
      if (!resumes) this.#failure ??= { error };
      throw error;
    });
    this.#running = { stop, over: work.catch(ignore).finally(() => this.#awaitNext()) };
    await this.#running.over;
    return await work;
  }

  /**
   * Settles `result`. Either it is broken off for a `reason`, or the client has said that this was
   * all: `count` entries, of which some may have been turned away before they came here.
   */
  async end({ reason, count }: { reason?: unknown; count?: number }): Promise<void> {
    if (this.#ending) return;
    this.#ending = true;
    if (reason !== undefined) {
      this.#failure ??= { error: reason };
      this.#stop.abort(reason);
    }
    while (this.#running) {
      await interrupt(this.#running, reason ?? new NetworkError("the page has ended"));
    }
    clearTimeout(this.#timer);
    try {
      if (this.#failure || !this.#delivery) throw this.#failure?.error;
      this.#giveUpCurrent();
      this.#delivery.expect({ entries: count });
      const finished = await this.#delivery.finish();
      finished.confirm();
      this.#result.resolve(finished.verdict());
    } catch (error) {
      this.#inbox.interrupt(error);
      this.#result.reject(error);
    }
  }

  async #step(offer: Offer, body: Body | undefined, signal: AbortSignal): Promise<Answer> {
    if (offer.index !== this.#current.index) await this.#begin(offer);
    const current = this.#current;
    const { file } = current;
    if (current.outcome || !file) return current.outcome ?? { offset: 0 };
    this.#ledger.progress.total = offer.total;
    try {
      if (offer.kind === "unreadable") file.withdraw(UNREADABLE);
      else file.resume();
      if (body && !current.outcome && offer.offset === file.received) {
        await receiveBody(body, file, { ...this.#options, signal });
        if (!current.outcome && !(this.#fromPage && file.next)) await file.end();
      }
      return current.outcome ?? { offset: file.received };
    } finally {
      file.suspend();
    }
  }

  async #begin({ path, kind, index, roots, total, size, modified }: Offer): Promise<void> {
    const delivery = this.#delivery ??= await this.#inbox.open(roots, {
      name: "the upload",
      describes: "nothing",
      order: "single",
      pushes: false,
      ledger: this.#ledger,
      signal: this.#stop.signal,
      pause: () => pauseUnless(this.#stop.signal),
    });
    this.#giveUpCurrent();
    this.#current = { index };
    delivery.expect({ roots, bytes: total });
    const attributes = modified ? { time: attributesOf(0, modified).time } : {};
    if (kind === "unreadable") delivery.omit(path, UNREADABLE);
    else if (kind === "file") this.#current.file = delivery.file({ path, size, attributes });
    else if (delivery.add({ kind, path }) !== "refused") {
      this.#current.outcome = { path, status: "transferred" };
    }
  }

  /** A file that the page has passed over must not go unmentioned. */
  #giveUpCurrent(): void {
    if (!this.#current.outcome) this.#current.file?.withdraw("the page gave it up");
  }

  #awaitNext(): void {
    this.#running = undefined;
    this.#lastRequest = performance.now();
    if (this.#ending) return;
    const { patience = 600_000 } = this.#options;
    const wait = this.#failure ? GRACE_MS : Math.min(Math.max(patience, GRACE_MS), 2 ** 31 - 1);
    const reason = () => new NetworkError(`the page has been gone for ${wait / 1000} s`);
    this.#timer = setTimeout(() => this.end({ reason: reason() }), wait);
    Deno.unrefTimer(this.#timer as unknown as number);
  }
}

function interrupt({ stop, over }: Running, reason: unknown): Promise<unknown> {
  stop.abort(reason);
  return over;
}

/** Gives a request's body to `file`, until it ends or the file needs no more. */
async function receiveBody(
  body: Body,
  file: IncomingFile,
  { signal, idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond }: WebOptions,
): Promise<void> {
  let failedHere = false;
  const write = async (bytes: Uint8Array) => {
    await file.write(file.received, bytes);
    if (file.need.type === "nothing") throw new Error("the file was refused");
    return bytes.length;
  };
  const sink = writableTo({ write, fail: () => failedHere = true });
  await copy(body, sink, { signal, idleTimeout, bytesPerSecond }).catch((cause) => {
    if (file.need.type === "nothing") return;
    if (failedHere || cause instanceof TimeoutError || signal?.aborted) throw cause;
    throw new CutError("the upload", { expected: file.size, received: file.received }, { cause });
  });
}
