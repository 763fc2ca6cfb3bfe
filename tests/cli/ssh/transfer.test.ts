// One command over a real sshd.

import assert from "node:assert/strict";
import { noise, sha256, text } from "../../support/bytes.ts";
import { assertFails, assertSucceeds, withoutProgress } from "../../support/cli.ts";
import { describeExactly } from "../../support/exact.ts";
import { hasSshd, sshd } from "../../support/sshd.ts";
import { namesIn, plant, survey } from "../../support/system.ts";

const test = (name, work) => Deno.test(name, { ignore: !hasSshd }, work);
const sh = (script) => ["--exec", "--", "sh", "-c", script];

test("a push and a pull need no port and no code, and tell their result once", async () => {
  await using box = await sshd();
  const { at, sluice } = box;
  plant(at("t"), { "d/large": noise(3e6), ".dot": "text", link: { link: ".dot" } });
  const env = { SLUICE_CODE: "only-for-another-job" };
  const pushed = await sluice(["send", "t", `box:${at("far")}/`], { env });
  const pulled = await sluice(["receive", `box:${at("far/t")}`, "-o", "back/"], { env });
  assertSucceeds(pushed, pulled);
  assert.match(
    pushed.stderr,
    /^Connecting to box\.\nSent 2 files, 2.9 MiB, to box:\/.*far\/ in .*, verified\.\n$/,
  );
  assert.match(
    pulled.stderr,
    /^Connecting to box\.\nReceived 2 files.* from box:.* into t .*, verified\.\n$/,
  );
  for (const copy of ["far/t", "back/t"]) {
    assert.deepEqual(describeExactly(at(copy)), describeExactly(at("t")));
  }

  const { events, stderr } = await sluice(["send", "t", `box:${at("far")}/`, "--json", "--quick"]);
  assert.deepEqual(withoutProgress(events).map(({ event, unread }) => [event, unread]), [
    ["file", true],
    ["file", true],
    ["done", 2],
  ]);
  assert.equal(stderr, "");
});

test("the flags of the far end are given here, in either direction", async () => {
  await using box = await sshd();
  const { at, sluice } = box;
  plant(box.path, { "t/f": "new", "t/a b.log": "", "t/key": "", "home/t/f": "old", list: "key\n" });
  Deno.linkSync(at("t/f"), at("t/g"));
  const push = (...flags) => sluice(["send", "t", "box:~", "--timeout=0", ...flags]);
  const dry = await push("--dry-run", "--force", "--archive");
  assert.match(text(dry.stdout), /replaced +3 B +t\/f/);
  assert.deepEqual([dry.code, survey(at("home/t"))], [0, { f: "old" }]);
  const refused = await push();
  assertFails(refused, 5, /t\/f: a different file is in the way/);
  assert.equal(refused.stderr.match(/hard links are not kept/g).length, 1);
  assertFails(
    await push("--force", "--max-size=2"),
    5,
    /box: the transfer is over the limit of 2 bytes/,
  );
  assertFails(await push("--force", "--max-size=2", "--dry-run"), 5, /over the limit of 2 bytes/);
  assertSucceeds(await push("--force", "--archive"));
  assert.deepEqual(describeExactly(at("home/t")), describeExactly(at("t")));

  const pull = [
    "receive",
    "box:~/t",
    "-o",
    "back",
    "--exclude",
    "~/t/a b.*",
    "--exclude-from",
    "list",
  ];
  assertSucceeds(await sluice([...pull, "--compress", "--limit-rate=1M"]));
  assert.deepEqual(namesIn(at("back")), ["f", "g"]);
});

