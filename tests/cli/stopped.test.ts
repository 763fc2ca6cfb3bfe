// A process that was stopped, as by Ctrl-Z, wakes with its timers overdue and its sockets unread.

import assert from "node:assert/strict";
import { assertSucceeds, listening, start } from "../support/cli.ts";
import { sh } from "../support/pipes.ts";
import { connect, plant, survey, tempFolder } from "../support/system.ts";

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const ignore = Deno.build.os === "windows";

Deno.test("a sender that wakes with the receipt in its socket succeeds", { ignore }, async () => {
  for (const env of [{}, { SLUICE_CODE: "orbit-maple-tide" }]) {
    using temp = tempFolder();
    const options = { cwd: temp.path, env };
    const consumer = sh("cat >got; echo fed >&2; until [ -e go ]; do sleep 0.02; done");
    await using receiver = await listening(["receive", ...consumer], options);
    const args = ["send", "-", "--to", receiver.address, "--timeout", "2s"];
    await using sender = start(args, { ...options, input: "whole" });
    await receiver.until(/fed/);
    sender.kill("SIGSTOP");
    plant(temp.path, { go: "" });
    await pause(2200);
    sender.kill("SIGCONT");
    assertSucceeds(await sender.ended, await receiver.ended);
  }
});

Deno.test("bytes that came to a stopped raw receiver are no silence", { ignore }, async () => {
  using temp = tempFolder();
  const args = ["receive", "-o", "got", "--timeout", "2s", "--json"];
  await using receiver = await listening(args, { cwd: temp.path });
  using conn = await connect(receiver.port);
  await conn.write(new TextEncoder().encode("before, "));
  await receiver.until(/"progress"/);
  receiver.kill("SIGSTOP");
  await pause(2200);
  await conn.write(new TextEncoder().encode("and after"));
  await conn.closeWrite();
  receiver.kill("SIGCONT");
  assertSucceeds(await receiver.ended);
  assert.deepEqual(survey(temp.path), { got: "before, and after" });
});
