import { createHash } from "node:crypto";
import { CorruptError, LimitError, reasonOf, violation } from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { bestEffort, checkRuntime } from "../../files/system.ts";
import { inspectTarget, meansInto, type WholeFileOptions } from "../../files/target.ts";
import { createWholeFile } from "../../files/whole_file.ts";
import { toWritable } from "../../io/ends.ts";
import { checkSha256 } from "../../io/sha256.ts";
import { StreamOutput } from "../../io/stream_output.ts";
import { cannot, probe } from "../../io/system_errors.ts";
import { checkLimit, checkOptions } from "../../streams/arguments.ts";
import { roomEach } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { type ByteTarget, duplexOf } from "../../streams/ends.ts";
import { Pacer } from "../../streams/throttle_stream.ts";
import { type Account, Ledger, type TransferOptions, type TransferResult } from "../ledger.ts";
import { digestOf, expand } from "../protocol/blocks.ts";
import { Channel } from "../protocol/channel.ts";
import { readChunks } from "../protocol/chunks.ts";
import { homeAt } from "../protocol/home.ts";
import {
  BLOCK_BYTES,
  DIGEST_BYTES,
  Kind,
  MAX_ENTRIES,
  type Message,
  type MessageOf,
  MIN_PIECE_BYTES,
  SEALED_PIECE_BYTES,
  textOf,
  WINDOW,
} from "../protocol/messages.ts";
import { readPack } from "../protocol/pack.ts";
import { type Attempt, type Reconnect, runAttempts } from "../reconnect.ts";
import { type Attributes, attributesOf } from "./attributes.ts";
import { Destination, type Place } from "./destination.ts";
import { checkSize, notOneFile } from "./expectations.ts";
import { Folders } from "./folders.ts";
import { History } from "./history.ts";
import { IncomingFile, type Need } from "./incoming_file.ts";
import { Links } from "./links.ts";
import { hasSmall, storeSmall } from "./small_files.ts";
import { Unstorable } from "./unstorable.ts";

/** Options for {@link receive}. */
export interface ReceiveOptions extends TransferOptions, WholeFileOptions {
  /**
   * A path, read as `cp` does: an existing folder or a trailing slash means "into", and anything
   * else names the one thing that is sent. Or a stream, for a single file. Default: the current
   * folder, where names that start with a dot are then skipped.
   */
  output?: string | ByteTarget;
  /** A larger total of file sizes, after decompression, is a `LimitError`. Default: no limit. */
  maxBytes?: number;
  /** Admits only a single file, of exactly this size. */
  expectedBytes?: number;
  /** Admits only a single file, with this SHA-256 in hex. */
  expectedSha256?: string;
  /** Goes on over new connections when one is lost. A stream, at either end, cannot. Default: no. */
  reconnect?: Reconnect;
  /** Called at the end, after a failure too, with each name at the top that was written. */
  onName?: (name: string) => void;
  /** Called after a failure with each partial file that is kept, and why a rerun cannot use it, if so. */
  onKept?: (partialPath: string, uselessBecause?: string) => void;
}

/** The most partial files that are held open, from their offer on. Any others start over. */
const MAX_HELD_OPEN = 64;

/**
 * Receives what {@link send} sends, and resolves only when all of it is in place. A file has its
 * final name only when whole, nothing is written outside the output, and calling it again after a
 * failure resumes. Something different in the way is kept, and is a `RefusedError` once the rest
 * has arrived. The connection is closed in the end, either way.
 *
 * @example
 * ```ts
 * import { receive, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const output = await Deno.makeTempDir();
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const report = { name: "report.txt", stream: new Blob(["all well"]).stream() };
 * const sending = send(await Deno.connect({ port: listener.addr.port }), [report]);
 *
 * await receive(await listener.accept(), { output, maxBytes: 1_000_000 });
 * assert.equal(await Deno.readTextFile(`${output}/report.txt`), "all well");
 * await sending;
 * await Deno.remove(output, { recursive: true });
 * ```
 */
