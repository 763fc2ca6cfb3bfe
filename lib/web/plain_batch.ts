import { crc32 } from "node:zlib";
import { CutError, isLostConnection, NetworkError, TimeoutError } from "../errors.ts";
import type { IncomingFile } from "../inbox/incoming_file.ts";
import type { TransferEntry } from "../inbox/verdict.ts";
import { copy } from "../io/copy.ts";
import { writableTo } from "../streams/byte_streams.ts";
import { DEFAULT_TIMEOUT_MS } from "../streams/waiting.ts";
import { Rejection } from "./answers.ts";
import { Batch, type Surroundings, TROUBLES } from "./batch.ts";

/** What a request says of the entry that it is about. */
export interface Offer {
  path: string;
  /** "unreadable" is a file that the browser has given up. */
  kind: "file" | "folder" | "unreadable";
  /** Its number in the batch. */
  index: number;
  /** How many things the batch has at the top, and the size of it all. */
  roots: number;
  total?: number;
  /** The whole file's, where the request's body starts at `offset`. */
  size?: number;
  offset: number;
  /** Milliseconds since 1970. */
  modified?: number;
}

/** The outcome of an entry, or where its next request is to start. */
export type Answer = TransferEntry | { offset: number };

type Body = ReadableStream<Uint8Array>;

/** Translates requests whose bodies are bare bytes: a plain `PUT`, or slices from the page of 0.2.0. */
export class PlainBatch extends Batch {
  readonly lists = false;
  /** Such a client comes back after a lost connection. */
  readonly #inSlices: boolean;
  readonly #roots = new Set<string>();
  #bytes = 0;
  /** What the first request said of an entry holds, whatever later ones say. */
  #index = -1;
  #stop: AbortController | undefined;

  constructor(surroundings: Surroundings, { inSlices }: { inSlices: boolean }) {
    super(surroundings);
    this.#inSlices = inSlices;
  }

  /** Without a `body`, it only asks where to start. A request takes the place of one that has hung. */
  async take(offer: Offer, body: Body | undefined): Promise<Answer> {
    if (offer.index < this.#index) throw new Rejection(409, "the request is out of date");
    while (this.running) await this.halt(new NetworkError("the page has connected again"));
    if (this.failure) throw this.failure.error;
    this.surroundings.signal.throwIfAborted();
    if (this.closed) throw new Rejection(410, "the batch has ended");
    const { signal } = this.#stop = new AbortController();
    const resumes = (error: unknown) =>
      isLostConnection(error) && this.#inSlices && this.inbox.resumable;
    return await this.run(() => this.#step(offer, body, signal), (error) => !resumes(error));
  }

  /** A file that is being hashed is left alone, or the next request would begin that again. */
  override async halt(reason: unknown): Promise<void> {
    while (this.running) {
      this.#stop?.abort(reason);
      await this.running;
    }
  }

  async #step(offer: Offer, body: Body | undefined, signal: AbortSignal): Promise<Answer> {
    if (offer.index !== this.#index) await this.#enrol(offer);
    const entry = this.roll.entries.at(-1)!;
    try {
      if (offer.kind !== "unreadable") this.resume();
      else if (!entry.outcome) this.giveUp("the browser cannot read it");
      const { file } = this;
      if (file && body && offer.offset === file.received) {
        await this.#receive(body, file, signal);
        if (!entry.outcome && !(this.#inSlices && file.next)) await file.end();
      }
      return entry.outcome ?? { offset: file!.received };
    } finally {
      this.file?.suspend();
    }
  }

  async #enrol({ path, kind, index, roots, total, size, modified = 0 }: Offer): Promise<void> {
    const { roll } = this;
    if (roll.current) this.giveUp(TROUBLES.givenUp);
    this.#index = index;
    const shape = kind === "folder" ? { kind, size: undefined } : { kind: "file" as const, size };
    roll.add({ ...shape, path, modified, sample: [] });
    this.#roots.add(path.split("/", 1)[0]);
    this.#bytes += size ?? 0;
    const hasGaps = index >= roll.entries.length;
    const exceed = hasGaps || roots > this.#roots.size || (total ?? 0) > this.#bytes;
    roll.expect([roots, total], { exceed });
    await this.expect(roots, total);
    if (kind !== "unreadable") this.begin();
  }

  /** Gives a request's body to `file`, until it ends or the file needs no more. */
  async #receive(body: Body, file: IncomingFile, signal: AbortSignal): Promise<void> {
    const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond } = this.surroundings.options;
    let failedHere = false;
    const write = async (bytes: Uint8Array) => {
      if (this.#inSlices) this.roll.note([file.received, bytes.length, crc32(bytes)]);
      await this.write(file, file.received, bytes);
      if (file.need.type === "nothing") throw new Error("the file was refused");
      return bytes.length;
    };
    const sink = writableTo({ write, fail: () => failedHere = true });
    await copy(body, sink, { signal, idleTimeout, bytesPerSecond }).catch((cause) => {
      if (file.need.type === "nothing") return;
      if (failedHere || cause instanceof TimeoutError || signal.aborted) throw cause;
      throw new CutError("the upload", { expected: file.size, received: file.received }, { cause });
    });
  }
}
