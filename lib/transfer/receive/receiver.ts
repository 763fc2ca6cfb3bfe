import { RefusedError, violation } from "../../errors.ts";
import { type JobTotals, Progress, type TransferOptions } from "../../report/progress.ts";
import type { TransferResult } from "../../report/verdict.ts";
import type { Delivery, Finished } from "../../store/delivery.ts";
import type { Entrance, Policy } from "../../store/entrance.ts";
import type { Store } from "../../store/store.ts";
import { Pacer } from "../../streams/throttle_stream.ts";
import type { End } from "../session/attempt.ts";
import { UNCOUNTED } from "../session/packets.ts";
import type { Session } from "../session/session.ts";
import type { Group } from "../wire/batches.ts";
import { homeAt } from "../wire/home.ts";
import type { Message } from "../wire/messages.ts";
import { unkeptWarning } from "../wire/notices.ts";
import { Outbox } from "../wire/outbox.ts";
import { Offers } from "./offers.ts";

type State =
  | { name: "opening" }
  /** The `end` of what goes to a stream waits for that of the transfer, as closing is final. */
  | {
    name: "receiving";
    delivery: Pick<Delivery, "finish"> & Partial<Pick<Delivery, "ready">>;
    offers: Pick<Offers, "handle" | "areAllEnded">;
    end?: Message;
  }
  /** The receipt has been sent, and then the sender has shown that it has it. */
  | { name: "finished" | "confirmed"; finished: Finished };

/** The receiving end: it translates the sender's messages for the store, and gives the answers. */
export class Receiver implements End {
  readonly answers: ReadableStream<Group>;
  readonly session: Session;
  readonly progress: Progress;
  readonly #outbox: Outbox;
  readonly #store: Store;
  readonly #options: TransferOptions & Policy;
  readonly #pacer: Pacer | undefined;
  #state: State = { name: "opening" };

