import { CutError, TimeoutError } from "../errors.ts";
import type { IncomingFile } from "../store/incoming_file.ts";
import { copy } from "../io/copy.ts";
import { writableTo } from "../streams/byte_streams.ts";
import { DEFAULT_TIMEOUT_MS } from "../streams/waiting.ts";
import { Batch } from "./batch.ts";

type Body = ReadableStream<Uint8Array>;

/** Translates a plain `PUT`, whose body is one whole file. */
export class PlainBatch extends Batch {
  readonly lists = false;
  readonly #stop = new AbortController();

  /**
   * Stores `body` as `path`. `size` is `undefined` if the body is chunked. An error that this
   * throws is also the batch's `failure`.
   */
  take(path: string, size: number | undefined, body: Body): Promise<void> {
    return this.run(async () => {
      this.surroundings.signal.throwIfAborted();
      this.manifest.add({ kind: "file", path, size, modified: 0, sample: [] });
      this.manifest.expect([1, size], { exceed: false });
      await this.expect(1, size);
      await this.begin();
      if (this.file) await this.#receive(body, this.file);
      this.advanceIfDone();
      await this.file?.end();
      this.advanceIfDone();
      await this.flush();
    });
  }

  override halt(reason: unknown): Promise<void> {
    this.#stop.abort(reason);
    return super.halt(reason);
  }

  /** Gives a request's body to `file`, until it ends or the file needs no more. */
  async #receive(body: Body, file: IncomingFile): Promise<void> {
    const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond } = this.surroundings.options;
    const { signal } = this.#stop;
    let failedHere = false;
    const write = async (bytes: Uint8Array) => {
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
