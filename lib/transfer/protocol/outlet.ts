import { copy, type CopyOptions } from "../../io/copy.ts";
import { fastPathsOf } from "../../streams/fast_paths.ts";

/** The outgoing half of a connection: a queue of bytes, and how far it has got. */
export class Outlet {
  /** Settles when the stream has been closed, or has failed. */
  readonly closed: Promise<unknown>;
  /** Called whenever more has been written. */
  onProgress: (() => void) | undefined;
  readonly #borrows: boolean;
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  #open = true;
  #queued = 0;
  #written = 0;

  constructor(
    stream: WritableStream<Uint8Array>,
    options: Pick<CopyOptions, "signal" | "bytesPerSecond">,
  ) {
    this.#borrows = fastPathsOf(stream).borrows ?? false;
    const packets = new ReadableStream<Uint8Array>({
      start: (controller) => void (this.#controller = controller),
      cancel: () => void (this.#open = false),
    });
    this.closed = copy(packets, stream, {
      ...options,
      onProgress: ({ written }) => {
        this.#written = written;
        this.onProgress?.();
      },
    });
  }

  get queued(): number {
    return this.#queued;
  }

  /** It never reaches `queued` once the stream has failed. */
  get written(): number {
    return this.#written;
  }

  /** `bytes` must stay as they are until they have been written. */
  push(bytes: Uint8Array): void {
    this.#queued += bytes.length;
    if (this.#open) this.#controller.enqueue(this.#borrows ? bytes : bytes.slice());
  }

  /** Closes the stream after what is queued. */
  close(): void {
    if (this.#open) this.#controller.close();
    this.#open = false;
  }
}
