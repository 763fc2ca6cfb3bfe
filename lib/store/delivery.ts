import type { Entry } from "../entry.ts";
import { reasonOf, violation } from "../errors.ts";
import { digestOf } from "../files/digests.ts";
import { isHashed } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import type { Receipt, TransferResult } from "../report/verdict.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { Committer } from "./commit/committer.ts";
import type { DeliveryContext, Disk, JobState, OpenFile } from "./context.ts";
import type { Entrance } from "./entrance.ts";
import { IncomingFile } from "./incoming_file.ts";
import type { Destination, Location } from "./paths/destination.ts";
import type { Place } from "./paths/place.ts";
import { type Offer, Roster } from "./roster.ts";
import { Router } from "./router.ts";
import { Unstorable } from "./unstorable.ts";

/** The answer to a folder or a link. "new" is a new folder, whose small files may be pushed. */
export type Added = "new" | "accepted" | "refused";

/** A delivery of which every entry has its outcome. */
export interface Finished {
  readonly receipt: Receipt;
  /**
   * Call it when the other end has the receipt. Until then a rerun may come, and needs our notes.
   */
  confirm(): void;
  /** Returns the result if everything arrived, and throws otherwise. */
  verdict(): TransferResult;
}

/**
 * The entries that one connection or one upload brings. Each is located, planned and committed. An
 * entry that cannot be stored gets that as its outcome. Whatever is thrown ends the delivery.
 */
export class Delivery {
  readonly #context: DeliveryContext;
  readonly #disk: Disk | undefined;
  readonly #stream: StreamOutput | undefined;
  readonly #roster: Roster;
  readonly #router: Router | undefined;

  constructor(job: JobState, entrance: Entrance, output: Destination | StreamOutput) {
    const { options, writtenNames } = job;
    if (output instanceof StreamOutput) this.#stream = output;
    const destination = output instanceof StreamOutput ? undefined : output;
    const { outcomes, limits, disk: reading } = this.#roster = new Roster(
      job,
      entrance,
      destination,
      {
        prepare: () => this.begin(),
        enter: (plan) => this.#disk!.committer.folder(plan).folder,
      },
    );
    if (reading) {
      const committer = new Committer({ ...reading, options, entrance, outcomes, writtenNames });
      this.#disk = { ...reading, committer };
    }
    let buffer = new Uint8Array();
    const copyOf = (bytes: Uint8Array) => {
      if (bytes.length > buffer.length) buffer = new Uint8Array(bytes.length);
      return (buffer.set(bytes), buffer.subarray(0, bytes.length));
    };
    const [disk, open, holding] = [this.#disk, new Set<OpenFile>(), new Set<OpenFile>()];
    const router = this.#router = options.route
      ? new Router(options, entrance, this.#roster)
      : undefined;
    const mayRoute = () => router!.isFree;
    this.#context = { job, entrance, limits, outcomes, disk, copyOf, mayRoute, open, holding };
  }

  /** Where it writes, unless that is a stream. */
  get location(): Location | undefined {
    return this.#disk?.destination.location;
  }

  /** Whether a stream that `route` gave is still being closed, so that its file may yet be stored. */
  get isUndecided(): boolean {
    return this.#router?.isUndecided ?? false;
  }

  /** For the store alone. Makes the folder that the entries go into. */
  begin(): void {
    this.#disk?.committer.makeOutput();
  }

  /** Whether a folder that is offered first will be new, as nothing is in the output yet. */
  async isVacant(): Promise<boolean> {
    if (this.#router || this.#roster.takesOneFile) return false;
    return await this.#disk?.destination.isVacant() === true;
  }

  /** Takes what the other end now says of the whole delivery. It is held to all of it. */
  expect(totals: { roots?: number; bytes?: number; entries?: number }): void {
    this.#roster.expect(totals);
  }

  /** Await this between entries. It waits while the disk is behind. */
  ready(): Promise<void> | undefined {
    return this.#disk?.committer.batch.ready();
  }

  /** Begins a file. What it needs, if anything, is its `need`. */
  file(entry: Entry, offer: Offer = {}): IncomingFile {
    const roster = this.#roster;
    roster.announceFile(entry, offer);
    const locator = this.#router?.locatorOf(entry, offer) ?? {
      locate: () => this.#stream ?? roster.locate(entry, offer),
      revisit: () => roster.enterImpliedFolders(entry),
    };
    return new IncomingFile(entry, offer, this.#context, locator);
  }

  /**
   * Stores a small file that has come unasked. `bytes` may be reused once the result is awaited.
   */
  push(entry: Entry, bytes: Uint8Array): Eventually<void> {
    const { job, limits, outcomes, entrance } = this.#context;
    if (this.#router) throw violation("a file that was not asked for");
    entrance.progress.moved(bytes.length);
    const place = this.#roster.announceAndLocate(entry);
    if (!place) return;
    limits.admit(bytes.length, entry.path);
    const { planner, committer } = this.#disk!;
    // A new folder holds nothing to compare it with.
    const digest = isHashed(job.options) || !place.folder.isNew ? digestOf(bytes) : undefined;
    const sha256 = isHashed(job.options) ? digest!.toHex() : undefined;
    const stored = this.#unlessRefused(place, () => {
      const plan = planner.file(place, { digest });
      if (plan.action === "keep") return committer.names.keep(plan.occupant, { sha256 });
      committer.writeSmall(place, bytes, sha256);
    });
    return then(stored, (kept) => kept && outcomes.stored(kept));
  }

  /** Takes a folder, a link, or an entry of a kind that this version does not know. */
  add(entry: Entry): Eventually<Added> {
    if (this.#router) return this.#router.add(entry) ? "accepted" : "refused";
    const { outcomes } = this.#context;
    const place = this.#roster.announceAndLocate(entry);
    if (!place) return "refused";
    const { planner, committer } = this.#disk!;
    if (entry.kind !== "folder") {
      const planned = this.#unlessRefused(place, () => this.#roster.deferLink(place));
      return then(planned, (isPlanned) => isPlanned ? "accepted" : "refused");
    }
    const made = this.#unlessRefused(place, () => {
      const plan = planner.folder(place);
      return { place: plan.place, ...committer.folder(plan) };
    });
    return then(made, (made) => {
      if (made && !made.isStaged) outcomes.placed(made.place, "folder");
      return !made ? "refused" : made.folder.isNew ? "new" : "accepted";
    });
  }

