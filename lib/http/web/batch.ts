import { isLostConnection, NetworkError } from "../../errors.ts";
import { release } from "../../streams/socket.ts";
import { ignore, onAbort } from "../../streams/waiting.ts";
import { Account, Ledger, type TransferResult } from "../../transfer/ledger.ts";
import { Rejection } from "./answers.ts";
import { Filing, type Outcome } from "./filing.ts";
import type { ReceiveHandlerOptions, UploadBatch } from "./receive_options.ts";
import type { Offer } from "./upload.ts";

/** A page is given this long to ask why its upload broke off, and to send its next request. */
const GRACE_MS = 3000;

/** Takes the requests of one batch, one at a time. */
export class Batch implements UploadBatch {
  readonly client: string;
  readonly #options: ReceiveHandlerOptions;
  readonly #fromPage: boolean;
  readonly #filing: Filing;
  readonly #result = Promise.withResolvers<TransferResult>();
  readonly #link: Disposable;
  #running: { stop: AbortController; over: Promise<unknown> } | undefined;
  #failure: { error: unknown } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #heard = performance.now();
  #ended = false;

  constructor(client: string, options: ReceiveHandlerOptions, { fromPage }: { fromPage: boolean }) {
    this.client = client;
    this.#options = options;
    this.#fromPage = fromPage;
    const ledger = new Ledger({
      onEntry: (entry) => options.onEntry?.(entry, this),
      onWarning: (message) => options.onWarning?.(message, this),
      onProgress: options.onProgress && ((progress) => options.onProgress!(progress, this)),
    }, new Account({ deduplicate: false }));
    this.#filing = new Filing(options, ledger, { inSlices: fromPage });
    this.result.catch(ignore);
    this.#link = onAbort(options.signal, () => void this.end(options.signal!.reason));
  }

  get result(): Promise<TransferResult> {
    return this.#result.promise;
  }

  get kept(): string | undefined {
    return this.#filing.kept;
  }

  get names(): ReadonlySet<string> {
    return this.#filing.names;
  }

  /** Whether its page seems to have gone. */
  get isDeserted(): boolean {
    return !this.#running && performance.now() - this.#heard > GRACE_MS;
  }

  /** Whether an error has ended it, so that no further request is of use. */
  get failed(): boolean {
    return this.#failure !== undefined;
  }

  /** Without a `body`, it only asks where to start. A request takes the place of one that has hung. */
  async take(offer: Offer, body: ReadableStream<Uint8Array> | undefined): Promise<Outcome> {
    if (offer.index < this.#filing.index) {
      throw new Rejection(409, "the request is out of date");
    }
    while (this.#running) await this.#interrupt(new NetworkError("the page has connected again"));
    if (this.#failure) throw this.#failure.error;
    if (this.#ended) throw new Rejection(410, "the batch has ended");
    clearTimeout(this.#timer);
    const stop = new AbortController();
    const work = this.#filing.step(offer, body, stop.signal).catch((error) => {
      const lost = isLostConnection(error);
      if (!lost || !this.#fromPage || this.#filing.streamed) this.#failure ??= { error };
      throw error;
    });
    this.#running = { stop, over: work.catch(ignore).finally(() => this.#rest()) };
    await this.#running.over;
    return await work;
  }

  /** Told how many entries the page meant to send. Some may have been turned away at the gate. */
  expect(count: number): void {
    this.#filing.expected = count;
  }

  /** Settles `result`. `reason` is given unless the client has said that this was all. */
  async end(reason?: unknown): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    if (reason !== undefined) this.#failure ??= { error: reason };
    while (this.#running) await this.#interrupt(reason ?? new NetworkError("the page has ended"));
    clearTimeout(this.#timer);
    release(this.#link);
    this.#filing.abandon(this.#failure?.error ?? new NetworkError("the upload broke off"));
    try {
      if (this.#failure) throw this.#failure.error;
      this.#result.resolve(this.#filing.conclude());
    } catch (error) {
      this.#result.reject(error);
    }
  }

  #interrupt(reason: unknown): Promise<unknown> {
    this.#running!.stop.abort(reason);
    return this.#running!.over;
  }

  #rest(): void {
    this.#running = undefined;
    this.#heard = performance.now();
    if (this.#ended) return;
    const { patience = 600_000 } = this.#options;
    const wait = this.#failure ? GRACE_MS : Math.min(Math.max(patience, GRACE_MS), 2 ** 31 - 1);
    this.#timer = setTimeout(
      () => this.end(new NetworkError(`the page has been gone for ${wait / 1000} s`)),
      wait,
    );
    Deno.unrefTimer(this.#timer as unknown as number);
  }
}
