import assert from "node:assert/strict";
import { text } from "./support/bytes.ts";
import { ROOT } from "./support/cli.ts";
import { installed, namesIn, run, tempFolder } from "./support/system.ts";

Deno.test("the tarball holds only the product, and runs in Deno and Node", {
  ignore: !installed("node"),
}, async () => {
  using temp = tempFolder();
  await run(Deno.execPath(), [
    "pack",
    "--allow-dirty",
    "--no-source-maps",
    "-o",
    temp.at("sluice.tgz"),
  ], { cwd: ROOT });
  await run("tar", ["xzf", "sluice.tgz"], { cwd: temp.path });
  const cwd = temp.at("package");
  assert.deepEqual(namesIn(cwd), [
    "LICENSE",
    "README.md",
    "cli.d.ts",
    "cli.js",
    "lib",
    "mod.d.ts",
    "mod.js",
    "package.json",
  ]);
  assert.equal(
    text(
      await run(Deno.execPath(), ["run", "-A", "cli.js", "copy", "-", "-"], {
        cwd,
        input: "copied",
      }),
    ),
    "copied",
  );

  const program = `
    import * as streams from "@sluice/sluice/streams";
    import * as framing from "@sluice/sluice/framing";
    import { exercise } from ${JSON.stringify(import.meta.resolve("./fixtures/portable.js"))};
    console.log(await exercise(streams, framing));`;
  const output = await run("node", ["--input-type=module", "-e", program], { cwd });
  assert.equal(text(output), "abcd abcd abcd abcd 3 7 hi 97 98 true 300 € true 7\n");
});
