import assert from "node:assert/strict";
import fc from "npm:fast-check@^4.3.0";
import { ByteReader, ByteWriter, DecoderStream, FieldReader, FieldWriter } from "../../mod.ts";
import { drain, hex, inChunks, streamOf, text, utf8 } from "../support/bytes.ts";
import { between, NUMBERS } from "../support/numbers.ts";

const VALUES = { ...NUMBERS, Varint: fc.maxSafeNat(), UTF: fc.string({ unit: "binary" }) };
const fields = fc.array(
  fc.oneof(
    ...Object.entries(VALUES).map(([type, value]) =>
      fc.tuple(fc.constant(type), value, fc.boolean())
    ),
  ),
  { minLength: 1, maxLength: 30, size: "max" },
);
const check = (...property) => fc.assert(fc.asyncProperty(...property), { seed: 34 });

function build(list) {
  const writer = new FieldWriter();
  for (const [type, value, littleEndian] of list) writer[`write${type}`](value, { littleEndian });
  return writer.bytes();
}
const readFrom = (reader, list) =>
  list.map(([type, , littleEndian]) => reader[`read${type}`]({ littleEndian }));
const valuesOf = (list) => list.map(([, value]) => value);

Deno.test("numbers are written as a DataView writes them", async () => {
  for (const [type, values] of Object.entries(NUMBERS)) {
    await check(values, fc.boolean(), (value, littleEndian) => {
      const expected = new Uint8Array(type.match(/\d+/)[0] / 8);
      new DataView(expected.buffer)[`set${type}`](0, value, littleEndian);
      assert.deepEqual(build([[type, value, littleEndian]]), expected);
    });
  }
});

Deno.test("both readers read what the builder wrote", () =>
  check(fields, async (list) => {
    const inside = Uint8Array.of(9, ...build(list), 9).subarray(1, -1);
    const reader = new FieldReader(inside);
    assert.deepEqual([readFrom(reader, list), reader.atEnd()], [valuesOf(list), true]);
    const waiting = new ByteReader(streamOf(inChunks(inside, 3)));
    for (const [type, value, littleEndian] of list) {
      assert.equal(await waiting[`read${type}`]({ littleEndian }), value);
    }
  }));

Deno.test("a frame that is cut anywhere is a TruncatedError", () =>
  check(fields, fc.nat(), (list, cut) => {
    const bytes = build(list);
    const reader = new FieldReader(bytes.subarray(0, cut % bytes.length));
    assert.throws(() => readFrom(reader, list), { code: "TRUNCATED" });
  }));

Deno.test("a decoder reads the same fields from any split, and within any limit", () =>
  check(fields, between(1, 9), between(-2, 1), async (list, size, spare) => {
    const frame = build(list);
    const wire = Uint8Array.of(...frame, ...frame);
    const decode = (input) => input.tryRead((reader) => readFrom(reader, list));
    const maxBufferBytes = Math.max(0, frame.length + spare);
    const [whole, split] = await Promise.all(
      [wire.length, size].map((size) =>
        drain(
          streamOf(inChunks(wire, size)).pipeThrough(
            new DecoderStream({ decode }, { maxBufferBytes }),
          ),
        )
      ),
    );
    assert.deepEqual([split.values, split.error?.code], [whole.values, whole.error?.code]);
    if (spare >= 0) assert.deepEqual(whole, { values: [valuesOf(list), valuesOf(list)] });
    if (spare === -2 && frame.length > 1) assert.equal(whole.error.code, "LIMIT");
  }));

Deno.test("a decoder that catches everything still waits, and its cut is an error", async () => {
  const decode = (input) =>
    input.tryRead((reader) => {
      try {
        return reader.readText(reader.readUint8());
      } catch {
        return "caught";
      }
    });
  const { values, error } = await drain(
    streamOf(["\x02a", "b\x03c"]).pipeThrough(new DecoderStream({ decode })),
  );
  assert.deepEqual([values, error.expected, error.received], [["ab"], 4, 2]);
});

Deno.test("tryRead refuses what would depend on the chunks", async () => {
  for (
    const read of [
      (fields) => fields.readAll(),
      (fields) => fields.atEnd(),
      async (fields) => await fields.readUint32(),
    ]
  ) {
    const decoder = new DecoderStream({ decode: (input) => input.tryRead(read) });
    assert.equal((await drain(streamOf(["a"]).pipeThrough(decoder))).error.name, "TypeError");
  }
});

Deno.test("text, lines and delimiters", () => {
  const writer = new FieldWriter().writeText("é\0").writeLine("one", { ending: "\r\n" });
  const reader = new FieldReader(writer.writeText("\ufeff!").write(hex("e9")).bytes());
  assert.equal(text(reader.readUntil("\0")), "é");
  assert.deepEqual([reader.readLine(), reader.readText(4)], ["one", "\ufeff!"]);
  assert.throws(() => reader.readText(1), /the text at offset 12 is not valid utf-8/);
  assert.throws(() => reader.readLine(), { code: "TRUNCATED", received: 1 });
  assert.equal(reader.readText(reader.length, { encoding: "latin1" }), "é");
});

Deno.test("a reader's or a builder's own byte order holds unless a field names another", () => {
  const [little, big] = [{ littleEndian: true }, { littleEndian: false }];
  const bytes = new FieldWriter(little).writeUint16(1).writeUint16(1, big).writeUTF("a").bytes();
  assert.deepEqual(bytes, hex("0100 0001 000161"));
  const reader = new FieldReader(bytes, little);
  assert.deepEqual([reader.readUint16(), reader.readUint16(big), reader.readUTF()], [1, 1, "a"]);
});

Deno.test("a read that fails consumes nothing, and a write that fails adds nothing", () => {
  const reader = new FieldReader(hex("ffffffffffffffff7f"));
  assert.throws(() => reader.readVarint(), { code: "LIMIT" });
  assert.throws(() => reader.readUTF(), { code: "TRUNCATED", expected: 65537, received: 9 });
  assert.throws(() => reader.skip(-1), RangeError);
  assert.throws(() => reader.readExactly(), RangeError);
  assert.equal(reader.offset, 0);
  assert.throws(() => new FieldReader(hex("80".repeat(11))).readVarint(), { code: "CORRUPT" });

  const writer = new FieldWriter();
  for (
    const [type, value] of [
      ["Uint8", 256],
      ["Int8", -129],
      ["Uint16", -1],
      ["Int32", 2 ** 31],
      ["Uint32", 1.5],
      ["Uint8", "1"],
      ["BigInt64", 2n ** 63n],
      ["BigUint64", 2n ** 64n],
      ["Varint", -1],
      ["Float32", 1e40],
    ]
  ) assert.throws(() => writer[`write${type}`](value), RangeError, `${type} ${value}`);
  assert.equal(writer.length, 0);
});

Deno.test("every read and write of the streams has its twin", async () => {
  const named = (type, start) =>
    Object.getOwnPropertyNames(type.prototype).filter((name) => start.test(name)).sort();
  assert.deepEqual(named(FieldReader, /^read./), named(ByteReader, /^read./));
  assert.deepEqual(named(FieldWriter, /^write/), named(ByteWriter, /^write/));
  assert.equal(await new ByteReader(streamOf(inChunks(utf8("é!"), 1))).readText(2), "é");
});
