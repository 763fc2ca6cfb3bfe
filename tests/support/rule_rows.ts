// The rows of tests/rules.test.ts. Most exports can be seen as a stage that bytes pass through, and
// `stageRules` then gives the checks that all stages share.

import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import {
  collector,
  drain,
  inChunks,
  join,
  manual,
  noise,
  readAll,
  settle,
  sha256,
  streamOf,
  text,
  utf8,
} from "./bytes.ts";
import { connected } from "./peers.ts";
import { namesIn, plant, tempFolder, untilGone } from "./system.ts";

const { MAX_SAFE_INTEGER } = Number;
const code = "orbit-maple-tide";

/**
 * `open(source)` gives a disposable whose `output` is what the stage makes of `source`. `unit` is a
 * piece of input that stands alone, and `result` its output. `splits` are chunk sizes to try.
 */
export function stageRules(open, { unit, result = unit, splits = [1, 2, 3, 7, 1000] }) {
  const times = (bytes, count) => join(Array(count).fill(bytes));
  return {
    async chunks() {
      for (const size of splits) {
        await using stage = await open(streamOf(inChunks(times(unit, 3), size)));
        assert.deepEqual(await readAll(stage.output), times(result, 3), `in chunks of ${size}`);
      }
    },
    async ownership() {
      await using stage = await open(streamOf(Array.from({ length: 50 }, () => unit.slice())));
      const kept = await Array.fromAsync(stage.output, (chunk) => [chunk, chunk.slice()]);
      for (const [chunk, copy] of kept) assert.deepEqual(chunk, copy);
    },
    async order() {
      const source = streamOf([unit, unit], new Error("the source broke"));
      await using stage = await open(source);
      const { values, error } = await drain(stage.output, { slow: true });
      assert.deepEqual([join(values), error instanceof Error], [times(result, 2), true]);
    },
    async promptness() {
      const source = manual();
      await using stage = await open(source);
      const reader = new sluice.ByteReader(stage.output);
      source.feed(unit);
      assert.deepEqual(await reader.readExactly(result.length), result);
      source.end();
      assert.equal(await reader.atEnd(), true);
    },
    async control() {
      let pulled = 0;
      const source = streamOf(function* () {
        while (++pulled) yield unit;
      }());
      await using stage = await open(source);
      const reader = stage.output.getReader();
      await reader.read();
      for (let round = 0; round < 20; round++) await settle();
      assert.ok(pulled < 10, `${pulled} chunks were taken for one that was read`);
      await reader.cancel("enough");
      assert.equal(await source.cancelled, "enough");
    },
  };
}

export const through = (make) => (source) => ({
  output: source.pipeThrough(make()),
  [Symbol.dispose]() {},
});
export const failureOf = async (stream) => (await drain(stream)).error;

const output = (script) => sluice.fromCommand(["sh", "-c", script]);
const input = (script) => sluice.toCommand(["sh", "-c", script]);

const header = (length) => `Content-Length: ${length}\r\n\r\n`;
const message = { unit: utf8(`${header(5)}hello`), result: utf8("hello") };
const decoded = (wire, options) =>
  streamOf([wire]).pipeThrough(new sluice.ContentLengthDecoderStream(options));
const messagesOn = (readable, writable = collector(), options) =>
  sluice.framed(
    { readable, writable },
    new sluice.ContentLengthDecoderStream(options),
    new sluice.ContentLengthEncoderStream(),
  );

/** The checks of a length that arrives in a header, for whatever `open` makes of `wire`. */
const headerRules = (open) => ({
  async truncation() {
    for (let cut = 1; cut < message.unit.length; cut++) {
      assert.equal((await failureOf(open(message.unit.subarray(0, cut))))?.code, "TRUNCATED");
    }
  },
  async limit() {
    assert.equal((await failureOf(open(header(2 ** 25 + 1)))).limit, 2 ** 25);
    assert.equal((await failureOf(open("x".repeat(20_000)))).limit, 2 ** 14);
  },
  async sizes() {
    const error = await failureOf(open(header(MAX_SAFE_INTEGER)));
    assert.match(error.message, new RegExp(`of ${MAX_SAFE_INTEGER} bytes`));
    assert.equal(
      (await failureOf(open(header(2 ** 53), { maxFrameBytes: Infinity }))).code,
      "LIMIT",
    );
  },
});

