// Each of these holds one guard that no other test would miss.

import assert from "node:assert/strict";
import { greeting } from "../../lib/net/greeting.ts";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { SourceFile } from "../../lib/sources/source_file.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { send } from "../../mod.ts";
import { collector, join, manual, noise, settle } from "../support/bytes.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { entry, hello, messagesIn, play, ROUTES, script, speaker } from "../support/wire.ts";

Deno.test("a file that appears during the transfer is not replaced", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": noise(2 * BLOCK_BYTES) });
  const onProgress = ({ transferred }) =>
    transferred === BLOCK_BYTES && plant(temp.path, { "out/d/f": "mine" });
  const { codes } = await transfer([temp.at("d")], temp.at("out/"), { receiving: { onProgress } });
  assert.deepEqual([codes, survey(temp.at("out/d"))], [["REFUSED", "REFUSED"], { f: "mine" }]);
});

Deno.test("two transfers cannot build a link that leads outside", async () => {
  for (const route of ROUTES) {
    using temp = tempFolder();
    const output = temp.at("out/");
    const bring = (path, link) => play(script([["d", null], [path, { link }]], route), { output });
    const [first, second] = [await bring("d/escape", "later/../.."), await bring("d/later", ".")];
    assert.deepEqual([first.error.code, second.error], ["SKIPPED", undefined]);
    assert.deepEqual(namesIn(`${output}d`), ["later"]);
  }
});

Deno.test("the tail of a longer partial file is dropped, wherever the new one ends", async () => {
  for (const size of [0, 5, 7, BLOCK_BYTES, BLOCK_BYTES + 5]) {
    using temp = tempFolder();
    plant(temp.path, { f: noise(size), "out/.f.sluice-v1.part": noise(3 * BLOCK_BYTES) });
    const source = size === 7
      ? { name: "f", stream: new Blob([noise(size)]).stream() }
      : temp.at("f");
    assert.deepEqual((await transfer([source], temp.at("out"))).codes, OK);
    assert.deepEqual([namesIn(temp.at("out")), Deno.readFileSync(temp.at("out/f"))], [
      ["f"],
      noise(size),
    ]);
  }
});

/** Sends `source` to a receiver that gives each reply once it has seen the message that it names. */
async function sendTo(source, replies) {
  const [readable, writable, say] = [manual(), collector(), speaker()];
  readable.feed(join([greeting("receiver"), say(hello(0)), say({ type: "ready" })]));
  let error;
  const sending = send({ readable, writable }, [source]).then(
    () => "success",
    (failure) => failure.message,
  );
  sending.then((outcome) => error = outcome);
  for (const [after, ...reply] of replies) {
    while (!error && !(await messagesIn(writable.bytes())).some(({ type }) => type === after)) {
      await settle();
    }
    readable.feed(join(reply.map(say)));
  }
  readable.end();
  return await sending;
}

Deno.test("a receipt must be for what was sent, and must not come early", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "abc" });
  const want = ["entry", { type: "want", id: 0, ranges: [[0, 3]] }];
  const done = { type: "done", files: 1, bytes: 3, skipped: 0 };
  assert.equal(await sendTo(temp.at("f"), [want, ["finish", done]]), "success");
  for (const wrong of [{ files: 0 }, { bytes: 2 }, { skipped: 1 }, { present: 2 }]) {
    assert.match(
      await sendTo(temp.at("f"), [want, ["finish", { ...done, ...wrong }]]),
      /receipt for something else/,
    );
  }
  assert.match(await sendTo(temp.at("f"), [["entry", { ...done, files: 0, bytes: 0 }]]), /receipt/);
});

