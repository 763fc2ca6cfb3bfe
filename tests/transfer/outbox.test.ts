import assert from "node:assert/strict";
import { Backlog } from "../../lib/transfer/protocol/backlog.ts";
import { Outbox } from "../../lib/transfer/protocol/outbox.ts";

Deno.test("megabytes of small messages, as from a bundle that did not shrink, are moved only a few times", () => {
  for (const backlog of [undefined, new Backlog(1024 * 1024, 0)]) {
    const [outbox, buffers] = [Object.assign(new Outbox(), { backlog }), new Set()];
    for (let id = 0; id < 1000; id++) {
      outbox.add({ type: "data", id, offset: 0, bytes: new Uint8Array(4000) });
      assert.ok(buffers.add(outbox.blockSpace.buffer).size < 8);
    }
    assert.ok(outbox.take().length > 4e6);
  }
});
