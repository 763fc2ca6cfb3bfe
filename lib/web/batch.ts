import type { Callbacks } from "../io/callbacks.ts";
import type { Delivery } from "../store/delivery.ts";
import type { RouteOptions } from "../store/entrance.ts";
import { Store } from "../store/store.ts";
import type { IncomingFile } from "../store/incoming_file.ts";
import { Progress, type TransferOptions } from "../report/progress.ts";
import { Manifest } from "./manifest.ts";
import type { TransferEntry } from "../report/verdict.ts";
import { pauseUnless } from "../streams/turns.ts";
import { DEFAULT_TIMEOUT_MS, ignore } from "../streams/waiting.ts";
import { objectionTo } from "./gate.ts";
import type { Listed } from "./pack.ts";
import type { ReceiveHandlerOptions } from "./receive_options.ts";

/** What a batch is given by the upload that it is part of. */
export interface Surroundings {
  options: Omit<ReceiveHandlerOptions, "route"> & RouteOptions;
  listeners: Pick<TransferOptions, "onEntry" | "onRenamed" | "onWarning" | "onProgress">;
  /** Ends all work. */
  signal: AbortSignal;
  callbacks: Callbacks;
  /** Milliseconds for which a silent page is waited for. */
  patience: number;
  /** Whether any batch has the name of `entry` for another file too. */
  hasNamesake(entry: Listed): boolean;
  /** The size of the distinct files that all batches have listed. */
  bytesInAll(): number;
  /** The total size of the files that all batches have stored. */
  storedBytes(): number;
}

export const TROUBLES = {
  changed: "it has changed since it was chosen",
  unreadable: "the browser cannot read it, as when it has changed since it was chosen",
  givenUp: "the page gave it up",
};

/** The entries of one client, on their way into a store. A subclass translates its requests. */
export abstract class Batch {
  /** Whether its client names all its entries first, and gives checksums and digests. */
  abstract readonly lists: boolean;
  readonly store: Store;
  readonly manifest: Manifest<Listed> = new Manifest();
  /** The entries that turned out to be gone at the very end. */
  readonly lost: TransferEntry[] = [];
  delivery: Delivery | undefined;
  /** What has ended it, so that no further request is of use. */
  failure: { error: unknown } | undefined;
  /** Set when its client has said that this was all: `count` entries, if it tells. */
  closed: { count?: number } | undefined;
  /** The new name of a file that an upload of unknown length has replaced. */
  keptAs: string | undefined;
  /** Whether `route` has refused any of its files. */
  isRefused = false;
  /** Whether another batch has worked since this one did. */
  gaveWay = false;
  lastHeard: number = performance.now();
  protected readonly surroundings: Surroundings;
  protected readonly progress: Progress;
  /** The current entry's incoming file, once it has been offered. */
  protected file: IncomingFile | undefined;
  /** How many entries have outcomes that are on the disk, and so may be told. */
  protected flushed = 0;
  protected running: Promise<void> | undefined;
  #concluded = false;
  /** How many entries it had when the whole upload was last held to its limit. */
  #entriesAtLastCheck = 0;

