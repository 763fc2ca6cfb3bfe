import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { pollSockets } from "../../lib/streams/turns.ts";
import {
  collector,
  drain,
  join,
  manual,
  readAll,
  settle,
  streamOf,
  text,
  utf8,
} from "../support/bytes.ts";
import { memoryPair, socketPair } from "../support/system.ts";

const lines = (peer, options) =>
  sluice.framed(peer, new sluice.LineDecoderStream(options), new sluice.LineEncoderStream());
/** The same, with an encoder that is any transform. */
const piped = (peer) =>
  sluice.framed(peer, new sluice.LineDecoderStream(), new TextEncoderStream());
const texts = (messages) => Array.fromAsync(messages, ({ text }) => text);

Deno.test("messages pass both ways over a socket, and an end that has closed is still answered", async () => {
  const ends = await socketPair();
  await using client = lines(ends[0]);
  await using server = piped(ends[1]);
  for (const word of ["a", "b", "c"]) client.send(word);
  await assert.rejects(client.send("two\nlines"), { code: "CORRUPT" });
  await client.close();
  await assert.rejects(client.send("late"), TypeError);
  for await (const _ of server) break;
  assert.deepEqual(await texts(server), ["b", "c"]);
  await server.send("thanks\n");
  await server.close();
  assert.equal((await client.receive()).text, "thanks");
  await assert.rejects(client.receive(), { code: "TRUNCATED" });
});

for (const [name, open] of Object.entries({ "our encoder": lines, "any transform": piped })) {
  Deno.test(`${name}: sending waits for a stuck peer, and disposing of it does not`, async () => {
    const readable = manual();
    const messages = open({
      readable,
      writable: new WritableStream({ write: () => new Promise(() => {}) }),
    });
    let sent = 0;
    const sending = assert.rejects(async () => {
      for (; sent < 100; sent++) await messages.send("x");
    }, { name: "AbortError" });
    const reading = assert.rejects(texts(messages), { name: "AbortError" });
    await settle();
    assert.ok(sent < 4, `${sent} were taken`);
    await messages[Symbol.asyncDispose]();
    await Promise.all([sending, reading, readable.cancelled]);
  });

  Deno.test(`${name}: a failed write reaches a caller who only reads, after the peer's last words`, async () => {
    const readable = manual();
    const write = () => {
      setImmediate(() => readable.feed("go away\n"));
      throw new Error("broken pipe");
    };
    await using messages = open({ readable, writable: new WritableStream({ write }) });
    messages.send("hello");
    const { values, error } = await drain(messages);
    assert.deepEqual([values.map(({ text }) => text), error.message], [["go away"], "broken pipe"]);
    await assert.rejects(messages.send("again"));
    await assert.rejects(messages.close());
  });
}

Deno.test("a bad message can be answered, and disposal alone is no clean end", async () => {
  const writable = collector();
  {
    await using messages = lines({ readable: streamOf(["ok\ntoo long\n"]), writable }, {
      maxLineBytes: 2,
    });
    const { values, error } = await drain(messages);
    assert.deepEqual([values.length, error.code], [1, "LIMIT"]);
    await messages.send(error.code);
  }
  await settle();
  assert.deepEqual([text(writable.bytes()), writable.ending], ["LIMIT\n", "aborted"]);
});

Deno.test("an exchange with deno lsp", async () => {
  await using server = new Deno.Command(Deno.execPath(), {
    args: ["lsp", "--quiet"],
    stdin: "piped",
    stdout: "piped",
    stderr: "null",
  }).spawn();
  await using messages = sluice.framed(
    { readable: server.stdout, writable: server.stdin },
    new sluice.ContentLengthDecoderStream(),
    new sluice.ContentLengthEncoderStream(),
  );
  const call = async (id, method, params) => {
    await messages.send(JSON.stringify({ jsonrpc: "2.0", id, method, params }));
    for await (const body of messages) {
      const reply = await new Response(body).json();
      if (reply.id === id && !reply.method) return reply;
    }
  };
  const { result } = await call(1, "initialize", { capabilities: {}, clientInfo: { name: "é" } });
  assert.equal(result.serverInfo.name, "deno-language-server");
  assert.equal((await call(2, "no/such/method", {})).error.code, -32601);
});

