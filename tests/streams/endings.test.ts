// Being cancelled is not an end, and an end or a failure reaches a reader that is not reading.

import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { drain, hex, manual, readAll, settle, streamOf, text, utf8 } from "../support/bytes.ts";
import { installed, run } from "../support/system.ts";

const { ByteReader } = sluice;

Deno.test("disposing of a reader leaves the stream that it handed over alone", async () => {
  const handOvers = {
    "body": (reader) => reader.rest(),
    "bod": (reader) => reader.take(3),
    "bo": (reader) => new sluice.DelimiterDecoderStream("dy").from(reader),
  };
  for (const [expected, handOver] of Object.entries(handOvers)) {
    const source = manual();
    source.feed("head\nb");
    const stream = await (async () => {
      await using reader = new ByteReader(source);
      await reader.readLine();
      return handOver(reader);
    })();
    const reading = readAll(stream);
    await settle();
    source.feed("ody");
    if (expected === "bod") await source.cancelled;
    else source.end();
    assert.equal(text(await reading), expected);
  }
});

Deno.test("every read that is cancelled rejects with the reason, and so do later ones", async () => {
  const reads = [
    (reader) => reader.readAll(),
    (reader) => reader.peek(9),
    (reader) => reader.readExactly(9),
    (reader) => reader.readLine(),
    (reader) => reader.skip(9),
    (reader) => reader.skip(4).then(() => reader.read()),
    (reader) => reader.skip(4).then(() => reader.atEnd()),
    (reader) => readAll(reader.rest()),
    (reader) => readAll(reader.take(9)),
    (reader) => Array.fromAsync(new sluice.LineDecoderStream().from(reader)),
  ];
  for (const read of reads) {
    for (const reason of [new Error("enough"), undefined]) {
      const source = manual();
      source.feed("part");
      const reader = new ByteReader(source);
      const rejected = assert.rejects(read(reader), reason ?? { name: "AbortError" }, `${read}`);
      await settle();
      await reader.cancel(reason);
      await rejected;
    }
  }
  const reader = new ByteReader(streamOf(["buffered"]));
  await reader.peek(1);
  await reader.cancel();
  await assert.rejects(reader.read(), { name: "AbortError" });
});

const TRANSFORMS = {
  decoder: () => new sluice.LineDecoderStream(),
  batched: () => new sluice.LineDecoderStream().batched(),
  encoder: () => new sluice.LineEncoderStream(),
  "large decoder": () => new sluice.LargeFrameDecoderStream(),
  "large encoder": () => new sluice.LargeFrameEncoderStream(),
  throttle: () => new sluice.ThrottleStream(1000),
  timeout: () => new sluice.IdleTimeoutStream(1000),
};

for (const [name, make] of Object.entries(TRANSFORMS)) {
  Deno.test(`${name}: an idle reader learns of an abort and of a close`, async () => {
    const [aborted, closed] = [make(), make()];
    const failing = assert.rejects(aborted.readable.getReader().closed, /gone/);
    await aborted.writable.abort(new Error("gone"));
    await failing;
    await Promise.all([closed.readable.getReader().closed, closed.writable.close()]);
  });
}

Deno.test("an abort waits behind the frames that came before it", async () => {
  const decoder = new sluice.FixedSizeDecoderStream(1);
  const [reader, writer] = [decoder.readable.getReader(), decoder.writable.getWriter()];
  const failing = assert.rejects(reader.closed, /gone/);
  const [first] = await Promise.all([reader.read(), writer.write(utf8("abcd"))]);
  await writer.abort(new Error("gone"));
  const frames = [first.value];
  while (frames.length < 4) frames.push((await settle().then(() => reader.read())).value);
  assert.deepEqual(frames.map(text), [..."abcd"]);
  await failing;
});

Deno.test("the end of the input does not skip a body that is about to be read", async () => {
  const decoder = new sluice.LargeFrameDecoderStream({ prefix: "u8" });
  const [reader, writer] = [decoder.readable.getReader(), decoder.writable.getWriter()];
  const [{ value }] = await Promise.all([reader.read(), writer.write(hex("026869"))]);
  await writer.close().then(settle);
  assert.deepEqual(await drain(value.body), { values: [utf8("hi")] });
  await reader.closed;
});

Deno.test("a codec that is transferred still decodes, or else refuses", {
  ignore: !installed("node"),
}, async () => {
  const codec = new sluice.FixedSizeDecoderStream(1);
  const moved = structuredClone(codec, { transfer: [codec] });
  assert.deepEqual(await Array.fromAsync(streamOf(["ab"]).pipeThrough(moved), text), ["a", "b"]);
  // Node cannot load TypeScript, so it gets the base class as Deno has compiled it.
  const program = `
    const PullTransform = ${Object.getPrototypeOf(sluice.DecoderStream)};
    const ignore = () => {};
    const stream = new PullTransform((input) => input);
    try { structuredClone(stream, { transfer: [stream] }); } catch ({ name }) { console.log(name); }
    process.exit();`;
  assert.equal(text(await run("node", ["-e", program])), "DataCloneError\n");
});
