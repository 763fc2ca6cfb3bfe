import { digestOf } from "../../files/digests.ts";
import { readSmallFile } from "../../sources/small_file.ts";
import { Snapshot } from "../../sources/snapshot.ts";
import { QUIET_MS } from "../../sources/source_file.ts";
import type { DiskEntry } from "../../sources/walk.ts";
import { NOTHING } from "../wire/messages.ts";
import type { Outbox } from "../wire/outbox.ts";
import type { Offered } from "./offered.ts";

/** A file that was written this lately may still be open, and is better asked for. */
const UNSETTLED_MS = 250;

/** The most bytes that are kept of the files whose offers are not answered yet. */
const MOST_KEPT_BYTES = 16 * 1024 * 1024;
/** Once this many files in a row were at the receiver already, no more content is kept. */
const MOST_UNWANTED = 256;

export interface BodyOptions {
  /** Whether the entry goes unasked. */
  pushed: boolean;
  /** The size of the largest file that counts as small. */
  most: number;
  mayGrow: boolean;
}

/** Reads the small files of one transfer, each when it is offered and if possible only then. */
export class SmallEntries {
  readonly #outbox: Outbox;
  #keptBytes = 0;
  #unwanted = 0;

  constructor(outbox: Outbox) {
    this.#outbox = outbox;
  }

  /**
   * The `body` of an entry that needs no waiting: a small file's content if it is `pushed`, and
   * otherwise its digest. Returns `undefined` for a file that must be offered with neither.
   */
  bodyOf(offered: Offered, entry: DiskEntry, { pushed, most, mayGrow }: BodyOptions) {
    if (entry.kind !== "file") return NOTHING;
    const { size, modified, sparse } = entry.stamp;
    const isUnsettled = Math.abs(Date.now() - modified) < (mayGrow ? UNSETTLED_MS : QUIET_MS);
    if (size > most || sparse || isUnsettled) return;
    const keeps = !pushed && this.#unwanted < MOST_UNWANTED && this.#keptBytes < MOST_KEPT_BYTES;
    const content = readSmallFile(entry, this.#outbox.space(size + 1), { twice: pushed || keeps });
    if (!content || pushed) return content;
    if (keeps) [offered.content, this.#keptBytes] = [content.slice(), this.#keptBytes + size];
    const digest = digestOf(content);
    [entry.snapshot, entry.mayGrow] = [new Snapshot(size, digest, digestOf), mayGrow];
    return digest;
  }

  /** Called when an offer is finished with, to let go of any content that was kept for it. */
  release({ content, counted }: Offered): void {
    this.#keptBytes -= content?.length ?? 0;
    this.#unwanted = counted > 0 ? 0 : this.#unwanted + 1;
  }
}