Deno.test("a receive that is stopped loses no message, and the others keep their order", async () => {
  const readable = manual();
  await using messages = lines({ readable, writable: collector() });
  await assert.rejects(messages.receive({ timeout: 1 }), { code: "TIMEOUT" });
  readable.feed("a\n");
  await settle();
  await assert.rejects(messages.receive({ signal: AbortSignal.abort("early") }), /early/);
  assert.equal((await messages.receive({ timeout: 60_000 })).text, "a");

  const stop = new AbortController();
  const stopped = messages.receive({ signal: stop.signal });
  const [second, third, rest] = [messages.receive(), messages.receive(), texts(messages)];
  stop.abort("enough");
  await assert.rejects(stopped, /enough/);
  readable.feed("b\nc\nd\ne\n");
  readable.end();
  assert.deepEqual([(await second).text, (await third).text, await rest], ["b", "c", ["d", "e"]]);
  await assert.rejects(messages.receive({ timeOut: 1 }), /unknown option "timeOut"/);
  await assert.rejects(messages.receive({ timeout: -1 }), RangeError);
});

Deno.test("disposal that has to cut a close short says so", async () => {
  const writable = new WritableStream({ write: () => new Promise(() => {}) });
  const messages = lines({ readable: manual(), writable });
  messages.send("never taken");
  const closing = messages.close();
  await assert.rejects(messages[Symbol.asyncDispose](), { code: "TIMEOUT" });
  await assert.rejects(closing, { code: "TIMEOUT" });
});

const json = (peer) =>
  sluice.framed(
    peer,
    new sluice.LineDecoderStream().map(({ text }) => JSON.parse(text)),
    new sluice.LineEncoderStream().map(JSON.stringify),
  );

Deno.test("a value that cannot be formatted costs only itself, and a bad one can be answered", async () => {
  const writable = collector();
  await using messages = json({ readable: streamOf(["1\nnull\n{\n2\n"]), writable });
  await assert.rejects(messages.send(1n), /BigInt/);
  await assert.rejects(messages.send(undefined), /must be a string, not undefined/);
  const { values, error } = await drain(messages);
  assert.deepEqual([values, error.name], [[1, null], "SyntaxError"]);
  await assert.rejects(messages.receive(), SyntaxError);
  await messages.send({ error: error.name });
  assert.equal(text(writable.bytes()), '{"error":"SyntaxError"}\n');
});

Deno.test("map refuses a promise, and a decoder serves one input", async () => {
  const decoder = new sluice.LineDecoderStream();
  assert.throws(() => decoder.map(async () => {}), /parse must be synchronous/);
  assert.throws(() => new sluice.LineEncoderStream().map("text"), /format must be a function/);
  const late = decoder.map(() => Promise.reject(new Error("late")));
  assert.match((await drain(streamOf(["a\n"]).pipeThrough(late))).error.message, /synchronous/);
  assert.throws(() => decoder.map(String), /in use/);
  assert.throws(
    () => sluice.framed(memoryPair()[0], late, new sluice.LineEncoderStream()),
    /in use/,
  );
});

Deno.test("a goodbye is told from a cut, also by a read with a timeout", async () => {
  const readable = manual();
  await using messages = json({ readable, writable: collector() });
  await assert.rejects(messages.next({ timeout: 1 }), { code: "TIMEOUT" });
  readable.feed("null\n");
  readable.end();
  const patient = { timeout: 60_000 };
  assert.deepEqual(await messages.next(patient), { done: false, value: null });
  for (const _ of "twice") assert.equal((await messages.next(patient)).done, true);

  await using cut = json({ readable: streamOf(["100\n12"]), writable: collector() });
  assert.equal((await cut.next(patient)).value, 100);
  await assert.rejects(cut.next(patient), { code: "TRUNCATED", received: 2 });
});

Deno.test("half a line is no message unless tail says so, in batches too", async () => {
  const half = () => ({ readable: streamOf(["a\nb"]), writable: collector() });
  assert.deepEqual(await texts(lines(half(), { tail: "emit" })), ["a", "b"]);
  const batches = new sluice.LineDecoderStream().batched();
  const { values, error } = await drain(sluice.framed(half(), batches, new TextEncoderStream()));
  assert.deepEqual([values.flat().length, error.code], [1, "TRUNCATED"]);
});

Deno.test("after a release the socket is the caller's, with what was sent and what is unread", async () => {
  const ends = await socketPair();
  using conn = ends[0];
  await using other = lines(ends[1]);
  await other.send("upgrade");
  let unread;
  {
    await using messages = lines(conn);
    await messages.receive();
    messages.send("go ahead");
    ({ unread } = await messages.release());
    for (const call of ["receive", "next", "send", "close", "release"]) {
      await assert.rejects(messages[call](call === "send" ? "" : undefined), /been released/, call);
    }
  }
  assert.deepEqual([unread.length, (await other.receive()).text], [0, "go ahead"]);
  await other.send("raw");
  assert.equal(await new sluice.ByteReader(conn).readLine(), "raw");
});