Deno.test("a receiver gets whole blocks of what was offered, once, and nothing else", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(2 * BLOCK_BYTES) });
  for (
    const answers of [
      [{ type: "check", id: 0, length: 1 }],
      [{ type: "check", id: 0, length: 3 * BLOCK_BYTES }],
      [{ type: "want", id: 0, ranges: [[1, BLOCK_BYTES]] }],
      [{ type: "want", id: 0, ranges: [[0, 3 * BLOCK_BYTES]] }],
      [{ type: "want", id: 0, ranges: [[BLOCK_BYTES, 2 * BLOCK_BYTES], [0, BLOCK_BYTES]] }],
      [{ type: "have", id: 1 }],
      [{ type: "have", id: 0, count: 2 }],
      [{ type: "have", id: 0, fresh: true }],
      [{ type: "ready" }],
      [{ type: "bye" }],
      Array(3).fill({ type: "renamed", path: "f", storedAs: "g" }),
      [{ type: "have", id: 0 }, { type: "have", id: 0 }],
    ]
  ) {
    const outcome = await sendTo(temp.at("f"), [["entry", ...answers], ["error"]]);
    assert.match(outcome, /broke the protocol/, JSON.stringify(answers));
  }
});

Deno.test("a source that changes while it is compared is not taken for present", async () => {
  using temp = tempFolder();
  const content = noise(2 * BLOCK_BYTES);
  plant(temp.path, { f: content, "out/f": content });
  // A write in the same step of the file system's clock would leave the file's time as it is.
  await new Promise((next) => setTimeout(next, 25));
  const onProgress = ({ checked }) =>
    checked === BLOCK_BYTES && plant(temp.path, { f: content.with(0, content[0] ^ 1) });
  const { codes, sender } = await transfer([temp.at("f")], temp.at("out"), {
    sending: { onProgress },
  });
  assert.deepEqual([codes, sender.entries[0].reason], [
    ["SKIPPED", "SKIPPED"],
    "it changed while it was being sent",
  ]);
});

Deno.test("a destination inside the source is not copied into itself", async () => {
  for (
    const [output, skipped] of [["proj/z/", "proj/z"], ["proj/sub/new", "proj/sub/new"], [
      "proj/",
      "proj/proj",
    ]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { "proj/a": "A", "proj/sub/b": "B", [skipped]: null });
    if (!output.endsWith("/")) plant(temp.at(output), { ".output.sluice-folder-v1.part": "proj" });
    const { sender } = await transfer([temp.at("proj")], temp.at(output));
    assert.deepEqual(
      sender.entries.filter(({ reason }) => reason).map(({ path, reason }) => [path, reason]),
      [[skipped, "it is the destination"]],
    );
    assert.equal(sender.error.result.files, 2);
  }
});

Deno.test("kept bytes that are not used are reported, with the reason", async () => {
  const content = noise(2 * BLOCK_BYTES);
  for (
    const [kept, asStream, pattern] of [
      [
        content.subarray(0, 9),
        false,
        /^f: the 9 bytes kept earlier are not used, as only whole blocks/,
      ],
      [noise(BLOCK_BYTES, "other"), false, /524288 of the bytes .* differ from the source/],
      [content.subarray(0, BLOCK_BYTES), true, /a stream cannot be read twice/],
      [content.subarray(0, BLOCK_BYTES), false, /^$/],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { f: content, "out/.f.sluice-v1.part": kept });
    const warnings = [];
    const source = asStream ? { name: "f", stream: new Blob([content]).stream() } : temp.at("f");
    await transfer([source], temp.at("out"), {
      receiving: { onWarning: (text) => warnings.push(text) },
    });
    assert.match(warnings.join(), pattern);
  }
});

Deno.test("a link replaces nothing without force, is sent once, and is not followed for ever", async () => {
  const chain = Array.from({ length: 70 }, (_, index) => [`l${index}`, { link: `l${index + 1}` }]);
  for (
    const [entries, pattern] of [
      [[["mine", { link: "x" }]], /mine: a different file is in the way/],
      [[["d", null], ["d/l", { link: "x" }], ["d/l", { link: "y" }]], /d\/l: its name collides/],
      [chain, /l0: the symlink leads outside/],
    ]
  ) {
    for (const route of ROUTES) {
      using temp = tempFolder();
      plant(temp.path, { mine: "mine" });
      const { error } = await play(script(entries, route), { output: temp.path });
      assert.match(error.message, pattern);
      assert.equal(survey(temp.path).mine, "mine");
    }
  }
});

