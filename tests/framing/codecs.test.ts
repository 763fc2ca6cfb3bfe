// The one suite that every codec must pass. To add a codec, add it to CODECS.

import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import fc from "npm:fast-check@^4.3.0";
import * as framing from "../../lib/framing/mod.ts";
import { collector, drain, join, manual, readAll, streamOf, text, utf8 } from "../support/bytes.ts";

const bytes = (constraints) => fc.uint8Array({ maxLength: 20, ...constraints });

function lengthPrefix(options, frame = bytes()) {
  return {
    frame,
    encoder: () => new framing.LengthPrefixEncoderStream(options),
    decoder: () => new framing.LengthPrefixDecoderStream(options),
  };
}

function packets(options) {
  return {
    frame: fc.record({ type: fc.nat(255), payload: bytes() }, { noNullPrototype: true }),
    encoder: () => new framing.PacketEncoderStream(options),
    decoder: () => new framing.PacketDecoderStream(options),
  };
}

const NAMED = { null: null, 0: 0, a: "a" };
const DEVICE = {
  magic: Uint8Array.of(0xaa, 0x55),
  layout: { typeBytes: 1, prefix: "u16", littleEndian: true, checksumBytes: 2, checksumFrom: 0 },
  checksum: crc32,
};
const LF = Uint8Array.of(10);
const word = fc.stringMatching(/^[a-z]{1,7}$/);

/** A codec as a user would first write it, with a limit that damage can reach. */
function naive(frame, encode, decode) {
  return {
    frame,
    encoder: () => new framing.EncoderStream({ encode }),
    decoder: () => new framing.DecoderStream({ decode }, { maxBufferBytes: 8 }),
  };
}

