import assert from "node:assert/strict";
import {
  DecoderStream,
  LargeFrameDecoderStream,
  LargeFrameEncoderStream,
  LengthPrefixDecoderStream,
  LengthPrefixEncoderStream,
} from "../../lib/framing/mod.ts";
import {
  drain,
  forever,
  hex,
  inChunks,
  join,
  manual,
  readAll,
  streamOf,
  text,
  utf8,
} from "../support/bytes.ts";

const HELLO = utf8("HELLO, WORLD");

/** The examples in the documentation of Netty's LengthFieldBasedFrameDecoder. */
const NETTY = [
  // offset, prefix, adjustment, strip, header on the wire, header delivered
  [0, "u16", 0, 0, "000c", "000c"],
  [0, "u16", 0, 2, "000c", ""],
  [0, "u16", -2, 0, "000e", "000e"],
  [2, "u24", 0, 0, "cafe 00000c", "cafe 00000c"],
  [0, "u24", 2, 0, "00000c cafe", "00000c cafe"],
  [1, "u16", 1, 3, "ca 000c fe", "fe"],
  [1, "u16", -3, 3, "ca 0010 fe", "fe"],
];

for (
  const [index, [lengthOffset, prefix, lengthAdjustment, stripBytes, before, after]] of NETTY
    .entries()
) {
  Deno.test(`Netty's layout ${index + 1} decodes as documented, and encodes back`, async () => {
    const options = { lengthOffset, prefix, lengthAdjustment, stripBytes };
    const [wire, frame] = [join([hex(before), HELLO]), join([hex(after), HELLO])];
    const decoded = streamOf(inChunks(join([wire, wire]), 1)).pipeThrough(
      new LengthPrefixDecoderStream(options),
    );
    assert.deepEqual(await Array.fromAsync(decoded), [frame, frame]);
    const blank = frame.slice();
    if (stripBytes === 0) blank.fill(0, lengthOffset, lengthOffset + prefix.slice(1) / 8);
    const encoder = new LengthPrefixEncoderStream({ ...options, header: hex("ca") });
    assert.deepEqual(await readAll(streamOf([blank]).pipeThrough(encoder)), wire);
  });
}

Deno.test("a header that claims 2^60 bytes is a LimitError at once", async () => {
  for (
    const [Decoder, prefix, header] of [
      [LengthPrefixDecoderStream, "u64", "1000000000000000"],
      [LengthPrefixDecoderStream, "varint", "808080808080808010"],
      [LargeFrameDecoderStream, "u64", "1000000000000000"],
    ]
  ) {
    const source = manual();
    source.feed(hex(header));
    assert.equal((await drain(source.pipeThrough(new Decoder({ prefix })))).error.code, "LIMIT");
    await source.cancelled;
  }
});

Deno.test("the limit counts delivered bytes, and binds the encoder too", async () => {
  const options = { prefix: "u8", maxFrameBytes: 2 };
  const decoded = await drain(
    streamOf([hex("02aabb 03")]).pipeThrough(new LengthPrefixDecoderStream(options)),
  );
  assert.deepEqual([decoded.values, decoded.error.limit], [[hex("aabb")], 2]);
  const encoded = await drain(
    streamOf(["ab", "abc"]).pipeThrough(new LengthPrefixEncoderStream(options)),
  );
  assert.deepEqual([encoded.values, encoded.error.limit], [[hex("026162")], 2]);
  const kept = new LengthPrefixDecoderStream({ ...options, stripBytes: 0 });
  assert.equal((await drain(streamOf([hex("02aabb")]).pipeThrough(kept))).error.code, "LIMIT");
});

Deno.test("a length that does not fit the prefix is an error, not a wrapped number", async () => {
  const source = streamOf([new Uint8Array(255), new Uint8Array(256)]);
  const { values, error } = await drain(
    source.pipeThrough(new LengthPrefixEncoderStream({ prefix: "u8" })),
  );
  assert.deepEqual([values.length, error.code, error.limit], [1, "LIMIT", 255]);
});

Deno.test("a length shorter than its own header is corrupt", async () => {
  const decoder = new LengthPrefixDecoderStream({ prefix: "u16", lengthAdjustment: -2 });
  assert.equal((await drain(streamOf([hex("0001")]).pipeThrough(decoder))).error.code, "CORRUPT");
});

Deno.test("storage follows the bytes received, not the header's claim", async () => {
  const sizes = [];
  const claimant = new DecoderStream({
    decode(input) {
      sizes.push(input.peek(0).buffer.byteLength - 5 * input.length);
      input.has(30_000_000);
    },
  });
  const { error } = await drain(
    streamOf(Array(300).fill(new Uint8Array(100))).pipeThrough(claimant),
  );
  assert.deepEqual([error.expected, error.received], [30_000_000, 30_000]);
  assert.ok(Math.max(...sizes) <= 0);
});

