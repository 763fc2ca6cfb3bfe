import assert from "node:assert/strict";
import { receiveHandler } from "../../mod.ts";
import { noise, sha256, streamOf, text, utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, sluice, withoutProgress } from "../support/cli.ts";
import {
  certificate,
  installed,
  namesIn,
  plant,
  run,
  survey,
  tempFolder,
} from "../support/system.ts";
import { ask, ESCAPES, put, rawRequest, statusOf, web } from "../support/web.ts";

const withCurl = { ignore: !installed("curl") };

Deno.test("curl uploads a file or stdin, and that ends the command", withCurl, async () => {
  using temp = tempFolder();
  plant(temp.path, { "é 1.txt": "file", in: null });
  for (
    const [flags, upload, name] of [[[], "é 1.txt", ""], [[], "-", "d/piped"], [
      ["-o", "named"],
      "-",
      "x",
    ], [["-o", "tree"], "-", "top/leaf"]]
  ) {
    await using receiver = await web(["receive", "--json", ...flags], {
      cwd: temp.at("in"),
      env: { SLUICE_CODE: "never-in-urls" },
    });
    assert.match(receiver.url, /^http:\/\/127.0.0.1:\d+\/(?!never-in)[a-z]+-[a-z]+-[a-z]+\/$/);
    assert.match(
      text(
        await run("curl", ["-sfT", upload, receiver.url + name], {
          cwd: temp.path,
          input: upload === "-" ? "pipe" : "",
        }),
      ),
      /^Stored .*, 4 bytes/,
    );
    const { events, ...ended } = await receiver.ended;
    assertSucceeds(ended);
    assert.deepEqual([events[0].url, withoutProgress(events).at(-2).status, events.at(-1).bytes], [
      receiver.url,
      "transferred",
      4,
    ]);
  }
  assert.deepEqual(survey(temp.at("in")), {
    "é 1.txt": "file",
    d: null,
    "d/piped": "pipe",
    named: "pipe",
    tree: null,
    "tree/leaf": "pipe",
  });
});

Deno.test("an upload has the verdicts, limits and exit codes of a transfer", async () => {
  const cases = [
    [[], "old", "same", 200, 0, /Received 0 files .*1 file was already there/],
    [[], "old", "else", 409, 5, /different file is in the way/],
    [[], "old/below", "x", 409, 5, /in the way/],
    [[], ".profile", "x", 422, 6, /starts with a dot/],
    [["-o", "."], ".a.sluice-v1.part", "x", 422, 6, /reserved/],
    [["--force"], "link/outside", "x", 409, 5, /symlink is in the way/],
    [["--max-size", 3], "new", "four", 413, 4, /over the limit of 3/],
    [["--max-size", 3], "new", streamOf([utf8("four")]), 413, 4, /over the limit of 3/],
    [["--expect-size", 5], "new", "four", 400, 4, /4 of 5/],
    [["--expect-sha256", sha256("other")], "new", "four", 400, 4, /SHA-256/],
    [["--force", "--fsync"], "old", "newer", 201, 0, /size verified/, "newer"],
  ];
  for (const [flags, name, body, status, exit, words, old = "same"] of cases) {
    using temp = tempFolder();
    plant(temp.path, { "in/old": "same", outside: "private" });
    Deno.symlinkSync("..", temp.at("in/link"));
    await using receiver = await web(["receive", ...flags], { cwd: temp.at("in") });
    assert.equal((await put(receiver.url + name, body)).status, status, `${flags} ${name}`);
    const { code, last } = await receiver.ended;
    assert.match(last, words);
    assert.equal(code, exit);
    assert.deepEqual(namesIn(temp.at("in")).filter((name) => name !== ".new.sluice-v1.part"), [
      "link",
      "old",
    ]);
    assert.deepEqual(["in/old", "outside"].map((path) => Deno.readTextFileSync(temp.at(path))), [
      old,
      "private",
    ]);
  }
});

Deno.test("an upload can go to stdout, and over TLS", {
  ignore: !installed("curl") || !installed("openssl"),
}, async () => {
  using temp = tempFolder();
  await certificate(temp, "box");
  await using receiver = await web([
    "receive",
    "-o",
    "-",
    "--tls-cert",
    temp.at("box.pem"),
    "--tls-key",
    temp.at("box.key"),
  ]);
  assert.match(receiver.url, /^https:/);
  await run("curl", ["-sfk", "--http1.1", "-T", "-", `${receiver.url}x`], { input: "piped" });
  const ended = await receiver.ended;
  assertSucceeds(ended);
  assert.equal(text(ended.stdout), "piped");
});

Deno.test("an upload that is cut, stalls or overstates its length never gets its name", async () => {
  for (
    const [headers, body] of [[{ "content-length": 100 }, "half"], [{
      "transfer-encoding": "chunked",
    }, "4\r\nhalf\r\n"]]
  ) {
    for (const stalls of [true, false]) {
      using temp = tempFolder();
      await using receiver = await web(["receive", "--timeout", "300ms"], { cwd: temp.path });
      using request = await rawRequest(receiver.port, "PUT", `${receiver.path}f`, headers, body);
      if (stalls) assert.equal(await request.status(), 408);
      else await request.conn.closeWrite();
      assertFails(await receiver.ended, 3, stalls ? /no data arrived/ : /cut short/);
      assert.deepEqual(namesIn(temp.path).filter((name) => name !== ".f.sluice-v1.part"), []);
    }
  }
});

