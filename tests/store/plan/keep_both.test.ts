import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../../lib/files/blocks.ts";
import { numberedPath } from "../../../lib/files/numbering.ts";
import { noise, sha256 } from "../../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice } from "../../support/cli.ts";
import { namesIn, plant, survey, tempFolder } from "../../support/system.ts";
import { cutShort, OK, transfer } from "../../support/transfer.ts";

const receiving = { keepBoth: true };

Deno.test("the number goes before the extension, and the name stays within its limit", () => {
  for (
    const [name, copy] of [
      ["notes.txt", "notes (2).txt"],
      ["logs.tar.gz", "logs (2).tar.gz"],
      [".profile", ".profile (2)"],
      ["v1.2 final", "v1.2 final (2)"],
      ["notes (2).txt", "notes (2) (2).txt"],
      [`${"é".repeat(125)}.txt`, `${"é".repeat(123)} (2).txt`],
    ]
  ) assert.equal(numberedPath(`a.b/${name}`, 2), `a.b/${copy}`);
});

Deno.test("a rerun resumes a numbered file, and numbers anew only what has changed", async () => {
  using temp = tempFolder();
  const video = noise(6 * BLOCK_BYTES);
  plant(temp.path, { "tree/a.log": "first\n", "tree/l": { link: "a.log" }, "tree/v.mp4": video });
  plant(temp.at("out"), { "tree/a.log": "mine", "tree/l": { link: "x" }, "tree/v.mp4": "mine" });
  const run = [[temp.at("tree")], temp.at("out")];
  await cutShort(...run, ({ transferred }) => transferred > 3 * BLOCK_BYTES, receiving);
  Deno.writeTextFileSync(temp.at("tree/a.log"), "first\nsecond\n");
  for (const most of [4 * BLOCK_BYTES + 13, 0]) {
    const { codes, receiver } = await transfer(...run, { receiving });
    assert.deepEqual(codes, OK);
    assert.ok(receiver.result.transferred <= most);
    assert.deepEqual(survey(temp.at("out/tree"), { read: (at) => sha256(Deno.readFileSync(at)) }), {
      "a.log": sha256("mine"),
      "a (2).log": sha256("first\n"),
      "a (3).log": sha256("first\nsecond\n"),
      "l": { link: "x" },
      "l (2)": { link: "a.log" },
      "v.mp4": sha256("mine"),
      "v (2).mp4": sha256(video),
    });
  }
});

Deno.test("no entry is lost where a copy takes the name of one that comes later", async () => {
  using temp = tempFolder();
  plant(temp.path, { "a/n": "one", "b/n": "two", "n (2)": "three", "out/n": "mine" });
  const sources = ["a/n", "b/n", "n (2)"].map(temp.at);
  assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
  assert.deepEqual(Object.values(survey(temp.at("out"))).sort(), ["mine", "one", "three", "two"]);
});

Deno.test("both ends give the name that was used, in words and in events", async () => {
  using temp = tempFolder();
  plant(temp.path, { "out/notes.txt": "mine" });
  for (const [number, flags] of [[2, []], [3, ["--json"]]]) {
    plant(temp.path, { "notes.txt": `version ${number}` });
    await using receiver = await listening([
      "receive",
      "-o",
      temp.at("out"),
      "--keep-both",
      ...flags,
    ]);
    const sent = await sluice(["send", temp.at("notes.txt"), "--to", receiver.address, ...flags]);
    const storedAs = `notes (${number}).txt`;
    for (const end of [sent, await receiver.ended]) {
      assertSucceeds(end);
      const renamed = end.events.filter(({ event }) => event === "renamed");
      if (flags.length === 0) assert.ok(end.stderr.includes(storedAs), end.stderr);
      else assert.deepEqual(renamed, [{ event: "renamed", path: "notes.txt", storedAs }]);
    }
  }
  assert.equal(namesIn(temp.at("out")).length, 3);
  assertFails(await sluice(["receive", "--keep-both", "--force"]), 2, /--force/);
  assertFails(await sluice(["receive", "--keep-both", "-o", "-"]), 2, /--keep-both/);
});

Deno.test("--force is advised only where it would help", async () => {
  for (
    const [there, flags, advised] of [["mine", [], true], [null, [], false], [
      null,
      ["--force"],
      false,
    ]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { f: "new", "out/f": there });
    await using receiver = await listening(["receive", "-o", temp.at("out"), ...flags]);
    const sent = await sluice(["send", temp.at("f"), "--to", receiver.address]);
    for (const end of [sent, await receiver.ended]) {
      assertFails(end, 5, /in the way/);
      assert.equal(end.stderr.includes("--force"), advised, end.stderr);
    }
  }
});
