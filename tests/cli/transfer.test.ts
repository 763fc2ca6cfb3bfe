import assert from "node:assert/strict";
import { greeting } from "../../lib/net/greeting.ts";
import { copy } from "../../mod.ts";
import { join, noise, streamOf, text, utf8 } from "../support/bytes.ts";
import {
  assertFails,
  assertSucceeds,
  listening,
  sluice,
  start,
  withoutProgress,
} from "../support/cli.ts";
import { head, httpServer, tcpServer } from "../support/http.ts";
import {
  certificate,
  connect,
  installed,
  namesIn,
  plant,
  run,
  survey,
  tempFolder,
} from "../support/system.ts";
import { hello, speaker } from "../support/wire.ts";

/** Runs `receive` in `out`, and `send` to it from the folder above. */
async function exchange(temp, sendArgs, receiveArgs = [], { sender, receiver } = {}) {
  plant(temp.path, { out: null });
  await using receiving = await listening(["receive", ...receiveArgs], {
    cwd: temp.at("out"),
    ...receiver,
  });
  const sent = await sluice(["send", ...sendArgs, "--to", receiving.address], {
    cwd: temp.path,
    ...sender,
  });
  return [sent, await receiving.ended];
}

Deno.test("files and folders arrive, and a pipe gets just a first and a last line", async () => {
  using temp = tempFolder();
  plant(temp.path, { "photos/a": "A", "notes.txt": "N" });
  const [sent, received] = await exchange(temp, ["photos/", "notes.txt"]);
  assertSucceeds(sent, received);
  assert.match(sent.stderr, /^Connecting to .*\nSent 2 files, 2 B, .* verified\.\n$/);
  assert.match(
    received.stderr,
    /^Listening on .*Next: sluice send FILE --to 127.*\nReceived 2 files, .* into photos, notes\.txt .*\n$/,
  );
  assert.deepEqual([survey(temp.at("out")), sent.stdout.length, received.stdout.length], [
    { photos: null, "photos/a": "A", "notes.txt": "N" },
    0,
    0,
  ]);
});

Deno.test("stdin goes to stdout, with events on stderr", async () => {
  using temp = tempFolder();
  const input = noise(2e6);
  const [sent, received] = await exchange(temp, ["-", "--name", "dump", "--compress", "--json"], [
    "-o",
    "-",
    "--json",
  ], { sender: { input } });
  assert.deepEqual(received.stdout, input);
  for (const { events } of [sent, received]) {
    assert.deepEqual(withoutProgress(events).at(-2), {
      event: "file",
      path: "dump",
      status: "transferred",
      bytes: 2e6,
    });
    assert.partialDeepStrictEqual(events.at(-1), {
      event: "done",
      bytes: 2e6,
      files: 1,
      verified: true,
    });
  }
});

Deno.test("stdin that is shorter than expected fails at both ends", async () => {
  using temp = tempFolder();
  const results = await exchange(temp, ["-", "--expect-size", "1k"], [], {
    sender: { input: "short" },
  });
  for (const result of results) assertFails(result, 4, /after 5 of 1024 bytes/);
  assert.ok(!namesIn(temp.at("out")).includes("stdin"));
});

Deno.test("a dot name needs -o, and a skip is exit 6 at both ends with the name escaped", async () => {
  using temp = tempFolder();
  const name = ".evil\x1b[2J\x9b";
  plant(temp.path, { [`${name}/keys`]: "x", ok: "fine" });
  for (const result of await exchange(temp, [name, "ok"])) {
    assertFails(result, 6, /skipped \.evil\\u001b\[2J\\u009b: a name that starts with a dot/);
    assert.doesNotMatch(result.stderr, /[^\n\P{Cc}]/u);
  }
  assert.deepEqual(survey(temp.at("out")), { ok: "fine" });
  const [, received] = await exchange(temp, [name], ["-o", ".", "--json"]);
  assert.doesNotMatch(text(received.stdout), /[^\n\P{Cc}]/u);
  assert.deepEqual([received.code, received.events.at(-1).names], [0, [name]]);
});

Deno.test("control characters in a receiver's error never reach the terminal", async () => {
  const words = join([
    greeting("receiver"),
    ...[hello(), { type: "error", code: "LOCAL", message: "\x1b[2J\rfine" }].map(speaker()),
  ]);
  await using server = tcpServer(async (
    _,
    conn,
  ) => (await conn.write(words), conn.readable.pipeTo(new WritableStream())));
  assertFails(
    await sluice(["send", "-", "--to", `:${server.port}`]),
    5,
    /stopped: \\u001b\[2J\\u000dfine/,
  );
});

Deno.test("a different file in the way is exit 5 at both ends", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "new", "out/f": "mine" });
  for (const result of await exchange(temp, ["f"])) {
    assertFails(result, 5, /f: a different file is in the way.*--force/);
  }
  assertSucceeds(...await exchange(temp, ["f"], ["--force"]));
  assert.deepEqual(survey(temp.at("out")), { f: "new" });
});

