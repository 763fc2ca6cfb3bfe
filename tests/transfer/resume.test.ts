import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { join, manual, noise, text } from "../support/bytes.ts";
import { memoryPair, namesIn, plant, survey, tempFolder, wire } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { messagesIn } from "../support/wire.ts";

const DATA = noise(5 * BLOCK_BYTES + 100);
/** The stored format of version 1, which every later release must still find. */
const PARTIAL = ".f.sluice-v1.part";

function flipped(bytes, ...positions) {
  const copy = bytes.slice();
  for (const position of positions) copy[position] ^= 1;
  return copy;
}

const KEPT = {
  "a true start": [DATA.subarray(0, 3 * BLOCK_BYTES + 9), DATA.length - 3 * BLOCK_BYTES],
  "a start with two damaged blocks": [
    flipped(DATA.subarray(0, 4 * BLOCK_BYTES), 0, 2 * BLOCK_BYTES),
    DATA.length - 2 * BLOCK_BYTES,
  ],
  "another file of the same size": [noise(DATA.length, "other"), DATA.length],
  "the whole file and more": [join([DATA, noise(BLOCK_BYTES)]), 100],
  "less than a block": [noise(10), DATA.length],
};

for (const [name, [kept, needed]] of Object.entries(KEPT)) {
  Deno.test(`resuming from ${name} sends exactly what differs`, async () => {
    using temp = tempFolder();
    plant(temp.path, { f: DATA, [`out/${PARTIAL}`]: kept });
    Deno.chmodSync(temp.at(`out/${PARTIAL}`), 0o444);
    const { sender, codes } = await transfer([temp.at("f")], temp.at("out"));
    assert.deepEqual([codes, sender.result.transferred, namesIn(temp.at("out"))], [OK, needed, [
      "f",
    ]]);
    assert.deepEqual(Deno.readFileSync(temp.at("out/f")), DATA);
  });
}

Deno.test("a folder that -o names is resumed in place, not nested", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/a": "A", "d/f": DATA });
  const kept = [];
  const cut = {
    ends: memoryPair(wire({ position: 3.5 * BLOCK_BYTES })),
    receiving: { onKept: (path) => kept.push(path) },
  };
  assert.equal(
    (await transfer([temp.at("d")], temp.at("out"), cut)).receiver.error.code,
    "TRUNCATED",
  );
  assert.deepEqual(kept, [temp.at(`out/${PARTIAL}`)]);
  assert.equal(Deno.readTextFileSync(temp.at("out/.output.sluice-folder-v1.part")), "d");
  const { sender } = await transfer([temp.at("d")], temp.at("out"));
  assert.equal(sender.result.transferred, DATA.length - 3 * BLOCK_BYTES);
  assert.deepEqual([namesIn(temp.path), namesIn(temp.at("out"))], [["d", "out"], ["a", "f"]]);
});

Deno.test("files that are already there are not sent again", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": DATA, "d/empty": "", "d/link": { link: "f" } });
  await transfer([temp.at("d")], temp.at("out/"));
  const { sender, codes } = await transfer([temp.at("d")], temp.at("out/"));
  assert.deepEqual([codes, sender.result], [OK, {
    files: 2,
    bytes: DATA.length,
    transferred: 0,
    skipped: 0,
    present: 2,
  }]);
});

Deno.test("a different file is kept and named, whatever its size and time, unless forced", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    "d/f": "new",
    "d/g": "longer",
    "d/h": "fine",
    "out/d/f": "old",
    "out/d/g": "old",
  });
  for (const name of ["d/f", "out/d/f"]) Deno.utimeSync(temp.at(name), 1e9, 1e9);
  const { sender, codes } = await transfer([temp.at("d")], temp.at("out"));
  assert.deepEqual(codes, ["REFUSED", "REFUSED"]);
  assert.match(sender.error.message, /d\/[fg]: a different file is in the way \(and 1 more\)/);
  assert.deepEqual(survey(temp.at("out/d")), { f: "old", g: "old", h: "fine" });
  assert.deepEqual(
    (await transfer([temp.at("d")], temp.at("out"), { receiving: { force: true } })).codes,
    OK,
  );
  assert.deepEqual(survey(temp.at("out/d")), survey(temp.at("d")));
});

