import type { Entry } from "../../entry.ts";
import { LimitError, violation } from "../../errors.ts";
import { BLOCK_BYTES, DIGEST_BYTES, type Range } from "../../files/blocks.ts";
import { unfinishedWarning } from "../../files/stamp.ts";
import type { Added, Delivery } from "../../store/delivery.ts";
import { type IncomingFile, unasked } from "../../store/incoming_file.ts";
import type { Offer } from "../../store/roster.ts";
import {
  MAX_ENTRIES,
  type Message,
  type MessageOf,
  NOTHING,
  unexpected,
  WINDOW,
} from "../wire/messages.ts";
import type { Outbox } from "../wire/outbox.ts";

/** The sender's numbered entries: passes each to the store, and answers with what it needs. */
export class Offers {
  readonly #outbox: Outbox;
  readonly #delivery: Delivery;
  readonly #files = new Map<number, IncomingFile>();
  /** The files that get their answers once others have closed their partial files or streams. */
  readonly #queued = new Set<number>();
  /** The file whose digests or blocks have begun. No other's may come until they end. */
  #active: IncomingFile | undefined;
  #count = 0;
  #omitted = 0;

  constructor(outbox: Outbox, delivery: Delivery) {
    [this.#outbox, this.#delivery] = [outbox, delivery];
  }

  areAllEnded(count: number): boolean {
    return count === this.#count && this.#files.size === 0;
  }

  handle(message: Message): void | Promise<void> {
    if (message.type === "omit") return this.#omit(message);
    if (message.type === "unfinished") return this.#unfinished(message);
    if (message.type !== "entry" && !("id" in message)) throw unexpected(message);
    const taking = message.type === "entry" ? this.#entry(message) : this.#aboutFile(message);
    return this.#queued.size > 0 ? this.#answerQueued(taking) : taking;
  }

  #omit({ path, reason }: MessageOf<"omit">): void {
    if (this.#omitted++ === MAX_ENTRIES) throw tooMany();
    this.#delivery.omit(path, reason);
  }

  #unfinished({ path, size, grew, allowed }: MessageOf<"unfinished">): void {
    this.#delivery.growing(path, unfinishedWarning(grew ? "grew" : "changed", size), { allowed });
  }

  #entry(message: MessageOf<"entry">): void | Promise<void> {
    const [{ kind, pushed, body }, delivery] = [message, this.#delivery];
    checkEntry(message, { count: this.#count, open: this.#files.size });
    const id = this.#count++;
    if (kind === "stream" || kind === "bytes") {
      return this.#answer(id, delivery.file(...withoutDisk(message)));
    }
    // The message has all the fields of an entry. The store may keep it, but not the lent body.
    const entry = message satisfies Omit<
      Required<Entry>,
      "kind" | "isImplied" | "onInexact"
    > as Entry;
    message.body = NOTHING;
    if (kind === "file") {
      if (pushed) return delivery.push(entry, body);
      return this.#answer(id, delivery.file(entry, { digest: body.length > 0 ? body : undefined }));
    }
    const answer = (added: Added) => {
      if (!pushed) this.#settle(id, { stored: added !== "refused", fresh: added === "new" });
    };
    const added = delivery.add(entry);
    return added instanceof Promise ? added.then(answer) : answer(added);
  }

  #settle(id: number, how: { stored: boolean; fresh?: boolean; unread?: boolean }): void {
    const { stored, fresh = false, unread = false } = how;
    this.#outbox.add(
      stored ? { type: "have", id, count: 1, fresh, unread } : { type: "decline", id },
    );
  }

  /** A large file may have to wait for an earlier connection that still holds its partial file. */
  #answer(id: number, file: IncomingFile): void | Promise<void> {
    const { need } = file;
    if (need.type === "rival") return file.wait().then(() => this.#answer(id, file));
    if (this.#active === file) this.#active = undefined;
    if (need.type === "nothing") {
      this.#files.delete(id);
      return this.#settle(id, need);
    }
    this.#files.set(id, file);
    if (need.type === "turn") this.#queued.add(id);
    else if (need.type === "digests") this.#outbox.add({ ...need, type: "check", id });
    else if (need.type === "chunks") this.#outbox.add({ ...need, type: "outline", id });
    else {
      // The file shortens its own ranges as bytes come.
      const ranges = file.size === undefined ? [] : need.ranges.map((range) => [...range] as Range);
      this.#outbox.add({ type: "want", id, patch: Boolean(need.patch), ranges });
    }
  }

  async #answerQueued(after: void | Promise<void>): Promise<void> {
    await after;
    for (const id of this.#queued) {
      const file = this.#files.get(id)!;
      if (!file.hasTurn) return;
      this.#queued.delete(id);
      await file.wait();
      await this.#answer(id, file);
    }
  }

