// A rerun ends as a clean run does, whatever has changed since the cut.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { noise, sha256 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";
import { cutShort, OK, transfer } from "../support/transfer.ts";

const LARGE = noise(6 * BLOCK_BYTES);
const REFUSED = ["REFUSED", "REFUSED"];
const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };
const midway = ({ transferred }) => transferred > 2 * BLOCK_BYTES;
const append = (path) => Deno.writeTextFileSync(path, "more\n", { append: true });
const assertSame = (temp, source = "src") =>
  assert.deepEqual(survey(temp.at("out"), DIGESTS), survey(temp.at(source), DIGESTS));

/** A log, and then a file that is cut: in a new folder, in one that is there, and at the top. */
const LAYOUTS = {
  "a new folder": { prefix: "tree/", roots: ["tree"], before: { out: null } },
  "an old folder": { prefix: "tree/", roots: ["tree"], before: { "out/tree": null } },
  "the top": { prefix: "", roots: ["log", "video"], before: { out: null } },
};

for (const [where, { prefix, roots, before }] of Object.entries(LAYOUTS)) {
  const log = `${prefix}log`;
  const begin = async (temp, receiving) => {
    plant(temp.path, { [`src/${log}`]: "first\n", [`src/${prefix}video`]: LARGE, ...before });
    const sources = roots.map((name) => temp.at(`src/${name}`));
    await cutShort(sources, temp.at("out"), midway, receiving);
    assert.equal(Deno.readTextFileSync(temp.at(`out/${log}`)), "first\n");
    return (from = sources) => transfer(from, temp.at("out"), { receiving });
  };

  for (const receiving of [{}, { keepBoth: true }]) {
    Deno.test(`a log in ${where} that grew after the cut is replaced, with ${JSON.stringify(receiving)}`, async () => {
      using temp = tempFolder();
      const rerun = await begin(temp, receiving);
      append(temp.at(`src/${log}`));
      const { codes, receiver } = await rerun();
      assert.deepEqual(codes, OK);
      assert.ok(receiver.result.transferred < LARGE.length);
      assertSame(temp);
    });
  }

  Deno.test(`a log in ${where} is the user's once they edit it, or once its job has ended`, async () => {
    const edits = [
      append,
      (path) => (Deno.writeTextFileSync(path, "FIRST\n"), Deno.utimeSync(path, 5, 5)),
    ];
    for (const edit of [...edits, undefined]) {
      using temp = tempFolder();
      const rerun = await begin(temp);
      if (edit) edit(temp.at(`out/${log}`));
      else assert.deepEqual((await rerun()).codes, OK);
      const mine = Deno.readTextFileSync(temp.at(`out/${log}`));
      Deno.writeTextFileSync(temp.at(`src/${log}`), "rotated\n");
      assert.deepEqual((await rerun()).codes, REFUSED);
      assert.equal(Deno.readTextFileSync(temp.at(`out/${log}`)), mine);
    }
  });

  Deno.test(`a log in ${where} is not replaced by one from another folder`, async () => {
    using temp = tempFolder();
    const rerun = await begin(temp);
    plant(temp.path, { [`other/${log}`]: "first\nand another's\n" });
    assert.deepEqual((await rerun([temp.at(`other/${roots[0]}`)])).codes, REFUSED);
    assert.equal(Deno.readTextFileSync(temp.at(`out/${log}`)), "first\n");
  });
}

Deno.test("a file that has the size and time of a stored one, but is newer, is the user's", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/log": "first\n", "src/tree/video": LARGE, out: null });
  await cutShort([temp.at("src/tree")], temp.at("out"), midway);
  append(temp.at("src/tree/log"));
  using _later = interceptFileCalls(({ name, path }, proceed) => {
    const info = proceed();
    const edited = name === "lstat" && path === temp.at("out/tree/log");
    return edited && info ? { ...info, ctime: new Date(Date.now() + 5000) } : info;
  });
  assert.deepEqual((await transfer([temp.at("src/tree")], temp.at("out"))).codes, REFUSED);
});

Deno.test("a journal is not written through a symlink or a second name", async () => {
  for (const link of [Deno.symlinkSync, Deno.linkSync]) {
    using temp = tempFolder();
    plant(temp.path, { "src/tree/a": "a", precious: "mine", out: null });
    link(temp.at("precious"), temp.at("out/.tree.sluice-job-v1.part"));
    assert.deepEqual((await transfer([temp.at("src/tree")], temp.at("out"))).codes, OK);
    assert.equal(Deno.readTextFileSync(temp.at("precious")), "mine");
  }
});

const CHANGES = {
  "reverted": (path) => Deno.writeFileSync(`${path}/sub/video`, noise(LARGE.length, 1)),
  "made small": (path) => Deno.writeTextFileSync(`${path}/sub/video`, "small"),
  "renamed": (path) => Deno.renameSync(`${path}/sub/video`, `${path}/sub/film`),
  "removed with its folder": (path) => Deno.removeSync(`${path}/sub`, { recursive: true }),
  "made a symlink": (path) => {
    Deno.removeSync(`${path}/sub/video`);
    Deno.symlinkSync("elsewhere", `${path}/sub/video`);
  },
  "made a folder": (path) => {
    Deno.removeSync(`${path}/sub/video`);
    plant(path, { "sub/video/part": "one" });
  },
};

