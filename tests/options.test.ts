import assert from "node:assert/strict";
import * as sluice from "../mod.ts";
import { collector, drain, streamOf, utf8 } from "./support/bytes.ts";
import { listen, memoryPair, reservePort } from "./support/system.ts";

const code = "12345-orbit-maple-tide";
const reader = () => new sluice.ByteReader(streamOf(["\0\x04abcdefgh\n"]));
const fields = () => new sluice.FieldReader(utf8("ab"));
const writer = () => new sluice.ByteWriter(collector());
const made = (name, ...first) => (options) => new sluice[name](...first, options);
const called = (name, ...first) => (options) => sluice[name](...first, options);

async function onPeer(use) {
  await using listener = await sluice.listen({ port: 0 });
  await using client = await sluice.connect({ port: listener.port });
  await use(client, listener);
}

/** How to call each thing that takes options, and one option of its own with a wrong type. */
const TAKERS = {
  ByteReader: [made("ByteReader", streamOf([])), { signal: new AbortController() }],
  read: [(options) => reader().read(1, options), { timeout: "5" }],
  readLine: [(options) => reader().readLine(options), { encoding: 8 }],
  readUint16: [(options) => reader().readUint16(options), { littleEndian: "false" }],
  readVarint: [(options) => reader().readVarint(options), { signal: true }],
  ByteWriter: [made("ByteWriter", collector()), { bufferSize: "1" }],
  writeLine: [(options) => writer().writeLine("", options), { ending: 10 }],
  writeInt32: [(options) => writer().writeInt32(1, options), { littleEndian: 1 }],
  readText: [(options) => reader().readText(1, options), { encoding: 8 }],
  FieldReader: [made("FieldReader", utf8("")), { littleEndian: 1 }],
  "a field's byte order": [(order) => fields().readInt16(order), { littleEndian: 1 }],
  "a field's encoding": [(options) => fields().readText(1, options), { encoding: 8 }],
  FieldWriter: [made("FieldWriter"), { littleEndian: 1 }],
  DecoderStream: [made("DecoderStream", { decode() {} }), { maxBufferBytes: 1n }],
  "a packet's layout": [(layout) => new sluice.PacketEncoderStream({ layout }), { prefix: 16 }],
  copy: [called("copy", streamOf([]), collector()), { preventClose: "no" }],
  fromCommand: [called("fromCommand", ["true"]), { cwd: 1 }],
  toCommand: [called("toCommand", ["true"]), { env: "A=1" }],
  Sha256Stream: [made("Sha256Stream"), { expected: new Uint8Array(32) }],
  toDuplex: [called("toDuplex", {}), { flowControl: "yes" }],
  relay: [called("relay", ...memoryPair()), { onProgress: true }],
  listenDatagrams: [called("listenDatagrams"), { port: "0" }],
  download: [called("download", "http://127.0.0.1:1/", collector()), { force: 1 }],
  resolveUrl: [called("resolveUrl", "http://127.0.0.1:1/"), { headers: "a: b" }],
  generateCode: [called("generateCode"), { numbered: 1 }],
  secure: [called("secure", memoryPair()[0], code), { client: 1 }],
  connect: [called("connect"), { tls: "yes" }],
  "connect's tls": [(tls) => sluice.connect({ port: 1, tls }), { ca: ["text"] }],
  "connect's via": [(via) => sluice.connect({ code, via }), { port: "1" }],
  listen: [called("listen"), { code: true }],
  "listen's tls": [(tls) => sluice.listen({ port: 0, tls }), { key: utf8("text") }],
  "listen's via": [(via) => sluice.listen({ code, via }), { host: 1 }],
  createWholeFile: [called("createWholeFile", "unused"), { force: "no" }],
  send: [called("send", memoryPair()[0], []), { allowGrowing: "no" }],
  "send's reconnect": [(reconnect) => sluice.send(memoryPair()[0], [], { reconnect }), {
    within: "1",
  }],
  receive: [called("receive", memoryPair()[0]), { keepBoth: "yes" }],
  holdSender: [called("holdSender", {}, AbortSignal.abort()), { idleTimeout: "1" }],
  receiveHandler: [called("receiveHandler"), { once: 1 }],
  sendHandler: [called("sendHandler", []), { secret: true }],
  accept: [(options) => onPeer((_, listener) => listener.accept(options)), { signal: {} }],
  rejoin: [(options) => onPeer((peer) => new sluice.JobTable().rejoin(peer, options)), {
    timeout: "1",
  }],
  isSluice: [(options) => onPeer((peer) => peer.isSluice(options)), { timeout: "1" }],
  identify: [(options) => onPeer((peer) => peer.identify(options)), { timeout: null }],
};

