import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { collector, drain, manual, settle, streamOf, text } from "../support/bytes.ts";
import { socketPair } from "../support/system.ts";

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