Deno.test("without the secret, or with an unsafe name, nothing is written and listening goes on", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive", "-o", "in/"], { cwd: temp.path });
  const { port, path } = receiver;
  const upload = (path, length = 1) =>
    statusOf(port, "PUT", path, { "content-length": length }, "x");
  for (const escape of ESCAPES) assert.equal(await upload(`${path}${escape}evil`), 400, escape);
  assert.deepEqual(
    [
      await upload("/evil"),
      await upload(path),
      await upload(`${path}a`, "-1"),
      await upload(`${path}${"d/".repeat(300)}f`),
      await upload("/some-other-words/evil"),
    ],
    [404, 400, 400, 414, 404],
  );
  assert.deepEqual(survey(temp.path), { in: null });
  assert.equal(await upload(`${path}good`), 201);
  assertSucceeds(await receiver.ended);
});

Deno.test("200 uploads at once all arrive, beside one that stalls", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive", "--keep"], { cwd: temp.path });
  using _stalled = await rawRequest(receiver.port, "PUT", `${receiver.path}stalled`, {
    "content-length": 9,
  }, "half");
  const answers = await Promise.all(
    Array.from({ length: 200 }, (_, n) => put(`${receiver.url}all/${n}`, noise(100_000, n))),
  );
  for (const [n, { status }] of answers.entries()) {
    assert.deepEqual([status, sha256(Deno.readFileSync(temp.at(`all/${n}`)))], [
      201,
      sha256(noise(100_000, n)),
    ]);
  }
  receiver.kill("SIGINT");
  assert.equal((await receiver.ended).code, 130);
  assert.deepEqual(namesIn(temp.path), ["all"]);
});

Deno.test("wrong paths are checked one a second, and a browser that is in does not wait", async () => {
  const stop = new AbortController();
  const handler = await receiveHandler({ signal: stop.signal, base: "/drop/" });
  const get = (path, headers) => handler(new Request(`http://here${path}`, { headers }));
  const cookie = (await get(handler.path)).headers.get("set-cookie").split(";")[0];
  const order = [];
  const guesses = [1, 2, 3].map((n) =>
    get(`/drop/wrong-words-${n}/`).then(({ status }) => order.push(status))
  );
  await guesses[0];
  const newcomer = get(handler.path).then(({ status }) => order.push(`newcomer ${status}`));
  order.push(`in ${(await get(handler.path, { cookie })).status}`);
  await newcomer;
  stop.abort();
  await Promise.all(guesses);
  assert.deepEqual(order.slice(0, 2), [404, "in 200"]);
  assert.deepEqual(order.slice(2).sort(), [404, 429, "newcomer 200"]);
});

Deno.test("a body that is longer or shorter than its Content-Length is not stored", async () => {
  using temp = tempFolder();
  const handler = await receiveHandler({ output: temp.path, secret: false });
  for (const length of ["3", "5"]) {
    const request = new Request("http://here/f", {
      method: "PUT",
      body: "four",
      headers: { "content-length": length },
    });
    assert.equal((await handler(request)).status, 400);
    assert.ok(!namesIn(temp.path).includes("f"));
  }
});

Deno.test("--web refuses the flags of a Sluice peer, and warns beyond loopback", async () => {
  for (
    const args of [["receive", "--raw"], ["receive", "--udp"], ["receive", "--find"], [
      "send",
      ".",
      "--to",
      "box",
    ], ["send", ".", "--sha256"]]
  ) {
    assertFails(await sluice([...args, "--web"]), 2, /does not work with --web/);
  }
  assertFails(await sluice(["send", "-", "--web"]), 2, /not stdin/);
  using temp = tempFolder();
  await using receiver = await web(["receive", "--lan"], { cwd: temp.path });
  await receiver.until(/not encrypted/);
  assert.match(
    (await ask(`http://${receiver.address}${receiver.path.slice(0, -1)}`, { redirect: "manual" }))
      .headers.get("location"),
    /^[a-z-]+\/$/,
  );
});

Deno.test("an upload whose end could not be told from a cut is refused", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive"], { cwd: temp.path });
  assert.equal(await statusOf(receiver.port, "PUT", `${receiver.path}f`, {}, "no length"), 411);
  assert.deepEqual(namesIn(temp.path), []);
});

Deno.test("the printed curl line fails when the file is not stored", withCurl, async () => {
  using temp = tempFolder();
  plant(temp.path, { FILE: "ours", "in/FILE": "theirs" });
  await using receiver = await web(["receive", "-o", "in"], { cwd: temp.path });
  const [, printed] = await receiver.until(/Or run: (.*)\n/);
  assert.equal(text(await run("sh", ["-c", `${printed} -s; echo $?`], { cwd: temp.path })), "22\n");
});