/** For each codec: options for both of its halves, a wrong one, and the arguments before them. */
const CODECS = {
  Chunked: [{ maxHeaderBytes: 99, trailers: () => [] }, { trailers: [] }],
  ContentLength: [{ maxFrameBytes: 2, onOversized() {} }, { maxFrameBytes: "2" }],
  Delimiter: [{ maxFrameBytes: 2, tail: "emit" }, { keepDelimiter: "no" }, ";"],
  FixedSize: [{ tail: "emit" }, { tail: true }, 2],
  LargeFrame: [{ prefix: "u8" }, { prefix: 8 }],
  LengthPrefix: [
    { maxFrameBytes: 2, lengthOffset: 1, header: utf8("!"), onOversized() {} },
    { header: "!" },
  ],
  Line: [{ maxLineBytes: 2, encoding: "utf8", ending: "\r\n" }, { crEndsLine: 0 }],
  Packet: [{ magic: "PK", onDamage() {} }, { magic: 0xa55a }],
};

for (const [codec, [, wrong, ...first]] of Object.entries(CODECS)) {
  for (const name of [`${codec}DecoderStream`, `${codec}EncoderStream`]) {
    TAKERS[name] = [made(name, ...first), wrong];
  }
}

for (const [name, [call, wrong]] of Object.entries(TAKERS)) {
  Deno.test(`${name} refuses an unknown option and a wrong type, by name`, async () => {
    const refused = (options, message) =>
      assert.rejects(Promise.try(call, options), { name: "TypeError", message });
    await refused({ colour: "red" }, /unknown option "colour": the options are \w+/);
    await refused({ toString: "x" }, /unknown option "toString"/);
    await refused(wrong, new RegExp(`^${Object.keys(wrong)} must be`));
  });
}

const encoded = (name) => (value) =>
  Array.fromAsync(ReadableStream.from([value]).pipeThrough(new sluice[name]()));

/** How to pass each other kind of object, and a right one. */
const RECORDS = {
  "a packet": [encoded("PacketEncoderStream"), { type: 1, payload: utf8("a") }],
  "a large frame": [encoded("LargeFrameEncoderStream"), { length: 0, body: streamOf([]) }],
  "a datagram": [async (datagram) => {
    using socket = await sluice.listenDatagrams();
    await socket.writable.getWriter().write({ ...datagram, port: socket.port });
  }, { data: utf8("a"), host: "127.0.0.1" }],
};

