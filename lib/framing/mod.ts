/**
 * Codecs that find messages in a byte stream, and the driver for writing your own. Uses web APIs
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
export type { DecoderInput } from "../streams/byte_buffer.ts";
export { type ByteOrder, FieldReader, type TextEncoding } from "../streams/field_reader.ts";
export { FieldWriter, type WriteLineOptions } from "../streams/field_writer.ts";
export {
  type ChunkedDecoderOptions,
  ChunkedDecoderStream,
  type ChunkedEncoderOptions,
  ChunkedEncoderStream,
  type ChunkExtension,
  type Trailer,
} from "./chunked.ts";
export {
  DelimiterDecoderStream,
  DelimiterEncoderStream,
  type DelimiterOptions,
} from "./delimiter.ts";
export {
  ContentLengthDecoderStream,
  ContentLengthEncoderStream,
  type ContentLengthOptions,
} from "./content_length.ts";
export { type DecoderOptions, DecoderStream } from "./decoder_stream.ts";
export type { Decoder } from "./driver.ts";
export {
  FixedSizeDecoderStream,
  FixedSizeEncoderStream,
  type FixedSizeOptions,
} from "./fixed_size.ts";
export {
  type LargeFrame,
  LargeFrameDecoderStream,
  LargeFrameEncoderStream,
  type LargeFrameOptions,
} from "./large_frames.ts";
export type { LengthPrefix, LengthPrefixOptions } from "./length_layout.ts";
export {
  type LengthPrefixDecoderOptions,
  LengthPrefixDecoderStream,
  type LengthPrefixEncoderOptions,
  LengthPrefixEncoderStream,
} from "./length_prefix.ts";
export {
  type Line,
  LineDecoderStream,
  type LineEncoderOptions,
  LineEncoderStream,
  type LineEnding,
  type LineOptions,
} from "./lines.ts";
export {
  type Damage,
  type PacketDecoderOptions,
  PacketDecoderStream,
  PacketEncoderStream,
} from "./packets.ts";
export type { Packet, PacketLayout, PacketOptions } from "./packet_format.ts";
export type { Oversized, OversizedOptions } from "./oversized.ts";
export type { TailPolicy } from "./tail.ts";
export { type Encoder, EncoderStream } from "./encoder_stream.ts";
export { type Framed, framed, type Unframed } from "./framed.ts";
export type { Duplex, StreamPair } from "../streams/byte_streams.ts";
export type { NodeSocket } from "../streams/node_socket.ts";
export type { Socket } from "../streams/socket.ts";
