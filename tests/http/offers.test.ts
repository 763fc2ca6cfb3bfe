import assert from "node:assert/strict";
import { sendHandler } from "../../mod.ts";
import { noise, sha256 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, sluice, start } from "../support/cli.ts";
import { installed, plant, run, survey, tempFolder } from "../support/system.ts";
import { ask, ESCAPES, rawRequest, statusOf, web } from "../support/web.ts";

Deno.test("a file has a length, a validator and ranges, and is never a page", async () => {
  using temp = tempFolder();
  plant(temp.path, { 'é "x".html': "0123456789", empty: "" });
  await using sender = await web(["send", 'é "x".html', "empty"], { cwd: temp.path });
  const url = `${sender.url}é "x".html`;
  const { headers } = await ask(url, { headers: { "accept-encoding": "gzip" } });
  assert.deepEqual(
    ["content-length", "content-type", "content-disposition"].map((name) => headers.get(name)),
    [
      "10",
      "application/octet-stream",
      `attachment; filename="_ _x_.html"; filename*=UTF-8''%C3%A9%20%22x%22.html`,
    ],
  );
  assert.equal((await ask(url, { method: "HEAD" })).headers.get("content-length"), "10");
  assert.deepEqual([(await ask(`${sender.url}empty`)).text], [""]);
  const get = (headers) =>
    ask(url, { headers }).then(({ status, text }) => status < 400 ? text : status);
  const ranges = {
    "2-4": "234",
    "7-": "789",
    "-2": "89",
    "8-99": "89",
    "-99": "0123456789",
    "0-0,2-2": "0123456789",
    "10-": 416,
    "5-2": 416,
    "-0": 416,
    "-": 416,
    "x": 416,
    "99999999999999999999-": 416,
  };
  for (const [range, expected] of Object.entries(ranges)) {
    assert.equal(await get({ range: `bytes=${range}` }), expected, range);
  }
  const resume = { range: "bytes=7-", "if-range": headers.get("etag") };
  assert.equal(await get(resume), "789");
  plant(temp.path, { 'é "x".html': "abcdefghij" });
  assert.deepEqual([await get(resume), await get({ "if-match": headers.get("etag") })], [
    "abcdefghij",
    412,
  ]);
});

Deno.test("nothing but what is offered can be reached", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    "d/in/file": "public",
    "d/in/key.pem": "private",
    "d/.git/config": "private",
    secret: "private",
  });
  Deno.symlinkSync("../secret", temp.at("d/link"));
  Deno.symlinkSync("..", temp.at("d/up"));
  await using sender = await web(["send", "d", "--exclude", "*.pem", "--exclude", ".git/"], {
    cwd: temp.path,
  });
  await sender.until(/Skipped d\/link: it is a symlink/);
  const get = (path) => statusOf(sender.port, "GET", sender.path + path);
  for (const escape of ESCAPES) assert.equal(await get(`d/${escape}secret`), 400, escape);
  for (
    const path of [
      "secret",
      "d/link",
      "d/up",
      "d/up/secret",
      "d/in/key.pem",
      "d/.git",
      "d/.git/config",
      "d/..%5csecret",
      "d/..\\secret",
      "d/in/file/x",
    ]
  ) {
    assert.equal(await get(path), 404, path);
  }
  assert.deepEqual([
    await statusOf(sender.port, "PUT", `${sender.path}d/new`),
    await statusOf(sender.port, "GET", "/d/in/file"),
    await get("d/in/file"),
  ], [405, 404, 200]);
  for (const path of ["", "d", "?zip"]) {
    const { text } = await ask(sender.url + path, { headers: { accept: "text/html" } });
    assert.doesNotMatch(text, /private|key\.pem|\.git/);
  }
  Deno.renameSync(temp.at("d/in"), temp.at("moved"));
  Deno.symlinkSync("../moved", temp.at("d/in"));
  assert.equal(await get("d/in/file"), 404);
});