/** `input` and `output` convert between frames and what the streams take and give. */
const CODECS = {
  "u8 prefix": lengthPrefix({ prefix: "u8" }),
  "u16 little-endian prefix": lengthPrefix({ prefix: "u16", littleEndian: true }),
  "u24 prefix inside a header": lengthPrefix({
    prefix: "u24",
    lengthOffset: 2,
    lengthAdjustment: -7,
    stripBytes: 6,
  }),
  "u32 prefix": lengthPrefix({}),
  "u64 prefix": lengthPrefix({ prefix: "u64" }),
  "varint prefix": lengthPrefix(
    { prefix: "varint" },
    fc.oneof(bytes(), bytes({ minLength: 126, maxLength: 130 })),
  ),
  "a kept header before a varint": lengthPrefix(
    { prefix: "varint", lengthOffset: 1, keepHeader: true },
    fc.oneof(bytes({ minLength: 1 }), bytes({ minLength: 127, maxLength: 131 })),
  ),
  "mapped frames, undefined included": {
    frame: fc.constantFrom(undefined, null, 0, "a"),
    encoder: () => new framing.LengthPrefixEncoderStream().map(utf8).map(String),
    decoder: () => new framing.LengthPrefixDecoderStream().map(text).map((word) => NAMED[word]),
  },
  "mapped large frames": {
    frame: bytes(),
    output: readAll,
    encoder: () =>
      new framing.LargeFrameEncoderStream()
        .map((frame) => ({ length: frame.length, body: streamOf([frame]) })),
    decoder: () => new framing.LargeFrameDecoderStream().map(({ body }) => body),
  },
  "a user's fields": naive(
    bytes({ maxLength: 7 }),
    (frame) => new framing.FieldWriter().writeUint8(frame.length).write(frame).bytes(),
    (input) => input.tryRead((fields) => fields.readExactly(fields.readUint8())),
  ),
  "large frames": {
    frame: bytes(),
    input: (frame) => ({ length: frame.length, body: streamOf([frame]) }),
    output: ({ body }) => readAll(body),
    encoder: () => new framing.LargeFrameEncoderStream(),
    decoder: () => new framing.LargeFrameDecoderStream(),
  },
  delimiter: {
    frame: bytes({ max: 2 }).filter((frame) => !frame.join().includes("1,1,2")),
    encoder: () => new framing.DelimiterEncoderStream(Uint8Array.of(1, 1, 2)),
    decoder: () => new framing.DelimiterDecoderStream(Uint8Array.of(1, 1, 2)),
  },
  "fixed size": {
    frame: bytes({ minLength: 7, maxLength: 7 }),
    encoder: () => new framing.FixedSizeEncoderStream(7),
    decoder: () => new framing.FixedSizeDecoderStream(7),
  },
  lines: {
    frame: fc.string({ unit: "grapheme", maxLength: 6 }),
    output: ({ text }) => text,
    encoder: () => new framing.LineEncoderStream(),
    decoder: () => new framing.LineDecoderStream({ tail: "error" }),
  },
  "a user's lines, which skip blank ones": {
    ...naive(word, (line) => utf8(`\n\n${line}\n`), (input) => {
      const end = input.indexOf(LF);
      if (end < 0) return;
      const line = text(input.take(end + 1).subarray(0, end));
      if (line !== "") return line;
    }),
    blanks: 2,
  },
  "a user's counted bytes": naive(
    bytes({ maxLength: 7 }),
    (frame) => [Uint8Array.of(frame.length), frame],
    (input) => {
      if (input.has(1) && input.has(1 + input.uint(0, 1))) {
        return input.take(1 + input.uint(0, 1)).subarray(1);
      }
    },
  ),
  "a user's JSON, null included": naive(
    fc.constantFrom(null, false, 0, ""),
    (value) => utf8(`${JSON.stringify(value)};`),
    (input) => {
      const end = input.indexOf(";");
      if (end < 0) return;
      const json = text(input.take(end + 1)).slice(0, -1);
      return /^(null|false|0|"")$/.test(json) ? JSON.parse(json) : json;
    },
  ),
  "several delimiters, kept": {
    frame: word.map((letters) => utf8(`${letters}${letters.length % 2 ? "\n" : "<>"}`)),
    encoder: () => new framing.EncoderStream({ encode: (frame) => frame }),
    decoder: () => new framing.DelimiterDecoderStream(["\n", "<>"], { keepDelimiter: true }),
  },
  "lines that a CR does not end": {
    frame: word.map((letters) => `\r${letters}`),
    output: ({ text }) => text,
    encoder: () => new framing.EncoderStream({ encode: (line) => utf8(`${line}\r\n`) }),
    decoder: () => new framing.LineDecoderStream({ tail: "error", crEndsLine: false }),
  },
  "Content-Length": {
    frame: bytes(),
    encoder: () => new framing.ContentLengthEncoderStream(),
    decoder: () => new framing.ContentLengthDecoderStream({ maxHeaderBytes: 25 }),
  },
  packets: packets({}),
  "packets that recover": packets({ magic: "\0", onDamage() {} }),
  "a device's packets": packets(DEVICE),
  "a device's packets that recover": packets({ ...DEVICE, onDamage() {} }),
  "a device's packets with a callback that waits": packets({
    ...DEVICE,
    onDamage: () => Promise.resolve(),
  }),
  // It passes data on as it comes, so its frames are compared joined, and only its end mark is whole.
  chunked: {
    frame: bytes({ minLength: 1 }),
    continuous: true,
    encoder: () =>
      new framing.ChunkedEncoderStream({
        extensions: () => [["a", 'b"c']],
        trailers: () => [["T", "v"]],
      }),
    decoder: () => new framing.ChunkedDecoderStream(),
  },
};

/** Cuts `wire` at `sizes`, zero included, into views in the middle of larger buffers. */
function split(wire, sizes) {
  const chunks = [];
  let at = 0;
  for (const size of [...sizes, wire.length]) {
    const part = wire.subarray(at, at += size);
    chunks.push(join([Uint8Array.of(9, 9, 9), part, Uint8Array.of(9)]).subarray(3, -1));
  }
  return chunks;
}

const sizes = fc.array(fc.nat(6), { maxLength: 60, size: "max" });
const check = (numRuns, ...property) =>
  fc.assert(fc.asyncProperty(...property), { seed: 20, numRuns });