const encoderRules = (make, result) => ({
  ...stageRules(through(make), { unit: utf8("hello"), result: utf8(result) }),
  chunks: "each chunk is one message",
  async truncation() {
    const encoder = make();
    const reading = drain(encoder.readable);
    await encoder.writable.abort(new Error("given up"));
    assert.deepEqual(await reading, { values: [], error: new Error("given up") });
  },
  limit: "it holds only the message that it was given",
  sizes: "a message is in memory, so far smaller than that",
});

/** The rules for the peer that `listen` or `connect` gives, as the reading end of a coded link. */
function peerRules(reading, writing) {
  const open = async (options) => {
    const listener = await sluice.listen({ port: 0, code, shutdownTimeout: 0, ...options });
    return { ...listener, dial: () => sluice.connect({ port: listener.port, code }) };
  };
  const stage = async (source) => {
    const pair = await connected(open);
    // A failure shows at the reading end.
    sluice.copy(source, pair[writing]).catch(() => {});
    return { ...pair, output: pair[reading].readable };
  };
  return {
    ...stageRules(stage, { unit: noise(50) }),
    async truncation() {
      await using pair = await connected(open);
      await sluice.copy(streamOf(["half"]), pair[writing], { preventClose: true });
      await pair[writing][Symbol.asyncDispose]();
      assert.equal((await failureOf(pair[reading].readable)).code, "TRUNCATED");
    },
    async limit() {
      // With nobody reading, the writer stops once the system's buffers are full.
      await using pair = await connected(open);
      const signal = AbortSignal.timeout(300);
      const copying = sluice.copy(streamOf([new Uint8Array(2 ** 26)]), pair[writing], { signal });
      await assert.rejects(copying, (error) => error === signal.reason);
    },
    async control() {
      const signal = AbortSignal.abort(new Error("stopped"));
      const start = reading === "server" ? sluice.listen : sluice.connect;
      await assert.rejects(start({ port: reading === "server" ? 0 : 1, signal }), /stopped/);
      await using pair = await connected(open);
      const source = streamOf(function* () {
        while (true) yield new Uint8Array(65536);
      }());
      const copying = assert.rejects(sluice.copy(source, pair[writing]), { code: "NETWORK" });
      await pair[reading].writable.abort();
      await Promise.all([copying, source.cancelled]);
    },
    sizes: "it passes bytes on, and reports no size",
  };
}

function put(handler, body, length) {
  const headers = length === undefined
    ? { "transfer-encoding": "chunked" }
    : { "content-length": length };
  return handler(new Request(`http://here${handler.path}f`, { method: "PUT", body, headers }));
}

async function upload(source, length) {
  const { readable, writable } = new TransformStream();
  const handler = await sluice.receiveHandler({ output: writable, once: true, secret: false });
  const answer = put(handler, source, length);
  return { output: readable, [Symbol.asyncDispose]: () => answer };
}

/** An offer of one file. `get` asks for it. */
async function offer(content, options) {
  const temp = tempFolder();
  plant(temp.path, { f: content });
  const downloads = [];
  const onDownload = ({ result }) => downloads.push(result);
  const handler = await sluice.sendHandler([temp.at("f")], {
    secret: false,
    onDownload,
    ...options,
  });
  const get = (headers) => handler(new Request(`http://here${handler.path}f`, { headers }));
  return { ...temp, get, downloads };
}

/** What a sender says first: its greeting and its hello. */
async function senderOpening() {
  const [writable, readable] = [new TransformStream(), manual()];
  const stop = new AbortController();
  const note = { name: "f", stream: streamOf([]) };
  const sending = sluice.send({ readable, writable: writable.writable }, [note], {
    signal: stop.signal,
  });
  const reader = writable.readable.getReader();
  const opening = join([(await reader.read()).value, (await reader.read()).value]);
  stop.abort();
  await Promise.allSettled([sending, reader.cancel()]);
  return opening;
}

/** A peer that is being held, whose client has sent `chunks`. `release` ends the holding. */
async function held(chunks) {
  const pair = await connected(async () => {
    const listener = await sluice.listen({ port: 0, shutdownTimeout: 0 });
    return { ...listener, dial: () => sluice.connect({ port: listener.port }) };
  });
  const stop = new AbortController();
  const holding = sluice.holdSender(pair.server, stop.signal);
  const writer = pair.client.writable.getWriter();
  for (const chunk of chunks) await writer.write(chunk).then(settle);
  await writer.close();
  return { ...pair, holding, release: () => (stop.abort(), holding) };
}

