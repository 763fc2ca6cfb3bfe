// A rerun builds on what a cut has left, and replaces none of it without force.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../../lib/files/blocks.ts";
import { noise, sha256 } from "../../support/bytes.ts";
import { interceptFileCalls } from "../../support/file_calls.ts";
import { namesIn, plant, survey, tempFolder } from "../../support/system.ts";
import { cutShort, OK, transfer } from "../../support/transfer.ts";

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
    return (receiving) => transfer(sources, temp.at("out"), { receiving });
  };

  for (const later of ["first\nand more\n", "rotated\n", "FIRST\n"]) {
    Deno.test(`a log in ${where} that becomes ${JSON.stringify(later)} after a cut is replaced only with force`, async () => {
      using temp = tempFolder();
      const rerun = await begin(temp);
      const stored = () => Deno.readTextFileSync(temp.at(`out/${log}`));
      plant(temp.path, { [`src/${log}`]: later });
      const { codes, sender, receiver } = await rerun();
      assert.deepEqual([codes, stored()], [REFUSED, "first\n"]);
      assert.match(sender.error.message, /log: a different file is in the way/);
      assert.equal(receiver.entries.at(-1).status, "transferred");
      assert.deepEqual((await rerun({ force: true })).codes, OK);
      assertSame(temp);
    });
  }

  Deno.test(`a log in ${where} that grew after the cut is numbered with keepBoth`, async () => {
    using temp = tempFolder();
    const rerun = await begin(temp, { keepBoth: true });
    append(temp.at(`src/${log}`));
    const { codes, receiver } = await rerun({ keepBoth: true });
    assert.deepEqual(codes, OK);
    assert.ok(receiver.result.transferred < LARGE.length);
    const copies = [log, `${log} (2)`].map((name) => Deno.readTextFileSync(temp.at(`out/${name}`)));
    assert.deepEqual(copies, ["first\n", "first\nmore\n"]);
  });

  Deno.test(`a rerun into ${where} leaves the time and the mode of an equal file`, async () => {
    using temp = tempFolder();
    const rerun = await begin(temp);
    const stored = () => survey(temp.at("out"), { ...DIGESTS, full: true })[log];
    const before = stored();
    Deno.utimeSync(temp.at(`src/${log}`), 5, 5);
    Deno.chmodSync(temp.at(`src/${log}`), 0o700);
    assert.deepEqual([(await rerun()).codes, stored()], [OK, before]);
  });
}

const CHANGES = {
  "reverted": (path) => Deno.writeFileSync(`${path}/sub/video`, noise(LARGE.length, 1)),
  "made small": (path) => Deno.writeTextFileSync(`${path}/sub/video`, "small"),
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

Deno.test("a job leaves the folders and the working files of names that it did not bring", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/sub/video": LARGE, "src/tree/a/empty": null, out: null });
  const sources = [temp.at("src/tree")];
  await cutShort(sources, temp.at("out"), midway);
  plant(temp.at("out"), { "tree/.x.sluice-v1.part": "x", "tree/.y.sluice-new-v1.part/f": "y" });
  const before = survey(temp.at("out"), DIGESTS);
  assert.ok("tree/sub/.video.sluice-v1.part" in before && "tree/a/empty" in before);
  for (const gone of ["sub/video", "sub", "a"]) {
    Deno.removeSync(temp.at(`src/tree/${gone}`), { recursive: true });
    assert.deepEqual((await transfer(sources, temp.at("out"))).codes, OK);
    assert.deepEqual(survey(temp.at("out"), DIGESTS), before);
  }
});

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
    const { codes, receiver } = await transfer(sources, temp.at("out"));
    assert.deepEqual(codes, OK);
    assert.ok(receiver.result.transferred < LARGE.length);
    assert.deepEqual(Object.keys(survey(temp.at("out"))).filter((name) => /part$/.test(name)), []);
  });
}

Deno.test("a job that is finished from another folder leaves nothing", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/first": "one\n", "src/tree/video": LARGE, out: null });
  await cutShort([temp.at("src/tree")], temp.at("out"), midway);
  Deno.renameSync(temp.at("src"), temp.at("moved"));
  assert.deepEqual((await transfer([temp.at("moved/tree")], temp.at("out"))).codes, OK);
  assertSame(temp, "moved");
});

Deno.test("a file is not lost for a folder that does not arrive whole, or at all", async () => {
  using temp = tempFolder();
  plant(temp.path, { "src/tree/d/video": LARGE, "out/tree/d": "mine" });
  const warnings = [];
  const receiving = { force: true, onWarning: (text) => warnings.push(text) };
  const sources = [temp.at("src/tree")];
  await cutShort(sources, temp.at("out"), midway, receiving);
  assert.match(warnings.join(), /kept as .*\.d\.sluice-old-v1\.part/);
  Deno.removeSync(temp.at("src/tree/d/video"));
  plant(temp.path, { "src/tree/d/away": { link: "/" } });
  const { codes } = await transfer(sources, temp.at("out"), { receiving });
  assert.deepEqual([codes, warnings.length], [["SKIPPED", "SKIPPED"], 1]);
  Deno.removeSync(temp.at("src/tree/d"), { recursive: true });
  assert.deepEqual((await transfer(sources, temp.at("out"), { receiving })).codes, OK);
  assert.equal(Deno.readTextFileSync(temp.at("out/tree/.d.sluice-old-v1.part")), "mine");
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

Deno.test("a file gets its name back if the folder that was to replace it cannot be made", async () => {
  using temp = tempFolder();
  plant(temp.path, { "tree/d/f": "new", "out/tree/d": "mine" });
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "rename" && path === temp.at("out/tree/d")) throw new Error("No (os error 31)");
    return proceed();
  });
  const { codes } = await transfer([temp.at("tree")], temp.at("out"), {
    receiving: { force: true },
  });
  assert.deepEqual([codes, survey(temp.at("out/tree"))], [["SKIPPED", "SKIPPED"], { d: "mine" }]);
});