for (const [name, codec] of Object.entries(CODECS)) {
  const { input = (frame) => frame, output = (frame) => frame, continuous, blanks = 0 } = codec;
  const frames = fc.array(codec.frame, { maxLength: 5 });
  const comparable = (values) => continuous ? join(values) : values;
  const encode = (values) =>
    readAll(ReadableStream.from(values.map(input)).pipeThrough(codec.encoder()));
  const decode = async (source, options) => {
    const decoded = async function* () {
      for await (const frame of source.pipeThrough(codec.decoder())) yield await output(frame);
    };
    const { values, error } = await drain(decoded(), options);
    return { values: comparable(values), error };
  };

  Deno.test(`${name}: decoding any split of the encoding gives the frames back`, () =>
    check(100, frames, sizes, async (values, sizes) => {
      const result = await decode(streamOf(split(await encode(values), sizes)));
      assert.deepEqual(result, { values: comparable(values), error: undefined });
    }));

  Deno.test(`${name}: a cut at any byte gives the earlier frames, then TruncatedError`, () =>
    check(6, frames, sizes, async (values, sizes) => {
      const wire = await encode(values);
      const ends = await Promise.all(
        values.map(async (_, index) => (await encode(values.slice(0, index + 1))).length),
      );
      for (let cut = 0; cut < wire.length; cut++) {
        const chunks = split(wire.subarray(0, cut), cut % 2 ? sizes : []);
        const result = await decode(streamOf(chunks), { slow: cut % 3 === 0 });
        const whole = comparable(values.filter((_, index) => ends[index] <= cut));
        if (continuous) {
          assert.deepEqual(result.values, join(values).subarray(0, result.values.length));
          assert.ok(result.values.length >= whole.length);
        } else assert.deepEqual(result.values, whole);
        const clean = !continuous && [0, ...ends].some((end) => cut >= end && cut <= end + blanks);
        assert.equal(result.error?.name, clean ? undefined : "TruncatedError");
      }
    }));

  Deno.test(`${name}: damaged or random bytes give frames or a SluiceError, whatever the split`, () =>
    check(100, frames, fc.nat(), bytes(), sizes, async (values, position, junk, sizes) => {
      const valid = await encode(values);
      const at = position % (valid.length + 1);
      const wire = join([valid.subarray(0, at), junk, valid.subarray(at + position % 3)]);
      const whole = await decode(streamOf([wire]));
      const parts = await decode(streamOf(split(wire, sizes)));
      assert.ok(
        whole.error === undefined || whole.error instanceof framing.SluiceError,
        whole.error,
      );
      assert.deepEqual([parts.values, parts.error?.message], [whole.values, whole.error?.message]);
    }));

  Deno.test(`${name}: a slow reader gets every frame before the source's error`, () =>
    check(10, frames, async (values) => {
      const error = new Error("the source broke");
      const result = await decode(streamOf([await encode(values)], error), { slow: true });
      assert.deepEqual(result, { values: comparable(values), error });
    }));

  Deno.test(`${name}: a frame is delivered at once, and cancelling reaches the source`, () =>
    check(5, codec.frame, async (value) => {
      const source = manual();
      const decoder = codec.decoder();
      assert.ok(decoder instanceof TransformStream);
      const reader = source.pipeThrough(decoder).getReader();
      source.feed(await encode([value]));
      assert.deepEqual(await output((await reader.read()).value), value);
      await reader.cancel("enough");
      assert.equal(await source.cancelled, "enough");
    }));

  if (!codec.decoder().batched) continue;
  Deno.test(`${name}: framed gives the same frames, and its release every byte after them`, () =>
    check(30, frames, bytes(), sizes, async (values, after, sizes) => {
      const wire = await encode(values);
      const readable = streamOf(split(join([wire, after]), sizes));
      const messages = framing.framed(
        { readable, writable: collector() },
        codec.decoder(),
        codec.encoder(),
      );
      if (continuous) assert.deepEqual(await readAll(messages), join(values));
      else for (const value of values) assert.deepEqual(output(await messages.receive()), value);
      assert.deepEqual(await readAll((await messages.release()).readable), after);
    }));

  Deno.test(`${name}: batches hold the same frames`, () =>
    check(30, frames, sizes, async (values, sizes) => {
      const source = streamOf(split(await encode(values), sizes));
      const batches = await Array.fromAsync(source.pipeThrough(codec.decoder().batched()));
      assert.deepEqual(comparable(batches.flat().map(output)), comparable(values));
      assert.ok(batches.every(({ length }) => length > 0));
    }));
}