  /** Runs a `write`. If that has the file refused, its sender is told to stop. */
  async #fill(
    id: number,
    file: IncomingFile,
    write: () => Promise<void> | undefined,
  ): Promise<void> {
    const wasDropping = file.isDropping;
    await write();
    if (file.isDropping && !wasDropping) this.#outbox.add({ type: "decline", id });
  }

  async #aboutFile(message: Message & { id: number }): Promise<void> {
    const { id } = message;
    const file = this.#files.get(id);
    const isAsked = file && !this.#queued.has(id);
    if (!isAsked || (this.#active ??= file) !== file) throw violation("bytes of the wrong file");
    switch (message.type) {
      case "digests":
        return await file.compare(message.digests) ? this.#answer(id, file) : undefined;
      case "chunks":
        if (message.sparse) file.keepSparse();
        await file.match(message.chunks, message);
        return message.last ? this.#answer(id, file) : undefined;
      case "revise":
        file.revise(message.size, message.modified);
        return this.#answer(id, file);
      case "zeros":
        if (message.length > roomAt(file, message.offset)) throw unasked("a block");
        return await this.#fill(
          id,
          file,
          () => file.writeZeros(message.offset, message.length, message),
        );
      case "data":
        if (message.bytes.length > roomAt(file, message.offset)) throw unasked("a block");
        return await this.#fill(id, file, () => file.write(message.offset, message.bytes));
      case "end":
        checkEnd(message, file);
        if (message.digest.length > 0) await file.takeSum(message.digest);
        if (message.vouched && file.size === undefined) file.vouch();
        await file.end();
        break;
      case "abandon":
        file.withdraw(message.reason);
        break;
      default:
        throw unexpected(message);
    }
    this.#files.delete(id);
    this.#active = undefined;
  }
}

/** Throws unless an entry may come after `count` others, of which `open` are not finished. */
export function checkEntry(
  message: MessageOf<"entry">,
  { count, open }: { count: number; open: number },
) {
  if (!hasFittingBody(message)) throw violation("an entry whose body does not fit it");
  if (!message.pushed && open === WINDOW) throw violation("too many offers at once");
  if (count === MAX_ENTRIES) throw tooMany();
}

/** The entry and the offer for a stream, or for bytes in memory. Neither has a mode or an owner. */
export function withoutDisk({ kind, path, size, modified }: MessageOf<"entry">): [Entry, Offer] {
  if (kind === "stream") return [{ kind: "file", path }, { expectedSize: size || undefined }];
  return [{ kind: "file", path, size, modified: modified || undefined }, {}];
}

/** A pushed file has its content, a small one may have its digest, and nothing else has a body. */
function hasFittingBody({ kind, pushed, size, body: { length } }: MessageOf<"entry">): boolean {
  if (kind === "unknown") return true;
  if (kind !== "file") return length === 0 && !(pushed && (kind === "stream" || kind === "bytes"));
  return pushed
    ? length === size
    : length === 0 || (length === DIGEST_BYTES && size <= BLOCK_BYTES);
}

/** Only a file that has been declined may end early. */
function checkEnd({ size }: MessageOf<"end">, file: IncomingFile): void {
  const isWhole = size === file.received && (file.size === undefined || !file.next);
  if (!isWhole && !file.isDropping) throw violation("the end of a file before its bytes");
}

/** How many bytes from `offset` on `file` has asked for, without a gap. */
function roomAt(file: IncomingFile, offset: number): number {
  return (file.next?.[1] ?? 0) - offset;
}

function tooMany(): LimitError {
  return new LimitError("the transfer", MAX_ENTRIES, "entries");
}
