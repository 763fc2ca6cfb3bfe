import { addFastPaths, type FastPaths, fastPathsOf } from "./fast_paths.ts";

/**
 * Has `onReading` told when reading `stream` fails, in a decoder that it is piped through too. The
 * pipe itself says nothing if `stream` has ended by then, as it has when a frame is cut short.
 */
export function passFailures(stream: ReadableStream, onReading: FastPaths["onReading"]): void {
  if (!onReading) return;
  const pipeThrough: ReadableStream["pipeThrough"] = (pair, options) => {
    const output = ReadableStream.prototype.pipeThrough.call(stream, pair, options);
    if (fastPathsOf(pair.writable).reportsReading) addFastPaths(pair.writable, { onReading });
    return output as typeof pair.readable;
  };
  Object.defineProperty(stream, "pipeThrough", {
    value: pipeThrough,
    configurable: true,
    writable: true,
  });
  addFastPaths(stream, { onReading });
}

/** Returns the `input` of a decoder, whose failures then reach whoever pipes into its `writable`. */
export function reportingTo<T>(
  writable: WritableStream,
  input: ReadableStream<T>,
): ReadableStream<T> {
  addFastPaths(writable, { reportsReading: true });
  return addFastPaths(input, {
    onReading: (failure) => fastPathsOf(writable).onReading?.(failure),
  });
}
