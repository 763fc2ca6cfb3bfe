import { LimitError, violation } from "../../errors.ts";
import { digestOf } from "../../files/digests.ts";
import { keptWarning } from "../../files/kept_copies.ts";
import { type JobTotals, Progress } from "../../report/progress.ts";
import { type Arrival, Tally, type TransferResult } from "../../report/verdict.ts";
import { Unkept, withHardLinks } from "../../sources/extras.ts";
import { SourceFile } from "../../sources/source_file.ts";
import { Unsendable } from "../../sources/unsendable.ts";
import {
  type DiskEntry,
  isFile,
  type MemoryEntry,
  sizeOf,
  type SourceEntry,
} from "../../sources/entries.ts";
import type { Tree } from "../../sources/walk.ts";
import { release } from "../../streams/socket.ts";
import { abortable, Condition, ignore, waitAtMost } from "../../streams/waiting.ts";
import type { End } from "../session/attempt.ts";
import { CLOSE_WAIT_MS } from "../session/link.ts";
import type { Session } from "../session/session.ts";
import type { Group } from "../wire/batches.ts";
import { homeTest } from "../wire/home.ts";
import {
  MAX_ENTRIES,
  type Message,
  type MessageOf,
  NOTHING,
  unexpected,
  WINDOW,
} from "../wire/messages.ts";
import { plannedEntry, unkeptWarning } from "../wire/notices.ts";
import { Outbox } from "../wire/outbox.ts";
import { Content } from "./content.ts";
import { Growth } from "./growth.ts";
import { arrivalOf, messageOf, type Offered } from "./offered.ts";
import type { SendOptions } from "./options.ts";
import { PacedWalk } from "./paced_walk.ts";
import { PresumedFolder } from "./presumed_folder.ts";
import { bodyOf } from "./small_entry.ts";
import { Total } from "./total.ts";

type Request = MessageOf<"want" | "check" | "outline">;
/**
 * An answer that asks for nothing. "fresh" is "have" for a folder that the receiver has just made.
 */
type Outcome = { type: "have" | "fresh" | "decline"; id: number; unread?: boolean };

/** How many offers are made, or answers served, before it is the turn of the other. */
const BATCH = 256;
/**
 * Once this many files in a row have been wanted, the next are likely to be new too. They are then
 * offered without their digests, so that each is opened only when it is sent.
 */
const LIKELY_NEW = 64;

/**
 * The sending end: it gives the messages for a tree, and takes the receiver's answers. Offers run
 * up to a window ahead of the data, so that no file waits for a round trip. Answers go into a
 * queue, and one task works through that and the tree.
 */
export class Sender implements End {
  readonly messages: ReadableStream<Group>;
  readonly answers: WritableStream<Message[]>;
  readonly session: Session;
  readonly progress: Progress;
  hasStream: boolean;
  readonly #outbox: Outbox;
  readonly #tree: Tree;
  readonly #options: SendOptions;
  readonly #tally: Tally;
  readonly #content: Content;
  readonly #growth: Growth;
  readonly #offered = new Map<number, Offered>();
  readonly #changed = new Condition();
  readonly #total: Total;
  readonly #queue: (Request | Outcome)[] = [];
  /** Set once the receiver has said that it is ready. */
  #walk!: PacedWalk;
  #working: Promise<void> | undefined;
  /** The path that the walk is at, and the start of the paths in a folder that is new there. */
  #reached = "";
  #fresh: string | undefined;
  /** The id of the root that the walk is in. Two roots may have one name. */
  #rootId = 0;
  /**
   * The first folder. It is answered before anything more is offered, unless the output is vacant.
   */
  #first: Offered | PresumedFolder | undefined;
  /** What the receiver has said of itself. With `quick`, no file is read before it is asked for. */
  #terms = { vacant: false, quick: false, archive: false, dryRun: false };
  /** Set if the receiver stores files, and makes no exact copy. */
  #unkept: Unkept | undefined;
  #offers = 0;
  #wantedInARow = 0;
  /** How many entries the receiver has said that it stored under, or moved to, another name. */
  #renames = 0;
  #state: "waiting" | "sending" | "finishing" | "done" = "waiting";