Deno.test("force replaces nothing until the new file is whole, and then resumes", async () => {
  using temp = tempFolder();
  const old = flipped(DATA, 7);
  plant(temp.path, { f: DATA, "out/f": old });
  const receiving = { force: true };
  await transfer([temp.at("f")], temp.at("out"), {
    receiving,
    ends: memoryPair(wire({ position: 2.5 * BLOCK_BYTES })),
  });
  assert.deepEqual(Deno.readFileSync(temp.at("out/f")), old);
  const { sender } = await transfer([temp.at("f")], temp.at("out"), { receiving });
  assert.equal(sender.result.transferred, DATA.length - 2 * BLOCK_BYTES);
  assert.deepEqual(Deno.readFileSync(temp.at("out/f")), DATA);
});

Deno.test("a folder or file of the user's keeps its mode", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": "same", "out/d/f": "same" });
  for (const name of ["d/f", "d"]) {
    Deno.chmodSync(temp.at(name), 0o777);
    Deno.chmodSync(temp.at(`out/${name}`), 0o700);
  }
  assert.deepEqual((await transfer([temp.at("d")], temp.at("out"))).codes, OK);
  for (const name of ["out/d/f", "out/d"]) {
    assert.equal(Deno.statSync(temp.at(name)).mode & 0o777, 0o700);
  }
});

Deno.test("the receiver's answers do not depend on where a file of its own differs", async () => {
  const answers = [];
  for (const position of [0, DATA.length - 1]) {
    using temp = tempFolder();
    plant(temp.path, { f: DATA, "out/f": flipped(DATA, position) });
    const back = wire();
    await transfer([temp.at("f")], temp.at("out"), { ends: memoryPair(undefined, back) });
    answers.push(await messagesIn(join(back.seen)));
  }
  assert.deepEqual(answers[0], answers[1]);
  assert.deepEqual(answers[0].map(({ type }) => type), [
    "check",
    "skipped",
    "decline",
    "done",
  ]);
});

Deno.test("two senders of one name never mix their bytes", async () => {
  using temp = tempFolder();
  const slow = manual();
  const started = Promise.withResolvers();
  const first = transfer([{ name: "f", stream: slow }], temp.at("out/"), {
    receiving: { onProgress: started.resolve },
  });
  slow.feed("first ");
  await started.promise;
  plant(temp.path, { f: "the second sender" });
  const second = await transfer([temp.at("f")], temp.at("out/"), { receiving: { force: true } });
  assert.match(second.sender.error.message, /another transfer is writing it/);
  slow.feed("sender");
  slow.end();
  assert.deepEqual((await first).codes, OK);
  assert.deepEqual([namesIn(temp.at("out")), text(Deno.readFileSync(temp.at("out/f")))], [
    ["f"],
    "first sender",
  ]);
});

Deno.test("a stream that another sender is writing is refused before it is read", async () => {
  using temp = tempFolder();
  plant(temp.path, { [PARTIAL]: "theirs" });
  using held = Deno.openSync(temp.at(PARTIAL));
  held.lockSync(true);
  const stream = manual();
  assert.deepEqual((await transfer([{ name: "f", stream }], temp.path)).codes, [
    "REFUSED",
    "REFUSED",
  ]);
  assert.deepEqual([stream.locked, survey(temp.path)], [false, { [PARTIAL]: "theirs" }]);
});

Deno.test("a file that grows while it is compared is not taken for equal", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "abc", "out/f": "abc" });
  const onProgress = ({ phase }) =>
    phase === "checking" && Deno.writeTextFileSync(temp.at("out/f"), "more", { append: true });
  assert.deepEqual(
    (await transfer([temp.at("f")], temp.at("out"), { sending: { onProgress } })).codes,
    ["REFUSED", "REFUSED"],
  );
});

Deno.test("after a skip, a rerun completes the folder that -o named, read-only or not", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/a": "A", "d/b": "B" });
  Deno.chmodSync(temp.at("d"), 0o555);
  const onEntry = ({ path }) => path === "d/a" && Deno.writeTextFileSync(temp.at("d/b"), "changed");
  assert.deepEqual(
    (await transfer([temp.at("d")], temp.at("out"), { sending: { onEntry } })).codes,
    ["SKIPPED", "SKIPPED"],
  );
  assert.deepEqual(
    (await transfer([temp.at("d")], temp.at("out"), { receiving: { force: true } })).codes,
    OK,
  );
  assert.deepEqual([survey(temp.at("out")), Deno.statSync(temp.at("out")).mode & 0o777], [{
    a: "A",
    b: "changed",
  }, 0o555]);
});