export async function receive(
  peer: Duplex | Deno.Conn,
  options: ReceiveOptions = {},
): Promise<TransferResult> {
  checkRuntime();
  options = checkOptions(options, '{ output: "inbox/" }');
  // What one connection leaves, the next may finish, so these are told when the last has ended.
  const job: Job = {
    names: new Set(),
    kept: new Map(),
    history: options.reconnect && new History(),
  };
  try {
    return await runAttempts(
      peer,
      "receiver",
      (peer, account) => new Receiver(peer, options, account, job),
      options,
    );
  } finally {
    for (const [path, uselessBecause] of job.kept) {
      if (bestEffort(() => probe(path))) options.onKept?.(path, uselessBecause);
    }
    for (const name of job.names) options.onName?.(name);
  }
}

/** What the connections of one job share at the receiver. */
interface Job {
  names: Set<string>;
  /** The partial files that were left, each with the reason why it is of no use, if so. */
  kept: Map<string, string | undefined>;
  history?: History;
}

/** Handles the sender's messages one after another. */
class Receiver implements Attempt {
  readonly #job: Job;
  #streamOffered = false;
  #concluded = false;
  readonly #options: ReceiveOptions;
  readonly channel: Channel;
  readonly ledger: Ledger;
  readonly #maxBytes: number;
  readonly #pacer: Pacer | undefined;
  readonly #hashed: boolean;
  readonly #files = new Map<number, IncomingFile>();
  /** Files that were holding a partial file when they were last answered. */
  readonly #holding = new Set<IncomingFile>();
  readonly #stored = { files: 0, bytes: 0 };
  /** Either the output is a stream, or it is on the disk. */
  #stream: StreamOutput | undefined;
  #disk: { destination: Destination; folders: Folders; links: Links } | undefined;
  /** The file whose digests or blocks have begun. No other's may come until they end. */
  #active: IncomingFile | undefined;
  #offers = 0;
  #doneSent = false;
  #admittedBytes = 0;

  constructor(
    peer: Duplex | Deno.Conn,
    options: ReceiveOptions,
    account: Account,
    job: Job,
  ) {
    this.#job = job;
    const { output, bytesPerSecond, signal, idleTimeout } = options;
    this.#options = options;
    this.ledger = new Ledger(options, account);
    this.#maxBytes = checkLimit("maxBytes", options.maxBytes ?? Infinity);
    this.#pacer = bytesPerSecond === undefined ? undefined : new Pacer(bytesPerSecond);
    this.#hashed = options.sha256 === true || options.expectedSha256 !== undefined;
    if (output !== undefined && typeof output !== "string") {
      this.#stream = this.#streamTo(toWritable(output));
    }
    this.channel = new Channel(duplexOf(peer), "receiver", { signal, idleTimeout });
  }

  get resumable(): boolean {
    return !this.#stream && !this.#streamOffered;
  }

  get unconfirmed(): boolean {
    return this.resumable && !this.#concluded;
  }

