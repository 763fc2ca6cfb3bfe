import assert from "node:assert/strict";
import { zstdCompressSync } from "node:zlib";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { Connection } from "../../lib/net/connection.ts";
import { GREETING_BYTES } from "../../lib/net/greeting.ts";
import {
  Bundler,
  MAX_BUNDLE_BYTES,
  messagesIn as unbundled,
} from "../../lib/transfer/protocol/bundle.ts";
import { SEALED_PIECE_BYTES, writeMessage } from "../../lib/transfer/protocol/messages.ts";
import { packetBytesAt } from "../../lib/transfer/protocol/wire.ts";
import { expand } from "../../lib/transfer/protocol/zstd.ts";
import { collector, dice, join, noise, sha256, text, utf8 } from "../support/bytes.ts";
import { fakeClock } from "../support/clock.ts";
import { age, memoryPair, plant, survey, tempFolder, wire } from "../support/system.ts";
import { hello, lacking, messagesIn, offer, OK, play, transfer } from "../support/transfer.ts";

const digests = { read: (path) => sha256(Deno.readFileSync(path)) };
/** It shrinks to a little over half. */
const hexText = (length, seed) => utf8(noise(length >> 1, seed).toHex());

function bundleOf(...messages) {
  const parts = messages.map((message) => {
    const bytes = new Uint8Array(2 * BLOCK_BYTES);
    const { type, length } = writeMessage(message, bytes, 5);
    bytes[0] = type;
    new DataView(bytes.buffer).setUint32(1, length);
    return bytes.subarray(0, 5 + length);
  });
  return join(parts);
}

Deno.test("any mix of messages comes out of its bundles as it went in, and each fits a packet", () => {
  const [roll, bundler, sent, got] = [dice(1), new Bundler(), [], []];
  const kinds = [hexText(BLOCK_BYTES), noise(BLOCK_BYTES), new Uint8Array(BLOCK_BYTES).fill(7)];
  const sum = ({ id, bytes }) => `${id} ${sha256(bytes)}`;
  const take = () =>
    bundler.take([1, 3][roll(2)], (message) => {
      if (message.type !== "bundle") return got.push(sum(message));
      assert.ok(message.frame.length <= BLOCK_BYTES);
      got.push(...unbundled(expand(message.frame, MAX_BUNDLE_BYTES)).map(sum));
    });
  for (let id = 0, kind = 0; id < 400; id++) {
    if (roll(8) === 0) kind = roll(3);
    // Repeats shrink, so that the next bundle is a long one, and must be split.
    const bytes = (kind < 2 && roll(2) ? hexText(BLOCK_BYTES, id) : kinds[kind]).subarray(
      0,
      [0, 50, BLOCK_BYTES][roll(3)],
    );
    bundler.add({ type: "data", id, offset: 0, bytes });
    sent.push(sum({ id, bytes }));
    if (bundler.full) take();
  }
  take();
  assert.deepEqual(got, sent);
});

Deno.test("a sender starts compressed towards another machine, unless it is told otherwise", async () => {
  using temp = tempFolder();
  const files = Array.from({ length: 50 }, (_, n) => [`d/${n}.h`, hexText(2000)]);
  plant(temp.path, { ...Object.fromEntries(files), "d/z": noise(100_000) });
  age(temp.path);
  for (
    const [n, [host, sending, compressed]] of [
      ["192.0.2.1", {}, true],
      ["192.0.2.1", { compress: false }, false],
      ["192.0.2.1", { bytesPerSecond: 1e9 }, false],
      ["127.0.0.1", {}, false],
      ["127.0.0.1", { compress: true }, true],
    ].entries()
  ) {
    const there = wire();
    const [near, far] = memoryPair(there);
    const ends = [{ ...near, host }, far];
    assert.deepEqual(
      (await transfer([temp.at("d")], temp.at(`${n}`), { sending, ends })).codes,
      OK,
    );
    assert.deepEqual(survey(temp.at(`${n}`), digests), survey(temp.at("d"), digests));
    const bytes = join(there.seen);
    const hasBundles = (await messagesIn(bytes)).some(({ type }) => type === "bundle");
    assert.deepEqual([hasBundles, bytes.length < 115_000], [compressed, compressed]);
  }
});

