import { ignore } from "./waiting.ts";

/** Something that yields values when asked. */
export interface Producer<T> {
  /** The next values, at least one, or `null` at the end. Never called twice at once. */
  next(): Promise<T[] | null>;
  /** Called once if the consumer cancels or `next` fails. */
  cancel(reason: unknown): void | Promise<void>;
  /** Settles when the input has ended or failed, after which `next` may run before it is needed. */
  readonly closed?: Promise<unknown>;
  /** Resolves when it is safe for `next` to run before it is needed. Default: at once. */
  idle?(): Promise<void>;
}

/**
 * A stream that asks `producer` only when its queue is empty and a reader is waiting. A stream
 * that fails drops its queue, so this is what delivers every value before the error that follows.
 * Once the input is over it looks one step ahead, so that `closed` settles with no further read.
 */
export function produce<T>(producer: Producer<T>): ReadableStream<T> {
  let controller!: ReadableStreamDefaultController<T>;
  /** The last value of each step stays out of the queue: the pull for it shows the queue empty. */
  let held: T[] = [];
  let stepping: Promise<void> | undefined;
  let [open, pulling, inputOver] = [true, false, false];

  const step = async () => {
    try {
      const values = await producer.next();
      if (values) held = values;
      else if (open) controller.close();
      open &&= values !== null;
    } catch (error) {
      if (open) Promise.resolve(producer.cancel(error)).catch(ignore);
      open = false;
      controller.error(error);
    }
  };
  const lookAhead = async () => {
    await producer.idle?.();
    if (open && !pulling && held.length === 0 && controller.desiredSize === 0) stepping ??= step();
  };
  producer.closed?.catch(ignore).then(() => {
    inputOver = true;
    return lookAhead();
  });

  return new ReadableStream<T>({
    start: (given) => void (controller = given),
    async pull() {
      pulling = true;
      if (held.length === 0) await (stepping ?? step());
      [stepping, pulling] = [undefined, false];
      if (!open) return;
      const values = held;
      held = values.length > 1 ? [values.pop()!] : [];
      for (const value of values) controller.enqueue(value);
      if (inputOver) lookAhead();
    },
    cancel(reason) {
      open = false;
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
  /** A locked stream cannot be transferred, which would pass the input on with nothing done. */
  readonly #lock = super.readable.getReader();

  /** `open` turns what is written to this stream into what is read from it. */
  constructor(open: (input: ReadableStream<I>) => ReadableStream<O>) {
    super();
    this.#open = open;
  }

  /** What has been written to this stream, unchanged. */
  protected get input(): ReadableStream<I> {
    this.#lock.releaseLock();
    return super.readable as unknown as ReadableStream<I>;
  }

  /** The output. */
  override get readable(): ReadableStream<O> {
    return this.#output ??= this.#open(this.input);
  }
}
