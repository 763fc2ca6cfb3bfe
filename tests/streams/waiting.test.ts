import assert from "node:assert/strict";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import * as sluice from "../../mod.ts";
import { settle, streamOf } from "../support/bytes.ts";
import { connected } from "../support/peers.ts";

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

const lines = (peer) =>
  sluice.framed(peer, new sluice.LineDecoderStream(), new sluice.LineEncoderStream());

/** Each gives a wait on a silent peer, and a way to read what that peer then sends. */
const WAITS = {
  "a read"(peer) {
    const reader = new sluice.ByteReader(peer);
    return [(options) => reader.readUint8(options), () => reader.readLine()];
  },
  "a receive"(peer) {
    const messages = lines(peer);
    return [(options) => messages.receive(options), async () => (await messages.receive()).text];
  },
  isSluice: (peer) => [peer.isSluice, () => new sluice.ByteReader(peer).readLine()],
  identify: (peer) => [peer.identify, () => new sluice.ByteReader(peer).readLine()],
};

for (const [name, open] of Object.entries(WAITS)) {
  Deno.test(`${name} that is given up leaves nothing behind while the peer stays silent`, async () => {
    await using pair = await connected(async () => {
      const listener = await sluice.listen({ port: 0, shutdownTimeout: 0 });
      return { ...listener, dial: () => sluice.connect({ port: listener.port }) };
    });
    const [wait, readLine] = open(pair.server);
    const errors = [];
    for (let round = 0; round < 20; round++) {
      await wait({ timeout: 1 }).catch((error) => errors.push(new WeakRef(error)));
    }
    await settle();
    collectGarbage();
    const kept = errors.filter((error) => error.deref()).length;
    assert.ok(errors.length === 20 && kept <= 2, `${kept} of ${errors.length} are still held`);
    await sluice.copy(streamOf(["late\n"]), pair.client);
    assert.equal(await readLine(), "late");
  });
}
