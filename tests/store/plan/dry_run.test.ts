import assert from "node:assert/strict";
import fs from "node:fs";
import { dice, manual, noise } from "../../support/bytes.ts";
import { describeExactly } from "../../support/exact.ts";
import { interceptFileCalls } from "../../support/file_calls.ts";
import { isRoot, namesIn, plant, tempFolder } from "../../support/system.ts";
import { OK, transfer } from "../../support/transfer.ts";

const ROUNDS = Number(Deno.env.get("DRY_RUN_ROUNDS") ?? 60);
const NAMES = ["a", "b", "c.txt", "d"];
const TARGETS = ["a", "../b", "d/a", "a/../b", "b/../../d", "..", "../../..", "/etc", "d/.."];
const CONTENTS = ["", "one", "two", "longer", noise(600_000, 1), noise(600_000, 2)];
const READS = /^(file\.)?(l?stat|read|readDir|readLink|readTextFile|realPath|seek)$/;

/** Fills `folder` at random. The same few names, contents and times make trees that overlap. */
function grow(folder, roll, depth = 0, files = []) {
  const pick = (list) => list[roll(list.length)];
  Deno.mkdirSync(folder, { recursive: true });
  for (const name of NAMES) {
    const [path, kind] = [`${folder}/${name}`, roll(12)];
    if (kind < 4) {
      plant(folder, { [name]: pick(CONTENTS) });
      Deno.chmodSync(path, pick([0o644, 0o600]));
      Deno.utimeSync(path, 1e9, 1e9 + roll(2));
      files.push(path);
    } else if (kind < 7 && depth < 3) grow(path, roll, depth + 1, files);
    else if (kind < 9) Deno.symlinkSync(pick(TARGETS), path);
    else if (kind < 10 && files.length > 0) Deno.linkSync(pick(files), path);
    else continue;
    if (isRoot && roll(8) === 0) fs.lchownSync(path, 7, 7);
  }
}

function sharedIn(root) {
  const paths = Object.keys(inodesIn(root)).map((path) => `${root}/${path}`);
  return paths.filter((path) => Deno.lstatSync(path).isFile && Deno.lstatSync(path).nlink > 1);
}

/** What a real run has done to each entry that it did not refuse, as the disk shows it. */
function changesIn(before, after) {
  const changed = Object.keys(after).filter((path) => after[path] !== before[path]);
  return changed.map((path) => `${path in before ? "replaced" : "new"} ${path}`).sort();
}

/** The inode of each entry. They are held open, so that no number can be used again. */
function inodesIn(root, held, path = "") {
  const found = {};
  for (const name of fs.existsSync(root) ? namesIn(root) : []) {
    const info = Deno.lstatSync(`${root}/${name}`);
    if (info.isFile) held?.use(Deno.openSync(`${root}/${name}`));
    if (name.endsWith(".part")) continue;
    found[path + name] = `${info.ino} ${info.isSymlink && Deno.readLinkSync(`${root}/${name}`)}`;
    if (info.isDirectory) {
      Object.assign(found, inodesIn(`${root}/${name}`, held, `${path}${name}/`));
    }
  }
  return found;
}

/** The mode and owner of each entry, and the time of a file. */
function attributesIn(root) {
  return Object.fromEntries(
    Object.keys(inodesIn(root)).map((path) => {
      const { mode, uid, gid, isFile, mtime } = Deno.lstatSync(`${root}/${path}`);
      return [path, `${mode} ${uid} ${gid} ${isFile && mtime.getTime()}`];
    }),
  );
}

const lines = (entries, statuses, show) =>
  entries.filter(({ status }) => statuses.includes(status)).map(show).sort();
const unwritten = (entries) =>
  lines(
    entries,
    ["present", "skipped", "conflict"],
    (one) => `${one.status} ${one.path} ${one.reason} ${one.unread}`,
  );

