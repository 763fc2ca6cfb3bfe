import assert from "node:assert/strict";
import fc from "npm:fast-check@^4.3.0";
import { ByteReader, ByteWriter } from "../../lib/streams/mod.ts";
import { collector, noise, streamOf, text } from "../support/bytes.ts";
import { between, NUMBERS } from "../support/numbers.ts";

const VALUES = {
  ...NUMBERS,
  Varint: fc.maxSafeNat(),
  UTF: fc.array(between(0, 65535)).map((units) => String.fromCharCode(...units)),
};

Deno.test("ByteWriter: a reader gets back whatever was written", async () => {
  const item = fc.oneof(
    ...Object.entries(VALUES).map(([type, value]) =>
      fc.tuple(fc.constant(type), value, fc.boolean())
    ),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(item), between(0, 20), async (items, bufferSize) => {
      const sink = collector();
      const writer = new ByteWriter(sink, { bufferSize });
      for (const [type, value, littleEndian] of items) {
        writer[`write${type}`](value, { littleEndian });
      }
      await writer.close();
      const reader = new ByteReader(streamOf(sink.chunks));
      for (const [type, value, littleEndian] of items) {
        assert.equal(await reader[`read${type}`]({ littleEndian }), value);
      }
      assert.equal(await reader.atEnd(), true);
    }),
    { seed: 1, numRuns: 200 },
  );
});

Deno.test("ByteWriter: small writes wait for a flush, and large ones pass in order", async () => {
  const sink = collector();
  const large = noise(100);
  {
    await using writer = new ByteWriter(sink, { bufferSize: 16 });
    await writer.writeLine("a", { ending: "\r\n" });
    await writer.writeText("b");
    assert.equal(sink.chunks.length, 0);
    await writer.flush();
    await writer.writeText("c");
    await writer.write(large);
    await writer.writeText("d");
  }
  assert.equal(sink.chunks.splice(2, 1)[0], large);
  assert.deepEqual(sink.chunks.map(text), ["a\r\nb", "c", "d"]);
  assert.equal(sink.ending, "closed");
});

Deno.test("ByteWriter: a value that does not fit writes nothing", async () => {
  const sink = collector();
  const writer = new ByteWriter(sink);
  for (
    const [type, value] of [
      ["Uint8", 256],
      ["Int8", -129],
      ["Uint32", 2 ** 32],
      ["Uint16", 1.5],
      ["BigUint64", -1n],
      ["Varint", -1],
      ["Line", "a\nb"],
    ]
  ) {
    assert.throws(() => writer[`write${type}`](value), RangeError);
  }
  assert.throws(() => writer.writeUTF("é".repeat(32768)), { code: "LIMIT" });
  await writer.close();
  assert.deepEqual(sink.chunks, []);
  assert.throws(() => writer.writeUint8(1), /closed/);
});

Deno.test("ByteWriter: a failed write that nobody awaited fails the close", async () => {
  const writer = new ByteWriter(
    new WritableStream({ write: () => Promise.reject(new Error("full")) }),
    { bufferSize: 1 },
  );
  writer.writeUint32(1);
  await assert.rejects(writer.close(), /full/);
});

Deno.test("no promise resolves for bytes that were dropped, or for a stream that was not closed", async () => {
  const aborted = new ByteWriter(collector());
  await aborted.writeText("gathered");
  await aborted.abort(new Error("given up"));
  await assert.rejects(aborted.flush(), /given up/);
  await assert.rejects(aborted.close(), /has been aborted/);
  await assert.rejects(aborted.release(), /has been aborted/);

  const stream = collector();
  const released = new ByteWriter(stream);
  await released.release();
  await assert.rejects(released.close(), /has been released/);
  assert.equal(stream.ending, undefined);
});
