import assert from "node:assert/strict";
import { Store } from "../../lib/store/store.ts";
import { Progress } from "../../lib/report/progress.ts";
import { Tally } from "../../lib/report/verdict.ts";
import { utf8 } from "../support/bytes.ts";
import { namesIn, tempFolder } from "../support/system.ts";

const FILE = { path: "f", status: "transferred", bytes: 3 };

function tallyOf(count) {
  const tally = new Tally(new Progress({}));
  tally.announce(count);
  return tally;
}

Deno.test("a job is a success only if each entry that was announced has one good outcome", () => {
  const [whole, short, double] = [2, 3, 1].map(tallyOf);
  for (const tally of [whole, short, double]) {
    tally.arrived(FILE);
    tally.placed();
  }
  assert.deepEqual(whole.verdict(), { files: 1, bytes: 3, transferred: 0, skipped: 0 });
  assert.throws(() => short.verdict(), { code: "SKIPPED", message: /1 more/ });
  assert.throws(() => double.verdict(), TypeError);
});

Deno.test("advice to use force follows from the kind of conflict, and not from its words", () => {
  for (const [kind, reason] of [["in the way", "CONFLICT"], ["busy", undefined]]) {
    const tally = tallyOf(1);
    tally.refused("a name that is in the way", { kind, message: "no" });
    assert.throws(
      () => tally.verdict(),
      (error) => error.code === "REFUSED" && error.reason === reason,
    );
  }
});

Deno.test("a sender takes no receipt that is silent about an entry that was declined", () => {
  const tally = tallyOf(1);
  tally.dropped();
  assert.throws(() => tally.accept({ files: 0, bytes: 0, skipped: 0 }), /receipt/);
});

/** A new entrance, as its author might first write it. */
async function begin(output) {
  const delivery = await new Store({ output }, { repeats: false }).open(1, {
    name: "the job",
    describes: "nothing",
    order: "single",
    progress: new Progress({}),
    signal: new AbortController().signal,
    pause() {},
  });
  return [delivery, delivery.file({ kind: "file", path: "f", size: 3 })];
}

Deno.test("an entrance that calls the store in a wrong order gets no name and no success", async () => {
  const MISTAKES = {
    "it forgets the end": (file) => Promise.resolve(file.write(0, utf8("abc"))),
    "it ends early": (file) => file.write(0, utf8("ab")).then(() => file.end()),
    "it leaves a gap": async (file) => await file.write(1, utf8("bc")),
    "it compares unasked": (file) => file.compare([new Uint8Array(32)]),
    "it ends a file that it has suspended": async (file) => {
      await file.write(0, utf8("abc"));
      file.suspend();
      await file.end();
    },
  };
  for (const [mistake, steps] of Object.entries(MISTAKES)) {
    using temp = tempFolder();
    const [delivery, file] = await begin(temp.path);
    await steps(file).catch(() => {});
    assert.throws((await delivery.finish()).verdict, { code: "SKIPPED" }, mistake);
    assert.ok(!namesIn(temp.path).includes("f"), mistake);
    assert.throws(() => delivery.omit("g", "late"), /has ended/);
    await assert.rejects(async () => await file.write(0, utf8("abc")));
  }
});