  constructor(
    session: Session,
    store: Store,
    options: TransferOptions & Policy,
    totals: JobTotals,
  ) {
    const { bytesPerSecond, expectedBytes } = options;
    [this.session, this.#store, this.#options] = [session, store, options];
    this.progress = new Progress(options, totals);
    if (expectedBytes !== undefined) this.progress.counts.total = expectedBytes;
    this.#pacer = bytesPerSecond === undefined ? undefined : new Pacer(bytesPerSecond);
    this.#outbox = new Outbox(session, session.signal);
    this.answers = this.#outbox.readable;
  }

  get hasStream(): boolean {
    return !this.#store.resumable;
  }

  /** Bytes that went to a stream cannot be taken back. A partial file can be written again. */
  get canStartOver(): boolean {
    return !this.#store.writesToStream && !(this.hasStream && "finished" in this.#state);
  }

  get unconfirmed(): boolean {
    return !this.hasStream && this.#state.name === "finished";
  }

  /**
   * Opens the store, and returns where the sender's messages go. They end once it has the receipt.
   */
  sink(): WritableStream<Message[]> {
    return new WritableStream({
      start: () => this.#open(),
      write: (messages) => this.#takeAll(messages),
      close: () => this.#confirm(),
    });
  }

  verdict(): TransferResult {
    if (!("finished" in this.#state)) throw new TypeError("the transfer ended with no receipt");
    return this.#state.finished.verdict();
  }

  interrupt(error: unknown): Promise<void> {
    return this.#store.interrupt(error);
  }

  get #roots(): number {
    const { roots } = this.session.contents!;
    return roots === UNCOUNTED ? Infinity : roots;
  }

  async #open(): Promise<void> {
    const [{ session, progress }, outbox] = [this, this.#outbox];
    const entrance: Entrance = {
      name: "the transfer",
      describes: "chunks",
      order: "tree",
      progress,
      signal: session.signal,
      pause: outbox.pause,
      line: session,
      onUserError: session.callbacks.fail,
      onBroken: (error) => session.fail(error),
      onRenamed: (path, storedAs) => outbox.add({ type: "renamed", path, storedAs }),
      onDisplaced: (path, keptAs) => outbox.add({ type: "displaced", path, keptAs }),
      onInexact: (path, reason) => outbox.add({ type: "inexact", path, reason }),
      onRefused: (path, { kind, message: reason }) =>
        outbox.add({ type: "skipped", kind, path, reason }),
    };
    const dryRun = this.#options.dryRun || session.contents!.dryRun;
    const { resumable, vacant, location } =
      await (dryRun ? this.#openForecast(entrance) : this.#openStore(entrance));
    // Neither means anything for a device that is written in place.
    const { quick = false, archive = false } = resumable ? this.#options : {};
    outbox.add({ type: "ready", resumable, vacant, quick, archive, dryRun, ...homeAt(location) });
    await outbox.flush();
  }

  async #openStore(entrance: Entrance) {
    const delivery = await this.#store.open(this.#roots, entrance);
    this.#state = { name: "receiving", delivery, offers: new Offers(this.#outbox, delivery) };
    this.#tellOfStream();
    const vacant = await delivery.isVacant();
    return { resumable: !this.hasStream, vacant, location: delivery.location };
  }

  async #openForecast(entrance: Entrance) {
    // A call of `route` may open a stream or change a database, which a dry run must not do.
    if (this.#options.route) {
      throw new RefusedError("it decides on each file as that comes, so it cannot do a dry run");
    }
    this.progress.beginDryRun();
    const { DryOffers } = await import("./dry_offers.ts");
    const offers = new DryOffers(this.#outbox, this.#options, entrance);
    const { forecast } = offers;
    forecast.expect({ roots: this.#roots });
    this.#state = { name: "receiving", delivery: forecast, offers };
    return { resumable: forecast.resumable, vacant: false, location: forecast.location };
  }

  /** Most messages are small files, which are stored with no waiting. */
  async #takeAll(messages: Message[]): Promise<void> {
    const [outbox, pacer] = [this.#outbox, this.#pacer];
    for (const message of messages) {
      const taking = this.#take(message);
      if (taking) await taking;
      const storing = "delivery" in this.#state && this.#state.delivery.ready?.();
      if (storing) await storing;
      this.#tellOfStream();
      if (pacer) await pacer.spend(contentBytesIn(message), outbox.signal);
      const pausing = outbox.pause();
      if (pausing) await pausing;
    }
    await outbox.flush();
  }

  #take(message: Message): void | Promise<void> {
    const state = this.#state;
    if (state.name !== "receiving") throw violation("more after its end");
    if (message.type === "finish") return this.#finish(state, message.entries);
    if (message.type === "total") this.progress.counts.total = message.bytes;
    else if (message.type === "unkept") this.progress.caution(unkeptWarning(message));
    else if (message.type === "end" && this.#store.writesToStream && !state.end) {
      state.end = message;
    } else return state.offers.handle(message);
  }

  #tellOfStream(): void {
    if (this.hasStream) this.progress.streaming({ reconnects: this.session.isJob });
  }

  async #finish(state: State & { name: "receiving" }, count: number): Promise<void> {
    const { delivery, offers, end } = state;
    const conclude = async () => {
      if (end) {
        this.progress.enter("finishing");
        await offers.handle(end);
      }
      if (!offers.areAllEnded(count)) throw violation("its end too early");
      const finished = await delivery.finish();
      await this.session.callbacks.settled(this.session.signal);
      this.#state = { name: "finished", finished };
      this.session.succeed();
      return finished;
    };
    // A command that has all of its input is not killed because the sender has gone.
    const finished = await (end ? this.session.shield(conclude()) : conclude());
    this.#outbox.add({ type: "done", ...finished.receipt });
  }

  #confirm(): void {
    const state = this.#state;
    if (state.name !== "finished") throw violation("its goodbye before the receipt");
    this.#state = { ...state, name: "confirmed" };
    this.#outbox.close();
    state.finished.confirm();
  }
}

function contentBytesIn(message: Message): number {
  if (message.type === "data") return message.bytes.length;
  return message.type === "entry" && message.pushed ? message.body.length : 0;
}
