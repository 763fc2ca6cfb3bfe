// How a command and its descendants are ended. The library's rules for both streams are in the table.

import assert from "node:assert/strict";
import { fastPathsOf } from "../../lib/streams/fast_paths.ts";
import { copy, fromCommand, toCommand } from "../../mod.ts";
import { noise, streamOf } from "../support/bytes.ts";
import { isRunning, survey, tempFolder } from "../support/system.ts";

const full = () => new WritableStream({ write: () => Promise.reject(new Error("it is full")) });

Deno.test("a copy that fails has ended its producer, which had time to tidy up in every process", async () => {
  using temp = tempFolder();
  const stage = `trap 'sleep 0.2; : >tidied; exit' TERM; echo some; while :; do sleep 0.05; done`;
  const dump = fromCommand(["sh", "-c", 'sh -c "$0" 2>&- & wait', stage], { cwd: temp.path });
  await assert.rejects(copy(dump, full()), /it is full/);
  assert.deepEqual(survey(temp.path), { tidied: "" });
});

Deno.test("a copy that fails has ended its consumer, unless that is to stay open", async () => {
  for (const preventClose of [false, true]) {
    using temp = tempFolder();
    const restore = toCommand(["sh", "-c", "echo $$ >pid; cat >got"], { cwd: temp.path });
    const source = streamOf([noise(500_000)], new Error("it broke"));
    await assert.rejects(copy(source, restore, { preventClose }), /it broke/);
    const pid = parseInt(Deno.readTextFileSync(temp.at("pid")));
    if (!preventClose) assert.throws(() => Deno.kill(pid, "SIGCONT"), Deno.errors.NotFound);
    else assert.ok(await isRunning(pid) && await restore.close().then(() => true));
  }
});

Deno.test("a producer that we ended ourselves is not given as the cause of a failure", async () => {
  const dump = fromCommand(["sh", "-c", "echo some; exec sleep 600"]);
  const reader = dump.getReader();
  await reader.read();
  await reader.cancel(new Error("it is over the limit"));
  assert.equal(await Promise.race([fastPathsOf(dump).failure, Promise.resolve("none")]), "none");
});