Deno.test("a release after a stopped receive loses no byte, and says that the socket is busy", async () => {
  for (const isAnswered of [false, true]) {
    const ends = await socketPair();
    using conn = ends[0];
    using other = ends[1];
    const messages = lines(conn);
    await other.write(utf8("half"));
    const waiting = messages.receive({ timeout: 50 });
    await assert.rejects(messages.release(), /a receive is waiting/);
    await assert.rejects(waiting, { code: "TIMEOUT" });
    const answer = () => sluice.copy(streamOf([" a line\n"]), other);
    if (isAnswered) await answer().then(pollSockets);
    const rest = await messages.release();
    if (isAnswered) assert.equal(text(rest.unread), "half a line\n");
    else {
      assert.throws(() => rest.unread, /still reading the socket/);
      await answer();
    }
    assert.equal(text(await readAll(rest.readable)), "half a line\n");
  }
});

Deno.test("a codec that may hold bytes cannot be released, and stays usable", async () => {
  await using messages = piped({ readable: streamOf(["a\n"]), writable: collector() });
  await assert.rejects(messages.release(), /cannot be released/);
  assert.deepEqual(await texts(messages), ["a"]);
});

const twoStages = () => {
  const { readable, writable } = new TransformStream({}, {}, { highWaterMark: 9 });
  return { writable, readable: readable.pipeThrough(new TextEncoderStream()) };
};
const ENCODERS = {
  "our encoder": [() => new sluice.LineEncoderStream(), "hi", "hi\n"],
  "a transform": [() => new TextEncoderStream(), "hi", "hi"],
  "two transforms with a queue": [twoStages, "hi", "hi"],
  "large frames": [
    () =>
      new sluice.LargeFrameEncoderStream({ prefix: "u8" })
        .map((text) => ({ length: text.length, body: streamOf(text) })),
    "hi",
    "\x02hi",
  ],
};

for (const [name, [make, message, wire]] of Object.entries(ENCODERS)) {
  Deno.test(`${name}: a send resolves only when the connection has taken its bytes`, async () => {
    const [taken, failure] = [[], new Error("broken pipe")];
    const write = async (chunk) => {
      await settle().then(settle);
      if (join(taken).length >= wire.length) throw failure;
      taken.push(chunk);
    };
    const peer = { readable: manual(), writable: new WritableStream({ write }) };
    await using messages = sluice.framed(peer, new sluice.LineDecoderStream(), make());
    await messages.send(message);
    assert.equal(text(join(taken)), wire);
    await assert.rejects(messages.send(message), failure);
  });
}

Deno.test("a large frame that is refused costs only itself, and one that is cut ends the connection", async () => {
  const writable = collector();
  const encoder = new sluice.LargeFrameEncoderStream({ prefix: "u8" });
  await using messages = sluice.framed(
    { readable: manual(), writable },
    new sluice.LineDecoderStream(),
    encoder,
  );
  await assert.rejects(messages.send({ length: 256, body: manual() }), { code: "LIMIT" });
  const [cut, queued] = [streamOf(["a"]), manual()];
  const sends = [cut, queued].map((body) => messages.send({ length: 2, body }));
  for (const send of sends) await assert.rejects(send, { code: "TRUNCATED" });
  await Promise.all([queued.cancelled, settle()]);
  assert.deepEqual([text(writable.bytes()), writable.ending], ["\x02a", "aborted"]);
});

Deno.test("a connection that fails while nothing is written fails the send or read that waits", async () => {
  const failing = (error) => {
    let fail;
    const writable = new WritableStream({
      start: (controller) => void (fail = () => controller.error(error)),
    });
    const encoder = new sluice.LargeFrameEncoderStream();
    return [
      sluice.framed({ readable: manual(), writable }, new sluice.LineDecoderStream(), encoder),
      fail,
    ];
  };
  for (const error of [new Error("gone"), AbortSignal.abort().reason]) {
    const [[messages, fail], body] = [failing(error), manual()];
    body.feed("half");
    const calls = [messages.send({ length: 8, body }), messages.receive()];
    await settle().then(fail);
    for (const call of calls) await assert.rejects(call, (found) => found === error);
  }
});

Deno.test("next and receive refuse a timeout that is not above zero", async () => {
  const [near] = memoryPair();
  await using connection = lines(near);
  for (const timeout of [0, -1, NaN]) {
    const refusal = { name: "RangeError", message: /timeout must be a number above zero/ };
    await assert.rejects(connection.next({ timeout }), refusal);
    await assert.rejects(connection.receive({ timeout }), refusal);
  }
});
