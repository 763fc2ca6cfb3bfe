import { commandOf } from "../io/running_command.ts";
import { ignore } from "../streams/waiting.ts";
import { rootOf, type Source, type SourceEntry } from "./entries.ts";

/** An iterable is not asked for another source while this much of its memory is still to be sent. */
export const MOST_HELD_BYTES = 16 * 1024 * 1024;

/**
 * Sources that an iterable gives one by one. Their maker cannot tell what became of them, so a
 * stream that was never read is cancelled here.
 */
export class Supply implements AsyncDisposable {
  readonly #sources: AsyncIterator<Source> | Iterator<Source>;
  #last: SourceEntry | undefined;
  #isOver = false;

  constructor(sources: AsyncIterable<Source> | Iterable<Source>) {
    this.#sources = Symbol.asyncIterator in sources
      ? sources[Symbol.asyncIterator]()
      : sources[Symbol.iterator]();
  }

  /** The next root, or `undefined` at the end. Call it only once a stream before it is done with. */
  async next(): Promise<SourceEntry | undefined> {
    await this.#releaseLast();
    const { done, value } = await this.#sources.next();
    this.#last = done ? undefined : takeOver(value);
    // The transfer may have failed while the source was being made.
    if (this.#isOver) await this.#releaseLast();
    return this.#last;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isOver = true;
    // Not awaited: a generator that is waiting returns only when it next yields.
    Promise.try(() => this.#sources.return?.()).catch(ignore);
    await this.#releaseLast();
  }

  async #releaseLast(): Promise<void> {
    const stream = this.#last?.kind === "stream" ? this.#last.stream : undefined;
    this.#last = undefined;
    // It rejects for a stream that was read, and whoever read it has ended it.
    stream?.cancel().catch(ignore);
    await (stream && commandOf(stream)?.stop());
  }
}

function takeOver(source: Source): SourceEntry {
  try {
    const root = rootOf(source);
    // A generator may fill the same array again. An array of `MOST_HELD_BYTES` or more needs no
    // copy, as the generator is not resumed until that has been sent.
    const isExposed = root.kind === "bytes" && root.bytes instanceof Uint8Array &&
      root.size < MOST_HELD_BYTES;
    return isExposed ? { ...root, bytes: new Uint8Array(root.bytes as Uint8Array) } : root;
  } catch (error) {
    const { stream } = Object(source);
    if (stream instanceof ReadableStream) stream.cancel(error).catch(ignore);
    throw error;
  }
}
