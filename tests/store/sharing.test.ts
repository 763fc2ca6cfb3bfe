// A destination that other transfers and other programs use at the same time.

import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { manual, noise, sha256 } from "../support/bytes.ts";
import { ENTRANCES } from "../support/entrances.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { age, isRoot, namesIn, plant, survey, tempFolder } from "../support/system.ts";
import { OK, stalling, transfer } from "../support/transfer.ts";

const LARGE = noise(8 * BLOCK_BYTES);
const SKIPPED = ["SKIPPED", "SKIPPED"];
const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };
const reasonsOf = ({ entries }) => entries.flatMap(({ reason }) => reason ?? []);

function overwrite(path) {
  using file = Deno.openSync(path, { write: true });
  file.writeSync(Uint8Array.of(1, 2, 3));
}

/** Sends `tree` until its large file has begun, and all that came before has its name. */
async function stalledAfterFirst(temp) {
  const running = stalling([temp.at("tree")], temp.at("out"), BLOCK_BYTES);
  await running.stalled;
  while (!survey(temp.at("out"), DIGESTS)["tree/.z.sluice-v1.part"]) await setImmediate();
  return running;
}

const TAMPERINGS = {
  "written to": overwrite,
  "appended to": (path) => Deno.writeFileSync(path, noise(9), { append: true }),
  "truncated": (path) => Deno.truncateSync(path, 5),
  "removed": (path) => Deno.removeSync(path),
  "replaced": (path) => {
    Deno.writeFileSync(`${path}.new`, noise(Deno.statSync(path).size, 1));
    Deno.renameSync(`${path}.new`, path);
  },
  "moved away": (path) => Deno.renameSync(path, `${path}.moved`),
};

for (const [how, tamper] of Object.entries(TAMPERINGS)) {
  for (const [entrance, { deliver, ignore }] of Object.entries(ENTRANCES)) {
    Deno.test(
      `${entrance}: a partial file that is ${how} gives no wrong file`,
      { ignore },
      async () => {
        using out = tempFolder();
        let struck = false;
        const onProgress = ({ transferred }) => {
          if (struck || transferred <= 2 * BLOCK_BYTES) return;
          tamper(out.at(".f.sluice-v1.part"));
          struck = true;
        };
        const { error } = await deliver("f", LARGE, { output: out.at(""), onProgress });
        assert.ok(struck, error?.stack);
        // The page can send it again.
        if (!error) assert.equal(survey(out.path, DIGESTS).f, sha256(LARGE));
        else assert.deepEqual([error.code, namesIn(out.path).includes("f")], ["SKIPPED", false]);
      },
    );
  }

  Deno.test(`a stored file that is ${how} before the end is no success`, async () => {
    for (const before of [{ out: null }, { "out/tree": null }, { "out/tree/a": "the first" }]) {
      using temp = tempFolder();
      plant(temp.path, { "tree/a": "the first", "tree/z": LARGE, ...before });
      const running = await stalledAfterFirst(temp);
      tamper(temp.at("out/tree/a"));
      const { codes, sender } = await running.go();
      assert.deepEqual(codes, SKIPPED);
      assert.match(sender.error.message, /tree\/a: something else has (changed|removed) it/);
      assert.equal(sender.error.result.files, 1);
    }
  });
}

Deno.test("a stored file is known from one of its size and time, and from itself with a new mode", async () => {
  const lookalike = (path) => {
    const { mtime } = Deno.statSync(path);
    TAMPERINGS.replaced(path);
    Deno.utimeSync(path, mtime, mtime);
  };
  for (
    const [touch, codes] of [[lookalike, SKIPPED], [(path) => Deno.chmodSync(path, 0o600), OK]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { "tree/a": "the first", "tree/z": LARGE, out: null });
    const running = await stalledAfterFirst(temp);
    // Where there are no birth times, this takes the place of one.
    const { birthtime } = Deno.statSync(temp.at("out/tree/a"));
    await new Promise((resolve) => setTimeout(resolve, birthtime ? 20 : 1020));
    touch(temp.at("out/tree/a"));
    assert.deepEqual((await running.go()).codes, codes);
  }
});

