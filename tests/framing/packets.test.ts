import assert from "node:assert/strict";
import { crc32 as zlibCrc32 } from "node:zlib";
import { crc32 } from "../../lib/framing/crc32.ts";
import { PacketDecoderStream, PacketEncoderStream } from "../../lib/framing/mod.ts";
import { PacketFormat } from "../../lib/framing/packet_format.ts";
import { dice, drain, hex, inChunks, join, noise, streamOf } from "../support/bytes.ts";

const format = new PacketFormat({});
const packet = (type, length = 20) => format.encode({ type, payload: noise(length, type) });

async function recover(wire, size = 7, options) {
  const damage = [];
  const decoder = new PacketDecoderStream({ onDamage: (one) => damage.push(one), ...options });
  const { values, error } = await drain(streamOf(inChunks(wire, size)).pipeThrough(decoder));
  return { types: values.map(({ type }) => type), damage, error };
}

Deno.test("our CRC-32 is zlib's", () => {
  for (let length = 0; length < 70; length++) {
    assert.equal(crc32(noise(length)), zlibCrc32(noise(length)));
  }
});

Deno.test("any flipped bit is an error, or costs exactly its own packet", async () => {
  const size = packet(1).length;
  for (let bit = 0; bit < 8 * size; bit++) {
    const wire = join([packet(1), packet(2), packet(3)]);
    wire[size + (bit >> 3)] ^= 1 << bit % 8;
    const strict = await drain(streamOf([wire]).pipeThrough(new PacketDecoderStream()));
    assert.deepEqual([strict.values.length, strict.error.code], [1, "CORRUPT"]);
    const { types, damage, error } = await recover(wire);
    assert.deepEqual([types, error], [[1, 3], undefined]);
    assert.deepEqual(damage.map(({ offset, length }) => [offset, length]), [[size, size]]);
  }
});

Deno.test("a packet that lost bytes does not take the next ones with it", async () => {
  for (const following of [[packet(2), packet(3, 500)], [packet(2), packet(3)]]) {
    const { types, damage, error } = await recover(
      join([packet(1, 300).subarray(0, 50), ...following]),
    );
    assert.deepEqual([types, damage[0].length, error], [[2, 3], 50, undefined]);
  }
});

Deno.test("noise at the end is reported too", async () => {
  const { types, damage } = await recover(join([packet(1), new Uint8Array(9)]));
  assert.deepEqual([types, damage], [[1], [{
    offset: 35,
    length: 9,
    reason: "the magic number is wrong",
  }]]);
});

Deno.test("recovery checksums a bounded multiple of the input, even from overlapping headers", async () => {
  const header = packet(1, 20_000).subarray(0, format.headerBytes);
  const wire = join(Array(10_000).fill(header));
  let summed = 0;
  await recover(wire, 1000, { checksum: (bytes) => (summed += bytes.length, zlibCrc32(bytes)) });
  assert.ok(summed > wire.length && summed < 8 * wire.length, `${summed} of ${wire.length}`);
});

Deno.test("a payload over the limit is refused at its header", async () => {
  const { error } = await recover(packet(1, 100).subarray(0, format.headerBytes), 7, {
    maxPayloadBytes: 99,
  });
  assert.equal(error.code, "LIMIT");
});

Deno.test("a checksum that gives no number is refused, and does not count as zero", async () => {
  const encoder = new PacketEncoderStream({ checksum: () => Promise.resolve(7) });
  const wire = ReadableStream.from([{ type: 1, payload: new Uint8Array(1) }]).pipeThrough(encoder);
  await assert.rejects(Array.fromAsync(wire), { name: "TypeError", message: /not a promise/ });
});

/** Two magic bytes, a u16 length, the payload, and the sum of the length's and the payload's bytes. */
const DEVICE = {
  magic: hex("aa55"),
  layout: { prefix: "u16", checksumBytes: 2, checksumFrom: 2 },
  checksum: (bytes) => bytes.reduce((sum, byte) => sum + byte, 0),
};
const fromDevice = (payload) => new PacketFormat(DEVICE).encode({ payload });

async function payloadsIn(wire, size, options = DEVICE) {
  let skipped = 0;
  const onDamage = ({ length }) => skipped += length;
  const decoder = new PacketDecoderStream({ ...options, onDamage }).map(({ payload }) => payload);
  return { ...await drain(streamOf(inChunks(wire, size)).pipeThrough(decoder)), skipped };
}

