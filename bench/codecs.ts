// What the benchmarks of framing share.

import { Buffer } from "node:buffer";
import type * as framing from "../lib/framing/mod.ts";

export async function encoded<T>(values: T[], encoder: TransformStream<T, Uint8Array>) {
  return await new Response(ReadableStream.from(values).pipeThrough(encoder)).bytes();
}

export function repeated(bytes: Uint8Array, times: number): Uint8Array {
  return new Uint8Array(Buffer.alloc(bytes.length * times, bytes));
}

export function expect(count: number, expected: number): void {
  if (count !== expected) throw new Error(`got ${count}, not ${expected}`);
}

export async function countOf(frames: AsyncIterable<unknown>): Promise<number> {
  let count = 0;
  for await (const _ of frames) count++;
  return count;
}

interface Codec {
  encode(frame: Uint8Array): Promise<Uint8Array>;
  /** Returns how many bytes of frames there were. */
  decode(wire: ReadableStream<Uint8Array>, size: number): Promise<number>;
  /** What ends a run of frames. */
  end?: string;
}

async function total<T>(frames: ReadableStream<T>, size: (frame: T) => number | Promise<number>) {
  let bytes = 0;
  for await (const frame of frames) bytes += await size(frame);
  return bytes;
}

const length = (bytes: Uint8Array) => bytes.length;
export const bytesOf = (...parts: (string | Uint8Array)[]) => new Blob(parts as BlobPart[]).bytes();

/** The codecs of one version of Sluice. */
export function codecsOf(sluice: typeof framing): Record<string, Codec> {
  const packet = (payload: Uint8Array) =>
    encoded([{ type: 1, payload }], new sluice.PacketEncoderStream());
  return {
    "length prefix": {
      encode: (frame) => encoded([frame], new sluice.LengthPrefixEncoderStream()),
      decode: (wire) => total(wire.pipeThrough(new sluice.LengthPrefixDecoderStream()), length),
    },
    "large frames": {
      encode: (frame) => encoded([frame], new sluice.LengthPrefixEncoderStream({ prefix: "u64" })),
      decode: (wire) =>
        total(
          wire.pipeThrough(new sluice.LargeFrameDecoderStream()),
          ({ body }) => total(body, length),
        ),
    },
    delimiter: {
      encode: (frame) => bytesOf(frame, "\r\n"),
      decode: (wire) => total(wire.pipeThrough(new sluice.DelimiterDecoderStream("\r\n")), length),
    },
    "fixed size": {
      encode: bytesOf,
      decode: (wire, size) =>
        total(wire.pipeThrough(new sluice.FixedSizeDecoderStream(size)), length),
    },
    lines: {
      encode: (frame) => bytesOf(frame, "\n"),
      decode: (wire) =>
        total(wire.pipeThrough(new sluice.LineDecoderStream()), ({ text }) => text.length),
    },
    packets: {
      encode: packet,
      decode: (wire) =>
        total(wire.pipeThrough(new sluice.PacketDecoderStream()), ({ payload }) => payload.length),
    },
    "packets, each after a damaged one": {
      encode: async (frame) => bytesOf((await packet(frame)).with(20, 0), await packet(frame)),
      decode: (wire) =>
        total(
          wire.pipeThrough(new sluice.PacketDecoderStream({ onDamage() {} })),
          ({ payload }) => payload.length,
        ),
    },
    chunked: {
      encode: (frame) => bytesOf(`${frame.length.toString(16)}\r\n`, frame, "\r\n"),
      decode: (wire) => total(wire.pipeThrough(new sluice.ChunkedDecoderStream()), length),
      end: "0\r\n\r\n",
    },
  };
}
