import { checkCount, checkOptions, checkPositive } from "../streams/arguments.ts";
import { ByteCountStream } from "../streams/byte_count_stream.ts";
import type { ByteOrigin, ByteTarget } from "../streams/ends.ts";
import { isBorrower, isFiller } from "../streams/lending.ts";
import { ByteLimitStream, ExactLengthStream } from "../streams/length_streams.ts";
import { isSocket, release } from "../streams/socket.ts";
import { ThrottleStream } from "../streams/throttle_stream.ts";
import { abortable, Bell, follow, ignore, within } from "../streams/waiting.ts";
import { toReadable, toWritable } from "./ends.ts";

/** What {@link copy} reads. A file and `Deno.stdin` have a `readable`. */
export type CopySource = ByteOrigin;

/** What {@link copy} writes. A file, a `WholeFile` and `Deno.stdout` have a `writable`. */
export type CopyDestination = ByteTarget;

/** How much a copy has moved. */
export interface CopyResult {
  /** Bytes read from the source. */
  bytes: number;
  /** Bytes that the destination has taken. Only a transform makes this differ in the end. */
  written: number;
}

/** Options for {@link copy}. Limits and the rate apply to the source, before any transform. */
export interface CopyOptions {
  /** Streams to pass the bytes through, in order. */
  transforms?: readonly ReadableWritablePair<Uint8Array, Uint8Array<ArrayBuffer>>[];
  /** Called after each write. */
  onProgress?: (progress: CopyResult) => void;
  /** Stops the copy at once, even if the destination is stuck. */
  signal?: AbortSignal;
  /** Milliseconds of silence from the source that make a `TimeoutError`. Default: no limit. */
  idleTimeout?: number;
  /** More bytes than this are a `LimitError`. Default: no limit. */
  maxBytes?: number;
  /** Fewer bytes than this are a `TruncatedError`, and more a `CorruptError`. */
  expectedBytes?: number;
  /** Limits the rate. Default: no limit. */
  bytesPerSecond?: number;
  /** Leaves the destination open, after a failure too. Default: false. */
  preventClose?: boolean;
  /** The most bytes in one read between sockets and files. Default: 1 MiB. */
  bufferSize?: number;
}

const FIRST_BUFFER = 64 * 1024;

/** The reading end of a copy. */
interface Intake {
  read(): Promise<ReadableStreamReadResult<Uint8Array>>;
  /** Resolves when the next read may start, if it has to wait. */
  ready?(): Promise<void>;
  /** Told of every write. */
  wrote?(bytes: number): void;
  cancel(reason: unknown): Promise<void>;
  releaseLock(): void;
}

/** Reads into one buffer again and again, each time once all of its bytes have been written. */
class ReusingIntake implements Intake {
  readonly #reader: ReadableStreamBYOBReader;
  readonly #maxSize: number;
  readonly #written = new Bell();
  #buffer: Uint8Array<ArrayBuffer>;
  #lent = 0;

  constructor(stream: ReadableStream<Uint8Array>, maxSize: number) {
    this.#reader = stream.getReader({ mode: "byob" });
    this.#maxSize = maxSize;
    this.#buffer = new Uint8Array(Math.min(FIRST_BUFFER, maxSize));
  }