Deno.test("a dry run changes nothing, and predicts the real run's outcome for every entry", async () => {
  const seen = new Set();
  for (let seed = 0; seed < ROUNDS; seed++) {
    using temp = tempFolder();
    const roll = dice(seed);
    // Half the destinations begin as the source did, and so have equal entries too.
    grow(temp.at("t"), dice(seed + 1e6));
    const isRelated = roll(2) === 0;
    const related = dice(seed + 1e6);
    if (roll(8) > 0) {
      grow(
        temp.at("out/t"),
        isRelated ? (n) => [related(n), roll(n)][Number(roll(12) === 0)] : roll,
      );
    }
    // Whether a file still has a second name after its first is replaced would depend on timing.
    for (const [index, path] of sharedIn(temp.at("out")).entries()) {
      Deno.linkSync(path, temp.at(`outside-${index}`));
    }
    const policy = [{}, { force: true }, { keepBoth: true }][roll(3)];
    const receiving = { ...policy, archive: roll(3) === 0, quick: roll(3) === 0, fsync: false };
    const run = (more) =>
      transfer([temp.at("t")], temp.at("out/"), {
        sending: more,
        receiving: { ...receiving, ...more },
      });
    const what = `seed ${seed} with ${JSON.stringify(receiving)}`;

    const untouched = describeExactly(temp.path);
    const writes = [];
    const watch = interceptFileCalls(({ name, path, args }, proceed) => {
      const opensToRead = name === "open" && !args[1]?.write;
      if (!READS.test(name) && !opensToRead) writes.push(`${name} ${path}`);
      return proceed();
    });
    const dry = await run({ dryRun: true }).finally(() => watch.dispose());
    assert.deepEqual([writes, describeExactly(temp.path)], [[], untouched], what);

    using held = new DisposableStack();
    const before = inodesIn(temp.at("out"), held);
    const attributes = attributesIn(temp.at("out"));
    const real = await run();
    const changes = changesIn(before, inodesIn(temp.at("out")));
    const updates = Object.entries(attributesIn(temp.at("out")))
      .filter(([path, now]) =>
        now !== attributes[path] && !changes.some((one) => one.endsWith(` ${path}`))
      )
      .map(([path]) => `updated ${path}`);
    assert.deepEqual(dry.codes, real.codes, what);
    for (const end of [dry.sender, dry.receiver]) {
      const planned = lines(
        end.entries,
        ["new", "replaced", "updated"],
        (one) => `${one.status} ${one.storedAs ?? one.path}`,
      );
      assert.deepEqual(planned, [...changes, ...updates].sort(), what);
      const updated = end.entries.filter(({ status }) => status === "updated").map(({ path }) =>
        path
      );
      const others = real.receiver.entries.filter(({ path }) => !updated.includes(path));
      assert.deepEqual(unwritten(end.entries), unwritten(others), what);
      const sizes = end.entries.map(({ status, kind, bytes }) =>
        kind === "file" && status !== "updated" ? bytes : 0
      );
      const sent = real.receiver.entries.map(({ status, bytes }) =>
        status === "transferred" ? bytes : 0
      );
      assert.equal(sizes.reduce((a, b) => a + b, 0), sent.reduce((a, b) => a + b, 0), what);
    }
    const resultOf = ({ receiver: { result, error } }) => result ?? error.result;
    const { dryRun = true, ...figures } = { ...resultOf(dry), transferred: 0 };
    assert.deepEqual([dryRun, figures], [true, { ...resultOf(real), transferred: 0 }], what);
    for (const { status, kind = "" } of dry.sender.entries) seen.add(`${status} ${kind}`.trim());
  }
  const written = ["file", "folder", "link", "hardlink"].flatMap((
    kind,
  ) => [`new ${kind}`, `replaced ${kind}`]);
  seen.delete("updated link");
  assert.deepEqual(
    [...seen].sort(),
    ["conflict", "present", "skipped", "updated file", "updated folder", ...written].sort(),
  );
});

for (const [asker, other] of [["sending", "receiver"], ["receiving", "sender"]]) {
  Deno.test(`a ${other} that has not asked for the dry run reports nothing, and fails`, async () => {
    using temp = tempFolder();
    plant(temp.path, { "t/f": "bytes" });
    const ends = await transfer([temp.at("t")], temp.at("out/"), { [asker]: { dryRun: true } });
    const { error, entries } = ends[other];
    assert.deepEqual([error.code, entries, namesIn(temp.path)], ["REFUSED", [], ["t"]]);
    assert.match(error.message, /asked only for a dry run/);
    assert.equal(ends[other === "sender" ? "receiver" : "sender"].result.dryRun, true);
  });
}

Deno.test("a dry run touches no stream at either end, and says what it cannot know", async () => {
  using temp = tempFolder();
  plant(temp.path, { taken: "old" });
  const both = { sending: { dryRun: true }, receiving: { dryRun: true } };
  const [stream, output] = [
    manual(),
    new WritableStream({ close: assert.fail, abort: assert.fail }),
  ];
  for (
    const [name, into, statuses] of [
      ["s", output, ["new"]],
      ["a/b/s", temp.path, ["new", "new", "new"]],
      ["taken", temp.path, ["conflict"]],
    ]
  ) {
    const { sender, codes } = await transfer([{ name, stream }], into, both);
    assert.deepEqual(sender.entries.map(({ status }) => status), statuses);
    assert.deepEqual(codes, name === "taken" ? ["REFUSED", "REFUSED"] : OK);
  }
  assert.deepEqual([stream.locked, output.locked, namesIn(temp.path)], [false, false, ["taken"]]);
});
