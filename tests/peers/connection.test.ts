import assert from "node:assert/strict";
import { connect, holdSender, listen, receive, send } from "../../mod.ts";
import { collector, noise, streamOf } from "../support/bytes.ts";

const through = (readable) => readable.pipeThrough(new TransformStream());
function into(writable) {
  const stage = new TransformStream();
  stage.readable.pipeTo(writable).catch(() => {});
  return stage.writable;
}

const WRAPPERS = {
  "its readable": ({ readable, writable }) => ({ readable: through(readable), writable }),
  "its writable": ({ readable, writable }) => ({ readable, writable: into(writable) }),
  "both streams of a copy of it": (peer) => ({
    ...peer,
    readable: through(peer.readable),
    writable: into(peer.writable),
  }),
};

for (const [name, wrap] of Object.entries(WRAPPERS)) {
  Deno.test(`a peer that was paired and held can have ${name} wrapped`, async () => {
    const [code, content] = ["orbit-maple-tide", noise(300_000)];
    await using listener = await listen({ port: 0, code, maxPeers: 1, whileWaiting: holdSender });
    await using first = await connect({ port: listener.port, code });
    await using busy = await listener.accept();
    await using second = await connect({ port: listener.port, code });
    const sending = send(second, [{ name: "f", stream: streamOf([content]) }], {
      onWaiting: () => Promise.all([first.close(), busy.close()]),
    });
    await using held = await listener.accept();
    const output = collector();
    const outcomes = await Promise.allSettled([sending, receive(wrap(held), { output })]);
    assert.deepEqual(outcomes.map(({ reason }) => reason?.message), [undefined, undefined]);
    assert.deepEqual(output.bytes(), content);
  });
}
