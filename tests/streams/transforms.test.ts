import assert from "node:assert/strict";
import {
  ByteCountStream,
  ByteLimitStream,
  ExactLengthStream,
  FirstBytesStream,
  IdleTimeoutStream,
  ThrottleStream,
} from "../../lib/streams/mod.ts";
import { Pacer } from "../../lib/streams/throttle_stream.ts";
import { drain, forever, join, manual, noise, readAll, streamOf, text } from "../support/bytes.ts";

Deno.test("counting is exact past 4 GiB", async () => {
  const chunk = new Uint8Array(2 ** 26 + 1);
  const totals = [];
  const counter = new ByteCountStream((bytes) => totals.push(bytes));
  await streamOf(Array(65).fill(chunk)).pipeThrough(counter)
    .pipeThrough(new ExactLengthStream(65 * chunk.length)).pipeTo(new WritableStream());
  assert.equal(counter.bytes, 4362076225);
  assert.equal(totals.at(-1), counter.bytes);
});

Deno.test("a chunk that is not bytes is refused, not miscounted", async () => {
  const { error } = await drain(ReadableStream.from(["é"]).pipeThrough(new ByteCountStream()));
  assert.match(error.message, /expected a Uint8Array/);
});

for (const slow of [false, true]) {
  const reader = slow ? "a slow reader" : "a fast reader";
  Deno.test(`${reader} gets every valid byte before a length error`, async () => {
    const cases = [
      [new ExactLengthStream(7), "abcdef", { code: "TRUNCATED", expected: 7, received: 6 }],
      [new ExactLengthStream(4), "abcd", { code: "CORRUPT" }],
      [new ExactLengthStream(3), "abc", { code: "CORRUPT" }],
      [new ByteLimitStream(4), "abcd", { code: "LIMIT", limit: 4 }],
    ];
    for (const [transform, valid, expected] of cases) {
      const { values, error } = await drain(streamOf(["abc", "def"]).pipeThrough(transform), {
        slow,
      });
      assert.equal(text(join(values)), valid);
      assert.throws(() => {
        throw error;
      }, expected);
    }
  });

  Deno.test(`${reader} gets every chunk before the source's own error`, async () => {
    for (
      const transform of [
        new IdleTimeoutStream(1e6),
        new ThrottleStream(2000),
        new ByteCountStream(),
      ]
    ) {
      const failure = new Error("the source broke");
      const source = streamOf([noise(250), noise(10)], failure);
      const { values, error } = await drain(source.pipeThrough(transform), { slow });
      assert.deepEqual([join(values).length, error], [260, failure]);
    }
  });
}

Deno.test("a stream of exactly the limit passes", async () => {
  const stream = streamOf(["ab", "", "c"]).pipeThrough(new ByteLimitStream(3));
  assert.equal(text(await readAll(stream.pipeThrough(new ExactLengthStream(3)))), "abc");
});

Deno.test("the first bytes end the stream and cancel the source, without waiting for more", async () => {
  for (const count of [0, 2, 3]) {
    const source = manual();
    source.feed("abc");
    const head = await readAll(source.pipeThrough(new FirstBytesStream(count)));
    assert.equal(text(head), "abc".slice(0, count));
    await source.cancelled;
  }
});

Deno.test("silence times out and cancels the source", async () => {
  const source = manual();
  source.feed("a");
  const { values, error } = await drain(source.pipeThrough(new IdleTimeoutStream(20)));
  assert.deepEqual([values.length, error.code], [1, "TIMEOUT"]);
  assert.equal(await source.cancelled, error);
});

Deno.test("a slow consumer is not an idle peer", async () => {
  let seen = "";
  await streamOf(["a", "b", "c"]).pipeThrough(new IdleTimeoutStream(5)).pipeTo(
    new WritableStream({
      write: (chunk) => new Promise((resolve) => setTimeout(resolve, 30, seen += text(chunk))),
    }),
  );
  assert.equal(seen, "abc");
});

Deno.test("throttling splits a large chunk into even steps", async () => {
  const { values } = await drain(streamOf([noise(250)]).pipeThrough(new ThrottleStream(2000)));
  assert.deepEqual(values.map(({ length }) => length), [100, 100, 50]);
  assert.deepEqual(join(values), noise(250));
});

Deno.test("bytes over the rate are held back until the wait is cancelled", async () => {
  const stop = new AbortController();
  const spending = new Pacer(1).spend(1000, stop.signal);
  setTimeout(() => stop.abort(new Error("still waiting")), 20);
  await assert.rejects(spending, /still waiting/);
});

Deno.test("cancelling a waiting stream reaches the source and leaves no timer", async () => {
  for (const transform of [new ThrottleStream(0.001), new IdleTimeoutStream(1e6)]) {
    const source = transform instanceof ThrottleStream ? streamOf(forever(noise(9))) : manual();
    const reader = source.pipeThrough(transform).getReader();
    const reading = reader.read();
    await new Promise((resolve) => setImmediate(resolve));
    await reader.cancel("enough");
    assert.equal((await reading).done, true);
    assert.equal(await source.cancelled, "enough");
  }
});

Deno.test("bad arguments are refused when the stream is made", () => {
  for (
    const Stream of [
      ExactLengthStream,
      ByteLimitStream,
      FirstBytesStream,
      IdleTimeoutStream,
      ThrottleStream,
    ]
  ) {
    for (const value of [-1, NaN, undefined, "5"]) {
      assert.throws(() => new Stream(value), RangeError);
    }
  }
  assert.throws(() => new ExactLengthStream(2 ** 53), RangeError);
});
