import assert from "node:assert/strict";
import { once } from "node:events";
import { copy, framed, LineDecoderStream, LineEncoderStream, toDuplex } from "../../mod.ts";
import { drain, forever, join, noise, readAll, streamOf, text } from "../support/bytes.ts";
import { fakeClock } from "../support/clock.ts";
import { plant, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

/** The two ends of a real WebSocket, as `sockets` and as duplexes, unless the options are null. */
async function webSocketPair(options, farOptions = options) {
  const accepted = Promise.withResolvers();
  const end = (socket, options) => ({
    socket,
    closed: new Promise((resolve) => socket.addEventListener("close", resolve)),
    ...options !== null && toDuplex(socket, options),
  });
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    accepted.resolve(end(socket, farOptions));
    return response;
  });
  const near = end(new WebSocket(`ws://127.0.0.1:${server.addr.port}`), options);
  const [far] = await Promise.all([accepted.promise, once(near.socket, "open")]);
  const dispose = () => Promise.all([near.closed, far.closed]).then(() => server.shutdown());
  return { near, far, [Symbol.asyncDispose]: dispose };
}

Deno.test("a plain WebSocket gives the bytes of its messages, and ends only at a normal closure", async () => {
  for (const [code, error] of [[1000, undefined], [4001, "NETWORK"]]) {
    await using pair = await webSocketPair();
    pair.near.socket.send("é");
    await copy(streamOf(["bytes"]), pair.near, { preventClose: true });
    pair.near.socket.close(code);
    const result = await drain(pair.far.readable);
    assert.deepEqual([text(join(result.values)), result.error?.code], ["ébytes", error]);
  }
});

Deno.test("unread messages stop at a limit, after those that fit", async () => {
  await using pair = await webSocketPair({ maxQueuedBytes: 4 });
  for (const message of ["ab", "cd", "e"]) pair.near.socket.send(message);
  await assert.rejects(readAll(pair.near.readable), { code: "NETWORK" });
  const { values, error } = await drain(pair.far.readable);
  assert.deepEqual([text(join(values)), error.code], ["abcd", "LIMIT"]);
});

Deno.test("with flow control, a reader that stops holds the writer back", async () => {
  await using pair = await webSocketPair({ flowControl: true, writeTimeout: 300 });
  let written = 0;
  const onProgress = (progress) => written = progress.written;
  await assert.rejects(copy(streamOf(forever(noise(65536))), pair.near, { onProgress }), {
    code: "TIMEOUT",
  });
  assert.equal(written, 4 * 2 ** 20);
  assert.equal((await drain(pair.far.readable)).error.code, "NETWORK");
});

Deno.test("with flow control, the directions end apart and carry any amount", async () => {
  await using pair = await webSocketPair({ flowControl: true, maxQueuedBytes: 1 });
  const data = noise(20e6);
  for (const [from, to] of [[pair.near, pair.far], [pair.far, pair.near]]) {
    assert.deepEqual(
      (await Promise.all([readAll(to.readable), copy(streamOf([data]), from)]))[0],
      data,
    );
  }
});

Deno.test("a transfer runs over a WebSocket", async () => {
  for (const flowControl of [false, true]) {
    using temp = tempFolder();
    await using pair = await webSocketPair({ flowControl });
    plant(temp.path, { f: noise(6e6) });
    const { codes } = await transfer([temp.at("f")], temp.at("g"), { ends: [pair.near, pair.far] });
    assert.deepEqual([codes, Deno.readFileSync(temp.at("g"))], [OK, noise(6e6)]);
  }
});

const MISMATCH = { code: "CORRUPT", message: /flowControl is set at only one end/ };

Deno.test("flow control at the writing end only fails both ends, and gives no data", async () => {
  await using pair = await webSocketPair({ flowControl: true }, {});
  await assert.rejects(copy(streamOf(["payload"]), pair.near), /flowControl/);
  await assert.rejects(pair.far.readable.getReader().read(), MISMATCH);
});

