// Runs in memory, so it needs no permissions.

import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import frameStream from "npm:frame-stream@^4.0.1";
import * as lengthPrefixed from "npm:it-length-prefixed@^11.0.1";
import * as sluice from "../lib/framing/mod.ts";
import { chunksOf, streamOf } from "./chunks.ts";

const COUNT = 400_000;
const FRAME = new Uint8Array(50).fill(97);

async function encoded<T>(values: T[], encoder: TransformStream<T, Uint8Array>) {
  return await new Response(ReadableStream.from(values).pipeThrough(encoder)).bytes();
}

function repeated(bytes: Uint8Array, times: number): Uint8Array {
  return new Uint8Array(Buffer.alloc(bytes.length * times, bytes));
}

function expect(count: number, expected: number): void {
  if (count !== expected) throw new Error(`got ${count}, not ${expected}`);
}

async function countOf(frames: AsyncIterable<unknown>): Promise<number> {
  let count = 0;
  for await (const _ of frames) count++;
  return count;
}

const wireOf = async (prefix: sluice.LengthPrefix) =>
  chunksOf(
    repeated(await encoded([FRAME], new sluice.LengthPrefixEncoderStream({ prefix })), COUNT),
    65536,
  );
const [varint, u32] = [await wireOf("varint"), await wireOf("u32")];

let group = "400,000 frames of 50 bytes, one at a time";
Deno.bench("sluice", { group, baseline: true }, async () => {
  const decoder = new sluice.LengthPrefixDecoderStream({ prefix: "varint" });
  expect(await countOf(streamOf(varint).pipeThrough(decoder)), COUNT);
});
Deno.bench("it-length-prefixed", { group }, async () => {
  expect(await countOf(lengthPrefixed.decode(streamOf(varint).values())), COUNT);
});

group = "400,000 frames of 50 bytes, in batches";
Deno.bench("sluice", { group, baseline: true }, async () => {
  let count = 0;
  for await (
    const batch of streamOf(u32).pipeThrough(new sluice.LengthPrefixDecoderStream().batched())
  ) {
    for (const frame of batch) count += frame.length;
  }
  expect(count, COUNT * FRAME.length);
});
Deno.bench("frame-stream", { group }, async () => {
  let count = 0;
  const buffers = u32.map((chunk) => Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length));
  await new Promise((resolve) => {
    Readable.from(buffers).pipe(frameStream.decode())
      .on("data", (frame: Uint8Array) => count += frame.length).on("end", resolve);
  });
  expect(count, COUNT * FRAME.length);
});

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
const bytesOf = (...parts: (string | Uint8Array)[]) => new Blob(parts as BlobPart[]).bytes();
const packet = (payload: Uint8Array) =>
  encoded([{ type: 1, payload }], new sluice.PacketEncoderStream());

const CODECS: Record<string, Codec> = {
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

// Linear time shows as "about 10 times faster" in each of these groups.
for (const [name, { encode, decode, end = "" }] of Object.entries(CODECS)) {
  for (const shape of ["one frame", "frames of 500 bytes"]) {
    for (const bytes of [1e6, 10e6]) {
      const size = shape === "one frame" ? bytes : 500;
      Deno.bench(
        `${bytes / 1e6} MB`,
        { group: `${name}: ${shape}`, baseline: bytes === 1e6 },
        async (bench) => {
          const one = await encode(new Uint8Array(size).fill(97));
          const chunks = [...chunksOf(repeated(one, bytes / size), 1460), await bytesOf(end)];
          bench.start();
          const decoded = await decode(streamOf(chunks), size);
          bench.end();
          expect(decoded, bytes);
        },
      );
    }
  }
}