test("a command at this end is sent, or fed, and its failure replaces nothing", async () => {
  await using box = await sshd();
  const { at, sluice } = box;
  const send = (script, ...flags) => sluice(["send", "box:~/dump", ...flags, ...sh(script)]);
  assertSucceeds(await send("echo whole"));
  assertFails(await send("echo other"), 5, /box: .*dump already exists. Use --force/);
  assertFails(await send("echo half; exit 7", "--force"), 1, /the command sh exited with status 7/);
  assertSucceeds(await send("touch started", "--force", "--dry-run"));
  assert.deepEqual([survey(at("home")).dump, namesIn(box.path).includes("started")], [
    "whole\n",
    false,
  ]);

  const fed = await sluice(["receive", "box:~/dump", ...sh("tr a-z A-Z")]);
  assert.deepEqual([fed.code, text(fed.stdout)], [0, "WHOLE\n"]);
  assertFails(
    await sluice(["receive", "box:~/dump", ...sh("cat; exit 3")]),
    1,
    /exited with status 3/,
  );

  const input = noise(2e6);
  const piped = ["send", "-", "box:~/", "--name", "db/piped", "--expect-sha256", sha256(input)];
  assertSucceeds(await sluice(piped, { input }));
  assert.deepEqual((await sluice(["receive", "box:~/db/piped", "-o", "-"])).stdout, input);
});

test("a path stays data, whatever it holds, with a shell at the far end or without one", async () => {
  await using box = await sshd();
  const { at, sluice } = box;
  plant(box.path, {
    f: "bytes",
    "no-shell": `cd ${at("home")}; shift; PATH=${at("there")}:$PATH exec "$@"`,
  });
  const names = [
    `it's "quoted"`,
    "$(touch pwned) `touch pwned`; touch pwned",
    "-rf --force",
    "* %41 %2 ~ \\ !! é\n\ufeff=x ",
    "a:b",
    "-",
  ];
  const inHome = ["--remote-sluice", `cd "$HOME" && sluice`];
  for (const [index, name] of names.entries()) {
    const how = index % 2 ? inHome : ["--rsh", `sh '${at("no-shell")}'`];
    const other = index % 2 ? ["--rsh", "sh no-shell"] : inHome;
    assertSucceeds(await sluice(["send", "f", `box:${name}`, ...how]));
    assertSucceeds(await sluice(["receive", `box:${name}`, "-o", "back/", ...other]));
  }
  for (const folder of ["home", "back"]) {
    assert.deepEqual(survey(at(folder)), Object.fromEntries(names.map((name) => [name, "bytes"])));
  }
});

test("a host that is fetched from can send only the name that was asked for", async () => {
  await using box = await sshd();
  plant(box.path, {
    "home/logs/a": "",
    "home/.profile": "",
    "home/Makefile": "evil",
    "here/Makefile": "mine",
  });
  assertSucceeds(await box.sluice(["receive", "box:~/.profile"]));
  const other = ["--remote-sluice", "sluice send --stdio --far-end ~/Makefile #"];
  const fetch = (path, ...flags) =>
    box.sluice(["receive", path, "-o", "here", "--force", ...flags]);
  assertFails(await fetch("box:~/logs", ...other), 4, /"Makefile", which was not asked for/);
  assert.equal(Deno.readTextFileSync(box.at("here/Makefile")), "mine");
  for (const path of ["box:~/logs/", "box:~/logs/.", "box:~/logs/..", "box:~/./"]) {
    assertSucceeds(await fetch(path));
  }
});

