import type { Hash } from "node:crypto";
import { RefusedError } from "../errors.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { abortable } from "../streams/waiting.ts";
import { Unstorable } from "./unstorable.ts";

/**
 * A stream that `route` has given for one file. Unlike the stream of a whole job, it can refuse its
 * file, by failing with a `RefusedError`, and the job goes on.
 */
export class RoutedStream extends StreamOutput {
  readonly #signal: AbortSignal;
  #isClosed = false;

  /** `signal` ends every wait for the stream, which may be stuck. */
  constructor(stream: WritableStream<Uint8Array>, signal: AbortSignal, hash?: Hash) {
    super(stream, hash);
    this.#signal = signal;
  }

  get isOpen(): boolean {
    return !this.#isClosed && !this.aborting;
  }

  /** Once it is no longer open: resolves when the user's `abort`, if it was called, has finished. */
  get ended(): Promise<void> {
    return abortable(Promise.resolve(this.aborting), this.#signal);
  }

  override write(bytes: Uint8Array): Promise<number> {
    return this.#unlessRefused(super.write(bytes));
  }

  override async commit(): Promise<void> {
    await this.#unlessRefused(super.commit());
    this.#isClosed = true;
  }

  /** Its close would say that the file is whole. */
  override commitUnfinished(): Promise<void> {
    return Promise.reject(new Unstorable("it was still being written"));
  }

  #unlessRefused<T>(work: Promise<T>): Promise<T> {
    const refuse = (error: unknown) =>
      Promise.reject(error instanceof RefusedError ? Unstorable.refused(error.message) : error);
    return abortable(work.catch(refuse), this.#signal);
  }
}
