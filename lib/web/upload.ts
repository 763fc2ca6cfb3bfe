/**
 * One job at a `receiveHandler`: whose turn it is, and when it is over. It is one batch, or with
 * `once` also those that begin while that one's page is silent. A page that is silent may be locked
 * and come back, or may have been reloaded, and nothing tells which.
 *
 * @module
 */

import { NetworkError } from "../errors.ts";
import { printable } from "../files/names.ts";
import { Callbacks } from "../io/callbacks.ts";
import { Delivery } from "../store/delivery.ts";
import { type Announced, distinctBytes } from "./manifest.ts";
import type { TransferResult } from "../report/verdict.ts";
import { release } from "../streams/socket.ts";
import { pauseUnless } from "../streams/turns.ts";
import { ignore, onAbort } from "../streams/waiting.ts";
import { explain } from "./answers.ts";
import type { Batch, Surroundings } from "./batch.ts";
import type { Visit } from "./gate.ts";
import {
  RECEIVE_HANDLER_OPTIONS,
  type ReceiveHandlerOptions,
  type UploadBatch,
} from "./receive_options.ts";

/** A page that is at work is never silent for this long, unless its link is bad. */
const QUIET_MS = 3000;
/** By then, a page whose request or answer was lost has asked again. */
const RETRIED_MS = 20_000;
const REVIEW_EVERY_MS = 250;
const MOST_NAMED = 3;

export class Upload implements UploadBatch {
  readonly client: string;
  readonly callbacks: Callbacks = new Callbacks();
  readonly #options: ReceiveHandlerOptions;
  readonly #batches: Batch[] = [];
  readonly #result = Promise.withResolvers<TransferResult>();
  readonly #stop = new AbortController();
  /** The batch that may work. */
  #turn: Batch | undefined;
  /** How often each has lost its turn. It then keeps it for longer, so that slow ones get on. */
  readonly #turnsLost = new Map<Batch, number>();
  /** When a batch last ended that may have been another's second try. */
  #lastClosed = -Infinity;
  /** What has been done since the last request. */
  #since = { searched: false, warned: false };
  #storedBytes = 0;
  #review: Promise<void> | undefined;
  #ending = false;

