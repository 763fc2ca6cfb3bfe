// One table of storing rules. Every entrance must come to the outcome that it gives.

import assert from "node:assert/strict";
import { collector, noise, sha256, text } from "../support/bytes.ts";
import { ENTRANCES, MODIFIED } from "../support/entrances.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { plant, survey, tempFolder } from "../support/system.ts";

const LARGE = noise(400_000).toHex();
const OTHER = `${LARGE.slice(0, -1)}x`;
const PARTIAL = ".f.sluice-v1.part";
const IN_THE_WAY = ["conflict", "a different file is in the way"];
const systemError = (code) => Object.assign(new Error(code), { code });

/** Makes the file calls that `match` fail with `code`. */
const failing = (match, code) => (out) =>
  interceptFileCalls(({ name, path }, proceed) => {
    if (name === match && path.startsWith(out)) throw systemError(code);
    return proceed();
  });

/**
 * Each sends `content` as `path` to a folder that holds `before`. `outcome` is the entry's status
 * and reason, `code` the job's error, and `after` the folder, if that is not as it was.
 */
const RULES = {
  "a new file is stored": { outcome: ["transferred"], after: { f: "new" }, names: ["f"] },
  "an empty file is stored": { content: "", outcome: ["transferred"], after: { f: "" } },
  "a file of several pieces is stored, and hashed on request": {
    content: LARGE,
    options: { sha256: true, fsync: true },
    outcome: ["transferred"],
    after: { f: LARGE },
  },
  "the folders that lead to it are made": {
    path: "d/e/é #1",
    outcome: ["transferred"],
    after: { d: null, "d/e": null, "d/e/é #1": "new" },
    names: ["d"],
  },
  ...Object.fromEntries([false, true].flatMap((force) =>
    ["", "new", LARGE].map((content) => [
      `an equal file of ${content.length} bytes is left in place${force ? ", with force too" : ""}`,
      { content, before: { f: content }, options: { force, sha256: true }, outcome: ["present"] },
    ])
  )),
  "a file that differs in its last byte stays": {
    content: LARGE,
    before: { f: OTHER },
    outcome: IN_THE_WAY,
    code: "REFUSED",
  },
  "a file of another size stays": { before: { f: "mine" }, outcome: IN_THE_WAY, code: "REFUSED" },
  "force replaces a file that differs in its last byte": {
    content: LARGE,
    before: { f: OTHER },
    options: { force: true },
    outcome: ["transferred"],
    after: { f: LARGE },
  },
  "force replaces a symlink, and not what it leads to": {
    before: { f: { link: "g" }, g: "mine" },
    options: { force: true },
    outcome: ["transferred"],
    after: { f: "new", g: "mine" },
  },
  "force replaces no folder": {
    before: { "f/g": "mine" },
    options: { force: true },
    outcome: ["conflict", "a folder is in the way"],
    code: "REFUSED",
  },
  "a file is no way into a folder": {
    path: "d/f",
    before: { d: "mine" },
    outcome: IN_THE_WAY,
    code: "REFUSED",
  },
  "a symlink is no way into a folder": {
    path: "d/f",
    before: { d: { link: "e" }, e: null },
    outcome: ["conflict", "a symlink is in the way"],
    code: "REFUSED",
  },
  "force replaces a file with a folder": {
    path: "d/f",
    before: { d: "mine" },
    options: { force: true },
    outcome: ["transferred"],
    after: { d: null, "d/f": "new" },
  },
  "force replaces a symlink with a folder, and writes nothing through it": {
    path: "d/f",
    before: { d: { link: "e" }, e: null },
    options: { force: true },
    outcome: ["transferred"],
    after: { d: null, "d/f": "new", e: null },
  },
  "force replaces no symlink to a folder outside": {
    path: "d/f",
    before: { d: { link: ".." } },
    options: { force: true },
    outcome: ["conflict", "an outside folder's symlink is in the way"],
    code: "REFUSED",
  },
  "an equal file that appears meanwhile is no conflict": {
    content: LARGE,
    meanwhile: { f: LARGE },
    outcome: ["present"],
    after: { f: LARGE },
  },
  "a partial file is removed once its file is there": {
    before: { f: "new", [PARTIAL]: "old", ".f.2.sluice-spare-v1.part": "older" },
    outcome: ["present"],
    after: { f: "new" },
  },
  "a file that was set aside for a folder is not removed for a file": {
    before: { ".f.sluice-old-v1.part": "mine" },
    options: { force: true },
    outcome: ["transferred"],
    after: { f: "new", ".f.sluice-old-v1.part": "mine" },
  },
  "the partial file of another name is left for its own job": {
    before: { ".g.sluice-v1.part": "theirs" },
    outcome: ["transferred"],
    after: { f: "new", ".g.sluice-v1.part": "theirs" },
  },
  ...Object.fromEntries(
    Object.entries({
      "numbers a file that differs": [{ f: "old" }, "transferred", "f (2)"],
      "numbers a file past a folder": [{ f: null }, "transferred", "f (2)"],
      "takes the first free number": [
        { f: "a", "f (2)": "b", "f (4)": "c" },
        "transferred",
        "f (3)",
      ],
      "does not store an equal file": [{ f: "new" }, "present"],
      "knows an equal copy": [{ f: "old", "f (2)": "odd", "f (3)": "new" }, "present", "f (3)"],
      "knows an equal copy after a gap": [{ f: "mine", "f (7)": "new" }, "present", "f (7)"],
    }).map(([name, [before, status, storedAs]]) => [`keepBoth ${name}`, {
      before,
      options: { keepBoth: true, sha256: true },
      outcome: [status],
      storedAs,
      after: { ...before, [storedAs ?? "f"]: "new" },
      names: status === "present" ? [] : [storedAs],
    }]),
  ),
  "keepBoth tells large copies apart by their last byte": {
    content: LARGE,
    before: { f: OTHER, "f (2)": OTHER, "f (3)": LARGE },
    options: { keepBoth: true },
    outcome: ["present"],
    storedAs: "f (3)",
  },
  "keepBoth numbers a file whose name is taken meanwhile": {
    content: LARGE,
    meanwhile: { f: OTHER },
    options: { keepBoth: true },
    outcome: ["transferred"],
    storedAs: "f (2)",
    after: { f: OTHER, "f (2)": LARGE },
  },
  "keepBoth numbers a folder past a file": {
    path: "d/f",
    before: { d: "mine" },
    options: { keepBoth: true },
    outcome: ["transferred"],
    storedAs: "d (2)/f",
    after: { d: "mine", "d (2)": null, "d (2)/f": "new" },
    names: ["d (2)"],
  },
  "keepBoth numbers the output that the user named": {
    output: "named.txt",
    before: { "named.txt": "mine" },
    options: { keepBoth: true },
    outcome: ["transferred"],
    storedAs: "named (2).txt",
    after: { "named.txt": "mine", "named (2).txt": "new" },
  },
  "a file that appears meanwhile stays": {
    content: LARGE,
    meanwhile: { f: "mine" },
    outcome: IN_THE_WAY,
    code: "REFUSED",
    after: { f: "mine" },
  },
  "the name of a partial file is not stored": {
    path: PARTIAL,
    outcome: ["skipped", "the name is reserved for partial files"],
    code: "SKIPPED",
  },
  "what an earlier run left does not get into the file": {
    before: { [PARTIAL]: LARGE },
    outcome: ["transferred"],
    after: { f: "new" },
  },
  "a partial file that another is writing is left to it": {
    content: LARGE,
    before: { [PARTIAL]: "theirs" },
    during(out) {
      const file = Deno.openSync(`${out}/${PARTIAL}`);
      file.lockSync(true);
      return file;
    },
    outcome: ["conflict", "another transfer is writing it"],
    code: "REFUSED",
  },
  "a file that the file system refuses is skipped, and leaves nothing": {
    during: failing("file.write", "EFBIG"),
    outcome: ["skipped", "cannot store it: EFBIG"],
    code: "SKIPPED",
  },
  "a full disk ends the job": { during: failing("file.write", "ENOSPC"), code: "LOCAL" },
  "the size limit admits as much as it says": {
    options: { maxBytes: 3, expectedBytes: 3, expectedSha256: sha256("new") },
    outcome: ["transferred"],
    after: { f: "new" },
  },
  "the size limit admits no more": { options: { maxBytes: 2 }, code: "LIMIT" },
  "a shorter file than is expected is refused": {
    options: { expectedBytes: 4 },
    code: "TRUNCATED",
  },
  "a longer file than is expected is refused": { options: { expectedBytes: 2 }, code: "CORRUPT" },
  "a file with another digest gets no name": {
    options: { expectedSha256: sha256("other") },
    code: "CORRUPT",
  },
  "a large file with another digest stays a partial file": {
    content: LARGE,
    options: { expectedSha256: sha256("other") },
    code: "CORRUPT",
    after: { [PARTIAL]: LARGE },
  },
  "an equal file with another digest is no success": {
    before: { f: "new" },
    options: { expectedSha256: sha256("other") },
    code: "CORRUPT",
  },
  "where one file is expected, a folder is refused": {
    path: "d/f",
    options: { expectedBytes: 3 },
    code: "REFUSED",
  },
  "an output that does not exist names the file": {
    output: "named",
    outcome: ["transferred"],
    after: { named: "new" },
    names: ["named"],
  },
  "an output that does not exist names the folder": {
    path: "d/f",
    output: "named",
    outcome: ["transferred"],
    after: { named: null, "named/f": "new" },
    names: ["named"],
  },
};

