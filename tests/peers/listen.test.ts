import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { drain, noise, readAll, settle, streamOf, text, utf8 } from "../support/bytes.ts";
import {
  certificate,
  connect as dial,
  installed,
  reservePort,
  tempFolder,
} from "../support/system.ts";

const { connect, copy, listen } = sluice;
const code = "orbit-maple-tide";

Deno.test("a client beyond the cap waits for a place", async () => {
  await using listener = await listen({ port: 0 });
  let [serving, most] = [0, 0];
  const done = Array.fromAsync(listener, (peer) => {
    most = Math.max(most, ++serving);
    copy(streamOf(["!"]), peer).then(() =>
      readAll(peer.readable.pipeThrough(
        new TransformStream({ flush: () => void serving-- }),
      ))
    );
  });
  const clients = [];
  for (let count = 0; count <= 256; count++) {
    clients.push(await dial(listener.port));
    if (count < 256) await clients[count].read(new Uint8Array(1));
  }
  const last = clients.at(-1).read(new Uint8Array(1));
  assert.equal(await Promise.race([last, settle().then(settle)]), undefined);
  clients.shift().close();
  assert.equal(await last, 1);
  assert.equal(most, 256);
  for (const client of clients) client.close();
  listener.stop();
  await done;
});

Deno.test("a crowd of silent strangers does not keep the right client out", async () => {
  const rejected = [];
  await using listener = await listen({
    port: 0,
    maxWaiting: 256,
    admit: async (peer) => void await peer.isSluice(),
    onRejected: (_, error) => rejected.push(error.message),
  });
  const clients = [];
  for (let count = 0; count < 300; count++) clients.push(await dial(listener.port));
  await clients.at(-1).write(utf8("!"));
  await using peer = await listener.accept();
  assert.deepEqual([rejected.length, peer.port], [44, clients.at(-1).localAddr.port]);
  for (const client of clients) client.close();
});

Deno.test("a peer that falls silent loses its place only to one that waits", async () => {
  await using listener = await listen({ port: 0, maxPeers: 1, displaceAfter: 20 });
  using _first = await dial(listener.port);
  const stalled = drain((await listener.accept()).readable);
  const next = listener.accept();
  assert.equal(
    await Promise.race([stalled, new Promise((end) => setTimeout(end, 150))]),
    undefined,
  );
  using second = await dial(listener.port);
  await using peer = await next;
  assert.deepEqual([(await stalled).error.code, peer.port], ["TIMEOUT", second.localAddr.port]);
});

Deno.test("TLS and a code go together, and a wrong client does not end the listening", {
  ignore: !installed("openssl"),
}, async () => {
  using temp = tempFolder();
  const files = await certificate(temp, "server");
  const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
  const rejected = [];
  const onRejected = (_, error) => rejected.push(error.code);
  await using listener = await listen({
    port: 0,
    code: "inside-of-tls",
    tls: { cert, key },
    onRejected,
  });
  const options = { port: listener.port, code: "inside-of-tls", tls: { ca: cert } };
  await assert.rejects(connect({ ...options, tls: true }), { code: "NETWORK" });
  await assert.rejects(connect({ ...options, code }), { code: "REFUSED" });
  await using client = await connect(options);
  await using server = await listener.accept();
  const [echoed] = await Promise.all([
    readAll(client.readable),
    copy(streamOf([noise(3e6)]), client),
    copy(server, server),
  ]);
  assert.deepEqual([echoed, rejected], [noise(3e6), ["NETWORK", "REFUSED"]]);
});

Deno.test("only close marks an end: a peer that is disposed of has been cut", async () => {
  await using listener = await listen({ port: 0, code });
  for (const [ending, error] of [["close", undefined], [Symbol.asyncDispose, "TRUNCATED"]]) {
    const client = await connect({ port: listener.port, code });
    const server = await listener.accept();
    await copy(streamOf(["half"]), client, { preventClose: true });
    const ended = client[ending]();
    const result = await drain(server.readable);
    await Promise.all([ended, server.close()]);
    assert.deepEqual([text(result.values[0]), result.error?.code], ["half", error]);
  }
});

Deno.test("closing a listener frees the port, and cuts a peer that outstays it", async () => {
  using reserved = reservePort();
  const listener = await listen({ port: reserved.number, shutdownTimeout: 20 });
  await using client = await connect({ port: listener.port });
  const reading = drain((await listener.accept()).readable);
  await listener.close();
  assert.match((await reading).error.message, /the listener was closed/);
  await assert.rejects(listener.accept(), /stopped/);
  await assert.rejects(connect({ port: listener.port }), /connection refused/);
  assert.deepEqual(await drain(client.readable), { values: [] });
});