Deno.test("a file that is sent twice, or under a name that only the inode shows to be the same, is kept", async () => {
  const cases = ROUTES.flatMap((route) => [[route, "d/a"], [route, "d/alias"]]);
  for (const [route, second] of cases) {
    using temp = tempFolder();
    using _calls = interceptFileCalls(({ args }, proceed) =>
      proceed(args.map((arg) => arg?.replace?.(/\/alias$/, "/a") ?? arg))
    );
    const messages = script([["d", null], ["d/a", "first"], [second, "second"]], route);
    const { error } = await play(messages, { output: temp.path, force: true });
    assert.match(error.message, route === "asked" ? /collides/ : /collides|file exists/);
    assert.deepEqual(survey(temp.at("d")), { a: "first" });
  }
});

Deno.test("one file means one, of the expected size, and a digest comes whole", async () => {
  using temp = tempFolder();
  plant(temp.path, { there: "abc" });
  const finish = { type: "finish", entries: 0 };
  for (
    const [messages, pattern] of [
      [[finish], /exactly one file/],
      [[entry("stream", "f"), { type: "end", id: 0, size: 0 }], /after 0 of 3 bytes/],
      [
        [entry("file", "there", { size: 3, body: noise(31) })],
        /body does not fit/,
      ],
    ]
  ) {
    assert.match(
      (await play([hello(), ...messages], { output: temp.path, expectedBytes: 3 })).error.message,
      pattern,
    );
  }
  assert.deepEqual(namesIn(temp.path), ["there"]);
});

Deno.test("something else under a partial file's name is named as the cause, and left alone", async () => {
  using temp = tempFolder();
  plant(temp.path, { ".f.sluice-v1.part/mine": "mine" });
  assert.match(
    (await transfer([{ name: "f", stream: manual() }], temp.path)).receiver.error.message,
    /something else has/,
  );
  assert.deepEqual(namesIn(temp.at(".f.sluice-v1.part")), ["mine"]);
});

Deno.test("a file whose size lies is skipped, not cut to that size", {
  ignore: Deno.build.os !== "linux",
}, async () => {
  using temp = tempFolder();
  const { receiver } = await transfer(["/proc/sys/kernel/random"], temp.at("out"));
  assert.deepEqual([receiver.error.code, receiver.error.result.files], ["SKIPPED", 0]);
});

Deno.test("a file is not read in the tick of the clock in which it was written", async () => {
  const { signal } = new AbortController();
  assert.equal(SourceFile.settle({ stamp: { modified: Date.now() - 1000 } }, signal), undefined);
  const modified = Date.now() + 10;
  await SourceFile.settle({ stamp: { modified } }, signal);
  assert.ok(Date.now() > modified);
});

Deno.test("a list of open folders that has outlived them does not open the user's own", async () => {
  using temp = tempFolder();
  plant(temp.path, { "first/t/taken": "theirs", "second/t": null, out: null });
  Deno.symlinkSync("/outside", temp.at("first/t/link"));
  Deno.chmodSync(temp.at("first/t"), 0o555);
  Deno.chmodSync(temp.at("second/t"), 0o777);
  assert.deepEqual((await transfer([temp.at("first/t")], temp.at("out"))).codes, [
    "SKIPPED",
    "SKIPPED",
  ]);
  Deno.chmodSync(temp.at("out/t"), 0o700);
  await transfer([temp.at("second/t")], temp.at("out"));
  assert.equal(Deno.statSync(temp.at("out/t")).mode & 0o777, 0o700);
});
