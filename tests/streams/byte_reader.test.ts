import assert from "node:assert/strict";
import { ByteReader, ByteWriter, copy } from "../../mod.ts";
import { socketPair } from "../support/system.ts";
import {
  drain,
  forever,
  hex,
  inChunks,
  join,
  manual,
  noise,
  readAll,
  settle,
  streamOf,
  text,
  utf8,
} from "../support/bytes.ts";

/** Runs a test over the same bytes as one chunk, byte by byte, and in threes with empty chunks. */
function test(name, bytes, body) {
  bytes = typeof bytes === "string" ? utf8(bytes) : bytes;
  Deno.test(`ByteReader: ${name}`, async () => {
    const gappy = [...inChunks(bytes, 3)].flatMap((chunk) => [new Uint8Array(), chunk]);
    for (const chunks of [[bytes], inChunks(bytes, 1), gappy]) {
      await body(new ByteReader(streamOf(chunks)));
    }
  });
}

test(
  "lines and binary bodies mix with no byte lost",
  join([utf8("é 3\r\n"), hex("ff0a00"), utf8("end\n")]),
  async (reader) => {
    assert.equal(await reader.readLine(), "é 3");
    assert.deepEqual(await reader.readExactly(3), hex("ff0a00"));
    assert.equal(reader.offset, 9);
    assert.equal(await reader.readLine(), "end");
    assert.equal(await reader.readLine(), null);
  },
);

test("an end inside a message is an error that consumes nothing", "abc", async (reader) => {
  assert.equal(await reader.atEnd(), false);
  await assert.rejects(reader.readUint32(), { code: "TRUNCATED", expected: 4, received: 3 });
  await assert.rejects(reader.readLine(), { code: "TRUNCATED", received: 3 });
  await assert.rejects(reader.readUntil("cd"), { code: "TRUNCATED" });
  await assert.rejects(reader.readUTF(), { code: "TRUNCATED" });
  assert.equal(text(await reader.readAll()), "abc");
  assert.equal(await reader.atEnd(), true);
  assert.equal(await reader.read(), null);
});

test("peek leaves its bytes, and is short only at the end", "abcd", async (reader) => {
  (await reader.peek(2)).fill(0);
  assert.equal(text(await reader.peek(9)), "abcd");
  assert.equal(text(await reader.read(3)), "abc");
});

test("skip is exact", "abcdef", async (reader) => {
  await reader.skip(4);
  assert.equal(await reader.readUint8(), 0x65);
  await assert.rejects(reader.skip(5), { code: "TRUNCATED", expected: 5, received: 1 });
  assert.equal(await reader.atEnd(), true);
});

test("a delimiter is found after a false start", "aab-aaab!", async (reader) => {
  assert.equal(text(await reader.readUntil("aab!")), "aab-a");
  assert.equal(await reader.readUntil("aab!"), null);
});

test(
  "numbers in both byte orders",
  hex(
    "ff ff 0102 feff 01020304 feffffff 0100000000000080 ffffffffffffffff 3fc00000 000000000000f83f ac02",
  ),
  async (reader) => {
    const little = { littleEndian: true };
    assert.deepEqual([
      await reader.readUint8(),
      await reader.readInt8(),
      await reader.readUint16(),
      await reader.readInt16(little),
      await reader.readUint32(little),
      await reader.readInt32(little),
      await reader.readBigUint64(little),
      await reader.readBigInt64(),
      await reader.readFloat32(),
      await reader.readFloat64(little),
      await reader.readVarint(),
    ], [255, -1, 258, -2, 0x04030201, -2, 2n ** 63n + 1n, -1n, 1.5, 1.5, 300]);
  },
);

test(
  "a varint is exact to 2^53 - 1, and refused above",
  hex("ffffffffffffff0f 8080808080808010"),
  async (reader) => {
    assert.equal(await reader.readVarint(), 2 ** 53 - 1);
    await assert.rejects(reader.readVarint(), { code: "LIMIT" });
  },
);

test("a varint that never ends is corrupt", hex("80".repeat(11)), async (reader) => {
  await assert.rejects(reader.readVarint(), { code: "CORRUPT" });
});

test(
  "invalid text is an error, and can be read again as what it is",
  hex("636166e90a"),
  async (reader) => {
    await assert.rejects(reader.readLine(), { code: "CORRUPT" });
    assert.equal(await reader.readLine({ encoding: "windows-1252" }), "café");
  },
);

test("a byte order mark is dropped at the start only", "\ufeffa\n\ufeffb\n", async (reader) => {
  assert.deepEqual([await reader.readLine(), await reader.readLine()], ["a", "\ufeffb"]);
});

test("four-byte UTF-8 is not modified UTF-8", hex("0004 f09f9880"), async (reader) => {
  await assert.rejects(reader.readUTF(), { code: "CORRUPT" });
});

