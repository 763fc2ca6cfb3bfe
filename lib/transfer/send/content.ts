import { createHash } from "node:crypto";
import { violation } from "../../errors.ts";
import { BLOCK_BYTES, bytesIn, type Range } from "../../files/blocks.ts";
import { type Chunk, Cutter, isGrain } from "../../files/chunks.ts";
import { digestOf } from "../../files/digests.ts";
import { bestEffort } from "../../files/system.ts";
import { commandOf } from "../../io/running_command.ts";
import type { Progress } from "../../report/progress.ts";
import { MemoryFile } from "../../sources/memory_file.ts";
import { readSmallFile } from "../../sources/small_file.ts";
import { SourceFile } from "../../sources/source_file.ts";
import {
  type DiskEntry,
  type MemoryEntry,
  sizeOf,
  type StreamEntry,
} from "../../sources/entries.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import { fastPathsOf } from "../../streams/fast_paths.ts";
import { checkLength } from "../../streams/length_streams.ts";
import { abortable, ignore } from "../../streams/waiting.ts";
import type { Session } from "../session/session.ts";
import { type MessageOf, NOTHING } from "../wire/messages.ts";
import type { Outbox } from "../wire/outbox.ts";
import { Feed } from "./feed.ts";
import type { Offered } from "./offered.ts";
import type { Total } from "./total.ts";

/** Sends what the receiver asks for of one file at a time: its digests, or its bytes. */
export class Content {
  readonly #session: Session;
  readonly #outbox: Outbox;
  readonly #progress: Progress;
  readonly #total: Total;
  readonly #options: { sha256?: boolean };

