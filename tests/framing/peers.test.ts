import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { Readable } from "node:stream";
import frameStream from "npm:frame-stream@^4.0.1";
import * as lengthPrefixed from "npm:it-length-prefixed@^11.0.1";
import * as sluice from "../../lib/framing/mod.ts";
import { ByteReader, ByteWriter } from "../../lib/streams/mod.ts";
import { collector, inChunks, join, noise, readAll, streamOf, text } from "../support/bytes.ts";
import { connect, installed, run } from "../support/system.ts";

const FRAMES = [1, 127, 128, 300, 70_000].map((length) => noise(length, length));
const encode = (options) =>
  readAll(streamOf(FRAMES).pipeThrough(new sluice.LengthPrefixEncoderStream(options)));
const decode = (chunks, options) =>
  Array.fromAsync(streamOf(chunks).pipeThrough(new sluice.LengthPrefixDecoderStream(options)));

Deno.test("it-length-prefixed agrees in both directions", async () => {
  const options = { prefix: "varint" };
  assert.deepEqual(await decode([...lengthPrefixed.encode(FRAMES)], options), FRAMES);
  const theirs = [...lengthPrefixed.decode(inChunks(await encode(options), 999))];
  assert.deepEqual(theirs.map((frame) => new Uint8Array(frame.subarray())), FRAMES);
});

Deno.test("frame-stream agrees in both directions", async () => {
  const through = (chunks, transform) =>
    Array.fromAsync(Readable.from([...chunks].map((chunk) => Buffer.from(chunk))).pipe(transform));
  assert.deepEqual(await decode(await through(FRAMES, frameStream.encode())), FRAMES);
  const theirs = [];
  const decoder = frameStream.decode().on("data", (frame) => theirs.push(new Uint8Array(frame)));
  for (const chunk of inChunks(await encode(), 999)) decoder.write(Buffer.from(chunk));
  await once(decoder.end(), "end");
  assert.deepEqual(theirs, FRAMES);
});

const ECHO_SERVER = `
  const server = require("node:http").createServer(async (request, response) => {
    for await (const chunk of request) response.write(chunk);
    response.addTrailers({ Echo: request.trailers.sum });
    response.end();
    server.close();
  }).listen(0, "127.0.0.1", () => console.log(String(server.address().port)));
  setTimeout(process.exit, 30000).unref();`;

Deno.test(
  "Node's HTTP agrees on chunked coding in both directions",
  { ignore: !installed("node") },
  async () => {
    await using node = new Deno.Command("node", { args: ["-e", ECHO_SERVER], stdout: "piped" })
      .spawn();
    await using announcements = new ByteReader(node.stdout);
    using conn = await connect(Number(await announcements.readLine()));
    const encoder = new sluice.ChunkedEncoderStream({
      extensions: () => [["n", "a b"]],
      trailers: () => [["Sum", "42"]],
    });
    const writer = new ByteWriter(conn.writable);
    await writer.writeText("POST / HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n");
    await writer.write(await readAll(streamOf(FRAMES).pipeThrough(encoder)));
    await writer.flush();

    const reader = new ByteReader(conn.readable);
    assert.match(text(await reader.readUntil("\r\n\r\n")), /200 OK[^]*chunked/);
    const decoder = new sluice.ChunkedDecoderStream();
    assert.deepEqual(await readAll(decoder.from(reader)), join(FRAMES));
    assert.deepEqual(decoder.trailers, [["Echo", "42"]]);
  },
);

Deno.test(
  "Java's data streams agree in both directions",
  { ignore: !installed("javac") },
  async () => {
    const values = {
      Int8: -2,
      Int16: -300,
      Int32: -70000,
      BigInt64: 1n - 2n ** 63n,
      Float32: 1.5,
      Float64: Math.PI,
      UTF: "a\0é€😀",
    };
    const sink = collector();
    const writer = new ByteWriter(sink);
    for (const [type, value] of Object.entries(values)) await writer[`write${type}`](value);
    await writer.write(
      await readAll(streamOf([FRAMES[4]]).pipeThrough(new sluice.LengthPrefixEncoderStream())),
    );
    await writer.close();

    const answer = await run("java", [`${import.meta.dirname}/../fixtures/DataPeer.java`], {
      input: sink.bytes(),
    });
    const reader = new ByteReader(streamOf([answer]));
    for (const [type, value] of Object.entries(values)) {
      assert.equal(
        await reader[`read${type}`](),
        value,
      );
    }
    assert.deepEqual(await Array.fromAsync(new sluice.LengthPrefixDecoderStream().from(reader)), [
      FRAMES[4],
    ]);
  },
);
