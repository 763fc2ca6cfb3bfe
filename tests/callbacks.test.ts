// What a throw and a rejection do, for every callback. An unhandled rejection fails the whole file.

import assert from "node:assert/strict";
import { PacketFormat } from "../lib/framing/packet_format.ts";
import * as sluice from "../mod.ts";
import { collector, drain, noise, readAll, settle, streamOf, utf8 } from "./support/bytes.ts";
import { head, httpServer } from "./support/http.ts";
import { choose, receiver } from "./support/page.ts";
import { connect, memoryPair, plant, survey, tempFolder } from "./support/system.ts";
import { transfer } from "./support/transfer.ts";

const failure = new Error("the database is down");

const FAILING = {
  throws() {
    throw failure;
  },
  rejects: () => Promise.reject(failure),
  "rejects late": () => new Promise((_, reject) => setTimeout(reject, 30, failure)),
};

const decoding = (wire, decoder) => Array.fromAsync(streamOf([wire]).pipeThrough(decoder));
const note = (name = "a") => ({ name, stream: streamOf(["new"]) });

/** Runs a transfer into a folder that holds `a`, and throws what the end with the callback got. */
const transferWith =
  (end, name, { sources = [note("b")], ...options } = {}) => async (callback) => {
    using out = tempFolder();
    plant(out.path, { a: "old" });
    const ends = { sending: {}, receiving: { ...options } };
    ends[end][name] = callback;
    const { sender, receiver } = await transfer(
      sources.map(({ name }) => note(name)),
      out.path,
      ends,
    );
    if (end === "sending") throw sender.error;
    // The names are told when the transfer is over.
    if (name !== "onName") assert.equal(sender.error?.message, "the receiver stopped: it failed");
    throw receiver.error;
  };

const uploadWith = (name, options) => async (callback) => {
  using out = tempFolder();
  plant(out.path, { a: "old" });
  const { ask, ended } = await receiver({
    output: out.path,
    keepBoth: true,
    [name]: callback,
    ...options,
  });
  await choose([["a", "new"]], ask).closed;
  throw await ended;
};

/** Each makes a call that reaches the callback, and must reject with its error. */
const CALLS = {
  onCount: (onCount) => decoding("a", new sluice.ByteCountStream(onCount)),
  "a line's onOversized": (onOversized) =>
    decoding("long\n", new sluice.LineDecoderStream({ maxLineBytes: 1, onOversized })),
  "a frame's onOversized": (onOversized) =>
    decoding(
      "\x02ab",
      new sluice.LengthPrefixDecoderStream({ prefix: "u8", maxFrameBytes: 1, onOversized }),
    ),
  "onOversized in framed": (onOversized) =>
    sluice.framed(
      { readable: streamOf(["long\na\n"]), writable: collector() },
      new sluice.LineDecoderStream({ maxLineBytes: 1, onOversized }),
      new sluice.LineEncoderStream(),
    ).receive(),
  onDamage: (onDamage) => decoding("noise", new sluice.PacketDecoderStream({ onDamage })),
  onChunk: (onChunk) => decoding("0\r\n\r\n", new sluice.ChunkedDecoderStream({ onChunk })),
  async "copy's onProgress"(onProgress) {
    const destination = collector();
    await sluice.copy(streamOf(["a"]), destination, { onProgress }).finally(async () => {
      await settle();
      assert.equal(destination.ending, "aborted");
    });
  },
  "relay's onProgress"(onProgress) {
    const end = () => ({ readable: streamOf(["a"]), writable: collector() });
    return sluice.relay(end(), end(), { onProgress });
  },
  async "download's onProgress"(onProgress) {
    await using server = httpServer(() => [head("200 OK", { "content-length": 1 }), "a"]);
    await sluice.download(server.url(), collector(), { onProgress });
  },
  "send's onEntry": transferWith("sending", "onEntry"),
  "send's onProgress": transferWith("sending", "onProgress"),
  "send's onStream": transferWith("sending", "onStream"),
  "send's onRenamed": transferWith("sending", "onRenamed", { sources: [note()], keepBoth: true }),
  "receive's onEntry": transferWith("receiving", "onEntry"),
  "receive's onProgress": transferWith("receiving", "onProgress"),
  "receive's onRenamed": transferWith("receiving", "onRenamed", {
    sources: [note()],
    keepBoth: true,
  }),
  "receive's onWarning": transferWith("receiving", "onWarning", { sources: [note()], force: true }),
  "receive's onName": transferWith("receiving", "onName"),
  async onLost(onLost) {
    const [near, far] = memoryPair();
    const stop = new AbortController();
    const through = () => Promise.reject(new sluice.NetworkError("nobody is there"));
    const onProgress = () => stop.abort(new sluice.NetworkError("the link is cut"));
    const cut = { ...near, readable: near.readable.pipeThrough(new TransformStream(), stop) };
    using temp = tempFolder();
    const receiving = sluice.receive(far, { output: temp.at("in/") }).catch(() => {});
    plant(temp.path, { a: "a" });
    const reconnect = { within: 60_000, through, onLost };
    await sluice.send(cut, [temp.at("a")], { onProgress, reconnect }).finally(() => receiving);
  },
  "an upload's onEntry": uploadWith("onEntry"),
  "an upload's onProgress": uploadWith("onProgress"),
  "an upload's onRenamed": uploadWith("onRenamed"),
  async "a listener's onRejected"(onRejected) {
    await using listener = await sluice.listen({ port: 0, admit: () => false, onRejected });
    using _client = await connect(listener.port);
    await listener.accept();
  },
  async "a listener's onTrouble"(onTrouble) {
    await using listener = await sluice.listen({
      port: 0,
      maxPeers: 1,
      shutdownTimeout: 0,
      onTrouble,
    });
    using _first = await connect(listener.port);
    await using _served = await listener.accept();
    using _second = await connect(listener.port);
    await listener.accept();
  },
};