for (const [how, change] of Object.entries(CHANGES)) {
  Deno.test(`nothing is left of a cut file whose source is then ${how}`, async () => {
    using temp = tempFolder();
    const update = how === "reverted";
    plant(temp.path, { "src/tree/sub/video": LARGE, out: null });
    if (update) plant(temp.path, { "out/tree/sub/video": noise(LARGE.length, 1) });
    const [sources, receiving] = [[temp.at("src/tree")], { force: update }];
    await cutShort(sources, temp.at("out"), midway, receiving);
    assert.ok(namesIn(temp.at("out/tree/sub")).includes(".video.sluice-v1.part"));
    change(temp.at("src/tree"));
    assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
    assertSame(temp);
  });
}

Deno.test("a file that a folder replaces is kept until the job is finished", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/d/video": LARGE, "out/tree/d": "mine" });
  const [sources, receiving] = [[temp.at("src/tree")], { force: true }];
  await cutShort(sources, temp.at("out"), midway, receiving);
  assert.equal(Deno.readTextFileSync(temp.at("out/tree/.d.sluice-old-v1.part")), "mine");
  assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
  assertSame(temp);
});

Deno.test("a job that is not whole leaves the partial files, and no job removes the user's folder", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/a": "new", "src/tree/video": LARGE, "out/tree/a": "mine" });
  plant(temp.path, { "out/tree/empty": null });
  const sources = [temp.at("src/tree")];
  await cutShort(sources, temp.at("out"), midway);
  Deno.removeSync(temp.at("src/tree/video"));
  assert.deepEqual((await transfer(sources, temp.at("out"))).codes, REFUSED);
  assert.deepEqual(namesIn(temp.at("out/tree")), [".video.sluice-v1.part", "a", "empty"]);

  const receiving = { force: true };
  plant(temp.path, { "src/tree/video": noise(LARGE.length, 2) });
  await cutShort(sources, temp.at("out"), midway, receiving);
  assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
  assert.deepEqual(namesIn(temp.at("out/tree")), ["a", "empty", "video"]);
});

Deno.test("an abort stops the reading of an old file, and closes it", async () => {
  const old = noise(40 * BLOCK_BYTES, 1);
  const edited = old.slice();
  edited[edited.length - 1]++;
  // With the same time the blocks are compared, and with another the old file is cut into chunks.
  for (const time of [1e9, 2e9]) {
    for (const nth of [2, 45, 90]) {
      using temp = tempFolder();
      plant(temp.path, { f: edited, "out/f": old });
      Deno.utimeSync(temp.at("f"), 1e9, 1e9);
      Deno.utimeSync(temp.at("out/f"), time, time);
      const stop = new AbortController();
      let reads = 0;
      using _calls = interceptFileCalls(({ name, path }, proceed) => {
        if (name === "file.read" && path === temp.at("out/f") && ++reads === nth) stop.abort();
        const result = proceed();
        return result?.ctime ? { ...result, ctime: new Date(1e12) } : result;
      });
      const receiving = { force: true, signal: stop.signal };
      const { receiver } = await transfer([temp.at("f")], temp.at("out"), { receiving });
      assert.equal(receiver.error, stop.signal.reason);
      assert.equal(reads, nth);
    }
  }
});

/** Cuts a tree after its first file, and returns the rerun. */
async function cutTree(temp, receiving) {
  plant(temp.path, { "src/tree/first": "one\n", "src/tree/video": LARGE, out: null });
  await cutShort([temp.at("src/tree")], temp.at("out"), midway, receiving);
  return () => transfer([temp.at("src/tree")], temp.at("out"), { receiving });
}

Deno.test("a folder that is made anew may add to a stored file, and not replace it", async () => {
  for (const [content, codes] of [["one\ntwo\n", OK], ["another photo", REFUSED], ["o", REFUSED]]) {
    using temp = tempFolder();
    const rerun = await cutTree(temp);
    Deno.renameSync(temp.at("src/tree"), temp.at("ejected"));
    plant(temp.path, { "src/tree/first": content });
    assert.deepEqual((await rerun()).codes, codes);
    assert.equal(Deno.readTextFileSync(temp.at("out/tree/first")), codes[0] ? "one\n" : content);
    if (!codes[0]) assertSame(temp);
  }
});

Deno.test("a stored file whose source is rewritten is replaced, but with keepBoth it stays", async () => {
  for (const keepBoth of [false, true]) {
    using temp = tempFolder();
    const rerun = await cutTree(temp, { keepBoth });
    plant(temp.path, { "src/tree/first": "another photo" });
    assert.deepEqual((await rerun()).codes, OK);
    const { video: _, ...found } = survey(temp.at("out/tree"));
    assert.deepEqual(Object.values(found).sort(), ["another photo", ...keepBoth ? ["one\n"] : []]);
  }
});