for (const [entrance, { deliver, hasTimes, ignore }] of Object.entries(ENTRANCES)) {
  for (const [name, rule] of Object.entries(RULES)) {
    Deno.test(`${entrance}: ${name}`, { ignore }, async () => {
      const { path = "f", content = "new", before = {}, output = "", options, outcome } = rule;
      using out = tempFolder();
      plant(out.path, before);
      const untouched = survey(out.path);
      const inode = "f" in before && Deno.lstatSync(out.at("f")).ino;
      let { meanwhile } = rule;
      const onProgress = ({ transferred }) => {
        if (transferred && meanwhile) meanwhile = plant(out.path, meanwhile);
      };
      let ended;
      {
        using _during = rule.during?.(out.path);
        ended = await deliver(path, content, { ...options, output: out.at(output), onProgress });
      }
      const { result, error, entries, names } = ended;
      assert.equal(error?.code, rule.code, error?.stack);
      assert.deepEqual(survey(out.path), rule.after ?? untouched);
      assert.deepEqual(
        entries.map(({ status, reason }) => reason ? [status, reason] : [status]),
        outcome ? [outcome] : [],
      );
      if (rule.names) assert.deepEqual(names, rule.names);
      if (rule.code) return;
      const hashed = options?.sha256 || options?.expectedSha256;
      const digest = hashed && { sha256: sha256(content) };
      const more = { ...digest, ...rule.storedAs && { storedAs: rule.storedAs } };
      assert.deepEqual(entries, [{ path, status: outcome[0], bytes: content.length, ...more }]);
      assert.deepEqual([result.files, result.bytes, result.skipped], [1, content.length, 0]);
      if (outcome[0] === "present" && inode) assert.equal(Deno.lstatSync(out.at("f")).ino, inode);
    });
  }

  Deno.test(`${entrance}: a file goes to a stream, which is then closed`, { ignore }, async () => {
    const output = collector();
    const { result } = await deliver("f", LARGE, { output });
    assert.deepEqual([result.files, text(output.bytes()), output.ending], [1, LARGE, "closed"]);
  });

  Deno.test(`${entrance}: a stream is aborted when its file is refused`, { ignore }, async () => {
    for (const options of [{ maxBytes: 2 }, { expectedSha256: sha256("other") }]) {
      const output = collector();
      const { error } = await deliver("f", "new", { ...options, output });
      assert.deepEqual([error !== undefined, output.ending], [true, "aborted"]);
    }
  });

  Deno.test(
    `${entrance}: a file has its time before it has its name`,
    { ignore: !hasTimes },
    async () => {
      using out = tempFolder();
      let time;
      using _calls = interceptFileCalls(({ name, path }, proceed) => {
        const result = proceed();
        if (name === "link" && path === out.at("f")) time = +Deno.statSync(path).mtime;
        return result;
      });
      await deliver("f", "new", { output: out.path });
      assert.equal(time, MODIFIED);
    },
  );
}