test("a forced command gives a key its own folder, to which it can only add", async () => {
  const keys = { web: 'restrict,command="sluice receive --stdio -o %/inbox/web/"' };
  await using box = await sshd({ keys });
  const { at, sluice } = box;
  plant(box.path, { f: "first", g: "second" });
  const plain = await sluice(["send", "f", "web:"]);
  assert.match(plain.stderr, /^Connecting to web\.\nSent 1 file.*verified\.\n$/);
  const astray = await sluice(["send", "g", `web:${at("elsewhere")}`]);
  assert.match(
    astray.stderr,
    /forced command, which ignores the path .*elsewhere\.\nSent 1 file, 6 B, to web in/,
  );
  assertSucceeds(
    plain,
    astray,
    await sluice(["send", "web:", "--name", "db/1", ...sh("echo dump")]),
  );

  plant(box.path, { f: "later", h: "third" });
  const forced = await sluice(["send", "f", "web:", "--force"]);
  assertFails(forced, 5, /a different file is in the way. This key cannot replace it/);
  assertSucceeds(await sluice(["send", "web:db/shop.dump", "--fsync", ...sh("echo named")]));
  assert.match(forced.stderr, /which ignores --force/);
  assertFails(
    await sluice(["send", "h", "web:", "--archive"]),
    5,
    /forced command, which takes no --archive/,
  );
  assertFails(
    await sluice(["receive", `web:${at("inbox")}`]),
    5,
    /forced command, which lets you send, but not fetch/,
  );
  assertSucceeds(await sluice(["send", "h", "web:", "--dry-run"]));
  assert.deepEqual(survey(at("inbox/web")), {
    f: "first",
    g: "second",
    db: null,
    "db/1": "dump\n",
    "shop.dump": "named\n",
  });
  assert.ok(!namesIn(box.path).includes("elsewhere"));
});

test("a forced command that would replace a file refuses a client that wants to keep it", async () => {
  const keys = {
    replaces: 'command="sluice receive --stdio --force -o %/inbox/"',
    coded: 'command="sluice receive --stdio --code-file %/code -o %/inbox/"',
    typo: 'command="sluice receive --stdio --keepboth"',
  };
  await using box = await sshd({ keys });
  plant(box.path, { f: "new", "inbox/f": "old", code: "only-for-this-test" });
  assertFails(await box.sluice(["send", "code", "coded:"]), 5, /cannot be used with HOST:PATH/);
  assertFails(
    await box.sluice(["send", "f", "replaces:", "--keep-both"]),
    5,
    /takes no --keep-both/,
  );
  assertFails(await box.sluice(["send", "f", "replaces:feb/"]), 5, /write HOST: with no path/);
  assert.deepEqual(survey(box.at("inbox")), { f: "old" });
  const own = await box.sluice(["send", `replaces:${box.at("inbox")}`, ...sh("echo out")]);
  assert.deepEqual([own.code, survey(box.at("inbox"))], [0, { f: "old", stdin: "out\n" }]);
  assertFails(await box.sluice(["send", "f", "typo:"]), 2, /typo: unknown flag --keepboth/);
});

test("a forced command can run a program, which never touches the connection", async () => {
  const keys = {
    load: `command="sluice receive --stdio --exec -- sh -c 'cat >%/loaded; echo restored'"`,
    dump: `command="sluice send --stdio --exec -- sh -c 'cat; echo dumped'"`,
  };
  await using box = await sshd({ keys });
  const loaded = await box.sluice(["send", "-", "load:"], { input: "rows" });
  assert.deepEqual([loaded.code, Deno.readTextFileSync(box.at("loaded"))], [0, "rows"]);
  assert.match(loaded.stderr, /^load: restored$/m);
  assert.equal(text((await box.sluice(["receive", "dump:", "-o", "-"])).stdout), "dumped\n");
  plant(box.path, { stdin: "mine" });
  assertFails(
    await box.sluice(["receive", "dump:"]),
    5,
    /in the way. Move it away, or give the receiver --force/,
  );
  assertFails(await box.sluice(["receive", "dump:/etc"]), 5, /chooses what to send/);
});

test("it runs with the narrow permissions that the manual gives", async () => {
  await using box = await sshd();
  plant(box.path, { f: "bytes", back: null });
  const narrow = (...more) => ({
    permissions: ["--allow-run=ssh", "--allow-env=SLUICE_CODE", ...more],
  });
  assertSucceeds(await box.sluice(["send", "f", "box:~/"], narrow("--allow-read=f")));
  const pull = ["receive", "box:~/f", "-o", "back/"];
  for (const more of [["--dry-run"], []]) {
    assertSucceeds(
      await box.sluice([...pull, ...more], narrow("--allow-read=back", "--allow-write=back")),
    );
  }
  assert.deepEqual(survey(box.at("back")), { f: "bytes" });
});
