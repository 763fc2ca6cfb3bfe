import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { drain, readAll, streamOf, text } from "../support/bytes.ts";
import { connected, skippingClock, testEachWay } from "../support/peers.ts";

const prefixed = () => new sluice.LengthPrefixDecoderStream({ maxFrameBytes: 100 });

/** A listener whose one place is taken by a client that has sent `words` and finished. */
async function full(open, words) {
  const told = [];
  const pair = await connected(open, { maxPeers: 1, onRejected: (_, error) => told.push(error) });
  await sluice.copy(streamOf([words]), pair.client);
  return { ...pair, told };
}

/** Handlers that fail on what a client has sent, and never close their peer. */
const FAILURES = {
  "a decoder's limit": ["junk", (peer) => readAll(peer.readable.pipeThrough(prefixed()))],
  "a frame that is cut short": ["\0\0", (peer) => readAll(peer.readable.pipeThrough(prefixed()))],
  "no message": [
    "",
    (peer) => sluice.framed(peer, prefixed(), new sluice.LengthPrefixEncoderStream()).receive(),
  ],
  "a read that is cut short": ["ab", (peer) => new sluice.ByteReader(peer).readUint32()],
};

testEachWay(
  "a peer that has failed loses its place to one that waits, and that is told",
  async (open) => {
    for (const [name, [words, handle]] of Object.entries(FAILURES)) {
      await using taken = await full(open, words);
      const failure = await handle(taken.server).catch((error) => error);
      await using _waiting = await taken.listener.dial();
      await using _next = await taken.listener.accept();
      assert.deepEqual(taken.told.map(({ cause }) => cause), [failure], name);
      assert.match(taken.told[0].message, /failed .* never closed/);
    }
  },
);

testEachWay(
  "a client that has finished gives up its place, and is still answered",
  async (open) => {
    await using taken = await full(open, "question");
    await using _waiting = await taken.listener.dial();
    using clock = skippingClock();
    await using _next = await clock.during(taken.listener.accept());
    assert.match(taken.told[0].message, /ended .* never closed/);
    assert.equal(text(await readAll(taken.server.readable)), "question");
    await sluice.copy(streamOf(["answer"]), taken.server);
    assert.equal(text(await readAll(taken.client.readable)), "answer");
  },
);

testEachWay("a slow handler keeps its place while its client is there", async (open) => {
  await using pair = await connected(open, { maxPeers: 1 });
  await sluice.copy(streamOf(["long line\n"]), pair.client, { preventClose: true });
  const reader = new sluice.ByteReader(pair.server);
  await assert.rejects(reader.readLine({ maxBytes: 2 }), { code: "LIMIT" });
  await reader.readLine();
  await using _waiting = await pair.listener.dial();
  using clock = skippingClock();
  await assert.rejects(clock.during(pair.listener.accept({ timeout: 350 })), { code: "TIMEOUT" });
});

Deno.test("peers that have given up their places are cut when descriptors run short", async () => {
  await using listener = await sluice.listen({
    port: 0,
    maxPeers: 1,
    maxWaiting: 1,
    shutdownTimeout: 0,
  });
  using clock = skippingClock();
  const peers = [];
  for (let count = 0; count < 16; count++) {
    (await Deno.connect({ hostname: "127.0.0.1", port: listener.port })).close();
    peers.push(await clock.during(listener.accept()));
  }
  assert.match((await drain(peers[0].readable)).error.message, /descriptor was needed/);
  assert.deepEqual(await drain(peers.at(-2).readable), { values: [] });
});

Deno.test("a peer whose reading was ended by a transform has not failed", async () => {
  await using listener = await sluice.listen({ port: 0, maxPeers: 1, shutdownTimeout: 0 });
  await using client = await sluice.connect({ port: listener.port });
  await using server = await listener.accept();
  await sluice.copy(streamOf(["head and more"]), client, { preventClose: true });
  await readAll(server.readable.pipeThrough(new sluice.FirstBytesStream(4)));
  await using _waiting = await sluice.connect({ port: listener.port });
  using clock = skippingClock();
  await assert.rejects(clock.during(listener.accept({ timeout: 350 })), { code: "TIMEOUT" });
});

testEachWay("a client's end is seen behind any amount that will never be read", async (open) => {
  await using pair = await connected(open, { maxPeers: 1 });
  const sending = sluice.copy(streamOf([new Uint8Array(1_000_000)]), pair.client);
  for await (const _junk of pair.server.readable) break;
  await using _waiting = await pair.listener.dial();
  using clock = skippingClock();
  await using _next = await clock.during(pair.listener.accept({ timeout: 5000 }));
  await sending;
});

Deno.test("a listener that is full says so, and not again for each client", async () => {
  for (const [limits, limit] of [[{ maxPeers: 2 }, 2], [{ maxWaiting: 1 }, 1]]) {
    const [told, first] = [[], Promise.withResolvers()];
    const onTrouble = (error) => first.resolve(told.push(error));
    await using listener = await sluice.listen({
      port: 0,
      shutdownTimeout: 0,
      onTrouble,
      ...limits,
    });
    await using clients = new AsyncDisposableStack();
    for (const _ of "abcd") clients.use(await sluice.connect({ port: listener.port }));
    await first.promise;
    for (let served = 0; served < limit; served++) clients.use(await listener.accept());
    assert.deepEqual(told.map(({ code, limit }) => [code, limit]), [["LIMIT", limit]]);
    assert.match(told[0].message, /clients is over the limit of \d at once, so new ones must wait/);
  }
});

Deno.test("connect's timeout bounds the pairing", async () => {
  using silent = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const connecting = sluice.connect({
    port: silent.addr.port,
    code: "orbit-maple-tide",
    timeout: 300,
  });
  await assert.rejects(connecting, { code: "TIMEOUT", message: "pairing got no answer for 0.3 s" });
});
