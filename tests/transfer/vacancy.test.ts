import assert from "node:assert/strict";
import { WINDOW } from "../../lib/transfer/wire/messages.ts";
import { join, noise, sha256 } from "../support/bytes.ts";
import { age, memoryPair, plant, survey, tempFolder, wire } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { messagesIn } from "../support/wire.ts";

const read = (path) => sha256(Deno.readFileSync(path));
const typesIn = async (chunks) => (await messagesIn(join(chunks))).map(({ type }) => type);

function plantTree(temp, count = 30) {
  const files = Array.from({ length: count }, (_, at) => [`d/${at % 3}/${at}`, noise(9, at)]);
  plant(temp.at("src"), Object.fromEntries(files));
  age(temp.at("src"));
  return temp.at("src/d");
}

/**
 * Sends into `out/` over a link that holds back the first offer until the sender has got as far as
 * `isFar` asks, and then lets `meanwhile` happen. A sender that waited for its answer would time out.
 */
function sendAhead(temp, source, isFar, meanwhile = () => {}) {
  const [seen, held] = [[], []];
  let [transferred, open] = [0, false];
  const there = new TransformStream({
    async transform(chunk, controller) {
      held.push(chunk);
      if (!open) {
        const types = await typesIn((seen.push(chunk), seen));
        if (types.includes("entry") && !(open = isFar({ types, transferred }))) return;
        if (open) meanwhile();
      }
      for (const chunk of held.splice(0)) controller.enqueue(chunk);
    },
  });
  return transfer([source], temp.at("out/"), {
    ends: memoryPair(there),
    sending: { onProgress: (progress) => transferred = progress.transferred },
    receiving: { idleTimeout: 20_000 },
  });
}

const hasFinished = ({ types }) => types.includes("finish");

Deno.test("a tree of small files goes to an empty output without waiting for an answer", async () => {
  using temp = tempFolder();
  const { codes, sender, receiver } = await sendAhead(temp, plantTree(temp), hasFinished);
  const full = { full: true, read };
  assert.deepEqual([codes, survey(temp.at("out"), full)], [OK, survey(temp.at("src"), full)]);
  assert.deepEqual([sender.entries, sender.result], [receiver.entries, receiver.result]);
});

Deno.test("only an output with nothing in it is called vacant", async () => {
  const CASES = [
    { vacant: true },
    { vacant: true, there: { other: "x" }, output: "out/d" },
    { vacant: false, there: { ".hidden": "x" } },
    { vacant: true, receiving: { fsync: false } },
  ];
  for (const { vacant, there, output = "out/", receiving } of CASES) {
    using temp = tempFolder();
    const [source, back] = [plantTree(temp), wire()];
    if (there) plant(temp.at("out"), there);
    const ends = memoryPair(undefined, back);
    const { codes } = await transfer([source], temp.at(output), { ends, receiving });
    const [ready] = await messagesIn(join(back.seen), { withReady: true });
    assert.deepEqual([codes, ready.vacant], [OK, vacant]);
    assert.deepEqual(survey(temp.at("out/d"), { read }), survey(source, { read }));
  }
});

Deno.test("what was sent into a folder that is then refused is not reported as arrived", async () => {
  const isAtWindow = ({ transferred }) => transferred >= 9 * (WINDOW - 4);
  for (const [count, isFar] of [[30, hasFinished], [WINDOW + 500, isAtWindow]]) {
    using temp = tempFolder();
    const meanwhile = () => plant(temp.at("out"), { d: "the user's" });
    const { codes, sender } = await sendAhead(temp, plantTree(temp, count), isFar, meanwhile);
    assert.deepEqual(codes, ["REFUSED", "REFUSED"]);
    assert.deepEqual(survey(temp.at("out")), { d: "the user's" });
    assert.deepEqual(sender.entries.map(({ path, status }) => [path, status]), [["d", "conflict"]]);
  }
});

Deno.test("a folder that has turned up meanwhile keeps what differs, and gets the rest", async () => {
  using temp = tempFolder();
  const source = plantTree(temp);
  const meanwhile = () => plant(temp.at("out"), { "d/0/0": "the user's", "d/1": "a file" });
  const { codes, sender, receiver } = await sendAhead(temp, source, hasFinished, meanwhile);
  assert.deepEqual(codes, ["REFUSED", "REFUSED"]);
  assert.match(sender.error.message, /^not stored: d\/0\/0: a different file is in the way/);
  const rest = Object.entries(survey(source, { read })).filter(([path]) => path[0] !== "1");
  const expected = {
    ...Object.fromEntries(rest),
    "0/0": sha256("the user's"),
    1: sha256("a file"),
  };
  assert.deepEqual(survey(temp.at("out/d"), { read }), expected);
  const outcomes = ({ entries }) => entries.map(({ path, status }) => `${path} ${status}`).sort();
  assert.deepEqual(outcomes(sender), outcomes(receiver));
});

Deno.test("of two folders with one name, the sender reports the files of the one that is stored", async () => {
  for (const others of [[], ["e"]]) {
    using temp = tempFolder();
    const source = plantTree(temp, 3000);
    plant(temp.at("src"), { "a/d/only": "1", e: null });
    age(temp.at("src"));
    const sources = [...others.map((name) => temp.at(`src/${name}`)), temp.at("src/a/d"), source];
    const { codes, sender, receiver } = await transfer(sources, temp.at("out/"));
    assert.deepEqual([codes, survey(temp.at("out/d"))], [["SKIPPED", "SKIPPED"], { only: "1" }]);
    const stored = ({ entries }) => entries.filter(({ reason }) => !reason).map(({ path }) => path);
    assert.deepEqual([stored(sender), stored(receiver)], [["d/only"], ["d/only"]]);
  }
});
