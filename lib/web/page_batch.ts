import { LimitError } from "../errors.ts";
import { BLOCK_BYTES, type Range } from "../files/blocks.ts";
import type { TransferEntry } from "../report/verdict.ts";
import { abortable, ignore, waitAtMost } from "../streams/waiting.ts";
import { Batch, TROUBLES } from "./batch.ts";
import type { Pack, Piece } from "./pack.ts";

/** Work that takes longer goes on behind the answer, as the page or a proxy would stop waiting. */
export const ANSWER_WITHIN_MS = 5000;
/** Bounds the list. Each entry counts as the length of its path, plus 256. */
const [MAX_HELD, HELD_BY_EACH] = [256 * 1024 * 1024, 256];

/** What the page is told after each request. */
export interface Standing {
  /** How many entries are on the list. */
  listed: number;
  /** The outcomes that the page has not been told yet. */
  outcomes: Pick<TransferEntry, "status" | "reason" | "storedAs">[];
  /** What the next entry needs, once it is begun. */
  need?: { type: "digests" | "bytes"; ranges: Range[] };
  /** Set while an earlier request is still being worked on. */
  working?: boolean;
}

/** Translates the page's packs. Any of them may come twice, or late. */
export class PageBatch extends Batch {
  readonly lists = true;
  /** The names at the top, and how many files there have the name of another. */
  readonly #roots = { names: new Set<string>(), repeats: 0 };
  #count = 0;
  #bytes = 0;
  #held = 0;

  /** Takes what a pack announces. That needs no turn, and counts from now on. */
  enrol({ count, total, list, from }: Pack): void {
    const { manifest, manifest: { entries } } = this;
    const before = entries.length;
    for (const entry of from > before ? [] : list.slice(before - from)) {
      this.#held += entry.path.length + HELD_BY_EACH;
      if (this.#held > MAX_HELD) {
        this.failure ??= { error: new LimitError("the list of files", MAX_HELD) };
        return;
      }
      if (this.#roots.names.has(entry.path) && entry.kind === "file") this.#roots.repeats++;
      this.#roots.names.add(entry.path.split("/", 1)[0]);
      this.#bytes += entry.size ?? 0;
      manifest.add(entry);
    }
    if (count < this.#count) return;
    manifest.expect([this.#count = count, total], { exceed: count > entries.length });
  }

  /** Works on the pieces of a pack, as far as they are what is needed. */
  async take({ pieces, free }: Pack): Promise<void> {
    if (this.failure) return;
    // The page has had no answer from that work, so these pieces are out of date.
    const work = this.running ?? this.run(() => this.#apply(pieces).then(free));
    await waitAtMost(work, ANSWER_WITHIN_MS);
  }

  standing(heard: number): Standing {
    const { entries } = this.manifest;
    const outcomes = entries.slice(heard, this.flushed).map(({ outcome }) => {
      const { status, reason, storedAs } = this.forClient(outcome!);
      return { status, reason, storedAs };
    });
    const known = { listed: entries.length, outcomes };
    if (this.running) return { ...known, working: true };
    const need = this.file?.need;
    if (need?.type === "bytes") return { ...known, need: { type: "bytes", ranges: need.ranges } };
    if (need?.type !== "digests") return known;
    return { ...known, need: { type: "digests", ranges: [[need.offset, need.length]] } };
  }

  async #apply(pieces: Piece[]): Promise<void> {
    const { manifest } = this;
    // What the options allow depends on the whole list.
    if (manifest.entries.length < Math.max(1, this.#count)) return;
    await this.expect(this.#roots.names.size + this.#roots.repeats, this.#bytes);
    try {
      this.resume();
      for (const piece of pieces) await this.#takePiece(piece);
    } catch (error) {
      // The page is told of the files before the failure. The failure itself is the one to report.
      await this.flush().catch(ignore);
      throw error;
    }
    await this.flush();
  }

  async #takePiece(piece: Piece): Promise<void> {
    const { manifest } = this;
    this.surroundings.signal.throwIfAborted();
    if (piece.index !== manifest.sent || !manifest.current) return;
    // The number that a namesake gets must be known before the next entry is begun.
    const { isNamesake } = this;
    if (piece.trouble) this.giveUp(TROUBLES[piece.trouble]);
    else await this.#feed(piece);
    await (isNamesake ? this.flush() : this.delivery!.ready());
  }

  /** Gives the current entry all that it needs of `piece`. */
  async #feed(piece: Piece): Promise<void> {
    const { manifest, surroundings: { signal } } = this;
    for (const sum of piece.sums) manifest.note(sum);
    if (!this.file) await this.begin();
    for (let file; (file = this.file); this.advanceIfDone()) {
      const { need, next } = file;
      if (need.type === "digests") {
        const end = Math.min(need.offset + BLOCK_BYTES, need.length);
        const digest = piece.digestOf([need.offset, end]);
        if (!digest) return;
        await file.compare([digest]);
      } else if (next) {
        const bytes = piece.bytesOf(next);
        if (!bytes) return;
        await abortable(Promise.resolve(this.write(file, next[0], bytes)), signal);
      } else await file.end();
    }
  }
}