for (const victim of ["sender", "receiver"]) {
  Deno.test(`after the ${victim} is killed, the same two commands resume`, async () => {
    using temp = tempFolder();
    plant(temp.path, { f: noise(6e6), out: null });
    await using receiver = await listening(["receive", "--json"], { cwd: temp.at("out") });
    await using sender = start([
      "send",
      "f",
      "--limit-rate",
      "1M",
      "--json",
      "--to",
      receiver.address,
    ], { cwd: temp.path });
    await receiver.until(/"progress".*"bytes":\d{7}/);
    const [killed, left] = victim === "sender" ? [sender, receiver] : [receiver, sender];
    killed.kill("SIGKILL");
    const { code, events } = await left.ended;
    assert.deepEqual([code, namesIn(temp.at("out"))], [3, [".f.sluice-v1.part"]]);
    assert.match(events.at(-1).message, /Run it again to resume/);
    const [sent] = await exchange(temp, ["f", "--json"]);
    assert.ok(sent.events.at(-1).transferred < 5.5e6);
    assert.deepEqual(Deno.readFileSync(temp.at("out/f")), noise(6e6));
  });
}

Deno.test("a sender that reaches a web server suggests --raw", async () => {
  await using server = tcpServer(async (
    _,
    conn,
  ) => (await conn.read(new Uint8Array(999)), conn.write(utf8(head("400 Bad Request")))));
  assertFails(
    await sluice(["send", "-", "--to", `:${server.port}`]),
    4,
    /not a sluice receiver.*--raw/,
  );
  await using silent = httpServer(() => []);
  assertFails(
    await sluice(["send", "-", "--timeout", "300ms", "--to", `:${silent.port}`]),
    3,
    /no sluice receiver answered.*--raw/,
  );
});

const coded = (SLUICE_CODE) => ({ env: { SLUICE_CODE } });

Deno.test("strangers and wrong codes are turned away, and then the right code works", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    f: "private",
    out: null,
    code: new Uint8Array(
      new Uint16Array([..."\ufeffOrbit Maple Tide\r\n"].map((c) => c.charCodeAt(0))).buffer,
    ),
  });
  await using receiver = await listening(["receive"], {
    cwd: temp.at("out"),
    ...coded("orbit-maple-tide"),
  });
  const send = (flags, options) =>
    sluice(["send", "f", "--to", receiver.address, ...flags], { cwd: temp.path, ...options });
  using _silent = await connect(receiver.port);
  (await connect(receiver.port)).close();
  using raw = await connect(receiver.port);
  await copy(streamOf(["GET / HTTP/1.1\r\n\r\n"]), raw);
  assertFails(await send([], coded("orbit-maple-wide")), 5, /wrong code/);
  assertFails(await send([]), 5, /asks for a pairing code.*SLUICE_CODE/);
  assertFails(await send(["--raw"]), 5, /asks for a pairing code/);
  assert.deepEqual(namesIn(temp.at("out")), []);
  assertSucceeds(await send(["--code-file", "code"]), await receiver.ended);
  assert.deepEqual(survey(temp.at("out")), { f: "private" });
});

Deno.test("an end with a code never falls back to plain", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "private" });
  const [sent] = await exchange(temp, ["f"], [], { sender: coded("orbit-maple-tide") });
  assertFails(sent, 5, /has no pairing code/);
  assert.deepEqual(namesIn(temp.at("out")), []);
  assertFails(await sluice(["send", "-"], coded("")), 2, /SLUICE_CODE: a code needs 8 characters/);
  assertFails(
    await sluice(["receive", "--no-code"], { cwd: temp.path, ...coded("orbit-maple-tide") }),
    2,
    /contradicts/,
  );
});