  async run(): Promise<TransferResult> {
    try {
      await this.channel.run(0, (message) => this.#hear(message));
      return this.ledger.close(this.#stored);
    } catch (error) {
      this.#stream?.abandon(error);
      this.#revealWhatCame();
      for (const file of this.#files.values()) {
        this.#keep(file, error);
        this.#job.history?.unfinished.add(file.path);
      }
      // A sender that broke the rules will not be back to finish.
      if (reasonOf(error) === "VIOLATION") {
        this.#disk?.destination.forget();
      }
      throw error;
    } finally {
      for (const name of this.#disk?.destination.names ?? []) this.#job.names.add(name);
    }
  }

  async #hear(message: Message): Promise<void> {
    if (this.#doneSent && message.type !== "thanks") throw violation("more after its end");
    switch (message.type) {
      case "hello":
        this.#job.history?.begin(message.roots);
        await this.#prepare(message.roots);
        if (!this.channel.uses("control")) return;
        return this.channel.outbox.post({
          type: "ready",
          resumable: Number(!this.#stream),
          piece: Math.min(
            Math.max(Math.floor(roomEach()), MIN_PIECE_BYTES),
            this.channel.uses("sealed") ? SEALED_PIECE_BYTES : BLOCK_BYTES,
          ),
          ...this.#disk?.destination.whereabouts ?? homeAt(),
        });
      case "thanks":
        if (!this.#doneSent) throw violation("thanks for nothing");
        return this.#conclude();
      case "total":
        this.ledger.progress.total = message.bytes;
        return;
      case "offer":
        await this.#offer(message);
        break;
      case "pack":
        await this.#pack(message);
        break;
      case "omit":
        this.#job.history?.mention(message.path);
        this.#senderSkipped(message.path, message.reason);
        break;
      case "digests":
      case "chunks":
      case "sum":
      case "data":
      case "zstd":
      case "zeros":
      case "end":
      case "abandon":
        await this.#aboutFile(message);
        break;
      case "finish":
        return await this.#finish(message.offers);
      default:
        throw violation(`a "${message.type}" message`);
    }
    await (this.channel.outbox.full ? this.channel.flush() : this.channel.pause());
  }

  /** Whether the options make sense for one file only. */
  get #single(): boolean {
    const { expectedBytes, expectedSha256 } = this.#options;
    return this.#stream !== undefined || (expectedBytes ?? expectedSha256) !== undefined;
  }

  #streamTo(stream: WritableStream<Uint8Array>): StreamOutput {
    return new StreamOutput(stream, this.#hashed ? createHash("sha256") : undefined);
  }

  async #prepare(roots: number): Promise<void> {
    const { output } = this.#options;
    if (typeof output === "string" && !meansInto(output)) {
      if (inspectTarget(output, { force: true }).inPlace) {
        const { writable } = await createWholeFile(output, this.#options);
        this.#stream = this.#streamTo(writable);
        if (this.channel.signal.aborted) this.#stream.abandon(this.channel.signal.reason);
      }
    }
    if (this.#single && roots !== 1) throw notOneFile();
    if (this.#stream) return;
    const destination = new Destination(output as string | undefined, roots, this.#options);
    this.#disk = { destination, folders: new Folders(destination), links: new Links(destination) };
  }

  async #offer(
    { kind, path, mode, seconds, nanoseconds, size, target }: MessageOf<"offer">,
  ): Promise<void> {
    this.#job.history?.mention(path);
    const id = this.#nextId({ answered: true });
    const attributes = attributesOf(mode, seconds * 1000 + Math.floor(nanoseconds / 1e6));
    const isFile = kind === Kind.file || kind === Kind.stream;
    if (this.#single && (id > 0 || !isFile)) throw notOneFile();
    this.#streamOffered ||= kind === Kind.stream;
    const known = kind === Kind.file ? size : undefined;
    if (known !== undefined) this.#checkSize(known);
    if (this.#stream) return await this.#begin(id, new IncomingFile(path, known, this.#stream));
    try {
      this.#disk!.destination.reveal();
      const place = this.#disk!.destination.locate(path, kind);
      if (!place) this.#decline(id, known);
      else if (!isFile) this.#accept(id, this.#makeOther(place, kind, attributes, target));
      else {await this.#begin(
          id,
          this.#incoming(place, known, kind === Kind.file ? attributes : undefined),
        );}
    } catch (error) {
      this.#refuse(id, path, known, error);
    }
  }

  /** A filled pack is dealt with at once, and only a file that differs makes one with digests wait. */
  async #pack({ filled, compressed, entries }: MessageOf<"pack">): Promise<void> {
    if (this.#single) throw notOneFile();
    if (filled && !this.#takesFilled) throw violation("bytes that were not asked for");
    const { destination } = this.#disk!;
    for (const entry of readPack(compressed ? expand(entries) : entries, { filled: filled > 0 })) {
      const { kind, path, size, body } = entry;
      this.#job.history?.mention(path);
      const id = this.#nextId({ answered: !filled });
      const attributes = attributesOf(entry.mode, entry.modified);
      try {
        if (!filled) destination.reveal();
        const place = destination.locate(path, kind);
        if (!place) filled ? this.ledger.passed(size) : this.#decline(id, size);
        else if (kind !== Kind.file) {
          const fresh = this.#makeOther(place, kind, attributes, textOf(body));
          if (!filled) this.#accept(id, fresh);
        } else if (filled) {
          this.#admit(size, path);
          this.ledger.moved(size);
          this.#wrote(path, size, attributes);
          const sha256 = this.#hashed ? digestOf(body).toHex() : undefined;
          storeSmall(
            destination,
            place,
            attributes,
            body,
            () => this.#record(path, "transferred", size, sha256),
          );
        } else if (hasSmall(destination, place, attributes, size, body)) {
          this.#admit(size, path);
          this.ledger.passed(size);
          this.ledger.checked(size);
          this.#record(path, "present", size, this.#hashed ? body.toHex() : undefined);
          this.#accept(id, false);
        } else await this.#begin(id, this.#incoming(place, size, attributes));
      } catch (error) {
        if (filled) this.#skip(path, Unstorable.from(error, printable(path)));
        else this.#refuse(id, path, size, error);
      }
    }
    if (destination.stage?.isDue) destination.reveal();
    await this.#pacer?.spend(entries.length, this.channel.signal);
  }

  /** Flushing each file to the disk means waiting for it, which a filled pack has no time for. */
  get #takesFilled(): boolean {
    return this.channel.uses("packs") && !this.#options.fsync;
  }

  #nextId({ answered }: { answered: boolean }): number {
    if (this.#offers === MAX_ENTRIES) throw new LimitError("the transfer", MAX_ENTRIES, "entries");
    if (answered && this.#files.size === WINDOW) throw violation("too many offers at once");
    return this.#offers++;
  }

  /** Makes a folder or plans a link. Returns whether it is a new folder, to be filled by packs. */
  #makeOther(place: Place, kind: number, attributes: Attributes, target: string): boolean {
    const { folders, links } = this.#disk!;
    const staged = this.#takesFilled;
    if (kind === Kind.folder) return folders.make(place, attributes, { staged }) && staged;
    if (kind !== Kind.link) throw new Unstorable("this version does not know its kind");
    links.add({ place, target, ...attributes });
    return false;
  }

  #incoming(
    place: Place,
    size: number | undefined,
    attributes: Attributes | undefined,
  ): IncomingFile {
    const mayHold = () => this.#holding.size < MAX_HELD_OPEN;
    const warn = (text: string) => this.ledger.warn(place.path, text);
    return new IncomingFile(place.path, size, {
      destination: this.#disk!.destination,
      place: { ...place, written: this.#job.history?.written.get(place.path) },
      attributes,
      mayHold,
      warn,
      patchable: this.channel.uses("changes"),
      pause: this.channel.pause,
    });
  }

  #begin(id: number, file: IncomingFile): Promise<void> {
    this.#files.set(id, file);
    const need = file.begin();
    this.#admit(file.size ?? 0, file.path);
    return this.#answer(id, file, need);
  }

  /** Answers an offer that needs no bytes. */
  #accept(id: number, fresh: boolean): void {
    this.channel.gather({ type: fresh ? "fresh" : "have", id });
  }

  /** Skips an offer because of `error`, or throws that if it is about more than this entry. */
  #refuse(id: number, path: string, size: number | undefined, error: unknown): void {
    const file = this.#files.get(id);
    this.#skip(path, Unstorable.from(error, file?.disk ?? printable(path)), file);
    this.#decline(id, size);
  }

  async #aboutFile(
    message: MessageOf<
      "digests" | "chunks" | "sum" | "data" | "zstd" | "zeros" | "end" | "abandon"
    >,
  ) {
    const { id } = message;
    const file = this.#files.get(id);
    if (!file || (this.#active ??= file) !== file) throw violation("bytes of the wrong file");
    if (message.type === "abandon") {
      // A long partial file is worth keeping: whatever has changed will be found by comparing.
      const keep = file.comparing || file.settled >= BLOCK_BYTES;
      this.#senderSkipped(file.path, message.reason);
      file.abandon(undefined, { keep });
      return this.#forget(id, file);
    }
    try {
      if (message.type === "digests") await this.#digests(id, file, message.digests);
      else if (message.type === "chunks") await this.#chunks(file, message);
      else if (message.type === "sum") await file.takeSum(message.digest);
      else if (message.type === "end") await this.#end(file, message.size);
      else await this.#block(file, message);
    } catch (error) {
      if (this.#stream) throw error;
      this.#skip(file.path, Unstorable.from(error, file.disk), file);
      if (message.type === "digests" || message.type === "chunks") {
        if (file.comparing) throw cannot(`read ${file.disk}`, error);
        this.#decline(id, file.size);
      }
    }
    if (message.type === "end") this.#forget(id, file);
  }

  async #digests(id: number, file: IncomingFile, digests: Uint8Array): Promise<void> {
    if (digests.length % DIGEST_BYTES !== 0) throw violation("part of a digest");
    for (let at = 0; at < digests.length; at += DIGEST_BYTES) {
      this.ledger.checked(file.compare(digests.subarray(at, at + DIGEST_BYTES)));
      await this.channel.pause();
    }
    const need = file.conclude();
    if (!need) return;
    this.#active = undefined;
    await this.#answer(id, file, need);
  }

  async #chunks(file: IncomingFile, { id, last, chunks }: MessageOf<"chunks">): Promise<void> {
    for (const chunk of readChunks(chunks)) {
      await file.match(chunk);
      this.ledger.checked(chunk.length);
    }
    if (!last) return;
    this.#active = undefined;
    await this.#answer(id, file, file.outlined());
  }

  async #block(file: IncomingFile, message: MessageOf<"data" | "zstd" | "zeros">): Promise<void> {
    if (message.type === "zeros") {
      this.#arrived(file, message.length);
      return await file.writeZeros(message, this.channel.pause);
    }
    const bytes = message.type === "zstd" ? expand(message.bytes) : message.bytes;
    this.#arrived(file, bytes.length);
    await file.write(message.offset, bytes, { inPieces: this.channel.uses("control") });
    await this.#pacer?.spend(message.bytes.length, this.channel.signal);
  }

  #arrived(file: IncomingFile, length: number): void {
    if (file.size === undefined) {
      this.#admit(length);
      if (file.settled + length > (this.#options.expectedBytes ?? Infinity)) {
        this.#checkSize(file.settled + length);
      }
    }
    this.ledger.moved(length);
  }

  async #end(file: IncomingFile, size: number): Promise<void> {
    file.checkEnd(size);
    this.#checkSize(size);
    if (!file.failed) await this.#commit(file, "transferred", size);
  }

  async #answer(id: number, file: IncomingFile, need: Need): Promise<void> {
    if (file.holding) this.#holding.add(file);
    if ("ranges" in need) this.ledger.passed(file.settled);
    if (need.type === "have") {
      await this.#commit(file, "present", file.size!);
      this.#forget(id, file);
    }
    this.channel.gather({ ...need, id });
  }

  async #commit(file: IncomingFile, status: "transferred" | "present", bytes: number) {
    const sha256 = this.#hashed ? await file.sha256(this.channel.signal) : undefined;
    if (sha256) checkSha256(sha256, this.#options.expectedSha256);
    this.channel.signal.throwIfAborted();
    await file.commit();
    if (status === "transferred") this.#wrote(file.path, bytes, file.attributes);
    this.#record(file.path, status, bytes, sha256);
  }

  #wrote(path: string, size: number, attributes: Attributes | undefined): void {
    if (attributes) {
      this.#job.history?.written.set(path, { size, modified: attributes.time.getTime() });
    }
  }