  constructor(
    parts: { session: Session; outbox: Outbox; progress: Progress; total: Total },
    options: { sha256?: boolean },
  ) {
    [this.#session, this.#outbox, this.#progress] = [parts.session, parts.outbox, parts.progress];
    [this.#total, this.#options] = [parts.total, options];
  }

  async digests(
    { id, length }: MessageOf<"check">,
    offered: Offered,
    entry: DiskEntry | MemoryEntry,
  ) {
    const size = sizeOf(entry);
    if (length === 0 || length > size || (length < size && length % BLOCK_BYTES !== 0)) {
      throw violation("a check of something other than whole blocks");
    }
    using file = open(entry);
    for (let offset = 0; offset < length; offset += BLOCK_BYTES) {
      const block = await file.read(offset, this.#outbox.space(BLOCK_BYTES + 1));
      const digests = [digestOf(block)];
      this.#progress.checked(block.length);
      if (offset + BLOCK_BYTES >= length) {
        await this.#conclude(offered, file);
        offered.waiting = true;
      }
      await this.#outbox.send({ type: "digests", id, digests });
    }
  }

  async outline(
    { id, grain, every }: MessageOf<"outline">,
    offered: Offered,
    entry: DiskEntry | MemoryEntry,
  ) {
    if (!isGrain(grain) || every === 0) throw violation("a request for chunks of no possible size");
    using file = open(entry);
    const [cutter, { size, sparse }] = [new Cutter(grain, every), shapeOf(entry)];
    const tell = (chunks: Chunk[], { last }: { last: boolean }) =>
      this.#outbox.send({ type: "chunks", id, last, sparse, chunks: chunks as Required<Chunk>[] });
    for (let offset = 0; offset < size; offset += BLOCK_BYTES) {
      const block = await file.read(offset, this.#outbox.space(BLOCK_BYTES + 1));
      const chunks = cutter.feed(block);
      this.#progress.checked(block.length);
      await (chunks.length > 0 ? tell(chunks, { last: false }) : this.#outbox.pause());
    }
    await this.#conclude(offered, file);
    offered.waiting = true;
    await tell(cutter.finish(), { last: true });
  }

  /** Sends the ranges that are wanted, and returns the `digest` for the file's `end` message. */
  async ranges(
    { id, patch, ranges }: MessageOf<"want">,
    offered: Offered,
    entry: DiskEntry | MemoryEntry,
  ) {
    const [{ size, sparse }, session] = [shapeOf(entry), this.#session];
    checkRanges(ranges, size, patch ? 1 : BLOCK_BYTES);
    using file = open(entry);
    const feed = new Feed(this.#outbox, id, { sparse });
    offered.counted = size - bytesIn(ranges);
    this.#progress.passed(offered.counted);
    if (size === 0) await file.read(0, this.#outbox.space(1));
    for (const [start, end] of ranges) {
      for (let offset = start, length; offset < end; offset += length) {
        if (offered.refused) return NOTHING;
        length = Math.min(session.dataBytes, end - offset);
        const bytes = await file.read(offset, this.#outbox.dataSpace(length + 1));
        offered.begun = true;
        await feed.put(offset, bytes);
        await this.#moved(offered, length);
      }
      await feed.finish();
    }
    // The flush lets the receiver build a patched file while this end hashes it.
    if (patch) await this.#outbox.flush();
    const sha256 = patch ? await file.sha256(session.signal) : undefined;
    if (this.#options.sha256) offered.sha256 = sha256 ?? offered.sha256;
    await this.#conclude(offered, file);
    return sha256 ? Uint8Array.fromHex(sha256) : NOTHING;
  }

  /**
   * Sends the bytes of a small file that is wanted whole, with no waiting. Returns false, and sends
   * nothing, if anything is odd about it.
   */
  small({ id, ranges }: MessageOf<"want">, offered: Offered, entry: DiskEntry): boolean {
    const { size } = entry.stamp;
    const isWhole = size === 0 ||
      (ranges.length === 1 && ranges[0][0] === 0 && ranges[0][1] === size);
    // Opening a FIFO that has taken its place would block everything.
    if (!offered.isSmall || !isWhole || !bestEffort(() => Deno.statSync(entry.disk).isFile)) {
      return false;
    }
    const bytes = readSmallFile(entry, this.#outbox.space(size + 1), { twice: true });
    if (!bytes) return false;
    if (this.#options.sha256) offered.sha256 = digestOf(bytes).toHex();
    if (size > 0) this.#outbox.add({ type: "data", id, offset: 0, bytes });
    offered.counted = size;
    this.#progress.moved(size);
    return true;
  }

  /** Returns the stream's length. It stops early if the receiver refuses the stream. */
  async stream(id: number, offered: Offered, entry: StreamEntry): Promise<number> {
    const { path, stream, size, vouched } = entry;
    const [session, outbox] = [this.#session, this.#outbox];
    const direct = !stream.locked && fastPathsOf(stream).takeRead?.();
    const source = new ByteSource(stream);
    const { buffer } = source;
    const next = async (): Promise<Uint8Array | undefined> => {
      if (!direct) {
        return await source.request(1)
          ? buffer.take(Math.min(buffer.length, session.dataBytes))
          : undefined;
      }
      const space = outbox.dataSpace(session.dataBytes);
      const count = await direct(space);
      return count === null ? undefined : space.subarray(0, count);
    };
    const hash = this.#options.sha256 ? createHash("sha256") : undefined;
    // What has a size is usually a disk, whose image is best kept sparse.
    const feed = new Feed(outbox, id, { sparse: size !== undefined });
    let length = 0;
    // The next read may be far off. Only a job's receiver hears of it while its consumer is
    // stalled.
    if (session.isJob) {
      commandOf(stream)?.failure.then((error) => session.failOnceConnected(error));
    }
    // A source that is silent must not hold up a job whose stream has been refused. A read of stdin
    // cannot be cancelled, and may yet fill its buffer, so it is left only if no other file follows.
    const leaving = new AbortController();
    offered.onRefused = ({ isLast }) => {
      source.cancel(new Error("the receiver has refused it")).catch(ignore);
      if (isLast) leaving.abort();
    };
    const read = () =>
      abortable(next(), leaving.signal)
        .catch((error) => offered.refused ? undefined : Promise.reject(error));
    try {
      await outbox.flush();
      for (let bytes; !offered.refused && (bytes = await abortable(read(), session.signal));) {
        const offset = length;
        checkLength(path, length += bytes.length, size, { ended: false });
        hash?.update(bytes);
        await feed.put(offset, bytes);
        if (buffer.length === 0) await feed.finish();
        await this.#moved(offered, bytes.length);
        await outbox.flush();
      }
    } catch (error) {
      source.cancel(error).catch(ignore);
      throw error;
    }
    if (!offered.refused) checkLength(path, length, size, { ended: true });
    offered.sha256 = hash?.digest("hex");
    await outbox.send({ type: "end", id, size: length, vouched, digest: NOTHING });
    return length;
  }

  #moved(offered: Offered, bytes: number): Promise<void> | undefined {
    offered.counted += bytes;
    this.#progress.moved(bytes);
    return this.#total.tell();
  }

  /** Called after the last read of a pass. Throws if what was read is not what was offered. */
  async #conclude(offered: Offered, file: SourceFile | MemoryFile): Promise<void> {
    const { signal } = this.#outbox;
    if (this.#options.sha256) offered.sha256 ??= await file.sha256(signal);
    file.verify();
  }
}

function open(entry: DiskEntry | MemoryEntry): SourceFile | MemoryFile {
  return entry.kind === "bytes" ? new MemoryFile(entry) : new SourceFile(entry);
}

function shapeOf(entry: DiskEntry | MemoryEntry): { size: number; sparse: boolean } {
  return entry.kind === "bytes" ? { size: entry.size, sparse: false } : entry.stamp;
}

function checkRanges(ranges: Range[], size: number, unit: number): void {
  let reached = 0;
  for (const [start, end] of ranges) {
    const whole = start % unit === 0 && (end === size || end % unit === 0);
    if (!whole || start < reached || end <= start || end > size) {
      throw violation("a request for something other than whole blocks in order");
    }
    reached = end;
  }
}
