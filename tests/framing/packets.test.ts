import assert from "node:assert/strict";
import { crc32 as zlibCrc32 } from "node:zlib";
import { crc32 } from "../../lib/framing/crc32.ts";
import { PacketDecoderStream, PacketEncoderStream } from "../../lib/framing/mod.ts";
import { PacketFormat } from "../../lib/framing/packets.ts";
import { drain, inChunks, join, noise, streamOf } from "../support/bytes.ts";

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