for (const [name, [pass, right]] of Object.entries(RECORDS)) {
  Deno.test(`${name} may have no unknown key`, async () => {
    const message = /^unknown key "colour": .* is \{ \w+/;
    await assert.rejects(pass({ ...right, colour: "red" }), { name: "TypeError", message });
  });
}

Deno.test("a decoder and its encoder share one object, and the encoder keeps to its limit", async () => {
  for (const [codec, [shared, , ...first]] of Object.entries(CODECS)) {
    made(`${codec}DecoderStream`, ...first)(shared);
    const encoder = made(`${codec}EncoderStream`, ...first)(shared);
    if (!shared.maxFrameBytes && !shared.maxLineBytes) continue;
    const frames = ["ab", "abc"].map((text) => codec === "Line" ? text : utf8(text));
    const { values, error } = await drain(ReadableStream.from(frames).pipeThrough(encoder));
    assert.deepEqual([values.length, error?.code], [1, "LIMIT"], codec);
  }
});

Deno.test("a sender and a receiver share one object, but for limits that only one would apply", async () => {
  const [shared, [here, there]] = [{ output: collector(), compress: true }, memoryPair()];
  const note = { name: "note", stream: streamOf(["hello"]) };
  await assert.rejects(sluice.send(here, [note], { maxBytes: 1 }), /unknown option "maxBytes"/);
  await assert.rejects(sluice.receive(there, { exclude: ["*"] }), /unknown option "exclude"/);
  await Promise.all([sluice.send(here, [note], shared), sluice.receive(there, shared)]);
  assert.deepEqual(shared.output.bytes(), utf8("hello"));
});

Deno.test("an undefined option is not given, nor is a null signal or callback", async () => {
  const options = { colour: undefined, maxBytes: undefined, signal: null, onProgress: null };
  assert.equal((await sluice.copy(streamOf(["ab"]), collector(), options)).bytes, 2);
});

Deno.test("every read honours maxBytes", async () => {
  assert.equal((await reader().read(9, { maxBytes: 3 })).length, 3);
  await assert.rejects(reader().readUTF({ maxBytes: 3 }), { code: "LIMIT" });
});

Deno.test("a value out of range is a RangeError, and an option with no effect a TypeError", async () => {
  for (
    const [call, error] of [
      [() => sluice.connect({ port: 1, timeout: NaN }), RangeError],
      [() => sluice.listen({ port: 0, writeTimeout: -1 }), RangeError],
      [() => sluice.listenDatagrams({ port: 70_000 }), RangeError],
      [() => new sluice.LineDecoderStream({ maxFrameBytes: 2 }), TypeError],
      [
        () => new sluice.ContentLengthDecoderStream({ maxFrameBytes: 1, maxLineBytes: 2 }),
        TypeError,
      ],
      [() => new sluice.LineEncoderStream({ encoding: "latin1" }), TypeError],
      [() => new sluice.LengthPrefixEncoderStream({ header: utf8("!") }), TypeError],
      [() => sluice.connect({ hostname: "127.0.0.1", code, find: true }), TypeError],
      [() => sluice.connect({ port: 1, transport: "udp" }), TypeError],
    ]
  ) await assert.rejects(Promise.try(call), error, `${call}`);
});

Deno.test("hostname is another name for host, so an address of Deno's can be passed", async () => {
  using server = listen();
  await using peer = await sluice.connect({ ...server.addr, hostname: "localhost" });
  assert.equal(peer.host, "localhost");
  await assert.rejects(sluice.listen({ hostname: "0.0.0.0", port: 0 }), /beyond loopback/);
  for (const open of [sluice.connect, sluice.listen, sluice.listenDatagrams]) {
    await assert.rejects(open({ host: "127.0.0.1", hostname: "::1", port: 0 }), /one of them/);
  }
});

Deno.test("patience covers a relay that is not listening yet", async () => {
  using reserved = reservePort();
  const via = { hostname: "127.0.0.1", port: reserved.number };
  const signal = AbortSignal.timeout(100);
  const connecting = sluice.connect({ via, code, patience: 60_000, signal });
  await assert.rejects(connecting, (error) => error === signal.reason);
});

Deno.test("null leaves the default checksum, and a reader's own signal, in force", async () => {
  const encoder = new sluice.PacketEncoderStream({ checksum: null });
  const packets = ReadableStream.from([{ type: 1, payload: utf8("a") }]).pipeThrough(encoder);
  const { values } = await drain(packets.pipeThrough(new sluice.PacketDecoderStream()));
  assert.equal(values.length, 1);
  const stopped = new sluice.ByteReader(streamOf(["a"]), { signal: AbortSignal.abort() });
  await assert.rejects(stopped.read(1, { signal: null }), { name: "AbortError" });
});
