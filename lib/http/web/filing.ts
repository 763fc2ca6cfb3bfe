import { createHash } from "node:crypto";
import { basename, dirname } from "node:path";
import { CutError, LimitError, TimeoutError } from "../../errors.ts";
import { printable } from "../../files/names.ts";
import { Spellings } from "../../files/spelling.ts";
import { bestEffort, flushFolder, setTime } from "../../files/system.ts";
import { inspectTarget, meansInto } from "../../files/target.ts";
import { createWholeFile } from "../../files/whole_file.ts";
import { copy } from "../../io/copy.ts";
import { toWritable } from "../../io/ends.ts";
import { checkSha256 } from "../../io/sha256.ts";
import { StreamOutput } from "../../io/stream_output.ts";
import { writableTo } from "../../streams/byte_streams.ts";
import type { Ledger, TransferEntry, TransferResult } from "../../transfer/ledger.ts";
import { DEFAULT_TIMEOUT_MS } from "../../transfer/protocol/liveness.ts";
import { attributesOf } from "../../transfer/receive/attributes.ts";
import { Destination, type Place } from "../../transfer/receive/destination.ts";
import { checkSize, notOneFile } from "../../transfer/receive/expectations.ts";
import { Unstorable } from "../../transfer/receive/unstorable.ts";
import type { ReceiveHandlerOptions } from "./receive_options.ts";
import { type Offer, placeOf, Upload } from "./upload.ts";

/** The verdict on an entry, or where its next request is to start. */
export type Outcome = TransferEntry | { offset: number };

/** Stores the entries of one batch, one after another, and keeps its account. */
export class Filing {
  /** The names at the top that were written or written into. */
  readonly names: Set<string> = new Set();
  /** Whether the output is a stream that has been begun, where nothing can be taken back. */
  streamed = false;
  /** How many entries the batch should have had. */
  expected = 0;
  #entries = 0;
  readonly #options: ReceiveHandlerOptions;
  readonly #ledger: Ledger;
  /** Whether a request may bring only part of a file. */
  readonly #inSlices: boolean;
  readonly #stored = { files: 0, bytes: 0 };
  readonly #spellings = new Map<string, Spellings>();
  #destination: Destination | undefined;
  #current: { offer: Offer; upload: Upload; placed?: true; verdict?: TransferEntry } | undefined;

  constructor(options: ReceiveHandlerOptions, ledger: Ledger, { inSlices }: { inSlices: boolean }) {
    this.#options = options;
    this.#ledger = ledger;
    this.#inSlices = inSlices;
  }

  /** The number of the entry that it has come to. */
  get index(): number {
    return this.#current?.offer.index ?? 0;
  }

  get kept(): string | undefined {
    return this.#current?.upload.kept;
  }

  abandon(reason: unknown): void {
    this.#current?.upload.close(reason, { keep: true });
  }