  async ready(): Promise<void> {
    while (this.#lent > 0) await this.#written.wait();
  }

  async read(): Promise<ReadableStreamReadResult<Uint8Array>> {
    const { done, value } = await this.#reader.read(this.#buffer);
    if (done) return { done, value: undefined };
    this.#lent = value.length;
    // Only a source that fills the buffer earns a larger one, so idle clients stay cheap.
    const grow = value.length === value.buffer.byteLength && value.length < this.#maxSize;
    this.#buffer = grow
      ? new Uint8Array(Math.min(4 * value.length, this.#maxSize))
      : new Uint8Array(value.buffer);
    return { done, value };
  }

  wrote(bytes: number): void {
    this.#lent -= bytes;
    this.#written.ring();
  }

  cancel(reason: unknown): Promise<void> {
    return this.#reader.cancel(reason);
  }

  releaseLock(): void {
    this.#reader.releaseLock();
  }
}

/**
 * Copies `source` to `destination` until the source ends, and resolves when the destination has
 * taken every byte.
 *
 * On success, files and writable streams are closed. A socket that was written is half-closed, and
 * one that was read stays open, so a peer that has finished can still be answered. On failure,
 * whatever was valid has been written, the source is cancelled and the destination aborted: for
 * sockets and files, that closes them.
 *
 * @example
 * ```ts
 * import { copy } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const path = await Deno.makeTempFile();
 * const file = await Deno.open(path, { write: true });
 * const { bytes } = await copy(new Blob(["hello"]).stream(), file, { expectedBytes: 5 });
 * assert.equal(bytes, 5);
 * assert.equal(await Deno.readTextFile(path), "hello");
 * await Deno.remove(path);
 * ```
 *
 * @example With the platform's transforms, from an async generator
 * ```ts
 * import { copy } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * async function* zeros() {
 *   yield new Uint8Array(100_000);
 * }
 * const transforms = [new CompressionStream("gzip")];
 * const { bytes, written } = await copy(zeros(), new WritableStream(), { transforms });
 * assert.ok(written < bytes / 100);
 * ```
 */
export async function copy(
  source: CopySource,
  destination: CopyDestination,
  options: CopyOptions = {},
): Promise<CopyResult> {
  const { transforms = [], onProgress, idleTimeout, bufferSize = 1024 * 1024 } = checkOptions(
    options,
    "{ transforms: [stream], signal }",
  );
  if (options instanceof TransformStream || !Array.isArray(transforms)) {
    throw new TypeError("pass transforms as a list in the options: { transforms: [stream] }");
  }
  checkCount("bufferSize", bufferSize, 1);
  if (idleTimeout !== undefined) checkPositive("idleTimeout", idleTimeout);
  const counter = new ByteCountStream();
  const stages = [...guards(options), counter, ...transforms];

  const output = toWritable(destination);
  const input = toReadable(source);
  const reuse = isFiller(input) && isBorrower(output) && transforms.every(isBorrower);
  const intake: Intake = reuse ? new ReusingIntake(input, bufferSize) : input.getReader();
  const writer = output.getWriter();

  // A destination that fails while the source is silent must end the copy too.
  const stop = new AbortController();
  using _link = follow(options.signal, stop);
  const { signal } = stop;
  writer.closed.catch((error) => stop.abort(error));

  const head = new ReadableStream<Uint8Array>({
    async pull(controller) {
      await intake.ready?.();
      const { done, value } = await within(intake.read(), idleTimeout, "no data arrived");
      signal.throwIfAborted(); // A cancelled source must not look like one that ended.
      if (done) controller.close();
      else controller.enqueue(value);
    },
  }, { highWaterMark: 0 });

  let written = 0;
  const tail = new WritableStream<Uint8Array>({
    async write(chunk) {
      const { length } = chunk;
      await writer.write(chunk);
      written += length;
      intake.wrote?.(length);
      onProgress?.({ bytes: counter.bytes, written });
    },
  });

  try {
    signal.throwIfAborted();
    const chain = stages.reduce<typeof head>((stream, stage) => stream.pipeThrough(stage), head);
    await abortable(chain.pipeTo(tail, { signal }), signal);
    // A transform may have ended the copy before the source did.
    intake.cancel(undefined).catch(ignore);
    if (!options.preventClose) await abortable(writer.close(), signal);
    return { bytes: counter.bytes, written };
  } catch (error) {
    stop.abort(error);
    // Not awaited: a stream that is stuck must not hold up the news of the failure.
    intake.cancel(error).catch(ignore);
    if (isSocket(source)) release(source);
    if (!options.preventClose) writer.abort(error).catch(ignore);
    throw error;
  } finally {
    intake.releaseLock();
    writer.releaseLock();
  }
}

/** The stages that the options ask for. Each passes bytes on unchanged and keeps none. */
function guards({ maxBytes, expectedBytes, bytesPerSecond }: CopyOptions) {
  const stages: TransformStream<Uint8Array, Uint8Array>[] = [];
  if (maxBytes !== undefined) stages.push(new ByteLimitStream(maxBytes));
  if (expectedBytes !== undefined) stages.push(new ExactLengthStream(expectedBytes));
  if (bytesPerSecond !== undefined) stages.push(new ThrottleStream(bytesPerSecond));
  return stages;
}
