import assert from "node:assert/strict";
import { gathered } from "../../lib/streams/gather.ts";
import { dice, join, noise, settle } from "../support/bytes.ts";

/** Reads to the end, and returns the chunks, with the error if there was one. */
async function chunksOf(read, sizeOf) {
  const chunks = [];
  try {
    for (let buffer, count; (count = await read(buffer = new Uint8Array(sizeOf()))) !== null;) {
      chunks.push(buffer.subarray(0, count));
    }
    return { chunks };
  } catch (error) {
    return { chunks, error };
  }
}

Deno.test("reads that wait and reads that poll give the bytes in order, and then the error", async () => {
  for (let seed = 0; seed < 40; seed++) {
    const [roll, data, error] = [
      dice(seed),
      noise(3000),
      seed % 2 ? new Error("broke") : undefined,
    ];
    const room = new Uint8Array(200);
    let at = 0;
    const fill = (buffer) => {
      const part = data.subarray(at, at + 1 + roll(buffer.length));
      return (buffer.set(part), at += part.length, part.length);
    };
    const next = async () => {
      // The bytes are taken long before they are given, as by a thread.
      const count = fill(room);
      await (roll(5) > 0 ? settle() : new Promise((resolve) => setTimeout(resolve, 4)));
      if (count === 0 && error) throw error;
      return count === 0 ? null : room.subarray(0, count);
    };
    const poll = (buffer) => roll(2) && fill(buffer);
    const ended = await chunksOf(gathered(next, poll), () => 1 + roll(500));
    assert.deepEqual([join(ended.chunks), ended.error], [data, error], `seed ${seed}`);
  }
});

Deno.test("a fast producer's reads are joined", async () => {
  let left = 1000;
  const next = () => Promise.resolve(left-- > 0 ? new Uint8Array(10) : null);
  const { chunks } = await chunksOf(gathered(next), () => 1000);
  assert.ok(chunks.length < 100, `${chunks.length} chunks`);
});