Deno.test("a codec of the user's gets a limit and a guard against reading too far", async () => {
  const hoarder = new DecoderStream({ decode() {} }, { maxBufferBytes: 1000 });
  assert.equal(
    (await drain(streamOf(forever(new Uint8Array(64))).pipeThrough(hoarder))).error.limit,
    1000,
  );
  const careless = new DecoderStream({ decode: (input) => input.take(4) });
  assert.ok((await drain(streamOf(["abc"]).pipeThrough(careless))).error instanceof RangeError);
});

Deno.test("a frame of over 4 GiB passes through both large-frame streams", async () => {
  const chunk = new Uint8Array(2 ** 26);
  const frames = ReadableStream.from([{
    length: 65 * chunk.length,
    body: streamOf(Array(65).fill(chunk)),
  }])
    .pipeThrough(new LargeFrameEncoderStream()).pipeThrough(new LargeFrameDecoderStream());
  const seen = [];
  for await (const { length, body } of frames) {
    seen.push(length, (await Array.fromAsync(body)).reduce((sum, part) => sum + part.length, 0));
  }
  assert.deepEqual(seen, [4362076160, 4362076160]);
});

Deno.test("a body that is cancelled or ignored is skipped, and a late read says so", async () => {
  for (const size of [1, 100]) {
    const wire = streamOf(inChunks(utf8("\x03abc\x03def\x03ghi"), size));
    const frames = wire.pipeThrough(new LargeFrameDecoderStream({ prefix: "u8" })).getReader();
    await (await frames.read()).value.body.cancel();
    const ignored = (await frames.read()).value;
    assert.equal(text(await readAll((await frames.read()).value.body)), "ghi");
    await assert.rejects(readAll(ignored.body), /skipped/);
    assert.equal((await frames.read()).done, true);
  }
});

Deno.test("the next frame waits for a body that is being read", async () => {
  const bodies = [];
  const wire = streamOf(inChunks(utf8("\x03abc\x00\x02de"), 1));
  for await (const { body } of wire.pipeThrough(new LargeFrameDecoderStream({ prefix: "u8" }))) {
    bodies.push(readAll(body));
  }
  assert.deepEqual((await Promise.all(bodies)).map(text), ["abc", "", "de"]);
});

Deno.test("a body of the wrong length fails the large-frame encoder", async () => {
  for (const [length, code] of [[4, "TRUNCATED"], [2, "CORRUPT"]]) {
    const frames = ReadableStream.from([{ length, body: streamOf(["abc"]) }]);
    assert.equal((await drain(frames.pipeThrough(new LargeFrameEncoderStream()))).error.code, code);
  }
});

const MQTT = { prefix: "varint", lengthOffset: 1 };
const encodeAll = (frames, options) =>
  drain(streamOf(frames).pipeThrough(new LengthPrefixEncoderStream(options)));

Deno.test("a header that is kept stands before the length in both directions", async () => {
  const long = "00".repeat(200);
  for (
    const [layout, frame, wire] of [
      [MQTT, "c0", "c0 00"],
      [MQTT, "30 000161", "30 03 000161"],
      [MQTT, `30 ${long}`, `30 c801 ${long}`],
      [{ lengthOffset: 1, lengthAdjustment: -4 }, "51 3b00", "51 00000006 3b00"],
    ]
  ) {
    const options = { ...layout, keepHeader: true };
    assert.deepEqual(await encodeAll([hex(frame)], options), { values: [hex(wire)] });
    const decoded = streamOf([hex(wire)]).pipeThrough(new LengthPrefixDecoderStream(options));
    assert.deepEqual(await drain(decoded), { values: [hex(frame)] });
  }
  assert.match((await encodeAll([hex("")], { ...MQTT, keepHeader: true })).error.message, /header/);
  const limited = new LengthPrefixDecoderStream({ ...MQTT, keepHeader: true, maxFrameBytes: 2 });
  assert.equal((await drain(streamOf([hex("3002")]).pipeThrough(limited))).error.code, "LIMIT");
});

Deno.test("the encoder never writes a varint where the caller had data", async () => {
  for (
    const [stripBytes, frame] of [[0, "30 000161"], [1, "000161"], [0, `30 ${"00".repeat(200)}`]]
  ) {
    const { values, error } = await encodeAll([hex(frame)], { ...MQTT, stripBytes });
    assert.deepEqual(values, []);
    assert.match(error.message, /give keepHeader/);
  }
  const forwarded = hex("30 03 000161");
  assert.deepEqual(await encodeAll([forwarded], { ...MQTT, stripBytes: 0 }), {
    values: [forwarded],
  });
  const both = { ...MQTT, header: hex("30"), keepHeader: true };
  assert.throws(() => new LengthPrefixEncoderStream(both), /its own header/);
  assert.throws(() => new LengthPrefixDecoderStream({ keepHeader: true }), /needs lengthOffset/);
});
