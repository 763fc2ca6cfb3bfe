import assert from "node:assert/strict";
import { addressOf, isLoopback, parseAddress } from "../../lib/net/address.ts";
import { dial } from "../../lib/net/dial.ts";
import { greeting, startsAsSluice } from "../../lib/net/greeting.ts";
import { readableFrom } from "../../lib/streams/byte_streams.ts";
import { ByteReader, copy, listenDatagrams, relay, toDuplex } from "../../mod.ts";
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
  utf8,
} from "../support/bytes.ts";
import { reservePort, socketPair } from "../support/system.ts";

Deno.test("addresses are read as people type them", () => {
  for (
    const [typed, host, port] of [
      ["box", "box"],
      ["box:9", "box", 9],
      [":9", "127.0.0.1", 9],
      ["[::1]:9000", "::1", 9000],
      ["[::1]", "::1"],
      ["::1", "::1"],
      ["fe80::1%eth0", "fe80::1%eth0"],
    ]
  ) {
    assert.deepEqual(parseAddress(typed), port ? { host, port } : { host });
  }
  for (
    const typed of [
      "",
      "box:",
      "box:65536",
      "box:x",
      "9000",
      "http://box",
      "[::1",
      "me@box:path",
      "a b",
    ]
  ) assert.throws(() => parseAddress(typed), RangeError, typed);
  assert.deepEqual(["127.8.0.1", "::1", "::", "0.0.0.0", "127.0.0.1.example"].map(isLoopback), [
    true,
    true,
    false,
    false,
    false,
  ]);
  assert.equal(addressOf({ hostname: "::ffff:127.0.0.1", port: 1 }).host, "127.0.0.1");
});

Deno.test("sniffing loses no byte, and takes a greeting with one wrong bit for sluice", async () => {
  const hello = greeting("sender");
  for (
    const [bytes, expected] of [
      [hello, true],
      [hello.with(0, 0x88), true],
      [hello.subarray(0, 4), true],
      [hello.subarray(0, 3), false],
      [utf8("\tSLUICE is text"), false],
      [utf8("\tSLUICE"), false],
      [utf8("x"), false],
      [utf8(""), false],
    ]
  ) {
    let at = 0;
    const readable = readableFrom({
      read: (buffer) => at < bytes.length ? (buffer[0] = bytes[at++], 1) : null,
    });
    const sluice = await startsAsSluice(readable);
    assert.deepEqual([sluice, await readAll(readable)], [expected, bytes]);
  }
});

Deno.test("dial waits for a listener that is still starting", async () => {
  using reserved = reservePort();
  const address = { host: "127.0.0.1", port: reserved.number };
  await assert.rejects(dial(address), { code: "NETWORK", message: /connection refused/ });
  const dialling = dial(address, { patience: 20_000 });
  await new Promise((resolve) => setTimeout(resolve, 30));
  using listener = Deno.listen({ hostname: address.host, port: address.port });
  using accepted = await listener.accept();
  using dialled = await dialling;
  assert.equal(accepted.remoteAddr.port, dialled.localAddr.port);
});

Deno.test("relay: small messages pass at once, and a half-close leaves the way back open", async () => {
  const [[near, a], [b, far]] = [await socketPair(), await socketPair()];
  const relaying = relay(a, b);
  const [client, server] = [toDuplex(near), toDuplex(far)];
  const requests = new ByteReader(server.readable);
  await copy(streamOf(["ping"]), client.writable, { preventClose: true });
  assert.equal(text(await requests.readExactly(4)), "ping");
  await client.writable.close();
  assert.equal(await requests.atEnd(), true);
  const [, answer] = await Promise.all([
    copy(streamOf([noise(5e6)]), server.writable),
    readAll(client.readable),
  ]);
  assert.deepEqual([answer, await relaying], [noise(5e6), { forward: 4, backward: 5e6 }]);
});

Deno.test("relay: a stalled reader stops the source, and silence both ways times out", async () => {
  let pulled = 0;
  const eager = {
    readable: streamOf(forever(noise(1000)).map((chunk) => (pulled++, chunk))),
    writable: collector(),
  };
  const stalled = {
    readable: manual(),
    writable: new WritableStream({ write: () => new Promise(() => {}) }),
  };
  await assert.rejects(relay(eager, stalled, { idleTimeout: 50 }), { code: "TIMEOUT" });
  assert.ok(pulled <= 4, `${pulled} chunks were read`);
  await Promise.all([eager.readable.cancelled, stalled.readable.cancelled]);
});

Deno.test("relay: the answer of a peer that stopped listening is still delivered", async () => {
  const client = { readable: streamOf(["too much"]), writable: collector() };
  const readable = manual();
  const write = () => {
    setImmediate(() => readable.feed("413"));
    throw new Error("broken pipe");
  };
  await assert.rejects(
    relay(client, { readable, writable: new WritableStream({ write }) }),
    /broken pipe/,
  );
  assert.deepEqual([text(client.writable.bytes()), client.writable.ending], ["413", "aborted"]);
});

/** Sends numbered datagrams, in bursts small enough for any system's own buffer. */
async function sendNumbered(to, count) {
  using client = await listenDatagrams();
  const writer = client.writable.getWriter();
  for (let index = 0; index < count; index++) {
    await writer.write({ data: noise(index % 50, index), host: to.host, port: to.port });
    await settle();
  }
  return client.port;
}

Deno.test("1,000 datagrams, queued and read later, are each right", async () => {
  using server = await listenDatagrams();
  const port = await sendNumbered(server, 1000);
  const datagrams = await Array.fromAsync((async function* () {
    const reader = server.readable.getReader();
    for (let count = 0; count < 1000; count++) yield (await reader.read()).value;
  })());
  assert.deepEqual(
    datagrams,
    Array.from(
      { length: 1000 },
      (_, index) => ({ data: noise(index % 50, index), host: "127.0.0.1", port }),
    ),
  );
  assert.ok(datagrams.every(({ data }) => data.buffer.byteLength === data.length));
});

Deno.test("a full queue drops and counts, and what is queued outlives the socket", async () => {
  for (const limit of [{ maxQueued: 5 }, { maxQueuedBytes: 0 + 1 + 2 + 3 + 4 }]) {
    using server = await listenDatagrams(limit);
    await sendNumbered(server, 20);
    while (server.dropped < 15) await settle();
    server.close();
    const kept = await Array.fromAsync(server.readable, ({ data }) => data);
    assert.deepEqual([join(kept), server.dropped], [
      join([0, 1, 2, 3, 4].map((index) => noise(index, index))),
      15,
    ]);
  }
});

Deno.test("a UDP port in use is named", async () => {
  using first = await listenDatagrams();
  await assert.rejects(listenDatagrams({ port: first.port }), {
    code: "LOCAL",
    message: /already in use/,
  });
});