for (const [name, call] of Object.entries(CALLS)) {
  for (const [how, callback] of Object.entries(FAILING)) {
    // A timer of a callback that failed second may outlast the call.
    Deno.test(`${name} ${how}, and that is the call's error`, {
      sanitizeOps: false,
      sanitizeResources: false,
    }, () => assert.rejects(call(callback), (error) => error === failure));
  }
}

Deno.test("a callback that must give a value at once may not give a promise", async () => {
  const encoding = (encoder, value = utf8("a")) =>
    readAll(ReadableStream.from([value]).pipeThrough(encoder));
  const { rejects } = FAILING;
  for (
    const work of [
      () => encoding(new sluice.EncoderStream({ encode: rejects })),
      () => encoding(new sluice.LineEncoderStream().map(rejects)),
      () =>
        encoding(new sluice.PacketEncoderStream({ checksum: rejects }), {
          type: 1,
          payload: utf8(""),
        }),
      () => encoding(new sluice.ChunkedEncoderStream({ trailers: rejects })),
      () => encoding(new sluice.ChunkedEncoderStream({ extensions: rejects })),
    ]
  ) await assert.rejects(work(), { name: "TypeError", message: /promise|synchronous/ }, `${work}`);
});

Deno.test("the frames before a callback's failure are delivered, and none after it", async () => {
  for (const onOversized of Object.values(FAILING)) {
    const decoder = new sluice.DelimiterDecoderStream(";", { maxFrameBytes: 1, onOversized });
    const frames = streamOf(["a;long;b;"]).pipeThrough(decoder);
    assert.deepEqual(await drain(frames), { values: [utf8("a")], error: failure });
  }
  const packet = new PacketFormat({}).encode({ type: 1, payload: utf8("a") });
  for (const fail of Object.values(FAILING)) {
    for (
      const [wire, decoder] of [
        [["noise", packet], new sluice.PacketDecoderStream({ onDamage: fail })],
        [["1\r\na\r\n"], new sluice.ChunkedDecoderStream({ onChunk: fail })],
      ]
    ) {
      assert.deepEqual(await drain(streamOf(wire).pipeThrough(decoder)), {
        values: [],
        error: failure,
      });
    }
  }
});

Deno.test("the sender gets its receipt only when the receiver's onEntry has finished", async () => {
  const [called, finish] = [Promise.withResolvers(), Promise.withResolvers()];
  const [near, far] = memoryPair();
  const onEntry = () => (called.resolve(), finish.promise);
  let isSent = false;
  const both = Promise.all([
    sluice.send(near, [note()]).then(() => isSent = true),
    sluice.receive(far, { output: collector(), onEntry }),
  ]);
  await called.promise;
  for (let round = 0; round < 50; round++) await settle();
  assert.equal(isSent, false);
  finish.resolve();
  await both;
});

const put = (handler, name) =>
  handler(
    new Request(`http://here/${name}`, {
      method: "PUT",
      body: "new",
      headers: { "content-length": "3" },
    }),
  );

for (const [how, callback] of Object.entries(FAILING)) {
  Deno.test(`when a callback ${how}, the answer to a PUT agrees with the folder`, async () => {
    for (const name of ["onEntry", "onProgress", "onBatch"]) {
      using out = tempFolder();
      let calls = 0;
      const warned = Promise.withResolvers();
      const handler = await sluice.receiveHandler({
        output: out.path,
        secret: false,
        onWarning: warned.resolve,
        [name]: () => calls++ === 0 ? callback() : undefined,
      });
      const answer = await put(handler, "a");
      const words = await answer.text();
      assert.match(words, "a" in survey(out.path) ? /^Stored a, / : /^Not stored a: /, name);
      // It is not waited for, so it may fail when its upload has succeeded.
      if (name === "onBatch" && answer.ok) assert.match(await warned.promise, /database is down/);
      else assert.deepEqual([answer.status, /receiver has failed/.test(words)], [500, true], name);
      assert.equal((await put(handler, "b")).status, 201);
    }
  });
}

Deno.test("onBatch may wait for its result, and a failure of that goes nowhere else", async () => {
  using out = tempFolder();
  plant(out.path, { taken: "old" });
  const warnings = [];
  const handler = await sluice.receiveHandler({
    output: out.path,
    secret: false,
    onBatch: ({ result }) => result,
    onWarning: (message) => warnings.push(message),
  });
  assert.deepEqual([(await put(handler, "a")).status, (await put(handler, "taken")).status], [
    201,
    409,
  ]);
  await settle();
  assert.deepEqual(warnings, []);
});

Deno.test("an offer goes on when a callback rejects, and only onDownload's own download fails", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": noise(100), "d/link": { link: "f" } });
  const { rejects } = FAILING;
  let downloads = 0;
  const handler = await sluice.sendHandler([temp.at("d")], {
    secret: false,
    onRejected: rejects,
    onOmitted: rejects,
    onDone: rejects,
    onDownload: () => downloads++ === 0 && rejects(),
  });
  const ask = (path, method) => handler(new Request(`http://here/${path}`, { method }));
  assert.equal((await ask("none")).status, 404);
  await assert.rejects(readAll((await ask("d/f")).body), failure);
  assert.deepEqual(await readAll((await ask("d/f")).body), noise(100));
  assert.equal((await ask("?done", "POST")).status, 200);
  await settle();
});
