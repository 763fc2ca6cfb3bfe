/**
 * Counting, limits, timeouts and exact reads and writes for WHATWG byte streams. Uses web APIs
 * alone, so it runs in Deno, Node and browsers.
 *
 * @module
 */

export {
  CorruptError,
  type ErrorCode,
  LimitError,
  NetworkError,
  type Shortfall,
  SluiceError,
  TimeoutError,
  TruncatedError,
} from "../errors.ts";
export { ByteCountStream } from "./byte_count_stream.ts";
export { ByteReader, type ReadLimit, type ReadLineOptions, type ReadWait } from "./byte_reader.ts";
export { ByteWriter, type ByteWriterOptions } from "./byte_writer.ts";
export { type ByteOrder, FieldReader, type TextEncoding } from "./field_reader.ts";
export { FieldWriter, type WriteLineOptions } from "./field_writer.ts";
export { IdleTimeoutStream } from "./idle_timeout_stream.ts";
export { ByteLimitStream, ExactLengthStream, FirstBytesStream } from "./length_streams.ts";
export { ThrottleStream } from "./throttle_stream.ts";
export type { Duplex } from "./byte_streams.ts";
export type { ByteOrigin, ByteTarget } from "./ends.ts";
export type { NodeSocket } from "./node_socket.ts";
export type { Socket } from "./socket.ts";
