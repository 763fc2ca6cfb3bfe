import { createHash } from "node:crypto";
import { CorruptError, LimitError, TruncatedError } from "../../errors.ts";
import { portableMode } from "../../files/system.ts";
import { grewBeyond } from "../../files/witness.ts";
import { checkOptions, describeValue } from "../../streams/arguments.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { duplexOf } from "../../streams/ends.ts";
import { shareTurn } from "../../streams/turns.ts";
import { abortable, Bell, ignore, sleep } from "../../streams/waiting.ts";
import { Ledger, type TransferOptions, type TransferResult } from "../ledger.ts";
import { Compressor, digestOf } from "../protocol/blocks.ts";
import { Channel } from "../protocol/channel.ts";
import { homeTest } from "../protocol/home.ts";
import {
  BLOCK_BYTES,
  bytesIn,
  Kind,
  MAX_ENTRIES,
  type Message,
  type MessageOf,
  MIN_PIECE_BYTES,
  type Range,
  violation,
  WINDOW,
} from "../protocol/messages.ts";
import { SourceFile, Unsendable } from "./source_file.ts";
import { type DiskEntry, type Entry, type NamedStream, Tree } from "./walk.ts";

/** Options for {@link send}. */
export interface SendOptions extends TransferOptions {
  /** Patterns as in a `.gitignore` at the top of each folder that is sent. */
  exclude?: readonly string[];
  /** Compresses each block with zstd, where that makes it smaller. Default: false. */
  compress?: boolean;
  /** Called once if the receiver is busy with others. The transfer starts when its turn comes. */
  onWaiting?: () => void;
}

type Answer = MessageOf<"want" | "check" | "have" | "decline">;

/** An entry that has been offered and is not finished. */
interface Offered {
  entry: Exclude<Entry, { kind: "omitted" }>;
  /** Whether it is the receiver's turn to speak. */
  waiting: boolean;
  /** How many of its bytes the progress has counted. */
  counted: number;
  sha256?: string;
  grew?: boolean;
}

/** How many offers are made, or answers served, before it is the turn of the other. */
const BATCH = 256;
/** A transfer that is over by now needs no second walk to find its total. */
const MEASURE_AFTER_MS = 500;

/**
 * Sends files, folders and streams to {@link receive}, and resolves only when the receiver has
 * confirmed that all of them are in place. Calling it again after a failure resumes. The
 * connection is closed in the end, either way.
 *
 * @example
 * ```ts
 * import { receive, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const folder = await Deno.makeTempDir();
 * await Deno.writeTextFile(`${folder}/notes.txt`, "hello");
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const receiving = listener.accept().then((conn) => receive(conn, { output: `${folder}/in/` }));
 *
 * const { files, bytes } = await send(await Deno.connect({ port: listener.addr.port }), [`${folder}/notes.txt`]);
 * assert.deepEqual([files, bytes], [1, 5]);
 * await receiving;
 * await Deno.remove(folder, { recursive: true });
 * ```
 */
export async function send(
  peer: Duplex | Deno.Conn,
  sources: readonly (string | NamedStream)[],
  options: SendOptions = {},
): Promise<TransferResult> {
  checkOptions(options, "{ compress: true }");
  if (!Array.isArray(sources)) {
    throw new TypeError(
      `the sources must be a list such as ["a.txt"], not ${describeValue(sources)}`,
    );
  }
  const channel = new Channel(duplexOf(peer), "sender", options);
  const tree = await Tree.of(sources, options.exclude).catch(async (error) => {
    // Hanging up without a word would look, to a plain receiver, like an empty raw stream.
    await channel.run(sources.length, ignore, () => Promise.reject(error)).catch(ignore);
    throw error;
  });
  return await new Sender(channel, tree, options).run();
}

/**
 * Offers run up to a window ahead of the data, so that no file waits for a round trip. One task
 * reads answers into a queue; another, and only it, writes.
 */