Deno.test("curl and sluice get resume, and Done ends it with no claim", {
  ignore: !installed("curl"),
}, async () => {
  using temp = tempFolder();
  const bytes = noise(3e6);
  plant(temp.path, { big: bytes, part: bytes.subarray(0, 1e6) });
  await using sender = await web(["send", "big", "--json", "--limit-rate", "5M"], {
    cwd: temp.path,
  });
  const url = `${sender.url}big`;
  await run("curl", ["-sf", "-C", "-", "-o", "part", url], { cwd: temp.path });
  await using first = start(["get", url, "-o", "got", "--json"], { cwd: temp.path });
  await first.until(/"bytes":[1-9]/);
  first.kill("SIGINT");
  await first.ended;
  const { events } = await sluice(["get", url, "-o", "got", "--json"], { cwd: temp.path });
  assert.ok(events.at(-1).transferred < 3e6);
  for (const name of ["part", "got"]) {
    assert.equal(sha256(Deno.readFileSync(temp.at(name))), sha256(bytes));
  }
  await ask(`${sender.url}?done`, { method: "POST" });
  const ended = await sender.ended;
  assertSucceeds(ended);
  assert.deepEqual([ended.events[1].bytes, ended.events.at(-1).verified, ended.stderr], [
    2e6,
    false,
    "",
  ]);
});

Deno.test("a file that changes breaks its download, alone or in a zip", async () => {
  for (const path of ["d/big", "d"]) {
    using temp = tempFolder();
    plant(temp.path, { "d/big": noise(3e6) });
    await using sender = await web(["send", "d", "--limit-rate", "3M"], { cwd: temp.path });
    const reader = (await fetch(sender.url + path)).body.getReader();
    await reader.read();
    Deno.writeFileSync(temp.at("d/big"), noise(3e6, 1));
    await assert.rejects(async () => {
      while (!(await reader.read()).done);
    });
    await sender.until(/broke off: d\/big (changed|shrank) while/);
    sender.kill("SIGINT");
    assertFails(await sender.ended, 130, /interrupted/);
  }
});

Deno.test("200 downloads at once are whole, and one that stalls is let go", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(300_000), huge: "" });
  Deno.truncateSync(temp.at("huge"), 1e9);
  await using sender = await web(["send", "f", "huge", "--timeout", "3s"], { cwd: temp.path });
  using _stalled = await rawRequest(sender.port, "GET", `${sender.path}huge`);
  const digests = await Promise.all(
    Array.from({ length: 200 }, async () => sha256(await (await fetch(`${sender.url}f`)).bytes())),
  );
  assert.deepEqual([...new Set(digests)], [sha256(noise(300_000))]);
  await sender.until(/huge by 127.0.0.1 broke off: the client took nothing/);
});

Deno.test("a folder, or everything, is a zip of the length that it states", {
  ignore: !installed("unzip"),
}, async () => {
  using temp = tempFolder();
  plant(temp.at("from"), { "d/sub/é.txt": "text", "d/sub/empty": "", "d/hollow": null, one: "1" });
  Deno.utimeSync(temp.at("from/one"), 0, 0);
  const handler = await sendHandler([temp.at("from/d"), temp.at("from/one")], { secret: false });
  for (
    const [path, source, made] of [["?zip", "from", "all"], ["d/sub/", "from/d/sub", "inner/sub"]]
  ) {
    const response = await handler(new Request(`http://here/${path}`));
    const bytes = await response.bytes();
    assert.equal(`${bytes.length}`, response.headers.get("content-length"));
    Deno.writeFileSync(temp.at("a.zip"), bytes);
    await run("unzip", ["-q", "a.zip", "-d", made.split("/")[0]], {
      cwd: temp.path,
      env: { LC_ALL: "C.UTF-8" },
    });
    assert.deepEqual(survey(temp.at(made)), survey(temp.at(source)));
  }
  await assert.rejects(
    sendHandler([temp.at("from/one"), temp.at("all/one")]),
    /two things with the name one/,
  );
});

Deno.test("an empty file that is written meanwhile breaks its zip too", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/empty": "" });
  const handler = await sendHandler([temp.at("d")], { secret: false });
  const response = await handler(new Request("http://here/d"));
  plant(temp.path, { "d/empty": "no more" });
  await assert.rejects(response.bytes(), /d\/empty grew/);
});

Deno.test(
  "the printed curl line saves the file under its own name",
  { ignore: !installed("curl") },
  async () => {
    using temp = tempFolder();
    plant(temp.path, { "from/é 1.txt": "text", to: null });
    await using sender = await web(["send", "from/é 1.txt"], { cwd: temp.path });
    await run("sh", ["-c", (await sender.until(/Or run: (.*)\n/))[1]], { cwd: temp.at("to") });
    assert.deepEqual(survey(temp.at("to")), survey(temp.at("from")));
  },
);
