import assert from "node:assert/strict";
import { assertFails, assertSucceeds, sluice } from "../support/cli.ts";
import { namesIn, plant, tempFolder } from "../support/system.ts";

Deno.test("a path in scp's form is refused with advice, and nothing is made", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "bytes", "me@old:": "left by the same mistake" });
  for (
    const [line, advice] of [
      ["copy f me@box:", "send PATH --to box`"],
      ["copy f box:backups/", "send PATH --to box`"],
      ["copy f 10.0.0.12:22", "send PATH --to 10.0.0.12`"],
      ["copy f pi4:10/", "send PATH --to pi4`"],
      ["copy f me@box-1:01.txt", "send PATH --to box-1`"],
      ["copy f nas-1:22", "send PATH --to nas-1`"],
      ["copy f web-01:10/", "send PATH --to web-01`"],
      ["copy f me@[::1]:/tmp", "send PATH --to [::1]`"],
      ["copy f me@old: --force", "send PATH --to old`"],
      ["copy f sftp://box/tmp/", "send PATH --to HOST`"],
      ["copy box:notes.txt .", "receive --lan` here"],
      ["copy https://example.org/f .", "sluice get URL"],
      ["send f me@box:", "send PATH --to box`"],
      ["receive -o box:/srv/", "send PATH --to box`"],
    ]
  ) {
    const result = await sluice(line.split(" "), { cwd: temp.path });
    assertFails(result, 2, /write \.\//);
    assert.ok(result.stderr.includes(advice), result.stderr);
  }
  assert.deepEqual(namesIn(temp.path), ["f", "me@old:"]);
});

Deno.test("a local name may hold a colon", async () => {
  using temp = tempFolder();
  plant(temp.path, { "is:here": "bytes", "a:folder": null });
  for (
    const name of [
      "./me@box:",
      "at-12:30.log",
      "2026-01-02T03:04:05",
      "Part 1: Dawn",
      "todo: all",
      "a:folder/copy",
    ]
  ) {
    assertSucceeds(await sluice(["copy", "is:here", name], { cwd: temp.path }));
    assert.equal(Deno.readTextFileSync(temp.at(name)), "bytes");
  }
});
