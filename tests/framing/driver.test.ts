import assert from "node:assert/strict";
import { DecoderStream, EncoderStream } from "../../lib/framing/mod.ts";
import { Search } from "../../lib/streams/search.ts";
import { drain, readAll, streamOf, text, utf8 } from "../support/bytes.ts";

const decodeAll = (chunks, decode, options) =>
  drain(streamOf(chunks).pipeThrough(new DecoderStream({ decode }, options)));

Deno.test("a decoder that would spin is a TypeError that says why, after its real frames", async () => {
  const pair = (input) => input.has(2) && text(input.take(2));
  for (
    const [decode, values, message] of [
      [(input) => pair(input) || null, [], /return undefined/],
      [(input) => input.length === 0 ? undefined : pair(input), ["ab"], /return undefined/],
      [(input) => input.has(1) ? input.peek(1) : undefined, [], /take\(\) or skip\(\)/],
      [() => Promise.reject(new Error("late")), [], /synchronous/],
    ]
  ) {
    const result = await decodeAll(["abc"], decode);
    assert.deepEqual([result.values, result.error.name], [values, "TypeError"]);
    assert.match(result.error.message, message);
  }
  assert.throws(() => new DecoderStream({ async decode() {} }), /synchronous/);
});

Deno.test("a decoder may give many frames for one byte", async () => {
  let left = 0;
  const { values } = await decodeAll([Uint8Array.of(100, 200)], (input) => {
    if (left === 0 && input.has(1)) left = 100 * input.take(1)[0];
    if (left > 0) return left--;
  });
  assert.deepEqual([values.length, values.at(-1)], [30_000, 1]);
});

Deno.test("a length that is no number is an error, not a wait without limit", async () => {
  for (const ask of [(input) => input.has(NaN), (input) => input.has(2) && input.take(1.5)]) {
    const { error } = await decodeAll(["abc"], (input) => ask(input) || undefined);
    assert.equal(error.name, "RangeError");
  }
});

Deno.test("searching again from the start does not read the same bytes again", () => {
  const wire = utf8(`${"a".repeat(5000)}b${"a".repeat(20_000)}b`);
  let reads = 0;
  const watched = new Proxy(wire, { get: (target, key) => (reads++, target[key]) });
  const search = new Search();
  let found;
  for (let arrived = 2; arrived <= wire.length; arrived += 100) {
    const first = search.find(watched, 0, 0, arrived, utf8("b"));
    found = [first, first < 0 ? -1 : search.find(watched, 0, first + 1, arrived, utf8("b"))];
  }
  assert.deepEqual(found, [5000, 25_001]);
  assert.ok(reads < 2 * wire.length, `${reads} bytes were read`);
});

Deno.test("an encoder must give bytes, at once", async () => {
  for (
    const [encode, message] of [[(value) => value, /the string "a"/], [
      () => Promise.resolve(),
      /promise/,
    ]]
  ) {
    const wire = ReadableStream.from(["a"]).pipeThrough(new EncoderStream({ encode }));
    await assert.rejects(readAll(wire), { name: "TypeError", message });
  }
});
