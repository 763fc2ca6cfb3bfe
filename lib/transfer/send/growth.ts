import type { Ledger } from "../../inbox/ledger.ts";
import { goesOnGrowing, isRecent, needsSnapshot, SourceFile } from "../../sources/source_file.ts";
import { unlessUnsendable } from "../../sources/unsendable.ts";
import type { DiskEntry } from "../../sources/walk.ts";
import type { Channel } from "../protocol/channel.ts";
import type { Offered } from "./offered.ts";

/** The most files that are looked at again only because they were written lately. */
const MOST_WATCHED = 1024;

/** Sends a file that is still being written as it stood at one moment, and says which those were. */
export class Growth {
  /** Whether the receiver can take back bytes that it has been given. A stream cannot. */
  rewinds = true;
  readonly #channel: Channel;
  readonly #ledger: Ledger;
  readonly #allowed: boolean;
  readonly #watched: { entry: DiskEntry; seen: boolean }[] = [];

  constructor(channel: Channel, ledger: Ledger, { allowed }: { allowed: boolean }) {
    this.#channel = channel;
    this.#ledger = ledger;
    this.#allowed = allowed;
  }

  /** Chooses the version to offer. A file that cannot be read is reported when it is asked for. */
  async beforeOffer(entry: DiskEntry): Promise<void> {
    const canRevise = this.#channel.uses("revisions") && this.rewinds;
    try {
      using file = new SourceFile(entry);
      file.refresh();
      if (this.#allowed) await file.prepare({ canRevise }, this.#channel.signal);
    } catch (error) {
      unlessUnsendable(error);
    }
  }

  /**
   * Offers a file again as it is now, if `error` says that it has grown. The receiver compares what
   * it has of it so far, as a rerun does. Throws `error` if that cannot be done.
   */
  async revise(id: number, offered: Offered, entry: DiskEntry, error: unknown): Promise<void> {
    const possible = this.#channel.uses("revisions") && (this.rewinds || !offered.begun);
    if (!this.#allowed || !possible || !needsSnapshot(error, entry)) throw error;
    using file = new SourceFile(entry);
    await file.takeSnapshot(this.#channel.signal, (bytes) => this.#ledger.checked(bytes));
    this.#ledger.passed(-offered.counted);
    Object.assign(offered, { waiting: true, counted: 0, sha256: undefined });
    const { size, modified } = entry.stamp;
    await this.#channel.sendInTurn({ type: "revise", id, size, modified });
  }

  /** Called for each file that the receiver has in full. */
  delivered(entry: DiskEntry): void {
    const recent = isRecent(entry);
    const seen = recent && Boolean(entry.grew);
    if (seen || entry.longer || (recent && this.#watched.length < MOST_WATCHED)) {
      this.#watched.push({ entry, seen });
    }
  }

  /** Those of them that were growing as they were sent, or have grown since. */
  async *growing(): AsyncGenerator<DiskEntry> {
    for (const { entry, seen } of this.#watched) {
      if (seen || await goesOnGrowing(entry, this.#channel.signal)) yield entry;
    }
  }
}
