import assert from "node:assert/strict";
import { copy, listenDatagrams } from "../../mod.ts";
import { hex, noise, sha256, text, utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice } from "../support/cli.ts";
import { head, httpServer, ranged, tcpServer } from "../support/http.ts";
import { connect, plant, reservePort, survey, tempFolder } from "../support/system.ts";

Deno.test("frames lists index, offset, length and previews, then names a cut", async () => {
  const result = await sluice(["frames", "--length", "u16", "--little-endian"], {
    input: hex("0300 68691b 0000 0500 61"),
  });
  const rows = text(result.stdout).trim().split("\n").map((line) => line.trim().split(/ +/));
  assert.deepEqual(rows, [["index", "offset", "length", "hex", "text"], [
    "0",
    "0",
    "3",
    "68691b",
    "hi.",
  ], ["1", "5", "0"]]);
  assertFails(result, 4, /the frame at offset 7 was cut short after 1 of 5 bytes/);
});

Deno.test("frames saves frames of every kind, larger than any limit", async () => {
  const big = new Uint8Array(33 * 2 ** 20).fill(7);
  for (
    const [flags, input] of [
      [["--length", "u64"], [hex("0000000002100000"), big, hex("0000000000000001 61")]],
      [["--delimiter", "\\r\\x0a"], [big, "\r\na\r\n"]],
      [["--size", "33M", "--allow-tail"], [big, "a"]],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { in: await new Blob(input).bytes() });
    const { events } = await sluice(["frames", "in", ...flags, "-o", "out", "--json"], {
      cwd: temp.path,
    });
    assert.deepEqual(events.map(({ length, frames }) => length ?? frames), [big.length, 1, 2]);
    assert.deepEqual(survey(temp.at("out"), { read: (path) => sha256(Deno.readFileSync(path)) }), {
      "000000.bin": sha256(big),
      "000001.bin": sha256("a"),
    });
  }
});

Deno.test("frames gives no final name to an unfinished frame", async () => {
  using temp = tempFolder();
  assertFails(
    await sluice(["frames", "--delimiter", ";", "-o", temp.path], { input: "a;b" }),
    4,
    /000001\.bin\.part/,
  );
  assert.deepEqual(survey(temp.path), { "000000.bin": "a", "000001.bin.part": "b" });
});

Deno.test("get saves, resumes, previews and resolves, with the right exit codes", async () => {
  using temp = tempFolder();
  const body = noise(50_000);
  await using server = httpServer((request, count) => {
    if (request.path === "/old") {
      return [head("301 Moved", { location: "/file", "content-length": 0 })];
    }
    return request.path === "/file"
      ? ranged(request, body, { upTo: count ? Infinity : 999 })
      : [head("404 Not Found", { "content-length": 0 })];
  });
  const get = (path, ...flags) => sluice(["get", server.url(path), ...flags], { cwd: temp.path });
  assertFails(
    await get("/file", "--retries", 0),
    3,
    /after 999 of 50000 bytes.*Run it again to resume/,
  );
  assert.match(
    (await get("/file", "--sha256", "-H", "X-Test: 1")).stderr,
    new RegExp(`${sha256(body)}  file\n.*999 B was already there`),
  );
  assert.equal(server.requests.at(-1).headers.get("x-test"), "1");
  assertFails(await get("/file"), 1, /already exists/);
  assertFails(await get("/missing"), 5, /404 Not Found/);
  assert.deepEqual((await get("/old", "--first", "2kB", "-o", "-")).stdout, body.subarray(0, 2000));
  assert.equal(text((await get("/old", "--resolve")).stdout), `${server.url()}\n`);
  assert.deepEqual(survey(temp.path, { read: Deno.readFileSync }), { file: body });
});

Deno.test("a paired transfer passes through a relay, beside a stalled client", async () => {
  using temp = tempFolder();
  const options = { cwd: temp.path, env: { SLUICE_CODE: "through-the-relay" } };
  await using receiver = await listening(["receive"], options);
  await using relay = await listening(["relay", "--to", receiver.address, "--json"]);
  using _stalled = await connect(relay.port);
  assertSucceeds(
    await sluice(["send", "-", "--to", relay.address], { ...options, input: noise(2e6) }),
    await receiver.ended,
  );
  assert.deepEqual(Deno.readFileSync(temp.at("stdin")), noise(2e6));
  await relay.until(/"forward":200\d{4},"backward":\d{3}\b/);
});

Deno.test("a relay outlives a target that is down", async () => {
  using down = reservePort();
  await using relay = await listening(["relay", "--to", `:${down.number}`]);
  for (const count of [1, 2]) {
    using client = await connect(relay.port);
    assert.equal(await client.read(new Uint8Array(1)), null);
    await relay.until(new RegExp(`(connection refused[^]*){${count}}`));
  }
  await using echo = tcpServer(({ readable, writable }) => copy(readable, writable));
  await using working = await listening(["relay", "--to", `:${echo.port}`]);
  using client = await connect(working.port);
  await client.write(utf8("a"));
  assert.equal(await client.read(new Uint8Array(1)), 1);
  working.kill("SIGINT");
  assertFails(await working.ended, 130, /interrupted/);
});

Deno.test("receive --udp writes datagrams that frames reads back", async () => {
  for (const flags of [[], ["--timeout", "1.5s"]]) {
    using temp = tempFolder();
    await using receiver = await listening(["receive", "--udp", "--json", ...flags], {
      cwd: temp.path,
    });
    using client = await listenDatagrams();
    await ReadableStream.from(
      ["one", "", "three"].map((word) => ({
        data: utf8(word),
        host: "127.0.0.1",
        port: receiver.port,
      })),
    ).pipeTo(client.writable);
    await receiver.until(/"progress","bytes":20/);
    if (flags.length === 0) receiver.kill("SIGINT");
    const { code, events } = await receiver.ended;
    assert.deepEqual([code, events.at(-1).datagrams, events.at(-1).dropped], [0, 3, 0]);
    const frames = await sluice(["frames", temp.at("received.bin"), "--length", "u32", "--json"]);
    assert.deepEqual(frames.events.slice(0, -1).map(({ text }) => text), ["one", "", "three"]);
  }
});