  /** Called when the other end cannot offer an entry. */
  omit(path: string, reason: string): void {
    this.#roster.omit(path, reason);
  }

  /** Called when the other end says that a file was still being written. */
  growing(path: string, warning: string, how: { allowed: boolean }): void {
    this.#context.outcomes.tally.growing(path, warning, how);
    for (const file of this.#context.open) if (file.path === path) file.markGrowing(how);
  }

  /**
   * Gives every file that has ended its name and its outcome, and flushes the names. An entrance
   * that tells outcomes before the end must await this first.
   */
  async flush(): Promise<void> {
    await this.#disk?.committer.flush();
  }

  /** Called when another delivery has stored every entry that this one has refused so far. */
  mended(): void {
    this.#context.outcomes.tally.mended();
  }

  /** Where it has put entries called `path`: files of `size`, or without a size folders. */
  placesOf(path: string, size: number | undefined): Pick<Place, "disk" | "storedAs">[] {
    return this.#context.outcomes.table.find(path, size);
  }

  /** Finishes deliveries that went on side by side, and judges them as one. */
  static async finishAll([first, ...others]: Delivery[]): Promise<TransferResult> {
    const finished = [];
    for (const delivery of [first, ...others]) finished.push(await delivery.finish());
    finished.forEach(({ confirm }) => confirm());
    const counted = new Map(others.length > 0 ? first.#context.outcomes.table.files() : []);
    for (const other of others) {
      const { table, tally } = other.#context.outcomes;
      const files = [...table.files()];
      const repeats = files.filter(([disk, size]) => counted.get(disk) === size);
      first.#context.outcomes.tally.absorb(tally, repeats.map(([, size]) => size));
      for (const [disk, size] of files) counted.set(disk, size);
    }
    return finished[0].verdict();
  }

  /** Commits all that is left, and flushes it. A file that is still open has not arrived. */
  async finish(): Promise<Finished> {
    const { job, entrance, open, outcomes, outcomes: { tally } } = this.#context;
    const committer = this.#disk?.committer;
    this.#roster.finish();
    for (const file of open) file.withdraw("it was left unfinished");
    await committer?.batch.commit();
    await this.#router?.finish();
    for (const path of job.history?.unfinished ?? []) {
      tally.announce();
      outcomes.refuse(
        path,
        new Unstorable("it was not offered again after the connection was lost"),
      );
    }
    entrance.progress.enter("finishing");
    await committer?.links();
    {
      using table = outcomes.table;
      await table.check(outcomes.lost, entrance.pause);
    }
    const isWhole = tally.close().skipped === 0 && !tally.hasUnfinished;
    await committer?.finish({ isWhole });
    const receipt = tally.close();
    const confirm = () => committer?.forget({ isWhole, files: receipt.files });
    return { receipt, confirm, verdict: () => tally.verdict() };
  }

  /** For the store alone. Ends the delivery, and keeps all that a rerun can use. */
  async interrupt(reason: unknown): Promise<void> {
    const { job, open, outcomes } = this.#context;
    this.#roster.close();
    if (this.#router) await this.#router.interrupt(reason);
    for (const file of open) {
      file.interrupt();
      job.history?.unfinished.add(file.path);
    }
    await this.#disk?.committer.interrupt(reason);
    release(outcomes.table);
    // A sender that broke the rules will not be back to finish.
    if (reasonOf(reason) === "VIOLATION") this.#disk?.destination.marker?.clear();
  }

  /**
   * Runs `work`. If it fails in a way that is about this entry alone, that is the entry's outcome.
   */
  #unlessRefused<T>({ entry, disk }: Place, work: () => T): Eventually<T | undefined> {
    const { committer } = this.#disk!;
    const refuse = (error: unknown) => {
      committer.batch.check();
      return void this.#context.outcomes.refuse(entry.path, Unstorable.from(error, disk));
    };
    try {
      const result = committer.retryAfterCommit(work);
      return result instanceof Promise ? result.catch(refuse) : result;
    } catch (error) {
      return refuse(error);
    }
  }
}

/** Passes `value` to `next`, and waits only if it is a promise. Most entries need no waiting. */
function then<T, Result>(value: Eventually<T>, next: (value: T) => Result): Eventually<Result> {
  return value instanceof Promise ? value.then(next) : next(value);
}
