import assert from "node:assert/strict";
import { connect, copy, listen } from "../../mod.ts";
import { readAll, streamOf, utf8 } from "../support/bytes.ts";
import { connected, testEachWay } from "../support/peers.ts";

const LARGE = 32 * 1024 * 1024;

function queue({ writable }, size) {
  const writer = writable.getWriter();
  writer.write(new Uint8Array(size));
  writer.releaseLock();
}

Deno.test("close outwaits a reader that stays away for longer than a listener would", async () => {
  await using listener = await listen({ port: 0 });
  await using client = await connect({ port: listener.port });
  await using server = await listener.accept();
  queue(client, LARGE);
  const closing = client.close();
  // Another listener's shutdown, held up by a peer that never finishes, is the event to wait for.
  const other = await listen({ port: 0, shutdownTimeout: 5500 });
  await using _staying = await connect({ port: other.port });
  await other.accept().then(other.close);
  assert.equal((await readAll(server.readable)).length, LARGE);
  await Promise.all([closing, server.close()]);
});

testEachWay(
  "what the system holds for a slow reader survives that reader's own writes",
  async (open) => {
    await using pair = await connected(open);
    const size = 500_000;
    queue(pair.server, size);
    await pair.server.close();
    await pair.listener.close();
    await copy(streamOf([utf8("still here")]), pair.client, { preventClose: true });
    assert.equal((await readAll(pair.client.readable)).length, size);
    await pair.client.close();
  },
);

Deno.test("two ends that each close with much to deliver do not wait for each other for ever", async () => {
  await using listener = await listen({ port: 0 });
  const peers = [await connect({ port: listener.port }), await listener.accept()];
  for (const peer of peers) queue(peer, LARGE);
  await Promise.all(peers.map((peer) => peer.close()));
  await assert.rejects(readAll(peers[0].readable), { code: "NETWORK" });
});

testEachWay(
  "a socket stops lingering, and leaks nothing, once the other end has gone",
  async (open) => {
    await using pair = await connected(open);
    queue(pair.server, 500_000);
    await Promise.all([pair.server.close(), readAll(pair.client.readable)]);
  },
);
