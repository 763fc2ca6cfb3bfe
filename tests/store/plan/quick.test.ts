import assert from "node:assert/strict";
import { receive } from "../../../mod.ts";
import { collector, noise, sha256, utf8 } from "../../support/bytes.ts";
import { assertSucceeds, listening, sluice } from "../../support/cli.ts";
import { interceptFileCalls } from "../../support/file_calls.ts";
import { age, memoryPair, plant, survey, tempFolder } from "../../support/system.ts";
import { OK, transfer } from "../../support/transfer.ts";

const quick = (source, output, { sending, ...more } = {}) =>
  transfer([source], output, { sending, receiving: { quick: true, ...more } });

Deno.test("neither end opens a file that has the same size and time, however fresh it is", async () => {
  using temp = tempFolder();
  plant(temp.path, { "t/old": "old", "t/d/large": noise(2e6) });
  age(temp.path);
  plant(temp.path, { "t/fresh": "fresh", "t/fresh large": noise(2e6) });
  assert.deepEqual((await quick(temp.at("t"), temp.at("out/"))).codes, OK);
  const opened = [];
  using _watch = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "open" && Deno.statSync(path).isFile) opened.push(path);
    return proceed();
  });
  const { sender, receiver } = await quick(temp.at("t"), temp.at("out/"));
  assert.deepEqual(opened, []);
  const result = { files: 4, bytes: 4e6 + 8, transferred: 0, skipped: 0, present: 4, unread: 4 };
  for (const end of [sender, receiver]) {
    assert.deepEqual(end.result, result);
    assert.ok(end.entries.every(({ status, unread }) => status === "present" && unread));
  }
});

Deno.test("a file whose time differs at all is compared, and an unread one gets no digest", async () => {
  using temp = tempFolder();
  plant(temp.path, { "t/alike": "AAA", "t/touched": "BBB", "t/edited": "CCC" });
  plant(temp.path, { "out/t/alike": "aaa", "out/t/touched": "BBB", "out/t/edited": "ccc" });
  age(temp.path);
  for (const name of ["t/touched", "t/edited"]) {
    Deno.utimeSync(temp.at(name), 1e9, new Date(1e12 + 1));
  }
  const how = { force: true, sending: { sha256: true } };
  const { sender, codes } = await quick(temp.at("t"), temp.at("out/"), how);
  assert.deepEqual(codes, OK);
  assert.deepEqual(survey(temp.at("out/t")), { alike: "aaa", touched: "BBB", edited: "CCC" });
  assert.deepEqual([sender.result.present, sender.result.unread], [2, 1]);
  assert.deepEqual(Object.fromEntries(sender.entries.map((one) => [one.path, one.sha256])), {
    "t/alike": undefined,
    "t/touched": sha256(utf8("BBB")),
    "t/edited": sha256(utf8("CCC")),
  });
});

Deno.test("quick goes with no digest, and with no stream", async () => {
  const digest = "0".repeat(64);
  for (const more of [{ sha256: true }, { expectedSha256: digest }, { output: collector() }]) {
    await assert.rejects(receive(memoryPair()[0], { quick: true, ...more }), TypeError);
  }
});

Deno.test("the last line counts unread files, and does not call them verified", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  const run = async (...flags) => {
    await using receiver = await listening(["receive", "-o", "out/", "--quick", ...flags], { cwd });
    const ends = [
      await sluice(["send", "t", "--to", receiver.address], { cwd }),
      await receiver.ended,
    ];
    return (assertSucceeds(...ends), ends);
  };
  plant(cwd, { "t/a": "A", "t/b": "B" });
  for (const { last } of await run()) assert.match(last, /2 files.*\), verified\.$/);
  for (const { last } of await run()) {
    assert.match(last, /0 files.*\(2 files were left unread[^)]*\)\.$/);
  }
  plant(cwd, { "t/c": "C" });
  const [sender, { events }] = await run("--json");
  assert.match(sender.last, /^Sent 1 file.*2 files were left unread.*, the rest verified\.$/);
  assert.deepEqual([events.at(-1).verified, events.at(-1).unread], [false, 2]);
});
