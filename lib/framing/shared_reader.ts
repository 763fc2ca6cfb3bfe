type Result<T> = ReadableStreamReadResult<T>;

/** A place in the line for a stream's next value. */
export interface Turn<T> {
  readonly result: Promise<Result<T>>;
  /** Rejects `result`, unless it has its value already. That value goes to the next in line. */
  leave(reason: unknown): void;
}

/** Hands a stream's values out in order to reads that can give up, which a reader's own cannot. */
export class SharedReader<T> {
  readonly #reader: ReadableStreamDefaultReader<T>;
  readonly #line = new Set<PromiseWithResolvers<Result<T>>["resolve"]>();
  #reading = false;
  /** A read that finished after everyone had left. */
  #unclaimed: Promise<Result<T>> | undefined;

  constructor(reader: ReadableStreamDefaultReader<T>) {
    this.#reader = reader;
  }

  read(): Turn<T> {
    let leave!: Turn<T>["leave"];
    const result = new Promise<Result<T>>((resolve, reject) => {
      this.#line.add(resolve);
      leave = (reason) => void (this.#line.delete(resolve) && reject(reason));
    });
    this.#advance();
    return { result, leave };
  }

  #advance(): void {
    if (this.#reading || this.#line.size === 0) return;
    const read = this.#unclaimed ?? this.#reader.read();
    this.#reading = true;
    const handOver = (outcome: Result<T> | Promise<Result<T>>) => {
      const [first] = this.#line;
      this.#reading = false;
      this.#unclaimed = this.#line.size === 0 ? read : undefined;
      this.#line.delete(first);
      first?.(outcome);
      this.#advance();
    };
    read.then(handOver, () => handOver(read));
  }
}
