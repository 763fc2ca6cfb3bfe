import assert from "node:assert/strict";
import { readableFrom, writableTo } from "../../lib/streams/byte_streams.ts";
import { copy } from "../../lib/io/copy.ts";
import { toDuplex } from "../../lib/io/socket.ts";
import {
  collector,
  forever,
  join,
  manual,
  noise,
  readAll,
  settle,
  streamOf,
  text,
} from "../support/bytes.ts";
import { listen, resettable, socketPair, tempFolder } from "../support/system.ts";

const DATA = noise(3_000_001);
const create = (path) => Deno.openSync(path, { write: true, create: true });

Deno.test("copy: file to socket to file, with every guard in the way", async () => {
  using temp = tempFolder();
  Deno.writeFileSync(temp.at("in"), DATA);
  const [a, b] = await socketPair();
  const guards = {
    maxBytes: DATA.length,
    expectedBytes: DATA.length,
    bytesPerSecond: 15e6,
    idleTimeout: 1e5,
  };
  const results = await Promise.all([
    copy(Deno.openSync(temp.at("in")), a, guards),
    copy(b, create(temp.at("out")), guards),
  ]);
  for (const result of results) {
    assert.deepEqual(result, { bytes: DATA.length, written: DATA.length });
  }
  assert.deepEqual(Deno.readFileSync(temp.at("out")), DATA);
  a.close();
  b.close();
});

Deno.test("copy: a peer that has finished sending can still be answered", async () => {
  const [client, server] = await socketPair();
  const [question, answer] = [collector(), collector()];
  await copy(streamOf(["question"]), client);
  await copy(server, question);
  await copy(streamOf(["answer"]), server);
  await copy(client, answer);
  assert.deepEqual([text(question.bytes()), text(answer.bytes())], ["question", "answer"]);
  client.close();
  server.close();
});

Deno.test("copy: short writes are completed, and a reused buffer waits for a slow sink", async () => {
  let at = 0;
  const buffers = new Set();
  const source = readableFrom({
    read(buffer) {
      buffers.add(buffer.buffer.byteLength);
      const part = DATA.subarray(at, Math.min(at + 1000, 20_000));
      buffer.set(part);
      at += part.length;
      return part.length || null;
    },
  });
  const taken = [];
  const sink = writableTo({
    async write(bytes) {
      await settle();
      return taken.push(bytes.slice(0, 333)) && taken.at(-1).length;
    },
  });
  await copy(source, sink, { bufferSize: 1000 });
  assert.deepEqual(join(taken), DATA.subarray(0, 20_000));
  assert.deepEqual([...buffers], [1000]);
});

Deno.test("copy: chunks that reach a user's destination or transform are never overwritten", async () => {
  using temp = tempFolder();
  Deno.writeFileSync(temp.at("in"), DATA);
  const sink = collector();
  await copy(Deno.openSync(temp.at("in")), sink);
  assert.deepEqual(sink.bytes(), DATA);

  const kept = [];
  const keeper = new TransformStream({
    transform: (chunk, out) => (kept.push(chunk), out.enqueue(chunk)),
  });
  await copy(Deno.openSync(temp.at("in")), create(temp.at("out")), { transforms: [keeper] });
  assert.deepEqual(join(kept), DATA);
});

Deno.test("copy: counts both sides of a transform, and reports progress", async () => {
  const sink = collector();
  let last;
  const result = await copy(streamOf([new Uint8Array(9999)]), sink, {
    transforms: [new CompressionStream("gzip")],
    onProgress: (progress) => last = progress,
  });
  assert.deepEqual(result, { bytes: 9999, written: sink.bytes().length });
  assert.deepEqual(last, result);
});