  constructor(client: string, options: ReceiveHandlerOptions) {
    [this.client, this.#options] = [client, this.callbacks.guard(options, RECEIVE_HANDLER_OPTIONS)];
    const { failure } = this.callbacks;
    // The callback has been called from the middle of a step, which must end first.
    onAbort(failure, () => queueMicrotask(() => this.fail(failure.reason)));
    const timer = setInterval(() => this.#review || this.#reviewNow(), REVIEW_EVERY_MS);
    Deno.unrefTimer(timer as unknown as number);
    const link = onAbort(options.signal, () => void this.fail(options.signal?.reason));
    this.result.catch(ignore).then(() => (clearInterval(timer), release(link)));
  }

  get result(): Promise<TransferResult> {
    return this.#result.promise;
  }

  get kept(): string | undefined {
    return this.#batches.flatMap(({ store }) => store.kept).at(-1)?.[0];
  }

  get names(): ReadonlySet<string> {
    return new Set(this.#batches.flatMap(({ store }) => [...store.names]));
  }

  get checksummed(): boolean {
    return this.#batches.every(({ lists }) => lists);
  }

  /** Whether it takes no more requests. Its result may still be on its way. */
  get isEnding(): boolean {
    return this.#ending;
  }

  /** Whether another batch could begin or go on now. */
  get isTurnFree(): boolean {
    const holder = this.#turn;
    if (!holder || holder.closed) return !holder?.isWorking;
    return holder.silence > QUIET_MS * (1 + (this.#turnsLost.get(holder) ?? 0));
  }

  /** Whether it goes to a stream, which no other batch can begin again. */
  get isStreamed(): boolean {
    return this.#batches.some(({ store }) => store.writesToStream);
  }

  /** What the batches that are not closed still lack, in words, if anything. */
  get missing(): string | undefined {
    const manifests = this.#open.map(({ manifest }) => manifest);
    const entries = manifests.flatMap(({ missing }) => missing);
    const names = printable(entries.slice(0, MOST_NAMED).map(({ path }) => path).join(", "));
    if (manifests.some(({ lacksUnnamed }) => lacksUnnamed)) {
      return names ? `${names} and more` : "the rest of its files";
    }
    const more = entries.length - MOST_NAMED;
    return entries.length === 0 ? undefined : more > 0 ? `${names} and ${more} more` : names;
  }

  /** The status and the words that its client gets for a failure. */
  explain(error: unknown): [status: number, message: string] {
    return explain(this.callbacks.forOtherEnd(error), this.#options.signal);
  }

  /** Whether one of `entries` looks like one that a batch has still to send. */
  awaits(entries: Announced[]): boolean {
    const keyOf = ({ path, size, sample }: Announced) => `${size}/${sample}/${path}`;
    const keys = new Set(entries.map(keyOf));
    return this.#open.some(({ manifest }) =>
      manifest.missing.some((entry) => keys.has(keyOf(entry)))
    );
  }

  /** Adds the batch that `make` returns. `own` are options that hold for that one alone. */
  add<Kind extends Batch>(
    make: (surroundings: Surroundings) => Kind,
    { client, request }: Pick<Visit, "client" | "request">,
    own: ReceiveHandlerOptions = {},
  ): Kind {
    const { route, onEntry, onRenamed, onWarning, onProgress } = this.#options;
    // A server may not let them be read once the request has been answered.
    const headers = new Headers(request.headers);
    const batch = make({
      options: {
        ...this.#options,
        ...own,
        route: route && ((entry, { signal }) => route(entry, { signal, client, headers })),
      },
      listeners: {
        onEntry: (entry) => {
          if (entry.status === "transferred") this.#storedBytes += entry.bytes ?? 0;
          onEntry?.(entry, this);
        },
        onRenamed: (path, storedAs) => onRenamed?.(path, storedAs, this),
        onWarning: (message) => onWarning?.(message, this),
        onProgress: onProgress && ((progress) => onProgress(progress, this)),
      },
      signal: this.#stop.signal,
      callbacks: this.callbacks,
      patience: this.#patience,
      hasNamesake: (entry) => this.#batches.some(({ manifest }) => manifest.hasNamesakeOf(entry)),
      storedBytes: () => this.#storedBytes,
      bytesInAll: () => {
        const manifests = this.#batches.filter(({ failure }) => !failure).map(({ manifest }) =>
          manifest
        );
        return manifests.length > 1 ? distinctBytes(manifests) : 0;
      },
    });
    this.#batches.push(batch);
    this.takeTurn(batch);
    if (client !== this.client) onWarning?.(`${client} has joined the upload`, this);
    return batch;
  }

  /** Called for each request. Returns whether `batch` may work now. */
  takeTurn(batch: Batch): boolean {
    const last = this.#turn;
    this.#hear(batch);
    if (last === batch) return true;
    if (!this.isTurnFree) return false;
    this.#turn = batch;
    if (!last) return true;
    last.rest();
    last.gaveWay = true;
    this.#turnsLost.set(last, (this.#turnsLost.get(last) ?? 0) + 1);
    return true;
  }

  /** Called when a client has said that this was all. Resolves when it is over, or must wait. */
  async close(batch: Batch, count?: number): Promise<void> {
    if (!batch.closed && !this.#ending) {
      batch.closed = { count };
      await batch.halt(new NetworkError("the page has ended"));
      batch.rest();
      this.#hear(batch);
      this.#lastClosed = batch.lastHeard;
    }
    while (this.#review) await this.#review;
    await this.#reviewNow();
    if (this.#ending) await this.result.catch(ignore);
  }

  /** Strikes off what an upload that has ended has stored. */
  async learnFrom(other: Upload): Promise<void> {
    if (this.#ending || !this.missing) return;
    await this.#strikeOff(other.#batches).catch((error) => this.fail(error));
    if (!this.missing) this.#lastClosed = performance.now();
  }

  /** Breaks off all its batches. */
  async fail(reason: unknown): Promise<void> {
    this.#stop.abort(reason);
    if (this.#ending) return;
    this.#ending = true;
    for (const batch of this.#batches) batch.failure ??= { error: reason };
    for (const batch of this.#batches) await batch.halt(reason);
    await this.#reject(reason);
  }

  get #patience(): number {
    return Math.max(this.#options.patience ?? 600_000, QUIET_MS);
  }

  /** The batches from which more may come. */
  get #open(): Batch[] {
    return this.#batches.filter(({ closed, failure }) => !closed && !failure);
  }

  #hear(batch: Batch): void {
    batch.hear();
    this.#since = { searched: false, warned: false };
  }

  #reviewNow(): Promise<void> {
    return this.#review = this.#decide().catch((error) => this.fail(error))
      .finally(() => this.#review = undefined);
  }

  /** Ends the upload if its time has come. */
  async #decide(): Promise<void> {
    if (this.#ending) return;
    const isQuiet = (batch: Batch) => batch.closed ? !batch.isWorking : batch.silence > QUIET_MS;
    this.#batches.filter(isQuiet).forEach((batch) => batch.rest());
    // One that has failed is given this long to ask why.
    if (!this.#batches.every(isQuiet)) return;
    const since = this.#since;
    if (!since.searched) await this.#strikeOff(this.#batches);
    since.searched = true;
    if (this.#ending || since !== this.#since || !this.#batches.every(isQuiet)) return;

    const patience = this.#patience;
    const silence = Math.min(...this.#batches.map((batch) => batch.silence));
    const open = this.#open;
    const isOvertaken = open.every(({ lastHeard }) => lastHeard <= this.#lastClosed);
    if (!isOvertaken && silence < Math.min(patience, RETRIED_MS)) return;
    const { missing } = this;
    const failure = this.#batches.find(({ failure }) => failure)?.failure;
    if (!missing || silence >= patience) {
      if (failure) throw failure.error;
      if (!missing) return await this.#finish();
      throw new NetworkError(`the page has been gone for ${patience / 1000} s, without ${missing}`);
    }
    if (since.warned) return;
    since.warned = true;
    if (failure) {
      this.#options.onWarning?.(`an upload has failed: ${this.explain(failure.error)[1]}`, this);
    }
    const wait = `waiting up to ${Math.round((patience - silence) / 1000)} s`;
    const whom = this.isStreamed ? "it" : "it, or another,";
    const text = `a page has fallen silent: ${wait} for ${whom} to send ${missing}`;
    this.#options.onWarning?.(text, this);
  }

  async #strikeOff(others: Batch[]): Promise<void> {
    const pause = () => pauseUnless(this.#stop.signal);
    for (const batch of this.#batches) {
      for (const { manifest, delivery } of others) {
        if (delivery && manifest !== batch.manifest) {
          await batch.manifest.strikeOff(manifest, delivery, pause);
        }
      }
    }
  }

  async #finish(): Promise<void> {
    this.#ending = true;
    try {
      for (const batch of this.#batches) batch.conclude();
      const deliveries = this.#batches.flatMap(({ delivery }) => delivery ?? []);
      const unbegun = this.#batches.some(({ closed, delivery }) => closed && !delivery);
      if (unbegun || deliveries.length === 0) {
        throw new NetworkError("a page has ended before it had named all its files");
      }
      const result = await Delivery.finishAll(deliveries);
      await this.callbacks.settled(this.#stop.signal);
      this.#result.resolve(result);
    } catch (error) {
      await this.#reject(error);
    }
  }

  async #reject(error: unknown): Promise<void> {
    for (const { store } of this.#batches) await store.interrupt(error);
    if (!this.#options.once) this.#batches.forEach(({ store }) => store.discardUseless());
    this.#result.reject(error);
  }
}