Deno.test("other layouts have the bytes that their protocols give", async () => {
  const fletcher = (bytes) => {
    let [a, b] = [0, 0];
    for (const byte of bytes) b = (b + (a = (a + byte) & 255)) & 255;
    return a | b << 8;
  };
  const ubx = {
    magic: hex("b562"),
    layout: { typeBytes: 2, prefix: "u16", littleEndian: true, checksumBytes: 2, checksumFrom: 2 },
    checksum: fletcher,
  };
  const counted = { prefix: "u8", lengthAdjustment: -4, checksumBytes: 1 };
  for (
    const [options, packet, wire] of [
      [DEVICE, { type: 0, payload: hex("ffff01") }, "aa55 0003 ffff01 0202"],
      // The poll for a u-blox receiver's version, and its command to turn GLL sentences off.
      [ubx, { type: 0x040a, payload: hex("") }, "b562 0a04 0000 0e34"],
      [ubx, { type: 0x0106, payload: hex("f00100") }, "b562 0601 0300 f00100 fb11"],
      [{ ...DEVICE, layout: counted }, { type: 0, payload: hex("ff02") }, "aa55 06 ff02 01"],
    ]
  ) {
    assert.deepEqual(new PacketFormat(options).encode(packet), hex(wire));
    const decoded = streamOf([hex(wire)]).pipeThrough(new PacketDecoderStream(options));
    assert.deepEqual(await Array.fromAsync(decoded), [packet]);
  }
});

Deno.test("with no header check, a flipped bit still costs only its own packet", async () => {
  const payloads = [1, 2, 3, 4].map((seed) => join([noise(9, seed), hex("aa55 0001")]));
  const size = fromDevice(payloads[0]).length;
  for (let bit = 0; bit < 8 * size; bit++) {
    const wire = join(payloads.map(fromDevice));
    wire[size + (bit >> 3)] ^= 1 << bit % 8;
    const expected = { values: payloads.toSpliced(1, 1), skipped: size };
    assert.deepEqual(await payloadsIn(wire, 1 + bit % 40), expected, `bit ${bit}`);
  }
});

Deno.test("on a very bad line, every packet that is whole is found", async () => {
  const [roll, options] = [dice(34), { ...DEVICE, checksum: zlibCrc32 }];
  const [format, whole, parts] = [new PacketFormat(options), [], []];
  for (let index = 0; index < 3000; index++) {
    const payload = noise(4 + roll(40), index + 1);
    const bytes = format.encode({ payload });
    // One length in ten claims up to 64 KiB too much.
    if (index % 10 === 3) bytes[2] = 1 + roll(255);
    else whole.push(payload);
    parts.push(bytes);
  }
  const { values, error } = await payloadsIn(join(parts), 1460, options);
  assert.deepEqual([values.length, error], [whole.length, undefined]);
  assert.deepEqual(values, whole);
});

Deno.test("false headers cost a bounded multiple of the input, and hide no short packet", async () => {
  const wire = join([hex("aa55ffff".repeat(100_000)), fromDevice(hex("2a"))]);
  let summed = 0;
  const checksum = (
    bytes,
  ) => (summed += bytes.length, bytes.length > 9 ? 1 : DEVICE.checksum(bytes));
  const { values } = await payloadsIn(wire, 65536, { ...DEVICE, checksum });
  assert.deepEqual(values, [hex("2a")]);
  assert.ok(summed < 100 * wire.length, `${summed} of ${wire.length}`);
});

Deno.test("a cut is an error, though its payload holds what looks like a header", async () => {
  const wire = fromDevice(hex("aa55 0000 9999 01020304"));
  const { values, error, skipped } = await payloadsIn(join([hex("00"), wire.subarray(0, -1)]), 3);
  assert.deepEqual([values, error.code, error.expected, skipped], [
    [],
    "TRUNCATED",
    wire.length,
    1,
  ]);
});

Deno.test("a layout that cannot work is refused, as is a packet that it cannot hold", () => {
  const withLayout = (more) => ({ ...DEVICE, layout: { ...DEVICE.layout, ...more } });
  for (
    const [options, message] of [
      [{ layout: DEVICE.layout }, /needs magic and checksum/],
      [withLayout({ prefix: undefined }), /prefix must be one of/],
      [withLayout({ checksumBytes: 5 }), /checksumBytes must be from 1 to 4/],
      [withLayout({ checksumFrom: 5 }), /beyond the header of 4 bytes/],
    ]
  ) assert.throws(() => new PacketDecoderStream(options), message);
  assert.throws(() => fromDevice(new Uint8Array(65536)), { code: "LIMIT", limit: 65535 });
  assert.throws(() => new PacketFormat(DEVICE).encode({ type: 1, payload: hex("") }), RangeError);
  assert.throws(() => format.encode({ payload: hex("") }), /from 0 to 255, not undefined/);
});

Deno.test("the packets behind a damaged length come before the failure of their source", async () => {
  const [failure, good] = [new Error("unplugged"), [1, 2].map((byte) => Uint8Array.of(byte))];
  const wire = join([fromDevice(hex("00")).with(3, 60), ...good.map(fromDevice), hex("aa")]);
  const decoder = new PacketDecoderStream({ ...DEVICE, onDamage() {} }).map(({ payload }) =>
    payload
  );
  assert.deepEqual(await drain(streamOf([wire], failure).pipeThrough(decoder)), {
    values: good,
    error: failure,
  });
});