test("limits hold whatever the chunks", "abcdef\n", async (reader) => {
  await assert.rejects(reader.readLine({ maxBytes: 5 }), { code: "LIMIT" });
  await assert.rejects(reader.readAll({ maxBytes: 6 }), { code: "LIMIT" });
  await assert.rejects(reader.readExactly(2 ** 60), { code: "LIMIT" });
  assert.equal(await reader.readLine({ maxBytes: 6 }), "abcdef");
});

test("take streams a part, and the reader goes on after it", "abcdefghij", async (reader) => {
  assert.equal(text(await readAll(reader.take(4))), "abcd");
  await reader.take(3).cancel();
  assert.equal((await readAll(reader.take(0))).length, 0);
  assert.equal(text(await readAll(reader.rest())), "hij");
});

test("a take that is cut delivers its bytes, then the error", "abc", async (reader) => {
  const { values, error } = await drain(reader.take(5), { slow: true });
  assert.deepEqual([text(join(values)), error.expected, error.received], ["abc", 5, 3]);
});

Deno.test("ByteReader: a take cancelled while it waits loses nothing after it", async () => {
  const source = manual();
  const reader = new ByteReader(source);
  const part = reader.take(3).getReader();
  part.read();
  await settle();
  await part.cancel();
  const next = reader.readExactly(2);
  source.feed("abcde");
  assert.equal(text(await next), "de");
});

Deno.test("ByteReader: bytes that were handed out never change", async () => {
  const bytes = noise(5000);
  const reader = new ByteReader(streamOf(inChunks(bytes.slice(), 64)));
  const parts = [];
  while (!await reader.atEnd()) parts.push(await reader.readExactly(100));
  assert.deepEqual(join(parts), bytes);
});

Deno.test("ByteReader: a line that never ends stops at the limit", async () => {
  const source = streamOf(forever(new Uint8Array(1000)));
  {
    await using reader = new ByteReader(source, { maxBytes: 10_000 });
    await assert.rejects(reader.readLine(), { code: "LIMIT", limit: 10_000 });
  }
  await source.cancelled;
});

Deno.test("ByteReader: two reads at once are refused", async () => {
  const reader = new ByteReader(streamOf(["ab"]));
  const first = reader.readUint8();
  await assert.rejects(reader.readUint8(), /busy/);
  assert.equal(await first, 0x61);
});

Deno.test("ByteReader: after a timeout or an abort, the next read gets every byte", async () => {
  const reads = {
    readLine: [[], "ab\n", "ab"],
    readUntil: [["!"], "ab!", utf8("ab")],
    readExactly: [[2], "ab", utf8("ab")],
    peek: [[2], "ab", utf8("ab")],
    readUint16: [[], "ab", 0x6162],
    readUTF: [[], "\0\x01a", "a"],
  };
  for (const [name, [args, wire, expected]] of Object.entries(reads)) {
    const source = manual();
    const reader = new ByteReader(source);
    source.feed(wire[0]);
    await assert.rejects(reader[name](...args, { timeout: 5 }), { code: "TIMEOUT" });
    const stop = new AbortController();
    const stopped = assert.rejects(reader[name](...args, { signal: stop.signal }), /stop/);
    stop.abort(new Error("stop"));
    await stopped;
    source.feed(wire.slice(1));
    assert.deepEqual(await reader[name](...args), expected, name);
  }
});

Deno.test("ByteReader: a trickle does not renew the timeout, and a stopped skip still counts", async () => {
  const trickle = new ReadableStream({
    pull: (out) => settle().then(() => out.enqueue(utf8("x"))),
  });
  await using endless = new ByteReader(trickle, { timeout: 20 });
  await assert.rejects(endless.readLine(), { code: "TIMEOUT" });

  const source = manual();
  const reader = new ByteReader(source);
  source.feed("ab");
  await assert.rejects(reader.skip(3, { timeout: 5 }), { code: "TIMEOUT" });
  source.feed("cd");
  assert.deepEqual(await reader.read(), utf8("d"));
  await endless.cancel().then(settle);
});

Deno.test("a reader and a writer take a socket, which can answer after its peer's end", async () => {
  const ends = await socketPair();
  using client = ends[0];
  using server = ends[1];
  const asking = new ByteWriter(client);
  await asking.writeText("head ");
  await asking.release();
  await copy(streamOf(["body"]), client);
  assert.deepEqual(await new ByteReader(server).readAll(), utf8("head body"));
  const answering = new ByteWriter(server);
  await answering.writeLine("thanks");
  await answering.close();
  assert.equal(await new ByteReader(client).readLine(), "thanks");
});

Deno.test("bytes in shared memory come out fit for web APIs", async () => {
  const reader = new ByteReader(streamOf([new Uint8Array(new SharedArrayBuffer(3))]));
  assert.ok((await reader.readAll()).buffer instanceof ArrayBuffer);
});
