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
    [[], "old", "same", 200, 0, /Received 1 file/],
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
  assert.deepEqual(namesIn(temp.path), [".stalled.sluice-v1.part", "all"]);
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

Deno.test("a page goes on only from bytes that it sent itself", async () => {
  using temp = tempFolder();
  const batches = [];
  const handler = await receiveHandler({
    output: temp.path,
    secret: false,
    onBatch: (batch) => batches.push(batch),
  });
  const call = async (method, url, body) =>
    (await handler(new Request(`http://here/${url}`, { method, body }))).json();
  const about = (batch, offset) =>
    `f?batch=${batch}&index=0&roots=1&total=8&size=8&modified=1000&offset=${offset}`;
  const cut = (words) => streamOf([utf8(words)], new Error("cut"));
  assert.equal((await call("PUT", about("a", 0), cut("AAAA"))).final, false);
  assert.deepEqual(await call("POST", about("a", 0)), { offset: 4 });
  await call("PUT", about("b", 0), cut("BBBBB"));
  assert.deepEqual(await call("PUT", about("a", 4), "aaaa"), { offset: 0 });

  // The first request hangs, as over a dead link, and the second takes its place.
  const hung = call(
    "PUT",
    about("a", 0),
    new ReadableStream({ start: (controller) => controller.enqueue(utf8("AAAA")) }),
  );
  while (namesIn(temp.path).length === 0 || survey(temp.path)[".f.sluice-v1.part"] !== "AAAA") {
    await new Promise((next) => setTimeout(next));
  }
  const verdict = { path: "f", status: "transferred", bytes: 8 };
  assert.deepEqual([await call("PUT", about("a", 4), "aaaa"), await call("POST", about("a", 0))], [
    verdict,
    verdict,
  ]);
  await Promise.all([hung, call("POST", "?batch=a"), call("POST", "?batch=b")]);
  assert.deepEqual([survey(temp.path), +Deno.statSync(temp.at("f")).mtime], [
    { f: "AAAAaaaa" },
    1000,
  ]);
  assert.deepEqual(await batches[0].result, { files: 1, bytes: 8, transferred: 12, skipped: 0 });
  await assert.rejects(batches[1].result, /the page gave it up/);
});

Deno.test("a page may send a file to a stream in slices, and the stream ends only when it is whole", async () => {
  for (const slices of [["ab", "cd"], ["ab"]]) {
    const seen = [];
    const output = new WritableStream({
      write: (bytes) => void seen.push(text(bytes)),
      close: () => void seen.push("closed"),
      abort: () => void seen.push("aborted"),
    });
    const handler = await receiveHandler({ output, once: true, secret: false });
    for (const [n, body] of slices.entries()) {
      await handler(
        new Request(
          `http://here/f?batch=a&index=0&roots=1&total=4&size=4&modified=0&offset=${2 * n}`,
          { method: "PUT", body },
        ),
      );
    }
    await handler(new Request("http://here/?batch=a", { method: "POST" }));
    assert.deepEqual(seen, [...slices, slices.length === 2 ? "closed" : "aborted"]);
  }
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

const sliceOf = (name, batch, offset) =>
  `${name}?batch=${batch}&index=0&roots=1&total=4&size=4&modified=0&offset=${offset}`;

Deno.test("a batch with an entry that never reached it is no success", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive"], { cwd: temp.path });
  await put(receiver.url + sliceOf("f", "a", 0), "four");
  await ask(`${receiver.url}?batch=a&count=2`, { method: "POST" });
  assertFails(await receiver.ended, 6, /1 more: the receiver took no request for/);
});

Deno.test("an upload that takes a deserted page's place makes up for it only with the same file", async () => {
  await Promise.all([["f", 0], ["other", 3]].map(async ([name, exit]) => {
    using temp = tempFolder();
    await using receiver = await web(["receive"], { cwd: temp.path });
    await put(receiver.url + sliceOf("f", "a", 0), "fo");
    assert.equal((await put(receiver.url + name, "four")).status, 503);
    while ((await put(receiver.url + name, "four")).status === 503) {
      await new Promise((next) => setTimeout(next, 200));
    }
    assert.equal((await receiver.ended).code, exit);
  }));
});

Deno.test("two pages that send one name do not undo each other for ever", async () => {
  using temp = tempFolder();
  const handler = await receiveHandler({ output: temp.path, secret: false });
  const answers = { a: { offset: 0 }, b: { offset: 0 } };
  for (let turn = 0; turn < 40; turn++) {
    const batch = "ab"[turn % 2];
    if (answers[batch].status) continue;
    const request = new Request(`http://here/${sliceOf("f", batch, answers[batch].offset)}`, {
      method: "PUT",
      body: batch.repeat(2),
    });
    answers[batch] = await (await handler(request)).json();
    await new Promise((next) => setTimeout(next, 12));
  }
  for (const batch of "ab") {
    await handler(new Request(`http://here/?batch=${batch}`, { method: "POST" }));
  }
  assert.deepEqual(Object.values(answers).map(({ status }) => status).sort(), [
    "conflict",
    "transferred",
  ]);
  assert.match(survey(temp.path).f, /^(aaaa|bbbb)$/);
});

Deno.test("the printed curl line fails when the file is not stored", withCurl, async () => {
  using temp = tempFolder();
  plant(temp.path, { FILE: "ours", "in/FILE": "theirs" });
  await using receiver = await web(["receive", "-o", "in"], { cwd: temp.path });
  const [, printed] = await receiver.until(/Or run: (.*)\n/);
  assert.equal(text(await run("sh", ["-c", `${printed} -s; echo $?`], { cwd: temp.path })), "22\n");
});