Deno.test("another command from the same folder replaces nothing of a cut one", async () => {
  using temp = tempFolder();
  plant(temp.path, { scan: "page one", video: LARGE, out: null });
  await cutShort(["scan", "video"].map(temp.at), temp.at("out"), midway);
  plant(temp.path, { scan: "page two" });
  assert.deepEqual((await transfer([temp.at("scan")], temp.at("out"))).codes, REFUSED);
});

for (const [where, { prefix, roots }] of Object.entries(LAYOUTS).slice(1)) {
  Deno.test(`another job into ${where} leaves a cut one all that it needs`, async () => {
    using temp = tempFolder();
    const other = prefix ? "elsewhere/tree" : "src/other";
    plant(temp.path, { [`src/${prefix}log`]: "1", [`src/${prefix}video`]: LARGE, out: null });
    plant(temp.path, { [prefix ? `${other}/other` : other]: "other" });
    const sources = roots.map((name) => temp.at(`src/${name}`));
    await cutShort(sources, temp.at("out"), midway);
    assert.deepEqual((await transfer([temp.at(other)], temp.at("out"))).codes, OK);
    plant(temp.path, { [`src/${prefix}log`]: "rotated" });
    const { codes, receiver } = await transfer(sources, temp.at("out"));
    assert.deepEqual(codes, OK);
    assert.ok(receiver.result.transferred < LARGE.length);
    assert.deepEqual(Object.keys(survey(temp.at("out"))).filter((name) => /part$/.test(name)), []);
  });
}

Deno.test("a job that is finished from another folder leaves nothing", async () => {
  using temp = tempFolder();
  await cutTree(temp);
  Deno.renameSync(temp.at("src"), temp.at("moved"));
  assert.deepEqual((await transfer([temp.at("moved/tree")], temp.at("out"))).codes, OK);
  assertSame(temp, "moved");
});

Deno.test("a live log is no conflict after another conflict has been moved away", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/log": "1", "src/tree/z": "new", "out/tree/z": "mine" });
  plant(temp.path, { "src/tree/report": "done" });
  const onEntry = ({ path }) => path === "tree/log" && append(temp.at("src/tree/log"));
  const run = (sending) => transfer([temp.at("src/tree")], temp.at("out"), { sending });
  assert.deepEqual((await run({ onEntry })).codes, REFUSED);
  assert.doesNotMatch(Deno.readTextFileSync(temp.at("out/.tree.sluice-job-v1.part")), /report/);
  Deno.removeSync(temp.at("out/tree/z"));
  assert.deepEqual((await run()).codes, OK);
  assertSame(temp);
});

Deno.test("a file is not lost for a folder that does not arrive whole, or at all", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/d/video": LARGE, "out/tree/d": "mine" });
  const warnings = [];
  const receiving = { force: true, onWarning: (text) => warnings.push(text) };
  const sources = [temp.at("src/tree")];
  await cutShort(sources, temp.at("out"), midway, receiving);
  assert.match(warnings.join(), /kept as .*\.d\.sluice-old-v1\.part/);
  Deno.removeSync(temp.at("src/tree/d"), { recursive: true });
  assert.deepEqual((await transfer(sources, temp.at("out"))).codes, OK);
  assert.deepEqual(survey(temp.at("out")), { tree: null, "tree/d": "mine" });

  plant(temp.path, { "src/tree/d/away": { link: "/" } });
  const { codes } = await transfer(sources, temp.at("out"), { receiving });
  assert.deepEqual([codes, warnings.length], [["SKIPPED", "SKIPPED"], 2]);
  Deno.removeSync(temp.at("src/tree/d"), { recursive: true });
  assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
  assert.equal(Deno.readTextFileSync(temp.at("out/tree/.d.sluice-old-v1.part")), "mine");
});

Deno.test("a rerun with fewer names at the top ends the job, so that its files are the user's", async () => {
  using temp = tempFolder();
  plant(temp.path, { scan: "contract", video: LARGE, out: null });
  const sources = ["scan", "video"].map(temp.at);
  await cutShort(sources, temp.at("out"), midway);
  assert.deepEqual((await transfer(sources.slice(1), temp.at("out"))).codes, OK);
  assert.deepEqual(namesIn(temp.at("out")), ["scan", "video"]);
  plant(temp.path, { scan: "receipt" });
  assert.deepEqual((await transfer(sources, temp.at("out"))).codes, REFUSED);
});

Deno.test("a job without force names a file that was set aside, and leaves it", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    "tree/d/other": "o",
    "out/tree/d": null,
    "out/tree/.d.sluice-old-v1.part": "mine",
  });
  const warnings = [];
  const receiving = { onWarning: (text) => warnings.push(text) };
  assert.deepEqual((await transfer([temp.at("tree")], temp.at("out"), { receiving })).codes, OK);
  assert.match(warnings.join(), /\.d\.sluice-old-v1\.part: an earlier run/);
  assert.equal(namesIn(temp.at("out/tree")).length, 2);
});