class Sender {
  readonly #channel: Channel;
  readonly #tree: Tree;
  readonly #options: SendOptions;
  readonly #ledger: Ledger;
  readonly #offered = new Map<number, Offered>();
  readonly #news = new Bell();
  readonly #walked = new AbortController();
  readonly #answers: Answer[] = [];
  #walk: Iterator<Entry> | undefined;
  /** The most bytes in one data message. */
  #piece = BLOCK_BYTES;
  #offers = 0;
  #offeredBytes = 0;
  /** A total that the receiver has not been told yet. */
  #newTotal: number | undefined;
  /** What the receiver must confirm, less whatever it reports as skipped. */
  readonly #delivered = { files: 0, bytes: 0 };
  #state: "greeting" | "queued" | "sending" | "finishing" = "greeting";
  #done: MessageOf<"done"> | undefined;

  constructor(channel: Channel, tree: Tree, options: SendOptions) {
    this.#channel = channel;
    this.#tree = tree;
    this.#walk = tree[Symbol.iterator]();
    this.#options = options;
    this.#ledger = new Ledger(options);
  }

  async run(): Promise<TransferResult> {
    try {
      const roots = this.#tree.roots.length;
      await this.#channel.run(roots, (message) => this.#hear(message), () => this.#work());
    } finally {
      this.#walked.abort();
    }
    return this.#ledger.close(this.#done!);
  }