Deno.test("an empty folder that is removed, or made a file, before the end is no success", async () => {
  for (const after of [{}, { "out/tree/a": "a file" }]) {
    using temp = tempFolder();
    plant(temp.path, { "tree/a": null, "tree/z": LARGE, out: null });
    const running = await stalledAfterFirst(temp);
    Deno.removeSync(temp.at("out/tree/a"));
    plant(temp.path, after);
    assert.deepEqual((await running.go()).codes, SKIPPED);
  }
});

Deno.test("another's partial file is not given the name, whenever it takes the place of ours", async () => {
  for (let nth = 1, calls = 1; nth <= calls; nth++) {
    using temp = tempFolder();
    const content = noise(BLOCK_BYTES + 1);
    plant(temp.path, { f: content, out: null });
    const partial = temp.at("out/.f.sluice-v1.part");
    let swapped = false;
    calls = 0;
    using _calls = interceptFileCalls(({ path }, proceed) => {
      const ours = path.startsWith(temp.at("out")) &&
        namesIn(temp.at("out")).includes(".f.sluice-v1.part");
      if (ours && ++calls === nth && !namesIn(temp.at("out")).includes("f")) {
        Deno.removeSync(partial);
        Deno.writeTextFileSync(partial, "half of theirs");
        swapped = true;
      }
      return proceed();
    });
    const { codes } = await transfer([temp.at("f")], temp.at("out"));
    // Before the lock is taken, theirs is only what an earlier run has left.
    if (!codes[1]) assert.deepEqual(survey(temp.at("out"), DIGESTS), { f: sha256(content) });
    else {
      assert.deepEqual([swapped, codes], [true, SKIPPED], `call ${nth}`);
      assert.deepEqual(survey(temp.at("out")), { ".f.sluice-v1.part": "half of theirs" });
    }
  }
});

Deno.test("nothing in another's stage is given a name, whenever that takes the place of ours", async () => {
  for (
    const [call, ending, code] of [["file.tryLock", "part", undefined], ["open", "/b", "SKIPPED"]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { "tree/a": "a", "tree/b": "b", out: null });
    age(temp.at("tree"));
    const stage = temp.at("out/.tree.sluice-new-v1.part");
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      const result = proceed();
      if (name === call && path.startsWith(stage) && path.endsWith(ending)) {
        Deno.renameSync(stage, temp.at(`trash ${Math.random()}`));
        plant(stage, { "tree/a": "half" });
      }
      return result;
    });
    const { codes } = await transfer([temp.at("tree")], temp.at("out"));
    const { "tree/a": stored } = survey(temp.at("out"));
    assert.deepEqual([codes[1], stored], [code, code ? undefined : "a"]);
  }
});

Deno.test("a new folder gets its name while its link stalls, and another receiver can share it", async () => {
  using temp = tempFolder();
  plant(temp.path, { "a/t/logs/a": "a", "b/t/logs/b": "b", out: null });
  age(temp.path);
  Deno.symlinkSync("out", temp.at("way"));
  const [named, stream] = [Promise.withResolvers(), manual()];
  const first = transfer([temp.at("a/t"), { name: "slow", stream }], temp.at("out"), {
    receiving: { onEntry: named.resolve },
  });
  // By another path, the second receiver knows as little of the first as another process would.
  assert.deepEqual((await transfer([temp.at("b/t")], temp.at("way"))).codes, OK);
  await named.promise;
  assert.deepEqual(survey(temp.at("out/t")), { logs: null, "logs/a": "a", "logs/b": "b" });
  stream.end();
  assert.deepEqual([(await first).codes, namesIn(temp.at("out"))], [OK, ["slow", "t"]]);
});

Deno.test("a stage that another process holds is left to it, and the next number is used", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": "ours", "out/.d.sluice-new-v1.part/d/f": "theirs" });
  using lock = Deno.openSync(temp.at("out/.d.sluice-new-v1.part"));
  lock.lockSync(true);
  const theirs = survey(temp.at("out"));
  assert.deepEqual((await transfer([temp.at("d")], temp.at("out"))).codes, OK);
  assert.deepEqual(survey(temp.at("out")), { ...theirs, d: null, "d/f": "ours" });
});

