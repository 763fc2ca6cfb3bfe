// Each body runs in Node itself, on the two ends of a real connection.

import assert from "node:assert/strict";
import { once } from "node:events";
import tls from "node:tls";
import * as framing from "../../lib/framing/mod.ts";
import * as streams from "../../lib/streams/mod.ts";
import { connect, copy } from "../../mod.ts";
import { collector, readAll, streamOf, text } from "../support/bytes.ts";
import { inNode } from "../support/node.ts";
import { certificate, installed, tempFolder } from "../support/system.ts";

const PRELUDE = `
  import assert from "node:assert/strict";
  import { once } from "node:events";
  import net from "node:net";
  import { Duplex } from "node:stream";
  import tls from "node:tls";
  const server = net.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  const client = net.connect(port, "127.0.0.1");
  const [[socket]] = await Promise.all([once(server, "connection"), once(client, "connect")]);
  server.close();
  const lines = (peer) =>
    framed(peer, new LineDecoderStream().map(({ text }) => text), new LineEncoderStream());
  const drain = async (messages, values = []) => {
    try {
      for await (const value of messages) values.push(value);
      return { values };
    } catch (error) {
      return { values, error };
    }
  };
  const closed = (socket) => socket.closed || new Promise((resolve) => socket.on("close", resolve));`;

/** The process must also end by itself, so no socket may be left open. */
function testInNode(name, body, { needs = "node", before = () => "" } = {}) {
  Deno.test(`in Node, ${name}`, { ignore: !installed("node") || !installed(needs) }, async () => {
    await using node = await inNode(`${PRELUDE}\n${await before()}\n${body}\nconsole.log("done");`);
    assert.deepEqual([await node.line(), (await node.status).code], ["done", 0]);
  });
}

testInNode(
  "each direction ends by itself, and the socket closes after both",
  `
  const asking = new ByteWriter(client);
  await asking.writeText("question");
  await asking.close();
  assert.equal(new TextDecoder().decode(await new ByteReader(socket).readAll()), "question");
  await new Promise(setImmediate);
  const answering = new ByteWriter(socket);
  await Promise.all([answering.write(new Uint8Array(9e6)).then(() => answering.close()),
    new ByteReader(client).readAll().then(({ length }) => assert.equal(length, 9e6))]);
  await Promise.all([closed(client), closed(socket)]);`,
);

testInNode(
  "the frames before a reset come before its NetworkError, read early or late",
  `
  const messages = lines(socket);
  await new Promise((sent) => client.write("a\\nb\\n", sent));
  assert.equal(await messages.receive(), "a");
  await new Promise((sent) => client.write("c\\nhalf", sent));
  while (socket.readableLength === 0) await new Promise(setImmediate);
  client.resetAndDestroy();
  await closed(socket);
  const { values, error } = await drain(messages);
  assert.deepEqual([values, error instanceof NetworkError, error.cause.code], [["b", "c"], true, "ECONNRESET"]);
  await assert.rejects(messages.send("late"), NetworkError);`,
);

testInNode(
  "frames that the system still holds at a reset are not lost to a write that fails",
  `
  const messages = lines(socket);
  // Node stops reading once it holds the first, so the second stays with the system.
  const sent = ["a".repeat(socket.readableHighWaterMark), "b"];
  client.setNoDelay().write(sent[0] + "\\n");
  while (socket.readableLength <= sent[0].length) await new Promise(setImmediate);
  await new Promise((written) => client.write(sent[1] + "\\n", written));
  client.resetAndDestroy();
  await closed(client);
  await assert.rejects(messages.send("answer"), NetworkError);
  const { values, error } = await drain(messages);
  assert.deepEqual([values.length, error instanceof NetworkError], [sent.length, true]);`,
);

testInNode(
  "a reset that comes with the last frames is no goodbye",
  `
  const messages = lines(socket);
  client.write("a\\nb\\n");
  client.resetAndDestroy();
  const { values, error } = await drain(messages);
  assert.deepEqual([values, error?.cause.code], [["a", "b"], "ECONNRESET"]);
  messages.abort();`,
);

testInNode(
  "a reader that stops holds the writer back, and an abort fails its write",
  `
  const messages = lines(socket);
  const stuck = lines(client);
  let sent = 0;
  const sending = (async () => {
    for (;; sent++) await stuck.send("x".repeat(65535));
  })();
  await messages.receive();
  for (let before; before !== sent;) {
    before = sent;
    await new Promise((wake) => setTimeout(wake, 100));
  }
  assert.ok(sent < 1000, sent + " were taken");
  messages.abort();
  await assert.rejects(sending, NetworkError);
  stuck.abort();`,
);

testInNode(
  "a socket that is destroyed, or never connects, is no clean end and no success",
  `
  const [messages, writer] = [lines(socket), new ByteWriter(client)];
  const [reading, writing] = [messages.next(), writer.write(new Uint8Array(5e7))];
  socket.destroy();
  client.destroy();
  await assert.rejects(reading, NetworkError);
  await assert.rejects(writing, NetworkError);
  await assert.rejects(messages.close(), NetworkError);
  await assert.rejects(lines(net.connect(port, "127.0.0.1")).receive(), { code: "NETWORK", message: /ECONNREFUSED/ });`,
);