  constructor(surroundings: Surroundings) {
    const { options, listeners } = this.surroundings = surroundings;
    this.store = new Store(options, { repeats: false });
    const onEntry = (entry: TransferEntry) => {
      if (this.#concluded) this.lost.push(entry);
      else this.manifest.settle(entry);
      listeners.onEntry?.(entry);
    };
    this.progress = new Progress({ ...listeners, onEntry });
  }

  get isWorking(): boolean {
    return this.running !== undefined;
  }

  /** For how many milliseconds its client has been waited for. */
  get silence(): number {
    return this.running ? 0 : performance.now() - this.lastHeard;
  }

  /** An outcome as its client may see it, who is not told where `route` has put a file. */
  forClient(outcome: TransferEntry): TransferEntry {
    return this.surroundings.options.route ? { ...outcome, storedAs: undefined } : outcome;
  }

  hear(): void {
    this.lastHeard = performance.now();
  }

  /** Lets go of its files, as its client may never come back. */
  rest(): void {
    if (!this.running) this.file?.suspend();
  }

  /** Resolves when no request is being worked on. One that waits for its client gets `reason`. */
  async halt(_reason: unknown): Promise<void> {
    while (this.running) await this.running;
  }

  /** Gives each entry that is left its outcome. */
  conclude(): void {
    const { manifest, delivery } = this;
    if (manifest.isMended) delivery?.mended();
    let excused = 0;
    for (let entry; (entry = manifest.current) && (delivery || entry.storedByOther);) {
      if (!entry.storedByOther) this.giveUp(TROUBLES.givenUp);
      else {
        if (this.file) this.file.leaveToOther();
        else excused++;
        manifest.settle(entry.storedByOther);
        this.advance();
      }
    }
    this.flushed = manifest.sent;
    const { count } = this.closed ?? {};
    delivery?.expect({ entries: count && count - excused });
    this.#concluded = true;
  }

  /** Runs `step` as the one request that is being worked on. */
  protected run<T>(step: () => Promise<T>, isFatal = (_error: unknown) => true): Promise<T> {
    const work = step().catch((error) => {
      if (isFatal(error)) this.failure ??= { error };
      throw error;
    });
    this.running = work.then(ignore, ignore).then(() => {
      this.running = undefined;
      this.hear();
    });
    return this.running.then(() => work);
  }

  /** Holds the client to at most `roots` things at the top, and to `bytes` in all. */
  protected async expect(roots: number, bytes: number | undefined): Promise<void> {
    const { signal, callbacks, patience, options } = this.surroundings;
    this.delivery ??= await this.store.open(roots, {
      name: "the upload",
      describes: this.lists ? "blocks" : "nothing",
      order: "single",
      progress: this.progress,
      signal,
      pause: () => pauseUnless(signal),
      routePatience: Math.max(patience, options.idleTimeout ?? DEFAULT_TIMEOUT_MS),
      onUserError: callbacks.fail,
      onRefused: (_path, { kind }) => this.isRefused ||= kind === "refused",
      onDisplaced: (_path, keptAs) => this.keptAs = keptAs,
    });
    this.delivery.expect({ roots, bytes });
    this.progress.counts.total = bytes;
    const { length } = this.manifest.entries;
    if (length === this.#entriesAtLastCheck || this.surroundings.options.maxBytes === undefined) {
      return;
    }
    this.#entriesAtLastCheck = length;
    this.delivery.expect({ bytes: this.surroundings.bytesInAll() });
  }

  /** Offers the current entry to the store. If that needs more of it, it then has a `file`. */
  protected async begin(): Promise<void> {
    const [{ manifest }, delivery] = [this, this.delivery!];
    const { path, kind, size, modified, sample } = manifest.current!;
    const objection = objectionTo(path.split("/"), path);
    if (objection) return this.giveUp(objection.message);
    // A file that is not named yet would lose its name to a later folder.
    if (manifest.awaitsAnyOf(path)) await this.flush();
    if (kind === "folder") {
      const isStored = await delivery.add({ kind, path }) !== "refused";
      if (isStored) manifest.settle({ path, status: "transferred" });
      return this.advance();
    }
    const offer = { namesake: this.isNamesake, sample: sample.join() || undefined };
    this.file = delivery.file({ kind, path, size, modified: modified || undefined }, offer);
    if (this.file.need.type === "turn") await this.file.wait();
    this.advanceIfDone();
  }

  /** Goes on to the next entry if the current one needs nothing more. */
  protected advanceIfDone(): void {
    if (this.file?.need.type === "nothing") this.advance();
  }

  /** Has the store name and flush the entries that were sent. They all have their outcomes then. */
  protected async flush(): Promise<void> {
    await this.delivery?.flush();
    for (const { path } of this.manifest.awaited) {
      this.manifest.settle({ path, status: "skipped", reason: "its folder is not stored" });
    }
    this.flushed = this.manifest.sent;
    await this.surroundings.callbacks.settled(this.surroundings.signal);
  }

  /** Gives `file` its next bytes. A client may understate its sizes, so written bytes count too. */
  protected write(file: IncomingFile, offset: number, bytes: Uint8Array) {
    const { options: { maxBytes }, storedBytes } = this.surroundings;
    if (maxBytes !== undefined) {
      this.delivery!.expect({ bytes: storedBytes() + file.received + bytes.length });
    }
    return file.write(offset, bytes);
  }

  protected resume(): void {
    if (this.file && this.isNamesake) this.file.becomeNamesake();
    this.file?.resume({ gaveWay: this.gaveWay });
    this.gaveWay = false;
    this.advanceIfDone();
  }

  /** Makes `reason` the outcome of the current entry. */
  protected giveUp(reason: string): void {
    const { path, size = 0 } = this.manifest.current!;
    if (this.file) this.file.withdraw(reason);
    else {
      this.progress.passed(size);
      this.delivery!.omit(path, reason);
    }
    this.advance();
  }

  protected get isNamesake(): boolean {
    const entry = this.manifest.current!;
    return this.lists && (entry.namesake || this.surroundings.hasNamesake(entry));
  }

  protected advance(): void {
    this.file = undefined;
    this.manifest.advance();
  }
}
