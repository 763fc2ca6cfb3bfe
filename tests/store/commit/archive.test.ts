import assert from "node:assert/strict";
import fs from "node:fs";
import { noise } from "../../support/bytes.ts";
import { assertFails, listening, sluice } from "../../support/cli.ts";
import { describeExactly } from "../../support/exact.ts";
import { asOrdinaryUser } from "../../support/file_calls.ts";
import { age, isRoot, plant, survey, tempFolder } from "../../support/system.ts";
import { cutShort, OK, transfer } from "../../support/transfer.ts";

const AS_ROOT = { ignore: !isRoot };
const archive = (temp, more) =>
  transfer([temp.at("t")], temp.at("out/"), { receiving: { archive: true, ...more } });
const assertExact = (temp) =>
  assert.deepEqual(describeExactly(temp.at("out/t")), describeExactly(temp.at("t")));

/** A tree `t` with everything that only an exact copy keeps. */
function scene() {
  const temp = tempFolder();
  plant(temp.at("t"), {
    "bin/su": "small",
    "bin/large": noise(2e6),
    "closed/f": "",
    "shared/f": "group",
    "tmp": null,
    "absolute": { link: "/etc/passwd" },
    "dangling": { link: "../../nowhere" },
  });
  age(temp.at("t"));
  const at = (name) => temp.at(`t/${name}`);
  for (const [first, name] of [["bin/su", "shared/su"], ["bin/large", "z"], ["absolute", "also"]]) {
    Deno.linkSync(at(first), at(name));
  }
  const modes = {
    "bin/su": 0o4755,
    "bin/large": 0o2751,
    "closed/f": 0,
    closed: 0o500,
    "shared/f": 0o666,
    shared: 0o2775,
    tmp: 0o1777,
    "": 0o750,
  };
  for (const [index, name] of [...Object.keys(modes), "absolute"].entries()) {
    fs.lchownSync(at(name), 1000 + index, 2 ** 32 - 2 - index);
    if (name in modes) Deno.chmodSync(at(name), modes[name]);
  }
  return temp;
}

Deno.test(
  "an archive is exact, sends each file once, and a rerun changes nothing",
  AS_ROOT,
  async () => {
    using temp = scene();
    const { codes, sender } = await archive(temp);
    assert.deepEqual([codes, sender.result.transferred], [OK, 2e6 + 10]);
    assertExact(temp);
    const inode = Deno.statSync(temp.at("out/t/z")).ino;
    for (const more of [{}, { force: true }, { keepBoth: true }, { quick: true }]) {
      const again = await archive(temp, more);
      assert.deepEqual([again.codes, again.sender.result.transferred], [OK, 0]);
      assertExact(temp);
    }
    assert.equal(Deno.statSync(temp.at("out/t/z")).ino, inode);
  },
);

Deno.test("a cut archive is open to nobody new, and its rerun is exact", AS_ROOT, async () => {
  using temp = scene();
  const isDue = ({ transferred }) => transferred > 1e6;
  await cutShort([temp.at("t")], temp.at("out/"), isDue, { archive: true });
  for (const path of ["t", "t/bin", "t/bin/.large.sluice-v1.part"]) {
    assert.equal(Deno.statSync(temp.at(`out/${path}`)).mode & 0o7777, 0o700, path);
  }
  assert.deepEqual((await archive(temp)).codes, OK);
  assertExact(temp);
});

Deno.test(
  "a plain copy becomes exact, and only force replaces a file with a link",
  AS_ROOT,
  async () => {
    using temp = scene();
    await transfer([temp.at("t")], temp.at("out/"));
    const { receiver } = await archive(temp);
    const conflicts = receiver.entries.filter(({ status }) => status === "conflict");
    assert.deepEqual(conflicts.map(({ path }) => path), ["t/shared/su", "t/z"]);
    assert.match(conflicts[1].reason, /no hard link to t\/bin\/large/);
    assert.deepEqual((await archive(temp, { force: true })).codes, OK);
    assertExact(temp);
  },
);

Deno.test("all the names of a file follow a change of its content or owner", AS_ROOT, async () => {
  using temp = scene();
  await archive(temp);
  Deno.writeTextFileSync(temp.at("t/bin/su"), "newer");
  for (const name of ["t/z", "t/also"]) fs.lchownSync(temp.at(name), 7, 7);
  const { receiver } = await archive(temp);
  assert.match(receiver.entries.at(-1).reason, /hard link to t\/bin\/su, which is not stored/);
  assert.deepEqual((await archive(temp, { force: true })).codes, OK);
  assertExact(temp);
});