Deno.test("flow control at the reading end only is no clean end", async () => {
  await using pair = await webSocketPair({}, { flowControl: true });
  // It may have finished before the other end's hello arrives.
  await Promise.allSettled([copy(streamOf(["payload"]), pair.near)]);
  await assert.rejects(readAll(pair.far.readable), MISMATCH);
});

Deno.test("an end that is wrapped late still learns of the mismatch", async () => {
  await using pair = await webSocketPair(null, null);
  const near = toDuplex(pair.near.socket, { flowControl: true });
  await once(pair.far.socket, "message");
  const far = toDuplex(pair.far.socket);
  await assert.rejects(copy(streamOf(["payload"]), near), /flowControl/);
  await assert.rejects(readAll(far.readable), MISMATCH);
});

Deno.test("to a plain end, text that looks like a signal is data", async () => {
  await using pair = await webSocketPair();
  const messages = ["end", "read 5", "read 000000000000000"];
  for (const message of messages) pair.near.socket.send(message);
  pair.near.socket.close(1000);
  assert.equal(text(await readAll(pair.far.readable)), messages.join(""));
});

Deno.test("a close with flow control fails if the reader hangs up without having shown any", async () => {
  await using pair = await webSocketPair({ flowControl: true }, null);
  const { socket } = pair.far;
  socket.addEventListener("message", ({ data }) => data === "end" && socket.close(1000));
  await assert.rejects(copy(streamOf(["payload"]), pair.near), MISMATCH);
});

Deno.test("an end that is wrapped late and missed the hello is sent another", async () => {
  await using pair = await webSocketPair(null, null);
  toDuplex(pair.far.socket, { flowControl: true });
  await once(pair.near.socket, "message");
  const near = toDuplex(pair.near.socket, { flowControl: true });
  const hello = once(pair.near.socket, "message", { signal: AbortSignal.timeout(5000) });
  await hello.finally(() => near.writable.abort());
});

Deno.test("with flow control, a cancel fails the writer, and leaves the other direction open", async () => {
  await using pair = await webSocketPair({ flowControl: true });
  const source = streamOf(forever(noise(65536)));
  const copying = assert.rejects(copy(source, pair.near), {
    code: "NETWORK",
    message: /stopped reading/,
  });
  for await (const _ of pair.far.readable) break;
  await Promise.all([copying, source.cancelled]);
  await copy(streamOf(["enough"]), pair.far);
  assert.equal(text(await readAll(pair.near.readable)), "enough");
});

Deno.test("with flow control, a cancel after the last byte does not fail the writer's close", async () => {
  await using pair = await webSocketPair({ flowControl: true });
  await copy(streamOf(["all"]), pair.near, { preventClose: true });
  for await (const _ of pair.far.readable) break;
  await copy(streamOf(["thanks"]), pair.far, { preventClose: true });
  const answer = pair.near.readable.getReader();
  await answer.read();
  await pair.near.writable.close();
  await pair.far.writable.close();
  assert.equal((await answer.read()).done, true);
});

Deno.test("with flow control, a cancel that drops bytes fails a writer that is idle", async () => {
  await using pair = await webSocketPair({ flowControl: true });
  const writer = pair.near.writable.getWriter();
  for (const _ of "ab") await writer.write(noise(9));
  for await (const _ of pair.far.readable) break;
  await assert.rejects(writer.closed, /stopped reading/);
  await pair.far.writable.close();
});

Deno.test("a peer that stops reading can still answer, and framed's close tells of the loss", async () => {
  await using pair = await webSocketPair({ flowControl: true });
  const messages = framed(pair.near, new LineDecoderStream(), new LineEncoderStream());
  for (const text of ["request", "extra"]) await messages.send(text);
  const [reply, stopped] = [messages.receive(), Promise.withResolvers()];
  pair.near.socket.addEventListener("message", ({ data }) => data === "stop" && stopped.resolve());
  {
    using clock = fakeClock();
    for await (const _ of pair.far.readable) break;
    await stopped.promise;
    await clock.until(clock.sleep(5000));
  }
  await copy(streamOf(["reply\n"]), pair.far);
  assert.equal((await reply).text, "reply");
  await assert.rejects(messages.close(), { code: "NETWORK", message: /stopped reading/ });
});