Deno.test("a bundle is no larger than the pieces that the receiver asks for", async () => {
  using temp = tempFolder();
  const parts = [hexText(2e6), utf8("log line\n".repeat(500_000)), hexText(3e6, 2)];
  plant(temp.at("src"), { mixed: join(parts) });
  age(temp.at("src"));
  const there = wire();
  const ends = memoryPair(there).map((end) => Connection.attach(end, { paired: true }));
  const how = { sending: { compress: true }, ends };
  const { codes } = await transfer([temp.at("src/mixed")], temp.at("out/"), how);
  assert.deepEqual([codes, survey(temp.at("out"), digests)], [OK, survey(temp.at("src"), digests)]);
  const bytes = join(there.seen);
  assert.ok(bytes.length < 3e6);
  for (let at = GREETING_BYTES; at < bytes.length; at += packetBytesAt(bytes, at)) {
    assert.ok(packetBytesAt(bytes, at) < SEALED_PIECE_BYTES + 100);
  }
});

Deno.test("a compressed stream passes on each line as it comes", async () => {
  const heard = [Promise.withResolvers(), Promise.withResolvers()];
  const lines = ["short\n", "long ".repeat(500)];
  const output = new WritableStream({
    write: (bytes) => heard[lines.indexOf(text(bytes))].resolve(),
  });
  const stream = ReadableStream.from(async function* () {
    for (const [n, line] of lines.entries()) {
      yield utf8(line);
      await heard[n].promise;
    }
  }());
  const { codes } = await transfer([{ name: "s", stream }], output, {
    sending: { compress: true },
  });
  assert.deepEqual(codes, OK);
});

Deno.test("a bundle that is damaged, too large or nested ends the transfer", async () => {
  const data = { type: "data", id: 0, offset: 0, bytes: utf8("text") };
  const nested = zstdCompressSync(bundleOf(data));
  for (
    const [frame, why] of [
      [noise(100), /damaged or too large/],
      [zstdCompressSync(new Uint8Array(MAX_BUNDLE_BYTES + 1)), /damaged or too large/],
      [zstdCompressSync(bundleOf(data).subarray(0, 3)), /ends inside a message/],
      [zstdCompressSync(bundleOf(data).subarray(0, 9)), /ends inside a message/],
      ...[
        { type: "bundle", frame: nested },
        { ...data, type: "zstd" },
        { type: "pack", filled: 1, compressed: 1, entries: nested },
        { type: "thanks" },
      ].map((message) => [zstdCompressSync(bundleOf(message)), /cannot be in a bundle/]),
    ]
  ) {
    const output = collector();
    const { error } = await play([hello(), offer("file", "f", { size: 4 }), {
      type: "bundle",
      frame,
    }], { output });
    assert.match(error.message, why);
    assert.deepEqual([error.code, output.chunks], ["CORRUPT", []]);
  }
});

Deno.test("a receiver's rate is for the expanded bytes, from a sender without bundles too", async () => {
  using clock = fakeClock();
  for (const ends of [memoryPair(), lacking("bundles", memoryPair())]) {
    const [stream, start] = [new Blob(["log line\n".repeat(1e6)]).stream(), performance.now()];
    const how = { sending: { compress: true }, receiving: { bytesPerSecond: 1e6 }, ends };
    const { codes } = await clock.until(transfer([{ name: "s", stream }], collector(), how));
    assert.deepEqual([codes, performance.now() - start > 8000], [OK, true]);
  }
});

Deno.test("a job whose data stops shrinking goes on with no heartbeat to help it", async () => {
  using temp = tempFolder();
  const parts = [1, 2, 3, 4, 5, 6].flatMap((seed) => [
    utf8("log line\n".repeat(700_000)),
    noise(4_000_000 + 300_000 * seed, seed),
  ]);
  plant(temp.at("src"), { mixed: join(parts) });
  age(temp.at("src"));
  const { setInterval } = globalThis;
  using _silence = { [Symbol.dispose]: () => globalThis.setInterval = setInterval };
  globalThis.setInterval = () => undefined;
  const through = () => Promise.reject(new Error("the connection was given up"));
  const both = { reconnect: { within: 1, through }, idleTimeout: 20_000 };
  const how = { sending: { ...both, compress: true }, receiving: both };
  const { codes } = await transfer([temp.at("src/mixed")], temp.at("out/"), how);
  assert.deepEqual([codes, survey(temp.at("out"), digests)], [OK, survey(temp.at("src"), digests)]);
});