Deno.test("a listener beyond loopback is never open by accident", async () => {
  for (
    const options of [{ host: "0.0.0.0" }, { host: "::", code: undefined }, { code: null }, {
      tls: true,
    }]
  ) {
    await assert.rejects(listen({ port: 0, ...options }), TypeError);
  }
  await assert.rejects(listen({ port: 0, code: "" }), RangeError);
  await assert.rejects(connect({ code: "" }), RangeError);
  await assert.rejects(listen(8888), /port: 8888/);
  await assert.rejects(connect("host:8888"), /host:/);
});

Deno.test("a paired message server with 200 clients shuts down cleanly", async () => {
  const lines = (peer) =>
    sluice.framed(peer, new sluice.LineDecoderStream(), new sluice.LineEncoderStream());
  const listener = await listen({ port: 0, code, shutdownTimeout: 60_000 });
  const open = new Set();
  const serve = async (peer) => {
    await using _peer = peer;
    await using messages = lines(peer);
    open.add(messages);
    for await (const { text } of messages) await messages.send(text.toUpperCase());
    return "ended";
  };
  const serving = Array.fromAsync(listener, (peer) => [serve(peer)]);

  const clients = await Promise.all(Array.from({ length: 200 }, async (_, index) => {
    const peer = await connect({ port: listener.port, code });
    const messages = lines(peer);
    await messages.send(`client ${index}`);
    assert.equal((await messages.receive()).text, `CLIENT ${index}`);
    return { peer, messages };
  }));
  const leaving = clients.map(async ({ peer, messages }) => {
    await using _peer = peer;
    const last = await Array.fromAsync(messages, ({ text }) => text);
    await messages.close();
    return last;
  });
  for (const messages of open) messages.send("bye").then(messages.close);
  await listener.close();
  assert.deepEqual(await Promise.all(leaving), Array(200).fill(["bye"]));
  assert.deepEqual(await Promise.all((await serving).flat()), Array(200).fill("ended"));
});

Deno.test("a client whose bytes wait unread while the listener is busy is not taken for silent", async () => {
  const rejected = [];
  let stalled = false;
  await using listener = await listen({
    port: 0,
    maxWaiting: 1,
    shutdownTimeout: 0,
    onRejected: (_, { message }) => rejected.push(message),
    admit(peer) {
      const look = peer.isSluice();
      // Longer than a silent client is given, with no return to the event loop.
      if (!stalled) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2100);
      stalled = true;
      return look.then(() => true);
    },
  });
  const script = `for (const word of ["first", "second"]) {
    const conn = await Deno.connect({ hostname: "127.0.0.1", port: ${listener.port} });
    await conn.write(new TextEncoder().encode(word));
  }`;
  assert.ok(new Deno.Command(Deno.execPath(), { args: ["eval", script] }).outputSync().success);
  await using peer = await listener.accept();
  assert.deepEqual([text(await readAll(peer.readable)), rejected], ["first", []]);
});

Deno.test("admit keeps a client out with false or a throw, and lets it in with any other answer", async () => {
  const refusals = [() => false, () => Promise.resolve(false), () => Promise.reject(new Error())];
  const consents = [() => true, () => {}, () => Promise.resolve(), () => 0, () => null];
  const answers = [...refusals, ...consents];
  const rejected = [];
  await using listener = await listen({
    port: 0,
    admit: () => answers.shift()(),
    onRejected: (_, error) => rejected.push(error.code),
  });
  for (const _ of refusals) {
    using client = await dial(listener.port);
    assert.equal(await client.read(new Uint8Array(1)), null);
  }
  for (const _ of consents) {
    using client = await dial(listener.port);
    await using peer = await listener.accept();
    assert.equal(peer.port, client.localAddr.port);
  }
  assert.deepEqual(rejected, ["REFUSED", "REFUSED", undefined]);
});

Deno.test("an accept or a look that times out loses no client and no byte", async () => {
  await using listener = await listen({ port: 0 });
  await assert.rejects(listener.accept({ timeout: 1 }), { code: "TIMEOUT" });
  using client = await dial(listener.port);
  await using peer = await listener.accept({ timeout: 60_000 });
  await client.write(utf8("GET"));
  await assert.rejects(peer.identify({ timeout: 1 }), { code: "TIMEOUT" });
  await copy(streamOf([" it"]), client);
  assert.equal(text(await readAll(peer.readable)), "GET it");
});

Deno.test("accept refuses a timeout that is not above zero", async () => {
  await using listener = await listen({ port: 0 });
  for (const timeout of [0, -1, NaN]) {
    const refusal = { name: "RangeError", message: /timeout must be a number above zero/ };
    await assert.rejects(listener.accept({ timeout }), refusal);
  }
});
