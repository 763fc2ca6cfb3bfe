import {
  checkBytes,
  checkCount,
  checkOptions,
  checkPositive,
  type OptionKinds,
} from "../streams/arguments.ts";
import { ByteCountStream } from "../streams/byte_count_stream.ts";
import type { ByteOrigin, ByteTarget } from "../streams/ends.ts";
import { offerClose } from "../streams/controls.ts";
import { fastPathsOf } from "../streams/fast_paths.ts";
import { ByteLimitStream, ExactLengthStream } from "../streams/length_streams.ts";
import { closeSocket, isSocket } from "../streams/socket.ts";
import { ThrottleStream } from "../streams/throttle_stream.ts";
import { abortable, follow, ignore } from "../streams/waiting.ts";
import { Callbacks } from "./callbacks.ts";
import { toReadable, toWritable } from "./ends.ts";
import { intakeOf } from "./intake.ts";
import { commandOf } from "./running_command.ts";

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

const OPTIONS: OptionKinds<CopyOptions> = {
  transforms: "list",
  onProgress: "function",
  signal: "signal",
  idleTimeout: "number",
  maxBytes: "number",
  expectedBytes: "number",
  bytesPerSecond: "number",
  preventClose: "boolean",
  bufferSize: "number",
};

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
  if (options instanceof TransformStream || !Array.isArray(options?.transforms ?? [])) {
    throw new TypeError("pass transforms as a list in the options: { transforms: [stream] }");
  }
  options = checkOptions(options, "{ transforms: [stream], signal }", OPTIONS);
  const callbacks = new Callbacks();
  options = callbacks.guard(options, OPTIONS);
  const { transforms = [], onProgress, idleTimeout, bufferSize = 1024 * 1024 } = options;
  checkCount("bufferSize", bufferSize, 1);
  if (idleTimeout !== undefined) checkPositive("idleTimeout", idleTimeout);
  // Without a transform, what is written is what was read.
  const counter = transforms.length > 0 ? new ByteCountStream() : undefined;
  const stages = [...guards(options), ...counter ? [counter] : [], ...transforms];

  const output = toWritable(destination);
  const input = toReadable(source);
  const reuse = fastPathsOf(input).fillsInPlace &&
    [output, ...transforms].every((stream) => fastPathsOf(stream).borrows);
  const stop = new AbortController();
  const { signal } = stop;
  const intake = intakeOf(input, {
    reuseUpTo: reuse ? bufferSize : undefined,
    idleTimeout,
    signal,
    staged: stages.length > 0,
  });
  const writer = output.getWriter();
  offerClose(output, refuseClose);
  const write = fastPathsOf(output).takeWrite?.() ?? ((chunk: Uint8Array) => writer.write(chunk));

  // A destination that fails while the source is silent must end the copy too.
  using _link = follow(options.signal, stop);
  using _failure = follow(callbacks.failure, stop);
  writer.closed.catch((error) => stop.abort(error));

  let [written, length] = [0, 0];
  const counts = () => ({ bytes: counter?.bytes ?? written, written });
  // A pipe lets go of its source only when its write has settled, and the destination may be stuck.
  let [resolve, reject]: [() => void, (error: unknown) => void] = [ignore, ignore];
  const remember = (...settlers: [typeof resolve, typeof reject]) =>
    void ([resolve, reject] = settlers);
  signal.addEventListener("abort", () => reject(signal.reason));
  const fail = (error: unknown) => stop.abort(error);
  const count = () => {
    written += length;
    intake.wrote?.(length);
    onProgress?.(counts());
    resolve();
  };
  const tail = new WritableStream<Uint8Array>({
    write(chunk) {
      signal.throwIfAborted();
      length = (counter ? chunk : checkBytes(chunk)).length;
      const settled = new Promise<void>(remember);
      write(chunk).then(count, fail);
      return settled;
    },
  });

  let aborted = false;
  try {
    signal.throwIfAborted();
    const chain = stages.reduce<typeof input>(
      (stream, stage) => stream.pipeThrough(stage),
      intake.stream,
    );
    await abortable(chain.pipeTo(tail, { signal }), signal);
    await callbacks.settled(signal);
    offerClose(output, undefined);
    if (!options.preventClose) await abortable(writer.close(), signal);
    return counts();
  } catch (error) {
    stop.abort(error);
    if (isSocket(source)) closeSocket(source);
    // Not awaited: a stream that is stuck must not delay the failure.
    if ((aborted = !options.preventClose)) writer.abort(error).catch(ignore);
    throw error;
  } finally {
    // After a success too, as a transform may have ended the copy before the source did.
    intake.release(signal.reason);
    offerClose(output, undefined);
    writer.releaseLock();
    // A program that exits next would leave a command behind, or let it see an end.
    for (const end of aborted ? [output, input] : [input]) await commandOf(end)?.stop();
  }
}

/** Half of a copy must not be marked as the whole. */
function refuseClose(): Promise<void> {
  const problem = "the end cannot be marked while a copy or a transfer is under way";
  return Promise.reject(new TypeError(`${problem}: await that first`));
}

/** The stages that the options ask for. Each passes bytes on unchanged and keeps none. */
function guards({ maxBytes, expectedBytes, bytesPerSecond }: CopyOptions) {
  const stages: TransformStream<Uint8Array, Uint8Array>[] = [];
  if (maxBytes !== undefined) stages.push(new ByteLimitStream(maxBytes));
  if (expectedBytes !== undefined) stages.push(new ExactLengthStream(expectedBytes));
  if (bytesPerSecond !== undefined) stages.push(new ThrottleStream(bytesPerSecond));
  return stages;
}
