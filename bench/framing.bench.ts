// Runs in memory, so it needs no permissions.

import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import frameStream from "npm:frame-stream@^4.0.1";
import * as lengthPrefixed from "npm:it-length-prefixed@^11.0.1";
import * as sluice from "../lib/framing/mod.ts";
import { chunksOf, streamOf } from "./chunks.ts";
import { bytesOf, codecsOf, countOf, encoded, expect, repeated } from "./codecs.ts";

const COUNT = 400_000;
const FRAME = new Uint8Array(50).fill(97);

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

// The function costs next to nothing, so that the difference is the cost of `map` itself.
const same = (frame: Uint8Array) => frame;
const decoderOf = (isMapped: boolean) =>
  isMapped
    ? new sluice.LengthPrefixDecoderStream().map(same)
    : new sluice.LengthPrefixDecoderStream();
const encoderOf = (isMapped: boolean) =>
  isMapped
    ? new sluice.LengthPrefixEncoderStream().map(same)
    : new sluice.LengthPrefixEncoderStream();
const MAPPED: Record<string, (isMapped: boolean) => Promise<void>> = {
  async "one at a time"(isMapped) {
    expect(await countOf(streamOf(u32).pipeThrough(decoderOf(isMapped))), COUNT);
  },
  async "in batches"(isMapped) {
    let count = 0;
    for await (const { length } of streamOf(u32).pipeThrough(decoderOf(isMapped).batched())) {
      count += length;
    }
    expect(count, COUNT);
  },
  async "received through framed"(isMapped) {
    const peer = { readable: streamOf(u32), writable: new WritableStream() };
    expect(await countOf(sluice.framed(peer, decoderOf(isMapped), encoderOf(isMapped))), COUNT);
  },
  async "sent through framed"(isMapped) {
    let count = 0;
    const peer = {
      readable: streamOf([]),
      writable: new WritableStream({ write: () => void count++ }),
    };
    const messages = sluice.framed(peer, decoderOf(isMapped), encoderOf(isMapped));
    for (let left = COUNT / 10; left > 0; left--) await messages.send(FRAME);
    expect(count, COUNT / 10);
  },
};
// Deno awaits only a function that is declared `async`.
for (const [name, run] of Object.entries(MAPPED)) {
  Deno.bench("unmapped", { group: `map: ${name}`, baseline: true }, async () => await run(false));
  Deno.bench("mapped", { group: `map: ${name}` }, async () => await run(true));
}

// Linear time shows as "about 10 times faster" in each of these groups.
for (const [name, { encode, decode, end = "" }] of Object.entries(codecsOf(sluice))) {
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