  /** Counts a file that is in place. */
  #record(path: string, status: "transferred" | "present", bytes: number, sha256?: string): void {
    this.#stored.files++;
    this.#stored.bytes += bytes;
    this.ledger.record(sha256 ? { path, status, bytes, sha256 } : { path, status, bytes });
  }

  async #finish(offers: number): Promise<void> {
    if (offers !== this.#offers || this.#files.size > 0) throw violation("its end too early");
    if (this.#single && offers === 0) throw notOneFile();
    this.#disk?.destination.reveal();
    for (const path of this.#job.history?.unfinished ?? []) {
      this.#skip(path, new Unstorable("it was not offered again after the connection was lost"));
    }
    this.ledger.enter("finishing");
    const { pause } = this.channel;
    await this.#disk?.links.finish((path, why) => this.#skip(path, why), pause);
    if (this.ledger.skipped === 0) this.#disk?.destination.completed();
    await this.#disk?.folders.finish(pause);
    if (this.#options.fsync) await this.#disk?.destination.flush();
    this.channel.succeed();
    this.#doneSent = true;
    await this.channel.send({ type: "done", ...this.#stored, skipped: this.ledger.skipped });
    await this.channel.flush();
    if (!this.channel.uses("control")) this.#conclude();
  }

  /** Until the sender has the receipt it may be run again, and the rerun needs what is removed here. */
  #conclude(): void {
    this.#concluded = true;
    this.channel.finish();
    if (this.ledger.skipped > 0) return;
    this.#disk?.folders.forget();
    this.#disk?.destination.forget();
  }

  /** All that is in a stage is whole, and a rerun need not send it. */
  #revealWhatCame(): void {
    try {
      this.#disk?.destination.reveal();
    } catch {
      // The first failure is the one to report.
    }
  }

  #keep(file: IncomingFile, reason: unknown): void {
    const kept = file.abandon(reason, { keep: true });
    if (kept) this.#job.kept.set(kept, file.whyUnresumable);
  }

  #senderSkipped(path: string, reason: string): void {
    // A stream has been given bytes that cannot be taken back, or will never get any.
    if (this.#stream) throw new CorruptError(printable(`${path} did not arrive: ${reason}`));
    this.ledger.record({ path, status: "skipped", reason });
  }

  #skip(path: string, why: Unstorable, file?: IncomingFile): void {
    // The bytes of a stream exist nowhere else.
    if (file && file.size === undefined) this.#keep(file, why);
    else file?.abandon(why, { keep: false });
    const { conflict, message: reason } = why;
    this.ledger.record({ path, status: conflict ? "conflict" : "skipped", reason });
    this.channel.gather({ type: "skipped", conflict: Number(conflict), path, reason });
  }

  #decline(id: number, size = 0): void {
    const file = this.#files.get(id);
    if (file) this.#forget(id, file);
    else this.ledger.passed(size);
    this.channel.gather({ type: "decline", id });
  }

  #forget(id: number, file: IncomingFile): void {
    this.ledger.passed(Math.max(0, (file.size ?? 0) - file.settled));
    this.#files.delete(id);
    this.#holding.delete(file);
    if (this.#active === file) this.#active = undefined;
  }

  /** `path` is given for a whole file, which an earlier connection may have counted. */
  #admit(bytes: number, path?: string): void {
    if (this.#maxBytes === Infinity) return;
    this.#admittedBytes += bytes;
    const ofJob = path === undefined ? 0 : this.#job.history?.admit(path, bytes) ?? 0;
    if (Math.max(this.#admittedBytes, ofJob) > this.#maxBytes) {
      throw new LimitError("the transfer", this.#maxBytes);
    }
  }

  #checkSize(received: number): void {
    checkSize(received, this.#options.expectedBytes);
  }
}