  /** Returns the result if everything arrived, and throws otherwise. */
  conclude(): TransferResult {
    this.#giveUpCurrent();
    if (this.expected > this.#entries) {
      this.#ledger.record({
        path: `${this.expected - this.#entries} more`,
        status: "skipped",
        reason: "the receiver took no request for that part of the batch",
      });
    }
    if (this.#ledger.skipped === 0) this.#destination?.completed();
    this.#destination?.forget();
    return this.#ledger.close(this.#stored);
  }

  async step(
    offer: Offer,
    body: ReadableStream<Uint8Array> | undefined,
    signal: AbortSignal,
  ): Promise<Outcome> {
    if (offer.index !== this.#current?.offer.index) {
      this.#giveUpCurrent();
      this.#entries++;
      this.#current = { offer, upload: new Upload() };
    }
    const current = this.#current;
    if (current.verdict) return current.verdict;
    // What the first request said of the file holds, whatever later ones say.
    const { upload, offer: { steps, size, modified } } = current;
    const path = steps.join("/");
    this.#admit(offer);
    try {
      if (offer.kind === "unreadable") throw new Unstorable("the browser cannot read it");
      const place = await this.#open(current.offer, upload, { reading: body !== undefined });
      if (offer.kind === "folder") return current.verdict = { path, status: "transferred" };
      if (!body || offer.offset !== upload.offset) return { offset: upload.offset };
      await this.#fill(upload, body, size, signal);
      if (this.#inSlices && upload.offset < size!) return { offset: upload.offset };
      const sha256 = await this.#commit(upload, size, signal);
      if (place && !upload.compared) {
        if (modified) bestEffort(() => setTime(place.disk, attributesOf(0, modified).time));
        if (this.#options.fsync) await this.#flush(place.disk, steps.length);
      }
      this.#stored.files++;
      this.#stored.bytes += upload.offset;
      return this.#judge({
        path,
        status: upload.compared ? "present" : "transferred",
        bytes: upload.offset,
        ...sha256 && { sha256 },
      });
    } catch (error) {
      const why = Unstorable.from(error, printable(path));
      upload.close(why, { keep: false });
      return this.#judge({
        path,
        status: why.conflict ? "conflict" : "skipped",
        reason: why.message,
      });
    } finally {
      // A stream cannot be opened again, so it stays open until the batch ends.
      if (!this.streamed) upload.close(undefined, { keep: true });
      for (const name of this.#destination?.names ?? []) this.names.add(name);
    }
  }

  #admit({ total, size = 0 }: Offer): void {
    const { maxBytes = Infinity } = this.#options;
    this.#ledger.progress.total = total;
    if (Math.max(total ?? 0, this.#stored.bytes + size) > maxBytes) {
      throw new LimitError("the upload", maxBytes);
    }
  }

  /** Returns the place on the disk, unless the output is a stream. */
  async #open(
    offer: Offer,
    upload: Upload,
    { reading }: { reading: boolean },
  ): Promise<Place | undefined> {
    const { output, expectedBytes, expectedSha256 } = this.#options;
    const stream = output !== undefined &&
      (typeof output !== "string" ||
        (!meansInto(output) && inspectTarget(output, { force: true }).inPlace));
    const single = stream || (expectedBytes ?? expectedSha256) !== undefined;
    if (
      single &&
      (offer.index > 0 || offer.roots > 1 || offer.steps.length > 1 || offer.kind === "folder")
    ) {
      throw notOneFile();
    }
    if (offer.size !== undefined) checkSize(offer.size, expectedBytes);
    if (stream) {
      if (!reading || this.streamed) return;
      this.streamed = true;
      const target = typeof output === "string"
        ? await createWholeFile(output, this.#options)
        : output;
      upload.store = new StreamOutput(
        toWritable(target),
        this.#hashed ? createHash("sha256") : undefined,
      );
      return;
    }
    // A new one for each request, so that every folder on the way is looked at again.
    const destination = this.#destination = new Destination(
      output as string | undefined,
      offer.roots,
      this.#options,
    );
    const place = placeOf(
      offer,
      destination,
      (place, isFile) => this.#current!.placed || this.#checkSpelling(place, isFile),
    );
    this.#current!.placed = true;
    if (offer.kind === "file") {
      upload.open(destination, place, offer.size, (text) => this.#ledger.warn(place.path, text));
    }
    return place;
  }

  #checkSpelling({ disk }: Place, isFile: boolean): void {
    const [folder, name] = [dirname(disk), basename(disk)];
    if (!this.#spellings.has(folder)) this.#spellings.set(folder, new Spellings());
    const twin = this.#spellings.get(folder)!.add(folder, name);
    if (twin === name ? isFile : twin !== undefined) {
      throw Unstorable.collision(twin === name ? undefined : twin);
    }
  }

  get #hashed(): boolean {
    return this.#options.sha256 === true || this.#options.expectedSha256 !== undefined;
  }

  async #fill(
    upload: Upload,
    body: ReadableStream<Uint8Array>,
    size: number | undefined,
    signal: AbortSignal,
  ) {
    const {
      idleTimeout = DEFAULT_TIMEOUT_MS,
      bytesPerSecond,
      maxBytes = Infinity,
      expectedBytes,
    } = this.#options;
    const store = upload.store!;
    let ours: unknown;
    const write = async (bytes: Uint8Array) => {
      const end = upload.offset + bytes.length;
      if (end > (size ?? expectedBytes ?? end)) checkSize(end, size ?? expectedBytes);
      if (this.#stored.bytes + end > maxBytes) throw new LimitError("the upload", maxBytes);
      await store.write(bytes, upload.offset);
      this.#ledger.progress.bytes = this.#stored.bytes + upload.offset;
      upload.offset = end;
      this.#ledger.moved(bytes.length);
      return bytes.length;
    };
    await copy(body, writableTo({ write, fail: (error) => ours = error }), {
      signal,
      idleTimeout,
      bytesPerSecond,
    }).catch((error) => {
      if (error === ours || error instanceof TimeoutError || signal.aborted) throw error;
      throw new CutError("the upload", { expected: size, received: upload.offset }, {
        cause: error,
      });
    });
  }

  /** Makes the file final. Returns its SHA-256 if that was asked for. */
  async #commit(upload: Upload, size: number | undefined, signal: AbortSignal) {
    const { expectedBytes, expectedSha256 } = this.#options;
    const store = upload.store!;
    checkSize(upload.offset, size ?? expectedBytes);
    const sha256 = this.#hashed ? await store.sha256(signal) : undefined;
    if (sha256) checkSha256(sha256, expectedSha256);
    await store.commit();
    upload.store = upload.kept = undefined;
    return sha256;
  }

  async #flush(disk: string, levels: number): Promise<void> {
    for (; levels > 0; levels--) await flushFolder(disk = dirname(disk));
  }

  #judge(verdict: TransferEntry): TransferEntry {
    this.#ledger.record(this.#current!.verdict = verdict);
    return verdict;
  }

  /** A file that the page has passed over must not go unmentioned. */
  #giveUpCurrent(): void {
    if (!this.#current || this.#current.verdict) return;
    this.#judge({
      path: this.#current.offer.steps.join("/"),
      status: "skipped",
      reason: "the page gave it up",
    });
  }
}
