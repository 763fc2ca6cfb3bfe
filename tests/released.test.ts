// Each released commit, taken from the history, against this tree.

import assert from "node:assert/strict";
import * as current from "../mod.ts";
import { noise, sha256, text } from "./support/bytes.ts";
import { assertSucceeds, listening, ROOT, sluice, start } from "./support/cli.ts";
import { httpServer, ranged } from "./support/http.ts";
import { age, namesIn, plant, run, survey, tempFolder } from "./support/system.ts";

const RELEASES = ["4bb6ef4"];
const BIG = noise(6e6);
const TREE = {
  "tree/big": BIG,
  "tree/empty": "",
  "tree/link": { link: "sub/text" },
  "tree/sub/text": "text ".repeat(999),
  "tree/zeros": new Uint8Array(2e6),
};
const DIGESTS = { full: true, read: (path) => sha256(Deno.readFileSync(path)) };

for (const commit of RELEASES) {
  const archive = await run("git", ["archive", commit], { cwd: ROOT }).catch(() => undefined);
  const test = (name, body) =>
    Deno.test(`${commit}: ${name}`, { ignore: !archive }, async () => {
      using temp = tempFolder();
      plant(temp.path, { old: null, out: null });
      plant(temp.at("src"), TREE);
      age(temp.at("src"));
      await run("tar", ["x"], { input: archive, cwd: temp.at("old") });
      await body(temp, temp.at("old"));
    });

  for (const env of [{}, { SLUICE_CODE: "across-two-releases" }]) {
    const how = env.SLUICE_CODE ? "with a code" : "plain";
    test(
      `a tree passes both ways, with either end listening, new or changed, ${how}`,
      async (temp, old) => {
        for (const [from, to] of [[old, ROOT], [ROOT, old]]) {
          const sending = [["send", "tree", "--compress"], {
            root: from,
            env,
            cwd: temp.at("src"),
          }];
          const receiving = [["receive", "--force"], { root: to, env, cwd: temp.at("out") }];
          const meet = async ([args, options], own, [otherArgs, otherOptions], flag) => {
            await using listener = await listening([...args, ...own], options);
            assertSucceeds(
              await sluice([...otherArgs, flag, listener.address], otherOptions),
              await listener.ended,
            );
            assert.deepEqual(survey(temp.at("out"), DIGESTS), survey(temp.at("src"), DIGESTS));
          };
          await meet(receiving, [], sending, "--to");
          plant(temp.at("out"), { "tree/big": BIG.with(9, BIG[9] ^ 1) });
          await meet(sending, ["--listen"], receiving, "--from");
          Deno.removeSync(temp.at("out/tree"), { recursive: true });
        }
      },
    );
  }

  test(
    "a transfer that it left unfinished is resumed, in the folder that -o named",
    async (temp, old) => {
      const [receive, send] = [["receive", "-o", "out/new", "--json"], [
        "send",
        "src/tree",
        "--json",
      ]];
      const cwd = temp.path;
      await using first = await listening(receive, { cwd, root: old });
      await using slow = start([...send, "--limit-rate", "2M", "--to", first.address], {
        cwd,
        root: old,
      });
      await first.until(/"progress".*"bytes":\d{7}/);
      first.kill("SIGKILL");
      await Promise.all([first.ended, slow.ended]);
      assert.ok(namesIn(temp.at("out/new")).includes(".big.sluice-v1.part"));
      await using second = await listening(receive, { cwd });
      const sent = await sluice([...send, "--to", second.address], { cwd });
      assertSucceeds(sent, await second.ended);
      assert.ok(sent.events.at(-1).transferred <= sent.events.at(-1).bytes - 2 ** 20);
      assert.deepEqual(survey(temp.at("out/new"), DIGESTS), survey(temp.at("src/tree"), DIGESTS));
    },
  );

  test("a download that it left unfinished is resumed", async (temp, old) => {
    await using server = httpServer((request, count) =>
      ranged(request, BIG, { upTo: count === 0 ? 1e6 : Infinity })
    );
    const get = (root) =>
      sluice(["get", server.url(), "--retries", 0, "--json"], { root, cwd: temp.at("out") });
    assert.equal((await get(old)).code, 3);
    assert.equal((await get(ROOT)).events.at(-1).transferred, 5e6);
    assert.deepEqual([namesIn(temp.at("out")), Deno.readFileSync(temp.at("out/file"))], [
      ["file"],
      BIG,
    ]);
  });

  test("its exports and flags are all still here", async (_, old) => {
    const program = 'console.log(Object.keys(await import("./mod.ts")).join())';
    const names = text(await run(Deno.execPath(), ["eval", program], { cwd: old })).trim().split(
      ",",
    );
    assert.deepEqual(names.filter((name) => !(name in current)), []);
    for (const command of ["send", "receive", "copy", "get", "relay", "frames"]) {
      const [before, now] = await Promise.all(
        [old, ROOT].map(async (root) =>
          text((await sluice([command, "--help"], { root })).stdout).match(/--[\w-]+/g)
        ),
      );
      assert.deepEqual(before.filter((flag) => !now.includes(flag)), [], command);
    }
  });
}
