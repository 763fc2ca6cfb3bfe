// Streams, which show what they hold only by arriving, and which no rerun can resume.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { collector, forever, noise, sha256, streamOf, text, utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice, start } from "../support/cli.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { put, rawRequest, web } from "../support/web.ts";

const LARGE = noise(2 * BLOCK_BYTES + 7);
const REFUSED = ["REFUSED", "REFUSED"];

Deno.test("a stream is present if it equals the file that is there, and a conflict if not", async () => {
  for (const stored of [new Uint8Array(), utf8("same"), LARGE.subarray(7), LARGE]) {
    const others = [noise(stored.length + 1), stored.subarray(0, -1), stored.map((byte) => ~byte)];
    for (const sent of [stored, ...others]) {
      for (const size of [undefined, sent.length]) {
        using temp = tempFolder();
        plant(temp.path, { f: stored });
        const before = survey(temp.path, { full: true });
        const stream = streamOf([sent.subarray(0, 3), sent.subarray(3)]);
        const { codes, receiver } = await transfer([{ name: "f", stream, size }], temp.path);
        const isEqual = sha256(sent) === sha256(stored);
        assert.deepEqual([codes, receiver.entries.map(({ status }) => status)], [
          isEqual ? OK : REFUSED,
          [isEqual ? "present" : "conflict"],
        ]);
        assert.deepEqual(survey(temp.path, { full: true }), before);
      }
    }
  }
});

Deno.test("a stream that differs is stopped soon, though it would never end", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(20 * BLOCK_BYTES) });
  const stream = ReadableStream.from(forever(noise(50_000, 1)));
  const { codes, sender } = await transfer([{ name: "f", stream }], temp.path);
  assert.deepEqual([codes, sender.entries.map(({ status }) => status)], [REFUSED, ["conflict"]]);
});

Deno.test("a stream that differs and then falls silent is not waited for", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "mine" });
  const stream = new ReadableStream({ start: (controller) => controller.enqueue(utf8("other")) });
  assert.deepEqual((await transfer([{ name: "f", stream }], temp.path)).codes, REFUSED);
});

Deno.test("stdin that differs and then stays open is not waited for", async () => {
  using temp = tempFolder();
  plant(temp.path, { stdin: "mine" });
  await using receiver = await listening(["receive", "-o", temp.path]);
  await using sender = start(["send", "-", "--to", receiver.address], { input: "open" });
  const writer = sender.stdin.getWriter();
  await writer.write(utf8("other"));
  writer.releaseLock();
  for (const end of [await sender.ended, await receiver.ended]) assertFails(end, 5, /in the way/);
});

Deno.test("a pipe from curl is not called verified, and can be sent again", async () => {
  using temp = tempFolder();
  for (const status of [201, 200]) {
    await using receiver = await web(["receive"], { cwd: temp.path });
    assert.equal((await put(`${receiver.url}p`, streamOf([utf8("same")]))).status, status);
    const ended = await receiver.ended;
    assertSucceeds(ended);
    assert.match(ended.last, /, not verified \(the upload gave no length\)\.$/);
  }
});

Deno.test("a standing inbox keeps nothing of a stream that fails, and a single receiver does", async () => {
  for (const flags of [["--keep"], []]) {
    using temp = tempFolder();
    await using receiver = await listening(["receive", "-o", temp.path, ...flags]);
    const producer = ["sh", "-c", "head -c 2000000 /dev/urandom; exit 1"];
    await using sender = start([
      "send",
      "--name",
      "dump",
      "--to",
      receiver.address,
      "--exec",
      "--",
      ...producer,
    ]);
    await sender.ended;
    const [failure] = await receiver.until(/sluice: .*\n/);
    const kept = flags.length > 0 ? [] : [".dump.sluice-v1.part"];
    assert.deepEqual([namesIn(temp.path), failure.includes(".part")], [kept, kept.length > 0]);
  }
});

Deno.test("a standing page keeps nothing of a pipe that is cut", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive", "--keep"], { cwd: temp.path });
  {
    const headers = { "transfer-encoding": "chunked" };
    using _cut = await rawRequest(
      receiver.port,
      "PUT",
      `${receiver.path}p`,
      headers,
      "4\r\nhalf\r\n",
    );
  }
  await receiver.until(/sluice: .*\n/);
  assert.deepEqual(namesIn(temp.path), []);
});

Deno.test("a command whose output differs from the stored file fails as a conflict", async () => {
  using temp = tempFolder();
  plant(temp.path, { dump: "mine" });
  for (const flags of [[], ["--reconnect", "1m"]]) {
    await using receiver = await listening(["receive", "-o", temp.path, ...flags]);
    const args = [
      "send",
      "--name",
      "dump",
      "--to",
      receiver.address,
      ...flags,
      "--exec",
      "--",
      "yes",
    ];
    for (const end of [await sluice(args), await receiver.ended]) {
      assertFails(end, 5, /dump: a different file is in the way/);
    }
  }
});

Deno.test("the folders in a stream's name are made, and those that are there keep their modes", async () => {
  using temp = tempFolder();
  plant(temp.path, { "out/db/old": "1", "src/f": "2" });
  Deno.chmodSync(temp.at("out/db"), 0o700);
  const named = (name) => ({ name, stream: new Blob([name]).stream() });
  const sources = [named("db/2027/a"), temp.at("src"), named("db/b"), named("src/c")];
  const { codes } = await transfer(sources, temp.at("out"), { receiving: { force: true } });
  assert.deepEqual(codes, OK);
  assert.deepEqual(survey(temp.at("out")), {
    db: null,
    "db/2027": null,
    "db/2027/a": "db/2027/a",
    "db/b": "db/b",
    "db/old": "1",
    src: null,
    "src/c": "src/c",
    "src/f": "2",
  });
  assert.equal(Deno.statSync(temp.at("out/db")).mode & 0o777, 0o700);

  const output = collector();
  assert.deepEqual((await transfer([named("db/c")], output)).codes, OK);
  assert.equal(text(output.bytes()), "db/c");
});

Deno.test("a stream's folder is not named by the output, and replaces no file", async () => {
  using temp = tempFolder();
  plant(temp.path, { p: "precious" });
  const send = (name, output) =>
    transfer([{ name, stream: new Blob(["half"]).stream() }], output, {
      receiving: { force: true },
    });
  assert.match(
    (await send("2027/mon", temp.at("new"))).sender.error.message,
    /a slash at its end/,
  );
  assert.deepEqual((await send("p/y", temp.path)).codes, REFUSED);
  assert.deepEqual(survey(temp.path), { p: "precious" });
});