Deno.test("copy: a failed check writes the valid bytes, then aborts the destination", async () => {
  for (
    const [options, code, valid] of [
      [{ maxBytes: 4 }, "LIMIT", "abcd"],
      [{ expectedBytes: 4 }, "CORRUPT", "abcd"],
      [{ expectedBytes: 9, maxBytes: 9, bytesPerSecond: 1e9 }, "TRUNCATED", "abcdef"],
    ]
  ) {
    const sink = collector();
    await assert.rejects(copy(streamOf(["abc", "def"]), sink, options), { code });
    await settle();
    assert.deepEqual([text(sink.bytes()), sink.ending], [valid, "aborted"]);
  }
});

Deno.test("copy: preventClose leaves the destination usable, after a failure too", async () => {
  const sink = collector();
  await copy(streamOf(["a"]), sink, { preventClose: true });
  await assert.rejects(
    copy(streamOf(["b"], new Error("broke")), sink, { preventClose: true }),
    /broke/,
  );
  await copy(streamOf(["c"]), sink);
  assert.deepEqual([text(sink.bytes()), sink.ending], ["abc", "closed"]);
});

Deno.test("copy: a silent socket times out and is closed", async () => {
  const [a, b] = await socketPair();
  await assert.rejects(copy(a, collector(), { idleTimeout: 20 }), { code: "TIMEOUT" });
  assert.equal(await b.read(new Uint8Array(1)), null);
  b.close();
});

Deno.test("copy: a slow destination is not an idle source", async () => {
  const source = readableFrom({ read: ((left) => () => left-- > 0 ? 1 : null)(3) });
  const slow = writableTo({ write: () => new Promise((resolve) => setTimeout(resolve, 150, 1)) });
  assert.equal((await copy(source, slow, { idleTimeout: 100 })).written, 3);
});

Deno.test("copy: a signal ends it even when the destination is stuck", async () => {
  const [a, b] = await socketPair();
  for (const stuck of [new WritableStream({ write: () => new Promise(() => {}) }), a]) {
    const stop = new AbortController();
    const source = streamOf(forever(DATA));
    setTimeout(() => stop.abort(new Error("stop")), 50);
    await assert.rejects(copy(source, stuck, { signal: stop.signal }), /stop/);
    await source.cancelled;
  }
  b.close();
});

Deno.test("copy: a signal that has already aborted copies nothing", async () => {
  const sink = collector();
  await assert.rejects(copy(streamOf(["a"]), sink, { signal: AbortSignal.abort() }), {
    name: "AbortError",
  });
  assert.deepEqual(sink.chunks, []);
});

Deno.test("copy: a destination that fails ends it while the source is silent", async () => {
  const source = manual();
  const sink = new WritableStream({
    start: (controller) => void setImmediate(() => controller.error(new Error("gone"))),
  });
  await assert.rejects(copy(source, sink), /gone/);
  await source.cancelled;
});

Deno.test("copy: timers run during a copy that never has to wait", async () => {
  const stop = new AbortController();
  setTimeout(() => stop.abort(new Error("the timer ran")), 10);
  const [endless, sink] = [readableFrom({ read: () => 1 }), writableTo({ write: () => 1 })];
  await assert.rejects(
    copy(endless, sink, { signal: stop.signal, maxBytes: 1e7 }),
    /the timer ran/,
  );
});

Deno.test("toDuplex: a reset is an error, not an end", async () => {
  using listener = listen();
  const [client, a] = await Promise.all([resettable(listener.addr.port), listener.accept()]);
  await client.reset();
  await assert.rejects(readAll(toDuplex(a).readable), { code: "NETWORK", message: /reset/ });
  a.close();
});

Deno.test("toDuplex: a peer that takes nothing times out", async () => {
  const [a, b] = await socketPair();
  await assert.rejects(copy(streamOf(forever(DATA)), toDuplex(a, { writeTimeout: 50 }).writable), {
    code: "TIMEOUT",
  });
  a.close();
  b.close();
});

Deno.test("toDuplex: a small chunk holds no large buffer", async () => {
  const [a, b] = await socketPair();
  await a.write(new Uint8Array(10));
  const { value } = await toDuplex(b).readable.getReader().read();
  assert.equal(value.buffer.byteLength, 10);
  a.close();
  b.close();
});