testInNode(
  "a goodbye through Duplex.toWeb ends the loop, after an answer too",
  `
  const messages = lines(Duplex.toWeb(socket));
  client.write("hello\\n");
  client.once("data", () => client.end());
  for await (const text of messages) await messages.send(text);
  await closed(client);`,
);

testInNode(
  "many calls may wait at once, and nothing is printed",
  `
  process.on("warning", assert.fail);
  const [asking, serving, many] = [lines(client), lines(socket), Array(50).fill("x")];
  const answers = many.map(() => serving.receive());
  await Promise.all(many.map((text) => asking.send(text)));
  assert.deepEqual(await Promise.all(answers), many);
  await new Promise(setImmediate);
  for (const end of [asking, serving]) end.abort();`,
);

testInNode(
  "no byte is lost to a resume, and a released socket flows again",
  `
  const messages = lines(socket);
  client.write("a\\n");
  await messages.receive();
  socket.resume();
  client.write("b\\n");
  while (socket.bytesRead < 4) await new Promise(setImmediate);
  assert.equal(await messages.receive({ timeout: 5000 }), "b");
  const again = lines(await messages.release());
  client.write("c\\n");
  await again.receive();
  await again.release();
  client.end("raw");
  assert.equal(String(await once(socket, "data")), "raw");
  socket.end();`,
);

testInNode(
  "a child's output and a transform are read as iterables, and not as sockets",
  `
  for (const end of [client, socket]) end.destroy();
  const { spawn } = await import("node:child_process");
  const child = spawn("sh", ["-c", "echo first; read go; echo second"]);
  const [reader, ended] = [new ByteReader(child.stdout), once(child, "close")];
  assert.equal(await reader.readLine(), "first");
  child.stdin.end("\\n");
  await once(child, "exit");
  await new Promise(setImmediate);
  assert.deepEqual([await reader.readLine(), await reader.readLine()], ["second", null]);
  await ended;
  const { createGunzip } = await import("node:zlib");
  await assert.rejects(new ByteReader(createGunzip().end("junk")).read(), { code: "Z_DATA_ERROR" });`,
);

testInNode(
  "a socket that has no address yet, or is of the Unix domain, can answer too",
  `
  for (const end of [client, socket]) end.destroy();
  for (const address of [{ host: "127.0.0.1", port: 0 }, { path: import.meta.dirname + "/socket" }]) {
    const server = net.createServer({ allowHalfOpen: true }).listen(address);
    await once(server, "listening");
    const [near, accepting] = [new net.Socket(), once(server, "connection")];
    if (address.path) await once(near.connect(address), "connect");
    const [reader, writer] = [new ByteReader(near), new ByteWriter(near)];
    if (!address.path) near.connect(server.address().port, address.host);
    const [far] = await accepting;
    far.end("question");
    assert.equal((await reader.readAll()).length, 8);
    await writer.writeText("answer");
    await writer.close();
    assert.equal(String(await once(far, "data")), "answer");
    server.close();
  }`,
);

testInNode(
  "both ends go on to TLS after a release",
  `
  const [asking, serving] = [lines(client), lines(socket)];
  await asking.send("STARTTLS");
  await serving.send("220 " + await serving.receive());
  await asking.receive();
  for (const end of [asking, serving]) assert.equal((await end.release()).unread.length, 0);
  const near = lines(tls.connect({ socket: client, host: "127.0.0.1", ca: identity.cert }));
  const far = lines(new tls.TLSSocket(socket, { isServer: true, ...identity }));
  await Promise.all([near.send("secret").then(near.close), far.send("thanks")]);
  assert.deepEqual(await drain(far), { values: ["secret"] });
  await far.close();
  assert.deepEqual(await drain(near), { values: ["thanks"] });`,
  {
    needs: "openssl",
    async before() {
      using temp = tempFolder();
      const files = await certificate(temp, "server");
      const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
      return `const identity = ${JSON.stringify({ cert, key })};`;
    },
  },
);

Deno.test("in Deno, a socket of node:tls can answer after its peer's end", {
  ignore: !installed("openssl"),
}, async () => {
  using temp = tempFolder();
  const files = await certificate(temp, "server");
  const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
  const server = tls.createServer({ cert, key }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const accepting = once(server, "secureConnection");
  await using client = await connect({ port: server.address().port, tls: { ca: cert } });
  const [socket] = await accepting;
  const closed = once(socket, "close");
  const copying = copy(socket, collector());
  await copy(streamOf(["question"]), client);
  await copying;
  await copy(streamOf(["answer"]), socket);
  assert.equal(text(await readAll(client.readable)), "answer");
  socket.destroy();
  await Promise.all([closed, new Promise((done) => server.close(done))]);
});

Deno.test("each portable entry point exports the errors that it can throw", () => {
  const errors = ["Corrupt", "Limit", "Network", "Sluice", "Timeout", "Truncated"];
  for (const entry of [streams, framing]) {
    assert.deepEqual(
      Object.keys(entry).flatMap((name) => /^(.*)Error$/.exec(name)?.[1] ?? []),
      errors,
    );
  }
});