  #hear(message: Message): void {
    switch (message.type) {
      case "hello":
        if (!this.#channel.uses("courtesies")) this.#state = "sending";
        break;
      case "queued":
        if (this.#state !== "greeting") return;
        this.#state = "queued";
        return this.#options.onWaiting?.();
      case "ready":
        if (this.#started) throw violation('a second "ready"');
        this.#piece = Math.min(Math.max(message.piece, MIN_PIECE_BYTES), BLOCK_BYTES);
        this.#tree.isHome = homeTest(message);
        this.#state = "sending";
        break;
      case "want":
      case "check":
      case "have":
      case "decline": {
        const offered = this.#offered.get(message.id);
        if (!offered?.waiting) throw violation("an answer to no question");
        offered.waiting = false;
        this.#answers.push(message);
        break;
      }
      case "skipped": {
        const { path, reason } = message;
        return this.#ledger.record({
          path,
          reason,
          status: message.conflict ? "conflict" : "skipped",
        });
      }
      case "done": {
        const { files, bytes } = this.#delivered;
        const agrees = message.skipped === this.#ledger.skipped &&
          (message.skipped > 0 || (message.files === files && message.bytes === bytes));
        if (this.#state !== "finishing" || !agrees) throw violation("a receipt for something else");
        this.#done = message;
        if (this.#channel.uses("courtesies")) this.#channel.outbox.interject({ type: "thanks" });
        return this.#channel.finish();
      }
      default:
        throw violation(`a "${message.type}" message`);
    }
    this.#news.ring();
  }

  async #work(): Promise<void> {
    const channel = this.#channel;
    // Names are told only to a peer that has shown itself to be a receiver.
    while (!this.#started) await abortable(this.#news.wait(), channel.signal);
    this.#measure().catch(ignore);
    while (this.#walk || this.#offered.size > 0) {
      await this.#offerMore();
      const answers = this.#answers.splice(0, BATCH);
      for (const answer of answers) await this.#serve(answer);
      if (this.#answers.length > 0 || this.#canOffer() || this.#offered.size === 0) continue;
      await channel.flush();
      if (this.#answers.length === 0) await abortable(this.#news.wait(), channel.signal);
    }
    this.#ledger.enter("finishing");
    this.#state = "finishing";
    await channel.send({ type: "finish", offers: this.#offers });
    await channel.flush();
  }

  get #started(): boolean {
    return this.#state === "sending" || this.#state === "finishing";
  }

  /** Offers run only as far ahead as the round trip needs: while answers are queued, they wait. */
  #canOffer(): boolean {
    return this.#walk !== undefined && this.#offered.size < WINDOW && this.#answers.length < BATCH;
  }

  /** Offers a batch at a time, so that the receiver has work from the start. */
  async #offerMore(): Promise<void> {
    for (let count = 0; count < BATCH && this.#canOffer(); count++) {
      const { done, value: entry } = this.#walk!.next();
      if (done) {
        this.#walk = undefined;
        this.#walked.abort();
        this.#learnTotal(this.#offeredBytes);
      } else if (entry.kind === "omitted") {
        this.#ledger.record({ path: entry.path, status: "skipped", reason: entry.reason });
        await this.#send({ type: "omit", path: entry.path, reason: entry.reason });
      } else {
        if (this.#offers === MAX_ENTRIES) {
          throw new LimitError("the transfer", MAX_ENTRIES, "entries");
        }
        if (entry.kind === "file") await SourceFile.behold(entry, this.#channel.signal);
        this.#offered.set(this.#offers++, { entry, waiting: true, counted: 0 });
        this.#offeredBytes += sizeOf(entry);
        await this.#send(offerOf(entry));
      }
    }
    await this.#tellTotal();
    await this.#channel.flush();
  }

  async #serve(answer: Answer): Promise<void> {
    const { id } = answer;
    const offered = this.#offered.get(id)!;
    const { entry } = offered;
    try {
      if (answer.type === "have") {
        if (entry.kind === "stream") throw violation("a claim to have a stream");
        // An empty file is the only one that a receiver can have without a check.
        if (this.#options.sha256) offered.sha256 ??= createHash("sha256").digest("hex");
        if (entry.kind === "file") this.#deliver(offered, "present", entry.stamp.size);
      } else if (answer.type === "want" && entry.kind === "stream") {
        await this.#sendStream(id, offered, entry.stream, entry.size);
      } else if (answer.type !== "decline") {
        if (entry.kind !== "file") throw violation(`a request for the bytes of a ${entry.kind}`);
        await SourceFile.settle(entry, this.#channel.signal);
        if (answer.type === "check") {
          return await this.#sendDigests(id, offered, entry, answer.length);
        }
        await this.#sendFile(id, offered, entry, answer.ranges);
      }
    } catch (error) {
      if (!(error instanceof Unsendable)) throw error;
      this.#ledger.record({ path: entry.path, status: "skipped", reason: error.message });
      await this.#send({ type: "abandon", id, reason: error.message });
    }
    this.#ledger.passed(Math.max(0, sizeOf(entry) - offered.counted));
    this.#offered.delete(id);
  }

  async #sendDigests(id: number, offered: Offered, entry: DiskEntry, length: number) {
    const { size } = entry.stamp;
    if (length === 0 || length > size || (length < size && length % BLOCK_BYTES !== 0)) {
      throw violation("a check of something other than whole blocks");
    }
    using file = new SourceFile(entry);
    for (let offset = 0; offset < length; offset += BLOCK_BYTES) {
      const block = file.block(offset, this.#channel.outbox.blockSpace);
      const digests = digestOf(block);
      this.#ledger.checked(block.length);
      if (offset + BLOCK_BYTES >= length) {
        if (this.#options.sha256) offered.sha256 = await file.sha256(this.#channel.signal);
        offered.grew = await file.verify(this.#channel.signal);
        offered.waiting = true;
      }
      await this.#send({ type: "digests", id, digests });
    }
  }

  async #sendFile(id: number, offered: Offered, entry: DiskEntry, ranges: Range[]) {
    const { size } = entry.stamp;
    checkRanges(ranges, size);
    using file = new SourceFile(entry);
    const compressor = this.#compressor();
    offered.counted = size - bytesIn(ranges);
    this.#ledger.passed(offered.counted);
    if (size === 0) file.block(0, this.#channel.outbox.blockSpace);
    for (const [start, end] of ranges) {
      for (let offset = start; offset < end; offset += this.#piece) {
        const bytes = file.block(
          offset,
          this.#channel.outbox.blockSpace,
          Math.min(this.#piece, end - offset),
        );
        offered.counted += bytes.length;
        await this.#sendBlock(id, offset, bytes, compressor);
      }
    }
    if (this.#options.sha256) offered.sha256 ??= await file.sha256(this.#channel.signal);
    offered.grew = await file.verify(this.#channel.signal);
    await this.#send({ type: "end", id, size });
    this.#deliver(offered, "transferred", size);
  }

  async #sendStream(
    id: number,
    offered: Offered,
    stream: ReadableStream<Uint8Array>,
    size?: number,
  ) {
    const source = new ByteSource(stream, { reuse: true });
    const { buffer } = source;
    const hash = this.#options.sha256 ? createHash("sha256") : undefined;
    const compressor = this.#compressor();
    try {
      await this.#channel.flush();
      while (await abortable(source.request(1), this.#channel.signal)) {
        const { offset } = buffer;
        const bytes = buffer.take(Math.min(buffer.length, this.#piece));
        if (buffer.offset > (size ?? Infinity)) {
          throw new CorruptError(`${offered.entry.path} is longer than the expected ${size} bytes`);
        }
        hash?.update(bytes);
        offered.counted += bytes.length;
        await this.#sendBlock(id, offset, bytes, compressor);
        await this.#channel.flush();
      }
    } catch (error) {
      source.cancel(error).catch(ignore);
      throw error;
    }
    if (buffer.offset < (size ?? 0)) {
      throw new TruncatedError(offered.entry.path, { expected: size, received: buffer.offset });
    }
    offered.sha256 = hash?.digest("hex");
    await this.#send({ type: "end", id, size: buffer.offset });
    this.#deliver(offered, "transferred", buffer.offset);
  }

  #deliver(
    { entry: { path }, sha256, grew }: Offered,
    status: "transferred" | "present",
    bytes: number,
  ) {
    if (grew) this.#ledger.warn(path, grewBeyond(bytes));
    this.#delivered.files++;
    this.#delivered.bytes += bytes;
    this.#ledger.record({ path, status, bytes, ...sha256 && { sha256 } });
  }

  #compressor(): Compressor | undefined {
    const agreed = this.#options.compress && this.#channel.uses("zstd");
    return agreed ? new Compressor() : undefined;
  }

  async #sendBlock(id: number, offset: number, bytes: Uint8Array, compressor?: Compressor) {
    const packed = compressor?.shrink(bytes);
    await this.#send({ type: packed ? "zstd" : "data", id, offset, bytes: packed ?? bytes });
    this.#ledger.moved(bytes.length);
    if (this.#newTotal !== undefined) await this.#tellTotal();
  }

  /** Gathers a message. At the end of each turn, what is gathered leaves. */
  #send(message: Message): Promise<void> | undefined {
    const sent = this.#channel.send(message);
    return sent ?? shareTurn()?.then(() => this.#channel.flush());
  }

  /** The offers reach the end of a large tree late, so its total comes from a walk of its own. */
  async #measure(): Promise<void> {
    const { signal } = this.#walked;
    await sleep(MEASURE_AFTER_MS, signal);
    let bytes = 0;
    for (const entry of this.#tree) {
      bytes += sizeOf(entry);
      await shareTurn();
      signal.throwIfAborted();
    }
    this.#learnTotal(bytes);
  }

  #learnTotal(bytes: number): void {
    if (this.#tree.roots.some((root) => root.kind === "stream" && root.size === undefined)) return;
    this.#ledger.progress.total = this.#newTotal = bytes;
  }

  async #tellTotal(): Promise<void> {
    const bytes = this.#newTotal;
    this.#newTotal = undefined;
    if (bytes !== undefined) await this.#send({ type: "total", bytes });
  }
}

function sizeOf(entry: Entry): number {
  return entry.kind === "file" ? entry.stamp.size : entry.kind === "stream" ? entry.size ?? 0 : 0;
}

function offerOf(entry: Offered["entry"]): MessageOf<"offer"> {
  const disk = entry.kind === "stream" ? undefined : entry;
  const time = disk?.stamp.modified ?? 0;
  const seconds = Math.floor(time / 1000);
  return {
    type: "offer",
    kind: Kind[entry.kind],
    mode: portableMode(disk?.stamp.mode ?? null, { folder: entry.kind === "folder" }),
    seconds,
    nanoseconds: (time - seconds * 1000) * 1e6,
    size: sizeOf(entry),
    path: entry.path,
    target: disk?.target ?? "",
  };
}

function checkRanges(ranges: Range[], size: number): void {
  let reached = 0;
  for (const [start, end] of ranges) {
    const whole = start % BLOCK_BYTES === 0 && (end === size || end % BLOCK_BYTES === 0);
    if (!whole || start < reached || end <= start || end > size) {
      throw violation("a request for something other than whole blocks in order");
    }
    reached = end;
  }
}
