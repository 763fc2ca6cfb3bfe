import assert from "node:assert/strict";
import { text } from "./support/bytes.ts";
import { ROOT } from "./support/cli.ts";
import { installed, namesIn, plant, run, survey, tempFolder } from "./support/system.ts";
import { ask, put } from "./support/web.ts";

/** Runs `receive --web` in `cwd`. Its page must have scripts that parse, and take an upload. */
async function assertServesPage([program, ...first], cwd) {
  using output = tempFolder();
  const args = [...first, "receive", "--web", "--json", "--port", "0", "-o", output.path];
  await using server = new Deno.Command(program, { args, cwd, stdout: "piped" }).spawn();
  const events = server.stdout.values();
  const { url } = JSON.parse(text((await events.next()).value));
  const page = (await ask(url)).text;
  assert.match(page, /Choose files[^]*XMLHttpRequest/);
  new Function(page.match(/<script[^>]*>([^]*?)<\/script>/)[1]);
  assert.equal((await put(`${url}f`, "up")).status, 201);
  await Array.fromAsync(events);
}

/** Sends a folder from the command to itself, with a code, a pattern and compression. */
async function assertTransfers([program, ...first], cwd) {
  using temp = tempFolder();
  plant(temp.path, { "d/a": "text ".repeat(999), "d/b.log": "left out" });
  const env = { SLUICE_CODE: "only-for-this-test" };
  const args = [...first, "receive", "--json", "--port", "0", "-o", temp.at("out")];
  await using receiver = new Deno.Command(program, { args, cwd, env, stdout: "piped" }).spawn();
  const events = receiver.stdout.values();
  const { port } = JSON.parse(text((await events.next()).value).split("\n")[0]);
  const send = ["send", temp.at("d"), "--to", `:${port}`, "--exclude", "*.log", "--compress"];
  await run(program, [...first, ...send], { cwd, env });
  await Array.fromAsync(events);
  assert.deepEqual([(await receiver.status).code, survey(temp.at("out"))], [0, {
    a: "text ".repeat(999),
  }]);
}

Deno.test("the tarball holds only the product, and runs in Deno, its page too, and in Node", {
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

  await run(Deno.execPath(), [
    "install",
    "-g",
    "-A",
    "-q",
    "-n",
    "sluice",
    "--root",
    temp.path,
    `${ROOT}/cli.ts`,
  ]);
  await run(Deno.execPath(), ["install", "-q"], { cwd });
  await assertServesPage([Deno.execPath(), "run", "-A", "-q", "cli.js"], cwd);
  await assertTransfers([Deno.execPath(), "run", "-A", "-q", "cli.js"], cwd);
  await assertServesPage([temp.at("bin/sluice")], cwd);

  const program = `
    import * as streams from "@sluice/sluice/streams";
    import * as framing from "@sluice/sluice/framing";
    import { exercise } from ${JSON.stringify(import.meta.resolve("./fixtures/portable.js"))};
    console.log(await exercise(streams, framing));`;
  const output = await run("node", ["--input-type=module", "-e", program], { cwd });
  assert.equal(text(output), "abcd abcd abcd abcd 3 7 hi 97 98 true 300 € true 7\n");
});

Deno.test("one bundled file transfers, pairs and serves the page, with an empty cache and no registry", async () => {
  using temp = tempFolder();
  await run(Deno.execPath(), ["bundle", "-q", "-o", temp.at("sluice.js"), "cli.ts"], { cwd: ROOT });
  const alone = [
    "env",
    `DENO_DIR=${temp.at("cache")}`,
    Deno.execPath(),
    "run",
    "-A",
    "-q",
    "--cached-only",
  ];
  await assertTransfers([...alone, "sluice.js"], temp.path);
  await assertServesPage([...alone, "sluice.js"], temp.path);
});

Deno.test("a minified bundle serves the page too", async () => {
  using temp = tempFolder();
  const bundle = ["bundle", "-q", "--minify", "-o", temp.at("sluice.js"), "cli.ts"];
  await run(Deno.execPath(), bundle, { cwd: ROOT });
  await assertServesPage([Deno.execPath(), "run", "-A", "-q", "sluice.js"], temp.path);
});

Deno.test("a clone from a git URL transfers", { ignore: !installed("git") }, async () => {
  using temp = tempFolder();
  await run("git", ["clone", "-q", "--depth=1", `file://${ROOT}`, "sluice"], { cwd: temp.path });
  await assertTransfers([Deno.execPath(), "run", "-A", "-q", "sluice/cli.ts"], temp.path);
});