Deno.test("a spare partial file is resumed, though the usual one has gone", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: LARGE, "out/.f.3.sluice-spare-v1.part": LARGE.subarray(0, -BLOCK_BYTES) });
  const { receiver } = await transfer([temp.at("f")], temp.at("out"));
  assert.deepEqual([receiver.result.transferred, namesIn(temp.at("out"))], [BLOCK_BYTES, ["f"]]);
});

for (const options of [{}, { force: true }, { keepBoth: true }]) {
  Deno.test(`two senders of equal trees both succeed, with ${JSON.stringify(options)}`, async () => {
    using temp = tempFolder();
    const small = Object.fromEntries(Array.from({ length: 30 }, (_, i) => [`tree/s${i}`, `${i}`]));
    for (const side of ["a", "b"]) {
      plant(temp.at(side), { "tree/big": LARGE, ...small, "tree/z": LARGE });
    }
    age(temp.at("a"));
    const [output, receiving] = [temp.at("out/"), options];
    const slower = stalling([temp.at("a/tree")], output, BLOCK_BYTES, {
      receiving: { ...receiving, idleTimeout: 60_000 },
      sending: { bytesPerSecond: 6e6 },
    });
    await slower.stalled;
    const ends = await Promise.all([
      slower.go(),
      transfer([temp.at("b/tree")], output, { receiving }),
    ]);
    assert.deepEqual(ends.map(({ codes }) => codes), [OK, OK], ends[0].receiver.error?.message);
    assert.deepEqual(survey(output, DIGESTS), survey(temp.at("a"), DIGESTS));
  });
}

Deno.test("of two senders of different files under one name, one is refused", async () => {
  for (const other of [noise(LARGE.length, 1), noise(LARGE.length + 1, 1)]) {
    using temp = tempFolder();
    plant(temp.path, { "a/f": LARGE, "b/f": other });
    age(temp.path);
    const first = stalling([temp.at("a/f")], temp.at("out/"), BLOCK_BYTES, {
      sending: { bytesPerSecond: 8e6 },
    });
    await first.stalled;
    const ends = await Promise.all([first.go(), transfer([temp.at("b/f")], temp.at("out/"))]);
    const winner = ends.findIndex(({ receiver }) => receiver.result);
    assert.deepEqual(ends[1 - winner].codes, ["REFUSED", "REFUSED"]);
    assert.deepEqual(survey(temp.at("out"), DIGESTS), { f: sha256([LARGE, other][winner]) });
  }
});

Deno.test("a sender that is back takes its partial file from its dead connection", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: LARGE });
  const dead = stalling([temp.at("f")], temp.at("out/"), 3 * BLOCK_BYTES, {
    receiving: { idleTimeout: 2000 },
  });
  await dead.stalled;
  const { codes, receiver } = await transfer([temp.at("f")], temp.at("out/"));
  assert.deepEqual([codes, reasonsOf(receiver)], [OK, []]);
  assert.ok(receiver.result.transferred <= 5 * BLOCK_BYTES);
  assert.match((await dead.go()).receiver.error.message, /fell silent/);
  assert.deepEqual(survey(temp.at("out"), DIGESTS), { f: sha256(LARGE) });
});

Deno.test("what arrives in a setgid folder gets its group", { ignore: !isRoot }, async () => {
  using temp = tempFolder();
  plant(temp.path, { "tree/open/f": "f", "tree/shut/large": LARGE, out: null });
  Deno.chmodSync(temp.at("tree/shut"), 0o555);
  Deno.chownSync(temp.at("out"), null, 4242);
  Deno.chmodSync(temp.at("out"), 0o2775);
  for (const force of [false, true]) {
    const { codes } = await transfer([temp.at("tree")], temp.at("out"), { receiving: { force } });
    assert.deepEqual(codes, OK);
    for (const name of Object.keys(survey(temp.at("out"), DIGESTS))) {
      const [{ gid, mode, isDirectory }, source] = [`out/${name}`, name].map((path) =>
        Deno.statSync(temp.at(path))
      );
      assert.deepEqual([gid, mode], [4242, source.mode | (isDirectory ? 0o2000 : 0)], name);
    }
  }
});
