import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { collector, drain, join, manual, readAll, streamOf, text, utf8 } from "../support/bytes.ts";
import { connected, skippingClock, testEachWay } from "../support/peers.ts";

/** More than the system's buffers hold, so that a write of it waits for the reader. */
const LARGE = 32 * 1024 * 1024;

const lines = (peer) =>
  sluice.framed(peer, new sluice.LineDecoderStream(), new sluice.LineEncoderStream());

function queue({ writable }, bytes) {
  const writer = writable.getWriter();
  // Its failure is for `close` to report.
  writer.write(bytes).catch(() => {});
  writer.releaseLock();
}

/** Reads to a clean end, and then ends the other direction too. */
async function finish(peer) {
  const bytes = await readAll(peer.readable);
  await peer.close();
  return bytes;
}

const HOLDERS = {
  framed: (peer) => void lines(peer).send("all"),
  "framed with any transform": (peer) =>
    void sluice.framed(peer, new sluice.LineDecoderStream(), new TextEncoderStream()).send("all\n"),
  ByteWriter: (peer) => void new sluice.ByteWriter(peer).writeLine("all"),
  "a ByteWriter that is letting go"(peer) {
    const writer = new sluice.ByteWriter(peer);
    writer.writeLine("all");
    writer.release();
  },
  "a writer that is closing"({ writable }) {
    const writer = writable.getWriter();
    writer.write(utf8("all\n"));
    writer.close();
  },
};

testEachWay("close delivers and marks through whatever of ours holds the lock", async (open) => {
  for (const [name, hold] of Object.entries(HOLDERS)) {
    await using pair = await connected(open);
    hold(pair.server);
    const [bytes] = await Promise.all([finish(pair.client), pair.server.close()]);
    assert.equal(text(bytes), "all\n", name);
  }
});

testEachWay("close goes through a code that was added with secure", async (open) => {
  await using pair = await connected(open);
  const [near, far] = await Promise.all([
    sluice.secure(pair.server, "a-second-code", { role: "responder" }),
    sluice.secure(pair.client, "a-second-code", { role: "initiator" }),
  ]);
  lines(near).send("all");
  const reading = readAll(far.readable).finally(() => pair.client.close());
  assert.equal(text((await Promise.all([reading, pair.server.close()]))[0]), "all\n");
});

testEachWay(
  "a user's writer is drained, and only a code's end is then refused",
  async (open, way) => {
    await using pair = await connected(open);
    const writer = pair.server.writable.getWriter();
    writer.write(new Uint8Array(LARGE));
    writer.write(utf8("!"));
    const reading = drain(pair.client.readable).finally(() => pair.client.close());
    const failure = await pair.server.close().catch((error) => error.name);
    const { values, error } = await reading;
    if (way.coded) assert.deepEqual([failure, error.code], ["TypeError", "TRUNCATED"]);
    else assert.deepEqual([failure, error, join(values).length], [undefined, undefined, LARGE + 1]);
  },
);

testEachWay("close does not pass half a copy off as the whole", async (open) => {
  await using pair = await connected(open);
  const source = manual();
  const copying = sluice.copy(source, pair.server);
  await assert.rejects(pair.server.close(), { name: "TypeError", message: /copy .* under way/ });
  source.feed("late");
  await assert.rejects(copying, { code: "NETWORK" });
});

testEachWay("close rejects when the writes cannot be delivered", async (open) => {
  for (
    const [options, interrupt, code] of [
      [{ writeTimeout: 50 }, () => {}, "TIMEOUT"],
      [{}, ({ server }) => server[Symbol.asyncDispose](), "NETWORK"],
      [{}, ({ listener }) => listener.close(), "NETWORK"],
      [{}, ({ client }) => client[Symbol.asyncDispose](), "NETWORK"],
    ]
  ) {
    await using pair = await connected(open, options);
    queue(pair.server, new Uint8Array(LARGE));
    await Promise.all([assert.rejects(pair.server.close(), { code }), interrupt(pair)]);
    await drain(pair.client.readable);
  }
});

testEachWay("an abort is reported only if something was written", async (open) => {
  for (const written of [[], ["some"]]) {
    await using pair = await connected(open);
    await sluice.copy(streamOf(written), pair.server, { preventClose: true });
    await pair.server.writable.abort(new Error("given up"));
    const failure = await pair.server.close().catch(({ message }) => message);
    assert.equal(failure, written.length > 0 ? "given up" : undefined);
  }
});

testEachWay(
  "close is quiet after a copy or a transfer, though the other end has gone",
  async (open) => {
    const note = () => ({ name: "note", stream: streamOf(["all"]) });
    for (
      const work of [
        ({ server }) => sluice.copy(streamOf(["unread"]), server),
        ({ server, client }) =>
          Promise.all([
            sluice.send(client, [note()]),
            sluice.receive(server, { output: collector() }),
          ]),
      ]
    ) {
      await using pair = await connected(open);
      await work(pair);
      await pair.client[Symbol.asyncDispose]();
      await pair.server.close();
    }
  },
);

testEachWay("close gives up on a pipe that never pauses", async (open) => {
  await using pair = await connected(open);
  const endless = new ReadableStream({ pull: (out) => out.enqueue(utf8("tick")) });
  const piping = assert.rejects(endless.pipeTo(pair.server.writable), { code: "NETWORK" });
  const reading = pair.client.readable.pipeTo(new WritableStream()).catch(() => {});
  using clock = skippingClock();
  await assert.rejects(clock.during(pair.server.close()), { name: "TypeError", message: /pipe/ });
  await Promise.all([piping, reading]);
});

testEachWay("writes that were queued before close may take any time", async (open, way) => {
  if (way.coded) return;
  await using pair = await connected(open);
  const writer = pair.server.writable.getWriter();
  const chunk = new Uint8Array(LARGE / 64);
  for (let count = 0; count < 64; count++) writer.write(chunk);
  using clock = skippingClock();
  const [bytes] = await Promise.all([finish(pair.client), clock.during(pair.server.close())]);
  assert.equal(bytes.length, LARGE);
});

testEachWay("disposal lets a close that has just begun finish", async (open) => {
  await using pair = await connected(open);
  await lines(pair.server).send("all");
  const leave = async () => {
    await using peer = pair.server;
    return peer.close();
  };
  assert.equal(text((await Promise.all([finish(pair.client), leave()]))[0]), "all\n");
});

Deno.test("close rejects when its bytes went to an end that had already left", async () => {
  await using listener = await sluice.listen({ port: 0 });
  (await Deno.connect({ hostname: "127.0.0.1", port: listener.port })).close();
  await using server = await listener.accept();
  await readAll(server.readable);
  await sluice.copy(streamOf(["answer"]), server, { preventClose: true });
  await assert.rejects(server.close(), { code: "NETWORK" });
});
