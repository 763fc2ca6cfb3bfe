import assert from "node:assert/strict";
import { parseArguments } from "../../lib/cli/args/arguments.ts";
import { assertFails, assertSucceeds, sluice } from "../support/cli.ts";
import { namesIn, plant, tempFolder } from "../support/system.ts";

Deno.test("a path in scp's form is refused with advice, and nothing is made", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "bytes", "me@old:": "left by the same mistake" });
  for (
    const [line, advice] of [
      ["copy f me@box:", "send PATH me@box:`"],
      ["copy f box:backups/", "send PATH box:backups/`"],
      ["copy f 10.0.0.12:22", "send PATH 10.0.0.12:22`"],
      ["copy f pi4:10/", "send PATH pi4:10/`"],
      ["copy f me@box-1:01.txt", "send PATH me@box-1:01.txt`"],
      ["copy f nas-1:22", "send PATH nas-1:22`"],
      ["copy f web-01:10/", "send PATH web-01:10/`"],
      ["copy f me@[::1]:/tmp", "send PATH me@[::1]:/tmp`"],
      ["copy f me@old: --force", "send PATH me@old:`"],
      ["copy f sftp://box/tmp/", "send PATH HOST:PATH`"],
      ["copy box:notes.txt .", "receive box:notes.txt`"],
      ["copy https://example.org/f .", "sluice get URL"],
      ["send me@box:", "send PATH me@box:`"],
      ["send box:f .", "receive box:f`"],
      ["send f me@old:", "is a name here too"],
      ["receive -o box:/srv/", "send PATH box:/srv/`"],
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

Deno.test("HOST:PATH names the far end, which gets the flags that are its own", () => {
  const parse = (line) => parseArguments(line.split(" ")[0], line.split(" ").slice(1));
  assert.deepEqual(
    parse("send a ./b:c me@[::1]: --force --timeout=1 --max-size=2 --sha256 --limit-rate=3"),
    {
      flags: { timeout: 1000, sha256: true, "limit-rate": 3 },
      operands: ["a", "./b:c"],
      remote: {
        login: "me@::1",
        host: "::1",
        path: ".",
        given: "me@[::1]:",
        flags: { force: true, timeout: 1000, "max-size": 2 },
      },
    },
  );
  for (const line of ["send f db-01:20.dump", "receive db-01:20.dump"]) {
    assert.equal(parse(line).remote.host, "db-01");
  }
  const { flags, remote } = parse(
    "receive box:a --exclude=b --max-size=2 --limit-rate=3 --exec -- cat",
  );
  assert.deepEqual([flags, remote.flags], [{ "max-size": 2, exec: true }, {
    exclude: ["b"],
    "limit-rate": 3,
  }]);
  for (
    const [line, words] of [
      ["send -- f -oProxyCommand=x@box:", /no usable name before its @/],
      ["send f `id`@box:", /no usable name before its @/],
      ["send f box:8888", /seems to have a port.*--to box:8888/],
      ["send f box:~root/", /another user's home/],
      ["send f box: --to other", /--to does not work with HOST:PATH/],
      ["send f box: --force --keep-both", /contradicts/],
      ["send f box: -o x", /unknown flag -o/],
      ["send f --force", /--force is for `sluice receive`/],
      ["send f --rsh x", /--rsh needs HOST:PATH/],
      ["receive box:a box:b", /unexpected argument "box:a"/],
      ["receive box:a logs/", /unexpected argument "logs\/"; to say where files go, use -o/],
      ["send f box: --quick --sha256", /--quick does not work with --sha256/],
      ["receive $(id):a", /unexpected argument/],
    ]
  ) assert.throws(() => parse(line), words);
});