/**
 * Offers a table a peer that has sent `chunks` and ended. No job has it, so it keeps every byte.
 */
async function passedOver(chunks) {
  await using pair = await connected(async () => {
    const listener = await sluice.listen({ port: 0, shutdownTimeout: 0 });
    return { ...listener, dial: () => sluice.connect({ port: listener.port }) };
  });
  const rejoining = new sluice.JobTable().rejoin(pair.server);
  const writer = pair.client.writable.getWriter();
  for (const chunk of chunks) await writer.write(chunk).then(settle);
  await writer.close();
  assert.equal(await rejoining, false);
  assert.deepEqual(await readAll(pair.server.readable), join(chunks));
}

async function answersAndKeeps(size) {
  const opening = await senderOpening();
  await using pair = await held(inChunks(opening, size));
  assert.ok(await pair.client.isSluice());
  await pair.release();
  assert.deepEqual(await readAll(pair.server.readable), opening);
}

export const ROWS = {
  ContentLengthDecoderStream: {
    ...stageRules(through(() => new sluice.ContentLengthDecoderStream()), message),
    ...headerRules(decoded),
  },
  ContentLengthEncoderStream: encoderRules(
    () => new sluice.ContentLengthEncoderStream(),
    text(message.unit),
  ),
  EncoderStream: encoderRules(
    () => new sluice.EncoderStream({ encode: (bytes) => [bytes, utf8(";")], end: () => [] }),
    "hello;",
  ),
  FieldReader: {
    chunks: "it is given one whole frame",
    truncation() {
      const fields = new sluice.FieldReader(utf8("abc"));
      assert.throws(() => fields.readUint32(), { code: "TRUNCATED", expected: 4, received: 3 });
    },
    limit: "it reads from the frame, and allocates nothing for a length that it finds there",
    ownership() {
      const frame = noise(50);
      const fields = new sluice.FieldReader(frame, { littleEndian: true });
      fields.readBigUint64();
      assert.deepEqual([fields.readAll(), frame], [noise(50).subarray(8), noise(50)]);
    },
    order: "each read returns its value or throws",
    control: "it never waits",
    promptness: "it never waits",
    sizes() {
      const varint = (value) => new sluice.FieldWriter().writeVarint(value).bytes();
      assert.equal(new sluice.FieldReader(varint(MAX_SAFE_INTEGER)).readVarint(), MAX_SAFE_INTEGER);
      const above = Uint8Array.of(...Array(7).fill(0x80), 0x10);
      assert.throws(() => new sluice.FieldReader(above).readVarint(), { code: "LIMIT" });
    },
  },
  FieldWriter: {
    chunks() {
      const fields = new sluice.FieldWriter();
      for (const part of inChunks(noise(1000), 7)) fields.write(part);
      assert.deepEqual(fields.bytes(), noise(1000));
    },
    truncation: "it has no end",
    limit: "it holds only what it was given",
    ownership() {
      const fields = new sluice.FieldWriter().writeUint8(1);
      const first = fields.bytes();
      fields.writeUint8(2).bytes().fill(0);
      assert.deepEqual([first, fields.bytes()], [Uint8Array.of(1), Uint8Array.of(1, 2)]);
    },
    order: "each write is done or throws",
    control: "it never waits",
    promptness: "it never waits",
    sizes: () => assert.throws(() => new sluice.FieldWriter().writeVarint(2 ** 53), RangeError),
  },
  framed: {
    ...stageRules((source) => {
      const messages = messagesOn(source);
      const output = new ReadableStream({
        async pull(controller) {
          const { done, value } = await messages[Symbol.asyncIterator]().next();
          if (done) controller.close();
          else controller.enqueue(value);
        },
        cancel: messages.abort,
      }, { highWaterMark: 0 });
      return { ...messages, output };
    }, message),
    ...headerRules((wire, options) => messagesOn(streamOf([wire]), undefined, options)),
  },
  fromCommand: {
    async chunks() {
      assert.equal(text(await readAll(output("printf a; printf bc; printf d"))), "abcd");
    },
    async truncation() {
      assert.match((await failureOf(output("printf a; kill -9 $$"))).message, /killed by SIGKILL/);
    },
    limit: "it holds one read",
    async ownership() {
      const kept = await Array.fromAsync(output("seq 99999"), (chunk) => [chunk, sha256(chunk)]);
      for (const [chunk, digest] of kept) assert.equal(sha256(chunk), digest);
    },
    async order() {
      const { values, error } = await drain(output("head -c 70000 /dev/zero; exit 1"), {
        slow: true,
      });
      assert.deepEqual([join(values).length, error.code], [70_000, "LOCAL"]);
    },
    async control() {
      const reader = output("echo $$; exec yes").getReader();
      const pid = parseInt(text((await reader.read()).value));
      await reader.cancel();
      await untilGone(pid);
    },
    async promptness() {
      for await (const chunk of output("echo now; exec sleep 600")) {
        return assert.equal(text(chunk), "now\n");
      }
    },
    sizes: "it counts nothing",
  },
  toCommand: {
    async chunks() {
      for (const size of [1, 7, 1000]) {
        const equal = input(`sha256sum | grep -q ${sha256(noise(200))}`);
        await streamOf(inChunks(noise(200), size)).pipeTo(equal);
      }
    },
    async truncation() {
      const all = streamOf([noise(300_000)]);
      await assert.rejects(
        all.pipeTo(input("head -c 9 >/dev/null")),
        /before the end of its input/,
      );
    },
    limit: "it holds only the chunk that it was given",
    ownership: "it hands out no chunk",
    order: "an error must keep the command from using what came before it",
    async control() {
      const writer = input("exec sleep 600").getWriter();
      const stalled = writer.write(noise(3_000_000));
      await settle();
      await Promise.allSettled([writer.abort("enough"), stalled]);
      await assert.rejects(stalled);
    },
    async promptness() {
      const writer = input("read line; exit $line").getWriter();
      await writer.write(utf8("7\n"));
      await assert.rejects(writer.closed, /status 7 before the end/);
    },
    sizes: "it counts nothing",
  },
  Sha256Stream: {
    ...stageRules(through(() => new sluice.Sha256Stream()), { unit: noise(50) }),
    async chunks() {
      for (const size of [1, 63, 64, 1000]) {
        const hash = new sluice.Sha256Stream({ expected: sha256(noise(200)) });
        assert.deepEqual(
          await readAll(streamOf(inChunks(noise(200), size)).pipeThrough(hash)),
          noise(200),
        );
      }
    },
    async truncation() {
      const hash = new sluice.Sha256Stream();
      await drain(streamOf(["half"], new Error("cut")).pipeThrough(hash));
      assert.equal(hash.digest, undefined);
    },
    limit: "it buffers nothing",
    sizes: "it takes and reports no size",
  },
  connect: peerRules("client", "server"),
  listen: peerRules("server", "client"),
  holdSender: {
    chunks: () => answersAndKeeps(1),
    async truncation() {
      await using pair = await held([(await senderOpening()).subarray(0, -1)]);
      await pair.holding;
      await assert.rejects(sluice.receive(pair.server, { output: collector() }), {
        code: "TRUNCATED",
      });
    },
    async limit() {
      await using pair = await held([await senderOpening(), noise(100_000)]);
      await pair.client.isSluice();
      await pair.release();
      const reader = pair.server.readable.getReader();
      assert.ok((await reader.read()).value.length <= 4096, "it read far ahead");
    },
    ownership: "it hands over no chunk",
    async order() {
      const damaged = (await senderOpening()).map((byte, at, all) =>
        at === all.length - 1 ? ~byte : byte
      );
      await using pair = await held([damaged]);
      await pair.holding;
      assert.deepEqual(await readAll(pair.server.readable), damaged);
    },
    async control() {
      await using pair = await held([await senderOpening()]);
      await pair.client.isSluice();
      await pair.release();
      assert.deepEqual([pair.server.readable.locked, pair.server.writable.locked], [false, false]);
    },
    promptness: () => answersAndKeeps(1000),
    sizes: "it takes and reports no size",
  },
  JobTable: {
    chunks: async () => passedOver([...inChunks(await senderOpening(), 1)]),
    truncation: async () => passedOver([(await senderOpening()).subarray(0, -1)]),
    limit: async () => passedOver([(await senderOpening()).subarray(0, 10), noise(50_000)]),
    ownership: "it hands over no chunk",
    order: () => passedOver([noise(100)]),
    async control() {
      await using listener = await sluice.listen({ port: 0, shutdownTimeout: 0 });
      await using _client = await sluice.connect({ port: listener.port });
      await using peer = await listener.accept();
      await assert.rejects(new sluice.JobTable().rejoin(peer, { timeout: 20 }), {
        code: "TIMEOUT",
      });
      assert.deepEqual([peer.readable.locked, peer.writable.locked], [false, false]);
    },
    promptness: "it passes on no data",
    sizes: "it takes and reports no size",
  },
  receiveHandler: {
    ...stageRules(upload, { unit: noise(50) }),
    async truncation() {
      using temp = tempFolder();
      const results = [];
      const onBatch = ({ result }) => results.push(result);
      const handler = await sluice.receiveHandler({ output: temp.path, secret: false, onBatch });
      assert.equal((await put(handler, streamOf(["half"]), 8)).status, 400);
      await assert.rejects(results[0], { code: "TRUNCATED" });
      assert.ok(!namesIn(temp.path).includes("f"));
    },
    async limit() {
      using temp = tempFolder();
      const handler = await sluice.receiveHandler({
        output: temp.path,
        secret: false,
        maxBytes: 3,
      });
      assert.equal((await put(handler, manual(), 4)).status, 413);
    },
    async control() {
      const [source, stop] = [manual(), new AbortController()];
      const writing = Promise.withResolvers();
      const output = new WritableStream({
        write: () => (writing.resolve(), new Promise(() => {})),
      });
      const handler = await sluice.receiveHandler({
        output,
        once: true,
        secret: false,
        signal: stop.signal,
      });
      const answer = put(handler, source);
      source.feed("stuck");
      await writing.promise;
      stop.abort();
      await source.cancelled;
      assert.equal((await answer).status, 503);
    },
    async sizes() {
      await using stage = await upload(streamOf(["half"]), MAX_SAFE_INTEGER);
      assert.equal((await failureOf(stage.output)).expected, MAX_SAFE_INTEGER);
      const handler = await sluice.receiveHandler({
        output: collector(),
        once: true,
        secret: false,
      });
      assert.equal((await put(handler, streamOf([]), 2 ** 53)).status, 400);
    },
  },
  sendHandler: {
    async chunks() {
      using file = await offer(noise(1000));
      const parts = await Array.fromAsync(
        ["0-0", "1-776", "777-"],
        async (range) => await (await file.get({ range: `bytes=${range}` })).bytes(),
      );
      assert.deepEqual(join(parts), noise(1000));
    },
    async truncation() {
      using file = await offer(noise(5e6));
      const { body } = await file.get();
      Deno.truncateSync(file.at("f"), 10);
      assert.ok(await failureOf(body) instanceof sluice.SluiceError);
      await assert.rejects(file.downloads[0]);
    },
    async limit() {
      using file = await offer(noise(5e6));
      for await (const { length } of (await file.get()).body) assert.ok(length <= 2 ** 20);
    },
    async ownership() {
      using file = await offer(noise(5e6));
      assert.deepEqual(await readAll((await file.get()).body), noise(5e6));
    },
    async order() {
      using file = await offer(noise(5e6));
      const { body } = await file.get();
      const reader = body.getReader();
      const { value } = await reader.read();
      reader.releaseLock();
      Deno.truncateSync(file.at("f"), 10);
      const { values, error } = await drain(body);
      const got = join([value, ...values]);
      assert.deepEqual([got, error instanceof Error], [noise(got.length), true]);
    },
    async control() {
      const stop = new AbortController();
      using file = await offer(noise(5e6), { signal: stop.signal });
      await (await file.get()).body.cancel();
      await assert.rejects(file.downloads[0], { code: "NETWORK" });
      const { body } = await file.get();
      stop.abort(new Error("stopped"));
      assert.equal(await failureOf(body), stop.signal.reason);
      await assert.rejects(file.downloads[1], /stopped/);
    },
    promptness: "it reads files, whose bytes are all there",
    async sizes() {
      using file = await offer("whole");
      const all = await file.get({ range: `bytes=1-${MAX_SAFE_INTEGER}` });
      assert.deepEqual([all.headers.get("content-range"), await all.text()], [
        "bytes 1-4/5",
        "hole",
      ]);
      assert.equal((await file.get({ range: `bytes=${2 ** 32}-` })).status, 416);
    },
  },
};
