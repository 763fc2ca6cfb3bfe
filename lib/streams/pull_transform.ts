import { ignore } from "./waiting.ts";

/** Something that yields values when asked. */
export interface Producer<T> {
  /** The next values, at least one, or `null` at the end. Never called twice at once. */
  next(): Promise<T[] | null>;
  /** Called once if the consumer cancels or `next` fails. */
  cancel(reason: unknown): void | Promise<void>;
}

/**
 * A stream that asks `producer` only when its queue is empty and a reader is waiting. A stream
 * that fails drops its queue, so this is what delivers every value before the error that follows.
 */
export function produce<T>(producer: Producer<T>): ReadableStream<T> {
  let cancelled = false;
  return new ReadableStream<T>({
    async pull(controller) {
      try {
        const values = await producer.next();
        if (cancelled) return;
        if (values === null) controller.close();
        else for (const value of values) controller.enqueue(value);
      } catch (error) {
        if (!cancelled) Promise.resolve(producer.cancel(error)).catch(ignore);
        throw error;
      }
    },
    cancel(reason) {
      cancelled = true;
      return producer.cancel(reason);
    },
  }, { highWaterMark: 0 });
}

/**
 * A `TransformStream` whose output is computed on demand. A plain transformer cannot see demand,
 * so it can neither hold an error back until its earlier output is read nor tell a slow consumer
 * from a silent source.
 *
 * @internal
 */
export class PullTransform<I, O> extends TransformStream<I, O> {
  readonly #open: (input: ReadableStream<I>) => ReadableStream<O>;
  #output: ReadableStream<O> | undefined;

  /** `open` turns what is written to this stream into what is read from it. */
  constructor(open: (input: ReadableStream<I>) => ReadableStream<O>) {
    super();
    this.#open = open;
  }

  /** What has been written to this stream, unchanged. */
  protected get input(): ReadableStream<I> {
    return super.readable as unknown as ReadableStream<I>;
  }

  /** The output. */
  override get readable(): ReadableStream<O> {
    return this.#output ??= this.#open(this.input);
  }
}
