// The sockets can hold far more work than a sender that has failed usually waits for, once it is expanded.

import assert from "node:assert/strict";
import { fromCommand, receive, send } from "../../mod.ts";
import { connect, listen } from "../support/system.ts";

Deno.test("a command's failure reaches a receiver that has 14 s of compressed work before it", async () => {
  using listener = listen();
  const client = await connect(listener.addr.port);
  const stream = fromCommand(["sh", "-c", "yes 'log line' | head -c 28000000; exit 3"]);
  const [sent, received] = await Promise.allSettled([
    send(client, [{ name: "log", stream }], { compress: true }),
    receive(await listener.accept(), { output: new WritableStream(), bytesPerSecond: 2e6 }),
  ]);
  assert.match(sent.reason.message, /sh exited with .*3/);
  assert.equal(received.reason.code, "REFUSED");
  assert.match(received.reason.message, /sh exited with .*3/);
});