  constructor(session: Session, tree: Tree, options: SendOptions, totals: JobTotals) {
    [this.session, this.#tree, this.#options] = [session, tree, options];
    this.hasStream = tree.supply !== undefined || tree.roots.some(({ kind }) => kind === "stream");
    const outbox = this.#outbox = new Outbox(session, session.signal);
    const progress = this.progress = new Progress(options, totals);
    const tally = this.#tally = new Tally(progress);
    const total = this.#total = new Total(tree, progress, outbox);
    this.#content = new Content({ session, outbox, progress, total }, options);
    this.#growth = new Growth(outbox, { progress, tally, allowGrowing: options.allowGrowing });
    this.messages = outbox.readable;
    this.answers = new WritableStream({
      write: (messages) => messages.forEach((message) => this.#handle(message)),
    });
  }

  get canStartOver(): boolean {
    return !this.hasStream;
  }

  verdict(): TransferResult {
    if (this.#state !== "done") throw new TypeError("the transfer ended with no receipt");
    return this.#tally.verdict();
  }

  async interrupt(): Promise<void> {
    this.#total.stop();
    // It may still have a file open, which Windows would not let the caller remove.
    if (this.#working) await waitAtMost(this.#working, CLOSE_WAIT_MS);
  }

  #handle(message: Message): void {
    // Names are told only to a peer that has shown itself to be a receiver.
    if (this.#state === "waiting" && message.type === "ready") return this.#begin(message);
    if (this.#state === "waiting" || this.#state === "done") throw unexpected(message);
    switch (message.type) {
      case "want":
      case "check":
      case "outline":
      case "decline":
        return this.#answered(message);
      case "have":
        for (let id = message.id; id < message.id + message.count; id++) {
          this.#answered({ type: message.fresh ? "fresh" : "have", id, unread: message.unread });
        }
        return;
      case "renamed":
      case "displaced":
        if (++this.#renames > 2 * this.#offers) throw violation("more new names than entries");
        if (message.type === "renamed") this.progress.renamed(message.path, message.storedAs);
        else this.progress.warn(message.path, keptWarning(message.keptAs));
        return;
      case "planned":
        if (!this.#terms.dryRun) throw unexpected(message);
        return this.progress.planned(plannedEntry(message));
      case "inexact":
        return this.#tally.inexact(message.path, message.reason);
      case "skipped":
        this.#presumed?.refused(message.path);
        return this.#tally.missed(message.path, { kind: message.kind, message: message.reason });
      case "done":
        if (this.#state !== "finishing") throw violation("a receipt before the end");
        if (this.#presumed?.isAnswered) this.#presumed.conclude();
        this.#tally.accept(message);
        this.#state = "done";
        return this.session.finish();
      default:
        throw unexpected(message);
    }
  }

  #begin(ready: MessageOf<"ready">): void {
    if (this.#options.dryRun && !ready.dryRun) throw violation("a real answer to a dry run");
    if (ready.dryRun) this.progress.beginDryRun();
    // A refusal names a path, which must then be that of one entry.
    const mayFill = !ready.dryRun && !this.#tree.supply && this.#tree.repeatedName === undefined;
    this.#terms = { ...ready, vacant: ready.vacant && mayFill };
    if (ready.quick && this.#options.sha256) {
      this.progress.caution(
        "The receiver has --quick, so a file that is left unread gets no SHA-256.",
      );
    }
    this.#walk = new PacedWalk(this.#entries(), {
      isSupplied: this.#tree.supply !== undefined,
      onReady: () => this.#changed.notify(),
    });
    if (ready.resumable && !ready.archive) this.#unkept = new Unkept();
    this.hasStream ||= !ready.resumable;
    this.#growth.rewinds = ready.resumable;
    this.#tree.isHome = homeTest(ready);
    if (this.hasStream) this.progress.streaming({ reconnects: this.session.isJob });
    this.#state = "sending";
    if (!this.#tree.supply) this.#total.measure(this.#entries(), ready).catch(ignore);
    this.#working = this.#work().catch((error) => this.session.fail(error));
  }

  #entries(): Iterable<SourceEntry | Promise<unknown>> {
    return this.#terms.archive ? withHardLinks(this.#tree) : this.#tree;
  }

  async #work(): Promise<void> {
    const [outbox, walk] = [this.#outbox, this.#walk];
    const isDone = () => walk.isOver && this.#offered.size === 0;
    // The walk may end, by failing, at any moment.
    const mustWait = () => !this.#hasWork() && !isDone();
    while (!isDone()) {
      await this.#offerMore();
      for (const answer of this.#queue.splice(0, BATCH)) {
        if (isRequest(answer)) await this.#serve(answer);
        else this.#close(answer);
      }
      if (mustWait()) await outbox.flush();
      if (mustWait()) await abortable(this.#changed.wait(), outbox.signal);
    }
    if (walk.failure) {
      await outbox.flush();
      throw walk.failure.error;
    }
    await this.#growth.finish();
    this.#tellUnkept();
    this.progress.enter("finishing");
    this.#state = "finishing";
    outbox.add({ type: "finish", entries: this.#offers });
    await outbox.flush();
    outbox.close();
  }

  #tellUnkept(): void {
    const found = this.#unkept?.found;
    if (!found || !Object.values(found).includes(true)) return;
    const message = { type: "unkept", ...found } as const;
    this.progress.caution(unkeptWarning(message));
    this.#outbox.add(message);
  }

  get #presumed(): PresumedFolder | undefined {
    return this.#first instanceof PresumedFolder ? this.#first : undefined;
  }

  #hasWork(): boolean {
    return this.#queue.length > 0 || this.#canOffer();
  }

  /** Offers run only as far ahead as the round trip needs: while answers are queued, they wait. */
  #canOffer(): boolean {
    if (this.#first instanceof PresumedFolder ? this.#first.isFull : this.#first?.waiting) {
      return false;
    }
    return this.#walk.isReady && this.#offered.size < WINDOW && this.#queue.length < BATCH;
  }

  /** Offers a batch at a time, so that the receiver has work from the start. */
  async #offerMore(): Promise<void> {
    for (let count = 0; count < BATCH && this.#canOffer(); count++) {
      const entry = this.#walk.next();
      if (this.#walk.isOver) this.#total.allOffered();
      if (!entry) break;
      if (this.#offers === MAX_ENTRIES) {
        throw new LimitError("the transfer", MAX_ENTRIES, "entries");
      }
      this.#reached = entry.path;
      if (!entry.path.includes("/")) this.#rootId = this.#offers;
      if (this.#fresh && !entry.path.startsWith(this.#fresh)) this.#fresh = undefined;
      const isOffered = this.#offerAtOnce(entry);
      const waiting = isOffered ? this.#outbox.pause() : this.#offerWithCare(entry);
      if (waiting) await waiting;
    }
    await this.#total.tell();
    await this.#outbox.flush({ more: true });
  }

  /**
   * Offers a folder, a link or a small file with no waiting. Returns false if that cannot be done.
   */
  #offerAtOnce(entry: SourceEntry): boolean {
    if (!("stamp" in entry)) return false;
    // The first may be all that the receiver takes, and the first folder gets a round trip.
    if (this.#offers === 0 || (entry.kind === "folder" && !this.#first)) return false;
    const pushed = this.#fresh !== undefined;
    const mayBeEqual = !this.#terms.quick && this.#wantedInARow < LIKELY_NEW;
    const part = pushed ? "content" : mayBeEqual ? "digest" : "nothing";
    const how = {
      body: part,
      most: this.session.piece / 2,
      mayGrow: this.#growth.mayGrow,
    } as const;
    const body = bodyOf(entry, this.#outbox, how);
    if (!body) return false;
    this.#outbox.add(messageOf(entry, { exact: this.#terms.archive, pushed, body }));
    const offered: Offered = { entry, waiting: true, counted: 0, isSmall: true };
    if (this.#options.sha256 && part !== "nothing") {
      offered.sha256 = (pushed ? digestOf(body) : body).toHex();
    }
    const id = this.#count(entry);
    if (!pushed) return (this.#offered.set(id, offered), true);
    if (entry.kind === "file") {
      this.progress.moved(body.length);
      this.#growth.delivered(entry);
    }
    const folder = this.#presumed;
    if (folder && entry.path.startsWith(folder.prefix)) {
      folder.whenKnown(entry.path, (stored) => this.#pushed(offered, stored));
    } else this.#pushed(offered, true);
    return true;
  }

  /** Gives its outcome to an entry that gets no answer of its own. */
  #pushed(offered: Offered, stored: boolean): void {
    if (!stored) this.#tally.dropped();
    else if (offered.entry.kind !== "file") this.#tally.placed();
    else this.#tally.arrived(arrivalOf(offered, "transferred", offered.entry.stamp.size));
  }

  async #offerWithCare(entry: SourceEntry): Promise<void> {
    if (entry.kind === "omitted") {
      const { path, reason } = entry;
      this.#tally.missed(path, { kind: "skipped", message: reason });
      return await this.#outbox.send({ type: "omit", path, reason });
    }
    if (entry.kind === "file" && !this.#terms.quick) await this.#growth.beforeOffer(entry);
    const [id, offered] = [this.#count(entry), { entry, waiting: true, counted: 0 }];
    const isFirst = entry.kind === "folder" && !this.#first;
    if (isFirst && this.#terms.vacant) {
      const folder = this.#first = new PresumedFolder(id, entry.path);
      folder.whenKnown(entry.path, (stored) => this.#pushed(offered, stored));
      this.#fresh = folder.prefix;
    } else {
      // One round trip here saves one for all that is in it, if it is new.
      if (isFirst) this.#first = offered;
      this.#offered.set(id, offered);
    }
    await this.#outbox.send(messageOf(entry, { exact: this.#terms.archive }));
  }

  /** Returns the entry's id. */
  #count(entry: Offered["entry"]): number {
    if ("stamp" in entry) this.#unkept?.note(entry);
    this.#tally.announce();
    this.#total.offered(entry);
    return this.#offers++;
  }

  #answered(answer: Request | Outcome): void {
    const { type, id } = answer;
    const folder = this.#presumed;
    if (folder?.id === id && !folder.isAnswered && !isRequest(answer)) {
      if (type !== "fresh" && this.#fresh === folder.prefix) this.#fresh = undefined;
      this.#changed.notify();
      // This cannot wait in the queue, as the receipt may follow at once.
      return folder.answer(answer.type);
    }
    const offered = this.#offered.get(id);
    if (type === "decline" && !offered?.waiting && id < this.#offers) return this.#stop(offered);
    if (!offered?.waiting) throw violation("an answer to no question");
    offered.waiting = false;
    if (offered.entry.kind === "file") {
      this.#wantedInARow = type === "want" ? this.#wantedInARow + 1 : 0;
    }
    this.#queue.push(answer);
    this.#changed.notify();
    if (type !== "fresh") return;
    const { kind, path } = offered.entry;
    if (this.#terms.dryRun) throw violation("a request for bytes in a dry run");
    if (kind !== "folder") throw violation(`a claim that a ${kind} is a new folder`);
    // The walk may have left it already.
    const isInside = id >= this.#rootId && `${this.#reached}/`.startsWith(`${path}/`);
    if (isInside) this.#fresh ??= `${path}/`;
  }

  /** The receiver drops the rest of a file that it had wanted. That may have been sent by now. */
  #stop(offered: Offered | undefined): void {
    if (!offered) return;
    offered.refused = true;
    offered.onRefused?.({ isLast: this.#walk.isOver && this.#offered.size === 1 });
  }

  /** Finishes an entry that needs nothing sent. */
  #close({ type, id, unread }: Outcome): void {
    const offered = this.#offered.get(id)!;
    const { entry } = offered;
    if (type === "have" && entry.kind === "stream") throw violation("a claim to have a stream");
    if (type === "have" && isFile(entry)) {
      // Any other file that the receiver has without a check is an empty one.
      if (unread) offered.unread = true;
      else if (this.#options.sha256) offered.sha256 ??= digestOf(new Uint8Array()).toHex();
      this.#deliver(offered, "present", sizeOf(entry));
    } else if (type === "decline") this.#tally.dropped();
    else this.#tally.placed();
    this.#forget(id, offered);
  }

  async #serve(answer: Request): Promise<void> {
    const { id } = answer;
    const offered = this.#offered.get(id)!;
    const { entry } = offered;
    try {
      if (answer.type === "want" && this.#terms.dryRun) {
        this.#deliver(offered, "transferred", await this.#showReadable(id, entry));
      } else if (answer.type === "want" && entry.kind === "stream") {
        const length = await this.#content.stream(id, offered, entry);
        if (offered.refused) this.#tally.dropped();
        else this.#deliver(offered, "transferred", length);
      } else {
        if (!isFile(entry)) throw violation(`a request for the bytes of a ${entry.kind}`);
        if (!await this.#serveFile(answer, offered, entry)) return;
        if (offered.refused) this.#tally.dropped();
        else this.#deliver(offered, "transferred", sizeOf(entry));
      }
    } catch (error) {
      if (!(error instanceof Unsendable)) throw error;
      this.#tally.refused(entry.path, { kind: "skipped", message: error.message });
      await this.#outbox.send({ type: "abandon", id, reason: error.message });
    }
    this.#forget(id, offered);
  }

  /** For a dry run. It opens a file, leaves a stream alone, and returns the size. */
  async #showReadable(id: number, entry: Offered["entry"]): Promise<number> {
    if (entry.kind === "file") release(new SourceFile(entry));
    const size = isFile(entry) ? sizeOf(entry) : 0;
    await this.#outbox.send({ type: "end", id, size, vouched: false, digest: NOTHING });
    return size;
  }

  /** Returns whether the file has been sent. If not, the receiver will answer again. */
  async #serveFile(
    request: Request,
    offered: Offered,
    entry: DiskEntry | MemoryEntry,
  ): Promise<boolean> {
    const [content, size] = [this.#content, sizeOf(entry)];
    // Only a file on a disk can grow.
    const disk = entry.kind === "bytes" ? undefined : entry;
    try {
      const isSent = disk && request.type === "want" && content.small(request, offered, disk);
      if (disk && !isSent) await this.#growth.beforeReading(disk);
      if (request.type === "check") await content.digests(request, offered, entry);
      else if (request.type === "outline") await content.outline(request, offered, entry);
      else {
        const digest = isSent ? NOTHING : await content.ranges(request, offered, entry);
        if (disk && !offered.refused) await this.#growth.beforeEnd(disk);
        await this.#outbox.send({ type: "end", id: request.id, size, vouched: false, digest });
        return true;
      }
    } catch (error) {
      if (!disk) throw error;
      await this.#growth.revise(request.id, offered, disk, error);
      this.#total.grew(disk.stamp.size - size);
    }
    return false;
  }

  #forget(id: number, offered: Offered): void {
    this.progress.passed(Math.max(0, sizeOf(offered.entry) - offered.counted));
    this.#offered.delete(id);
    this.#walk.finished(offered.entry);
  }

  #deliver(offered: Offered, status: Arrival["status"], bytes: number): void {
    if (offered.entry.kind === "file") this.#growth.delivered(offered.entry);
    this.#tally.arrived(arrivalOf(offered, status, bytes));
  }
}

function isRequest(answer: Request | Outcome): answer is Request {
  return !["have", "decline", "fresh"].includes(answer.type);
}
