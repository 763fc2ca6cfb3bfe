import { type Entry, isStream } from "../../entry.ts";
import { violation } from "../../errors.ts";
import { unfinishedWarning } from "../../files/stamp.ts";
import type { Entrance, Policy } from "../../store/entrance.ts";
import { Forecast, type OfferedFile } from "../../store/forecast/forecast.ts";
import { release } from "../../streams/socket.ts";
import { onAbort } from "../../streams/waiting.ts";
import { type Message, type MessageOf, NOTHING, unexpected } from "../wire/messages.ts";
import { plannedEntry } from "../wire/notices.ts";
import type { Outbox } from "../wire/outbox.ts";
import { checkEntry, withoutDisk } from "./offers.ts";

/**
 * As `Offers`, for a dry run. A file that would be sent is wanted with no ranges, so that its `end`
 * shows that the sender could open it.
 */
export class DryOffers {
  readonly forecast: Forecast;
  readonly #outbox: Outbox;
  readonly #files = new Map<number, OfferedFile>();
  #count = 0;

  constructor(outbox: Outbox, options: Policy, entrance: Entrance) {
    this.#outbox = outbox;
    this.forecast = new Forecast(options, entrance, (entry, { status, storedAs = "" }) => {
      const [{ path, size = 0 }, kind] = [entry, isStream(entry) ? "stream" as const : entry.kind];
      const message = { type: "planned", kind, status, size, path, storedAs } as const;
      entrance.progress.planned(plannedEntry(message));
      outbox.add(message);
    });
    onAbort(entrance.signal, () => {
      for (const { foreseen } of this.#files.values()) if (foreseen) release(foreseen);
      release(this.forecast);
    });
  }

  areAllEnded(count: number): boolean {
    return count === this.#count && this.#files.size === 0;
  }

  handle(message: Message): void | Promise<void> {
    if (message.type === "entry") return this.#entry(message);
    if (message.type === "omit") return this.forecast.omit(message.path, message.reason);
    if (message.type !== "unfinished") return this.#aboutFile(message);
    const { path, grew, size, allowed } = message;
    this.forecast.growing(path, unfinishedWarning(grew ? "grew" : "changed", size), { allowed });
  }

  #entry(message: MessageOf<"entry">): void {
    const [{ kind, pushed, body }, { forecast }] = [message, this];
    if (pushed) throw violation("the bytes of a file in a dry run");
    checkEntry(message, { count: this.#count, open: this.#files.size });
    const [id, entry] = [this.#count++, { ...message, body: NOTHING } as Entry];
    if (kind === "stream" || kind === "bytes") {
      this.#answer(id, forecast.file(...withoutDisk(message)));
    } else if (kind === "file") {
      this.#answer(id, forecast.file(entry, { digest: body.length > 0 ? body : undefined }));
    } else this.#outbox.add(forecast.add(entry) ? have(id) : { type: "decline", id });
  }

  /** `file` is absent if it would be refused. */
  #answer(id: number, file: OfferedFile | undefined): void {
    const fate = file && (file.foreseen ? file.foreseen.fate : "sent");
    this.#files.delete(id);
    if (!file) return this.#outbox.add({ type: "decline", id });
    if (typeof fate === "object") {
      this.forecast.settle(file);
      return this.#outbox.add(have(id, fate));
    }
    this.#files.set(id, file);
    if (fate) this.#outbox.add({ type: "want", id, patch: false, ranges: [] });
    else this.#outbox.add({ type: "check", id, length: file.entry.size! });
  }

  async #aboutFile(message: Message): Promise<void> {
    const [{ forecast }, file] = [this, "id" in message && this.#files.get(message.id)];
    if (!file) throw unexpected(message);
    const isComparing = file.foreseen !== undefined && !file.foreseen.fate;
    if (message.type === "digests" && isComparing) {
      const isAccepted = await forecast.compare(file, message.digests);
      if (!file.foreseen!.isHalfCompared) this.#answer(message.id, isAccepted ? file : undefined);
    } else if (message.type === "revise") {
      this.#answer(message.id, forecast.revise(file, message.size, message.modified));
    } else if (message.type === "abandon") {
      this.#files.delete(message.id);
      forecast.withdraw(file, message.reason);
    } else if (message.type === "end" && !isComparing) {
      this.#files.delete(message.id);
      forecast.settle(file);
    } else throw unexpected(message);
  }
}

function have(id: number, { unread = false }: { unread?: boolean } = {}): Message {
  return { type: "have", id, count: 1, fresh: false, unread };
}
