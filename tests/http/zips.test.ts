// The zip of a folder, in other people's readers.

import assert from "node:assert/strict";
import { zip } from "../../lib/web/zip.ts";
import { noise, sha256 } from "../support/bytes.ts";
import { installed, plant, run, survey, tempFolder } from "../support/system.ts";
import { web } from "../support/web.ts";

const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };
const MODIFIED = new Date("2024-07-01T12:00:01Z");

/** The first two read from a pipe, and so never see the directory at the end. */
const READERS = {
  jar: { line: "cat ../a.zip | jar x", keepsTimes: true },
  busybox: { line: "cat ../a.zip | busybox unzip -q -" },
  unzip: { line: "unzip -q ../a.zip", keepsTimes: true },
};

for (const [program, { line, keepsTimes }] of Object.entries(READERS)) {
  Deno.test(
    `${program} reads a zip from another time zone`,
    { ignore: !installed(program) },
    async () => {
      using temp = tempFolder();
      plant(temp.path, {
        "d/small": "text",
        "d/sub/large": noise(3e6),
        "d/sub/empty": "",
        "d/hollow": null,
        out: null,
      });
      Deno.utimeSync(temp.at("d/small"), MODIFIED, MODIFIED);
      await using sender = await web(["send", "d"], { cwd: temp.path, env: { TZ: "Asia/Tokyo" } });
      Deno.writeFileSync(temp.at("a.zip"), await (await fetch(`${sender.url}d`)).bytes());
      await run("sh", ["-c", line], { cwd: temp.at("out"), env: { TZ: "America/Lima" } });
      assert.deepEqual(survey(temp.at("out/d"), DIGESTS), survey(temp.at("d"), DIGESTS));
      if (keepsTimes) assert.deepEqual(Deno.statSync(temp.at("out/d/small")).mtime, MODIFIED);
    },
  );
}

Deno.test("a zip is not silent while a large file is summed", async () => {
  const block = new Uint8Array(2 ** 16);
  let blocks = 0;
  async function* read() {
    for (let count = 0; count < 140; count++) yield (blocks++, block);
  }
  const gaps = [];
  for await (
    const _ of zip([{ name: "f", size: 140 * block.length, mode: 0, modified: 0, read }])
  ) {
    gaps.push(blocks);
    blocks = 0;
  }
  assert.equal(Math.max(...gaps), 10);
});
