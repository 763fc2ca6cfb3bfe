import { type Entry, isExact, isStream } from "../entry.ts";
import { violation } from "../errors.ts";
import { digestOf } from "../files/digests.ts";
import { printable } from "../files/names.ts";
import { isHashed } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import type { Receipt, TransferResult } from "../report/verdict.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { Committer } from "./commit/committer.ts";
import type { DeliveryContext, Disk, JobState, OpenFile } from "./context.ts";
import type { Entrance } from "./entrance.ts";
import { IncomingFile } from "./incoming_file.ts";
import { mayHoldMore } from "./large/resume.ts";
import { Limits, notOneFile } from "./limits.ts";
import { Outcomes } from "./outcomes.ts";
import type { Destination, Location } from "./paths/destination.ts";
import type { Folder, Place } from "./paths/place.ts";
import { Forecast } from "./plan/forecast.ts";
import { type KnownContent, Planner } from "./plan/planner.ts";
import { Unstorable } from "./unstorable.ts";

/** What the other end says of a file, besides its entry. */
export interface Offer extends Omit<KnownContent, "skipsComparing"> {
  /** Whether the job has its name for another file too. It is then numbered, as by `keepBoth`. */
  namesake?: boolean;
  /** Sums of some of its content. Two files with different samples need no comparing. */
  sample?: string;
}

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
  /** Whether the options make sense for one file only. */
  readonly #takesOneFile: boolean;
  /** The implied folders that are in the table. */
  readonly #impliedFolders = new Set<Folder>();
  #isOpen = true;

  constructor(job: JobState, entrance: Entrance, output: Destination | StreamOutput) {
    const { options, options: { expectedBytes, expectedSha256 }, writtenNames } = job;
    const [outcomes, limits] = [new Outcomes(entrance), new Limits(job, entrance.name)];
    if (output instanceof StreamOutput) this.#stream = output;
    else {
      const destination = output;
      const planner = new Planner(options, entrance, outcomes.table, destination);
      const parts = { options, entrance, destination, planner, outcomes, writtenNames };
      const committer = entrance.onPlanned ? undefined : new Committer(parts);
      this.#disk = { destination, planner, committer, executor: committer ?? new Forecast(parts) };
    }
    let buffer = new Uint8Array();
    const copyOf = (bytes: Uint8Array) => {
      if (bytes.length > buffer.length) buffer = new Uint8Array(bytes.length);
      return (buffer.set(bytes), buffer.subarray(0, bytes.length));
    };
    const [disk, open, holding] = [this.#disk, new Set<OpenFile>(), new Set<OpenFile>()];
    this.#context = { job, entrance, limits, outcomes, disk, copyOf, open, holding };
    this.#takesOneFile = job.streams || (expectedBytes ?? expectedSha256) !== undefined;
  }

  /** Where it writes, unless that is a stream. */
  get location(): Location | undefined {
    return this.#disk?.destination.location;
  }

  /** Whether a file whose need is "descriptor" can go on. */
  get hasDescriptor(): boolean {
    return mayHoldMore(this.#context);
  }

  /** For the store alone. Makes the folder that the entries go into. */
  begin(): void {
    this.#disk?.committer?.makeOutput();
  }

  /** Whether a folder that is offered first will be new, as nothing is in the output yet. */
  async isVacant(): Promise<boolean> {
    if (this.#takesOneFile || !this.#disk?.committer) return false;
    return await this.#disk.destination.isVacant();
  }

  /** Takes what the other end now says of the whole delivery. It is held to all of it. */
  expect({ roots, bytes, entries }: { roots?: number; bytes?: number; entries?: number }): void {
    const { limits, outcomes: { tally } } = this.#context;
    if (bytes !== undefined) limits.checkTotal(bytes);
    if (entries !== undefined) tally.announce(Math.max(0, entries - tally.announced));
    if (roots === undefined) return;
    if (this.#takesOneFile && roots !== 1) throw notOneFile();
    this.#disk?.destination.allowRoots(roots);
  }

  /** Await this between entries. It waits while the disk is behind. */
  ready(): Promise<void> | undefined {
    return this.#disk?.committer?.batch.ready();
  }

  /** Begins a file. What it needs, if anything, is its `need`. */
  file(entry: Entry, offer: Offer = {}): IncomingFile {
    const [{ path, size }, { job, limits }, disk] = [entry, this.#context, this.#disk];
    this.#announce(path, { mayBeAlone: !path.includes("/") || isStream(entry) });
    if (size === undefined) job.streams = true;
    else limits.checkSize(size, { ended: true });
    limits.checkRoom(size ?? offer.expectedSize);
    return new IncomingFile(entry, offer, this.#context, {
      locate: () => {
        const place = disk && this.#locate(disk, entry, offer);
        if (place) place.sample = offer.sample;
        return this.#stream ?? place;
      },
      revisit: () => disk && this.#enterImpliedFolders(disk, entry),
    });
  }

  /**
   * Stores a small file that has come unasked. `bytes` may be reused once the result is awaited.
   */
  push(entry: Entry, bytes: Uint8Array): Eventually<void> {
    const { job, limits, outcomes, entrance } = this.#context;
    entrance.progress.moved(bytes.length);
    const place = this.#announceAndLocate(entry);
    if (!place) return;
    limits.admit(bytes.length, entry.path);
    const { planner, committer } = this.#disk!;
    if (!committer) throw violation("the bytes of a file in a dry run");
    // A new folder holds nothing to compare it with.
    const digest = isHashed(job.options) || !place.folder.isNew ? digestOf(bytes) : undefined;
    const sha256 = isHashed(job.options) ? digest!.toHex() : undefined;
    const stored = this.#unlessRefused(place, () => {
      const plan = planner.file(place, { digest });
      if (plan.action === "keep") return committer.keep(plan.occupant, { sha256 });
      committer.writeSmall(place, bytes, sha256);
    });
    return then(stored, (kept) => kept && outcomes.stored(kept));
  }

  /** Takes a folder, a link, or an entry of a kind that this version does not know. */
  add(entry: Entry): Eventually<Added> {
    const { outcomes } = this.#context;
    const place = this.#announceAndLocate(entry);
    if (!place) return "refused";
    const { planner, committer, executor } = this.#disk!;
    outcomes.table.hold(place.disk + entry.path + (entry.target ?? ""));
    if (entry.kind !== "folder") {
      const planned = this.#unlessRefused(place, () => this.#planLink(place));
      return then(planned, (isPlanned) => isPlanned ? "accepted" : "refused");
    }
    const made = this.#unlessRefused(place, () => {
      const plan = planner.folder(place);
      return { place: plan.place, ...executor.folder(plan) };
    });
    return then(made, (made) => {
      if (made && !made.isStaged) outcomes.placed(made.place, "folder");
      return !made ? "refused" : made.folder.isNew && committer ? "new" : "accepted";
    });
  }

  /** Called when the other end cannot offer an entry. */
  omit(path: string, reason: string): void {
    const { job, entrance, outcomes } = this.#context;
    this.#checkOpen();
    // Each folder above it is remembered as incomplete, so those must be folders that were offered.
    if (entrance.order === "tree") this.#disk?.destination.checkOnTrail(path);
    job.history?.mention(path);
    outcomes.tally.announce();
    outcomes.withheld(path, reason, { streamed: !this.#disk });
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
    await this.#disk?.committer?.flush();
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
    this.#checkOpen();
    if (this.#takesOneFile && tally.announced === 0) throw notOneFile();
    if (tally.announced === 0) this.#disk?.destination.checkMayStayEmpty();
    for (const file of open) file.withdraw("it was left unfinished");
    this.#isOpen = false;
    await committer?.batch.commit();
    for (const path of job.history?.unfinished ?? []) {
      tally.announce();
      outcomes.refuse(
        path,
        new Unstorable("it was not offered again after the connection was lost"),
      );
    }
    entrance.progress.enter("finishing");
    await this.#disk?.executor.links();
    {
      using table = outcomes.table;
      if (committer) await table.check(outcomes.lost, entrance.pause);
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
    this.#isOpen = false;
    for (const file of open) {
      file.interrupt();
      job.history?.unfinished.add(file.path);
    }
    await this.#disk?.committer?.interrupt(reason);
    release(outcomes.table);
  }

  #checkOpen(): void {
    if (!this.#isOpen) throw new TypeError("the delivery has ended");
  }

  /** `mayBeAlone` says whether the entry could be the one file that some options require. */
  #announce(path: string, { mayBeAlone }: { mayBeAlone: boolean }): void {
    const { job, outcomes: { tally } } = this.#context;
    this.#checkOpen();
    job.history?.mention(path);
    if (this.#takesOneFile && (tally.announced > 0 || !mayBeAlone)) throw notOneFile();
    tally.announce();
  }

  /** Returns `undefined` for an entry that has no place, and has been given its outcome. */
  #announceAndLocate(entry: Entry): Place | undefined {
    const { outcomes } = this.#context;
    this.#announce(entry.path, { mayBeAlone: false });
    try {
      const place = this.#locate(this.#disk!, entry);
      if (place) return place;
    } catch (error) {
      return void outcomes.refuse(entry.path, Unstorable.from(error, printable(entry.path)));
    }
    outcomes.tally.dropped();
  }

  #locate(disk: Disk, entry: Entry, offer?: Offer): Place | undefined {
    const { job, outcomes } = this.#context;
    if (job.options.archive && entry.mode !== undefined) outcomes.requireExact(entry);
    this.#enterImpliedFolders(disk, entry);
    return disk.destination.locate(entry, offer);
  }

  /** Implied folders are looked at for each entry, as a long time may pass between two. */
  #enterImpliedFolders({ destination, planner, committer, executor }: Disk, entry: Entry): void {
    const [{ entrance, outcomes }, { path }] = [this.#context, entry];
    if (entrance.order === "tree" && !isStream(entry)) return;
    committer?.makeOutput();
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      const place = destination.locate({ kind: "folder", path: path.slice(0, end) });
      if (!place) continue;
      const plan = planner.folder(place);
      const { folder } = executor.folder(plan);
      if (this.#impliedFolders.has(folder)) continue;
      this.#impliedFolders.add(folder);
      outcomes.table.add(plan.place, "implied folder");
      outcomes.tellName(plan.place);
    }
  }

  /** Links are made last, so that nothing is written through one. */
  #planLink(place: Place): true {
    const [{ kind, target = "" }, { plannedLinks }] = [place.entry, this.#context.outcomes.table];
    if (kind === "unknown") throw new Unstorable("this version does not know its kind");
    if (kind === "hardlink" && !isExact(place.entry)) {
      throw new Unstorable("it is a hard link, which the receiver has not asked for");
    }
    if (target === "" || target.includes("\0")) throw new Unstorable("the symlink has no target");
    const path = this.#disk!.destination.stepsTo(place).join("/");
    if (plannedLinks.has(path)) throw Unstorable.collision();
    plannedLinks.set(path, place);
    return true;
  }

  /**
   * Runs `work`. If it fails in a way that is about this entry alone, that is the entry's outcome.
   */
  #unlessRefused<T>({ entry, disk }: Place, work: () => T): Eventually<T | undefined> {
    const { committer } = this.#disk!;
    const refuse = (error: unknown) => {
      committer?.batch.check();
      return void this.#context.outcomes.refuse(entry.path, Unstorable.from(error, disk));
    };
    try {
      const result = committer ? committer.retryAfterCommit(work) : work();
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
