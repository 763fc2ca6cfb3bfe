import assert from "node:assert/strict";
import { copy } from "../../lib/io/copy.ts";
import { printable, whyUnusable, workingName } from "../../lib/files/names.ts";
import { createWholeFile } from "../../lib/files/whole_file.ts";
import { streamOf, utf8 } from "../support/bytes.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";

async function write(path, content, options, error) {
  const file = await createWholeFile(path, options);
  await copy(streamOf(content, error), file.writable).catch((thrown) =>
    assert.equal(thrown, error)
  );
  return file;
}

Deno.test("a file has its name only when whole", async () => {
  using temp = tempFolder();
  const file = await createWholeFile(temp.at("a"), { fsync: true });
  const writer = file.writable.getWriter();
  await writer.write(utf8("abc"));
  assert.deepEqual(survey(temp.path), { "a.part": "abc" });
  await writer.close();
  assert.deepEqual([survey(temp.path), file.partialPath], [{ a: "abc" }, undefined]);
});

Deno.test("each failed attempt keeps its own bytes, and an empty one leaves nothing", async () => {
  using temp = tempFolder();
  const partials = [];
  for (const content of [["one"], ["two"], []]) {
    partials.push((await write(temp.at("a"), content, {}, new Error())).partialPath);
  }
  assert.deepEqual(survey(temp.path), { "a.part": "one", "a.1.part": "two" });
  assert.deepEqual(partials, [temp.at("a.part"), temp.at("a.1.part"), undefined]);
});

Deno.test("an existing file is refused, even one that appears at the last moment", async () => {
  using temp = tempFolder();
  const file = await createWholeFile(temp.at("a"));
  plant(temp.path, { a: "mine" });
  await assert.rejects(copy(streamOf(["new"]), file.writable), /already exists/);
  await assert.rejects(createWholeFile(temp.at("a")), /already exists/);
  assert.deepEqual(survey(temp.path), { a: "mine", "a.part": "new" });
});

Deno.test("force replaces only with a whole file, through a link, and keeps the mode", async () => {
  using temp = tempFolder();
  plant(temp.path, { a: "mine", link: { link: "a" } });
  Deno.chmodSync(temp.at("a"), 0o400);
  await write(temp.at("link"), ["half"], { force: true }, new Error());
  assert.equal(Deno.readTextFileSync(temp.at("a")), "mine");
  await write(temp.at("link"), ["new"], { force: true });
  assert.deepEqual(survey(temp.path), { a: "new", "a.part": "half", link: { link: "a" } });
  assert.equal(Deno.statSync(temp.at("a")).mode & 0o777, 0o400);
});

Deno.test("numbered files take the next free names", async () => {
  using temp = tempFolder();
  plant(temp.path, { "r.bin": "mine", "r-1.bin.part": "kept" });
  await Promise.all(
    ["x", "y"].map((content) =>
      write(temp.at("r.bin"), [content], { numbered: true, force: true })
    ),
  );
  assert.deepEqual(survey(temp.path), {
    "r.bin": "mine",
    "r-1.bin.part": "kept",
    "r-2.bin": "x",
    "r-3.bin": "y",
  });
});

Deno.test("a name of the greatest length works", async () => {
  using temp = tempFolder();
  const name = "é".repeat(127) + "x";
  await write(temp.at(name), ["x"]);
  assert.deepEqual(namesIn(temp.path), [name]);
});

Deno.test("a device is written in place", async () => {
  assert.equal((await write("/dev/null", ["x"])).partialPath, undefined);
  assert.equal(Deno.statSync("/dev/null").isCharDevice, true);
});

Deno.test("the names of working files never change", () => {
  assert.equal(workingName("a.txt", "sluice-v1.part"), ".a.txt.sluice-v1.part");
  assert.equal(
    workingName("x".repeat(255), "sluice-v1.part"),
    `.${"x".repeat(222)}~dff658324c99c7bf.sluice-v1.part`,
  );
});

Deno.test("names that Windows would misread are refused there, and only there", () => {
  for (
    const name of [
      "a\\b",
      "..\\x",
      "C:",
      "C:x",
      "a:stream",
      "CON",
      "nul.txt",
      "com1",
      "LPT¹.x",
      "aux .c",
      "dot.",
      "space ",
      "a\x01",
      "a?",
    ]
  ) {
    assert.match(whyUnusable(name, "windows"), /Windows/, name);
    assert.equal(whyUnusable(name, "linux"), undefined);
  }
  assert.equal(whyUnusable("console.txt", "windows"), undefined);
});

Deno.test("control and reordering characters are escaped", () => {
  assert.equal(
    printable("é\x1b[2J\n\x7f\x9b\u202e\u2028"),
    "é\\u001b[2J\\u000a\\u007f\\u009b\\u202e\\u2028",
  );
});

Deno.test("discarding removes the partial file, before or after a failure, but never a whole one", async () => {
  using temp = tempFolder();
  const [open, failed, whole] = await Promise.all(
    ["open", "failed", "whole"].map((name) => createWholeFile(temp.at(name))),
  );
  await copy(streamOf(["half"]), open, { preventClose: true });
  await assert.rejects(copy(streamOf(["half"]), failed, { expectedBytes: 8 }));
  await copy(streamOf(["all"]), whole);
  for (const file of [open, failed, whole]) file.discard();
  await assert.rejects(open.writable.close());
  assert.deepEqual([survey(temp.path), failed.partialPath], [{ whole: "all" }, undefined]);
});