Deno.test("beyond loopback a listener makes a code, or must be told to do without", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "private", out: null });
  await using sender = await listening(["send", "f", "--listen", "--lan", "--json"], {
    cwd: temp.path,
  });
  const [, code] = await sender.until(/"code":"([a-z]+-[a-z]+-[a-z]+)"/);
  const receive = (options) =>
    sluice(["receive", "--from", sender.address], { cwd: temp.at("out"), ...options });
  assertFails(await receive(), 5, /asks for a pairing code/);
  assertSucceeds(await receive(coded(code)), await sender.ended);
  assert.deepEqual(survey(temp.at("out")), { f: "private" });
  for (const args of [["receive", "--raw"], ["receive", "--udp"], ["relay", "--to", ":1"]]) {
    assertFails(
      await sluice([...args, "--lan", "--port", 0], { cwd: temp.path }),
      2,
      /add --no-code/,
    );
  }
});

Deno.test("TLS carries a transfer, and a wrong certificate is refused with its cause", {
  ignore: !installed("openssl"),
}, async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(3e6) });
  const [right, wrong] = [await certificate(temp, "right"), await certificate(temp, "wrong")];
  const options = { cwd: temp.path, ...coded("code-inside-tls") };
  await using receiver = await listening(["receive", "-o", "g", ...right.flags], options);
  const send = (ca, host = "127.0.0.1") =>
    sluice(["send", "f", "--tls-ca", ca, "--to", `${host}:${receiver.port}`], options);
  assertFails(await send(wrong.cert), 3, /invalid peer certificate: UnknownIssuer/);
  assertFails(await send(right.cert, "localhost"), 3, /not valid for name/);
  assertSucceeds(await send(right.cert), await receiver.ended);
  assert.deepEqual(Deno.readFileSync(temp.at("g")), noise(3e6));
});

Deno.test("raw TLS works with socat in both directions", {
  ignore: !installed("openssl") || !installed("socat"),
}, async () => {
  using temp = tempFolder();
  const input = noise(3e6);
  const { cert, flags } = await certificate(temp, "server");
  await using receiver = await listening(["receive", "-o", "-", ...flags]);
  await run("socat", ["-t", "20", "-", `OPENSSL:${receiver.address},cafile=${cert}`], { input });
  await using sender = await listening(["send", "-", "--raw", "--listen", ...flags], { input });
  const output = await run("socat", ["-u", `OPENSSL:${sender.address},cafile=${cert}`, "-"]);
  assertSucceeds(await receiver.ended, await sender.ended);
  assert.deepEqual([(await receiver.ended).stdout, output], [input, input]);
});

Deno.test("the last line says how many files were sent, and how many were there already", async () => {
  using temp = tempFolder();
  for (
    const [more, words] of [
      [{ "d/a": "1", "d/b": "22" }, /^\w+ 2 files, 3 B, .*\([^;]*\), verified/],
      [{}, /^\w+ 0 files (to|from) .*\(2 files were already there\), verified/],
      [{ "d/c": "4444" }, /^\w+ 1 file, 4 B, .*; 2 files were already there\), verified/],
    ]
  ) {
    plant(temp.path, more);
    await using receiver = await listening(["receive", "-o", temp.at("out/")]);
    const sent = await sluice(["send", temp.at("d"), "--to", receiver.address]);
    for (const { last } of [sent, await receiver.ended]) assert.match(last, words);
  }
});

Deno.test("an argument that is not UTF-8 is called that, and the other files are sent", async () => {
  using temp = tempFolder();
  plant(temp.path, { "docs/plain": "b" });
  const withFiles = (make) => ["sh", "-c", `${make}; exec "$@" docs/*`, "sh"];
  const how = { cwd: temp.path, through: withFiles(`echo a >"docs/$(printf 'men\\374')"`) };
  await using receiver = await listening(["receive", "-o", temp.at("out/")]);
  const sent = await sluice(["send", "--to", receiver.address], how);
  await run("rm", ["-r", temp.at("docs")]);
  for (const end of [sent, await receiver.ended]) {
    assertFails(end, 6, /men.: the name is not UTF-8/);
  }
  assert.deepEqual(survey(temp.at("out")), { plain: "b" });
});