Deno.test(
  "without root, both ends list what is not kept, and no right goes astray",
  AS_ROOT,
  async () => {
    using temp = tempFolder();
    plant(temp.path, { "t/su": "x", "t/shared": noise(1e6), "t/mine": "x", out: null });
    const files = { su: [7, 0, 0o4755], shared: [65534, 7, 0o2674], mine: [65534, 0, 0o4700] };
    for (const [name, [owner, group, mode]] of Object.entries(files)) {
      Deno.chownSync(temp.at(`t/${name}`), owner, group);
      Deno.chmodSync(temp.at(`t/${name}`), mode);
    }
    for (const name of ["", "t", "out"]) Deno.chownSync(temp.at(name), 65534, 0);
    const warnings = [[], []];
    const [sending, receiving] = warnings.map((list) => ({
      archive: true,
      onWarning: (one) => list.push(one),
    }));
    using _user = asOrdinaryUser();
    const { sender, receiver } = await transfer([temp.at("t")], temp.at("out/"), {
      sending,
      receiving,
    });
    for (const [index, { error }] of [sender, receiver].entries()) {
      assert.deepEqual([error.code, error.result.files, error.result.inexact], ["SKIPPED", 3, 2]);
      assert.deepEqual(warnings[index].sort(), [
        "t/shared: its group 7 and mode 2674 cannot be kept",
        "t/su: its owner 7 and mode 4755 cannot be kept",
      ]);
    }
    const modeOf = (name) => Deno.statSync(temp.at(`out/t/${name}`)).mode & 0o7777;
    assert.deepEqual(Object.keys(files).map(modeOf), [0o755, 0o644, 0o4700]);
  },
);

Deno.test(
  "without archive, both ends say once what was dropped, if anything was",
  AS_ROOT,
  async () => {
    const changes = {
      "": (at) => Deno.linkSync(at("t/a"), at("outside")),
      "hard links": (at) => Deno.linkSync(at("t/a"), at("t/c")),
      "setuid, setgid or sticky bits": (at) => Deno.chmodSync(at("t/b"), 0o4755),
      "owners and groups": (at) => Deno.chownSync(at("t/b"), 7, 7),
    };
    for (const [words, change] of Object.entries(changes)) {
      using temp = tempFolder();
      plant(temp.path, { "t/a": "A", "t/b": "B" });
      change(temp.at);
      const warnings = [];
      const end = { onWarning: (one) => warnings.push(one) };
      const { codes } = await transfer([temp.at("t")], temp.at("out/"), {
        sending: end,
        receiving: end,
      });
      const line = `The source's ${words} are not kept, as the receiver has no --archive.`;
      assert.deepEqual([codes, warnings], [OK, words ? [line, line] : []]);
    }
  },
);

Deno.test("a copy that is not exact is exit 6, and is not called verified", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  plant(cwd, { f: "same", "out/f": "same" });
  Deno.linkSync(temp.at("out/f"), temp.at("elsewhere"));
  Deno.chmodSync(temp.at("f"), 0o600);
  await using receiver = await listening(["receive", "-o", "out", "--archive"], { cwd });
  for (
    const end of [
      await sluice(["send", "f", "--to", receiver.address], { cwd }),
      await receiver.ended,
    ]
  ) {
    assertFails(end, 6, /not an exact copy: f: its mode 0600 cannot be kept.*needs --force/);
    assert.match(end.stderr, /\), but 1 entry is not exact\./);
  }
});

Deno.test("a hard link never gets the content of another source that has the same name", async () => {
  using temp = tempFolder();
  plant(temp.path, { "p/a": "P", "q/a": "Q", "p/x/f": "P", "q/x/f": "Q", r: null });
  Deno.linkSync(temp.at("p/a"), temp.at("r/b"));
  Deno.linkSync(temp.at("q/x/f"), temp.at("r/c"));
  const sources = ["p/a", "q/a", "p/x", "q/x", "r"].map(temp.at);
  const { receiver } = await transfer(sources, temp.at("out/"), {
    receiving: { archive: true, keepBoth: true },
  });
  assert.deepEqual(survey(temp.at("out/r")), {});
  assert.equal(
    receiver.entries.filter(({ reason }) => /two of the sources/.test(reason)).length,
    2,
  );
});

Deno.test("a time that is off by a millisecond is not exact", async () => {
  using temp = tempFolder();
  plant(temp.path, { "t/a": "A" });
  Deno.linkSync(temp.at("t/a"), temp.at("t/b"));
  Deno.utimeSync(temp.at("t/a"), 1e9, new Date(1e12 + 500));
  await archive(temp);
  Deno.utimeSync(temp.at("t/a"), 1e9, new Date(1e12 + 501));
  assert.match(
    (await archive(temp)).sender.error.message,
    /time cannot be kept, as it has a second name/,
  );
});

Deno.test("a hard link never gets the content of a stream that has its first name", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/f": "file" });
  Deno.linkSync(temp.at("d/f"), temp.at("d/g"));
  const sources = [temp.at("d"), { name: "d/f", stream: new Blob(["stream"]).stream() }];
  const { codes } = await transfer(sources, temp.at("out/"), {
    receiving: { archive: true, keepBoth: true },
  });
  assert.deepEqual([codes, survey(temp.at("out/d"))], [["SKIPPED", "SKIPPED"], {
    f: "file",
    "f (2)": "stream",
  }]);
});
