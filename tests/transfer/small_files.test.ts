import assert from "node:assert/strict";
import { join, noise, sha256, utf8 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { age, memoryPair, namesIn, plant, survey, tempFolder, wire } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { ending, entry, hello, play, signalsIn } from "../support/wire.ts";

const FULL = { full: true, read: (path) => sha256(Deno.readFileSync(path)) };

function plantMany(temp, count = 600) {
  const files = Array.from(
    { length: count },
    (_, index) => [`d/${index % 7}/é${index}`, noise(index * 7, index)],
  );
  plant(temp.at("src"), {
    ...Object.fromEntries(files),
    "d/3/link": { link: "../2" },
    "d/empty": null,
  });
  Deno.chmodSync(temp.at("src/d/1/é1"), 0o777 & ~Deno.umask());
  age(temp.at("src"));
}

/** Also returns the types of the packets in each direction. */
async function watched(temp, options) {
  const wires = [wire(), wire()];
  const outcome = await transfer([temp.at("src/d")], temp.at("out/"), {
    ...options,
    ends: memoryPair(...wires),
  });
  const types = await Promise.all(
    wires.map(async ({ seen }) => (await signalsIn(join(seen))).map(({ type }) => type)),
  );
  return { ...outcome, types };
}

Deno.test("a new tree, and then the same one, take a few packets and arrive exactly", async () => {
  for (const options of [{}, { sha256: true, compress: true }]) {
    using temp = tempFolder();
    plantMany(temp);
    const onEntry = ({ path }) => Deno.statSync(temp.at(`out/${path}`));
    for (const status of ["transferred", "present"]) {
      const { codes, types, sender, receiver } = await watched(temp, {
        sending: options,
        receiving: { ...options, onEntry },
      });
      assert.deepEqual([codes, survey(temp.at("out"), FULL)], [OK, survey(temp.at("src"), FULL)]);
      // A busy machine sends more, as what is gathered leaves at the end of each turn.
      assert.ok(types.flat().filter((type) => type === "part").length < 200, `${types}`);
      assert.deepEqual([sender.entries, sender.result], [receiver.entries, receiver.result]);
      assert.deepEqual(sender.entries[0], {
        path: "d/0/é0",
        status,
        bytes: 0,
        ...options.sha256 && { sha256: sha256("") },
      });
    }
  }
});

Deno.test("in a tree that is partly there, what differs is kept or replaced, and the rest arrives", async () => {
  using temp = tempFolder();
  plantMany(temp);
  plant(temp.at("out"), { "d/1/é1": noise(7, "other"), "d/2/é2": noise(14, 2) });
  const { codes, receiver } = await watched(temp);
  assert.deepEqual([codes, receiver.error.message], [
    ["REFUSED", "REFUSED"],
    "not stored: d/1/é1: a different file is in the way",
  ]);
  assert.deepEqual(Deno.readFileSync(temp.at("out/d/1/é1")), noise(7, "other"));
  const forced = await watched(temp, { receiving: { force: true, fsync: true } });
  assert.deepEqual([forced.sender.result.transferred, survey(temp.at("out"), FULL)], [
    7,
    survey(temp.at("src"), FULL),
  ]);
});

Deno.test("after a cut or the limit, the small files that came are in place and are not sent again", async () => {
  for (
    const options of [{ ends: memoryPair(wire({ position: 700_000 })) }, {
      receiving: { maxBytes: 600_000 },
    }]
  ) {
    using temp = tempFolder();
    plantMany(temp);
    const { receiver } = await transfer([temp.at("src/d")], temp.at("out/"), options);
    const kept = receiver.entries.reduce((sum, { bytes }) => sum + bytes, 0);
    const { sender } = await watched(temp);
    assert.ok(kept > 400_000 && kept <= 700_000);
    assert.deepEqual([sender.result.transferred, survey(temp.at("out"), FULL)], [
      sender.result.bytes - kept,
      survey(temp.at("src"), FULL),
    ]);
  }
});

Deno.test("a file that cannot be written leaves nothing under its name", async () => {
  using temp = tempFolder();
  plantMany(temp, 20);
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "file.write" && /out.*é9$/.test(path)) {
      throw Object.assign(new Error("full"), { code: "ENOSPC" });
    }
    return proceed();
  });
  assert.deepEqual([(await watched(temp)).codes, namesIn(temp.at("out/d/2"))], [[
    "REFUSED",
    "LOCAL",
  ], ["é16", "é2"]]);
});

Deno.test("a folder that appears while ours is hidden stays, and gets our files", async () => {
  using temp = tempFolder();
  plantMany(temp, 20);
  let theirs;
  const onProgress = () => {
    plant(temp.path, { "out/d/1/theirs": "kept" });
    theirs ??= Deno.statSync(temp.at("out/d")).ino;
  };
  const { codes, receiver } = await watched(temp, { receiving: { onProgress } });
  assert.deepEqual([codes, receiver.result.files], [OK, 20]);
  assert.equal(Deno.statSync(temp.at("out/d")).ino, theirs);
  const { "d/1/theirs": kept, ...ours } = survey(temp.at("out"));
  assert.deepEqual([kept, ours], ["kept", survey(temp.at("src"))]);
});

Deno.test("a file that takes the name of our hidden folder stays, and nothing of that is stored", async () => {
  using temp = tempFolder();
  plantMany(temp, 20);
  const { codes, receiver } = await watched(temp, {
    receiving: { onProgress: () => plant(temp.path, { "out/d": "theirs" }) },
  });
  assert.deepEqual([codes, receiver.entries.length], [["REFUSED", "REFUSED"], 1]);
  assert.deepEqual(survey(temp.at("out")), { d: "theirs" });
});

Deno.test("two senders of one new folder both get their files in", async () => {
  using temp = tempFolder();
  plant(temp.path, { "a/d/one": "1", "b/d/two": "2" });
  age(temp.path);
  const outcomes = await Promise.all(
    ["a/d", "b/d"].map((source) => transfer([temp.at(source)], temp.at("out/"))),
  );
  assert.deepEqual([outcomes.map(({ codes }) => codes), survey(temp.at("out"))], [[OK, OK], {
    d: null,
    "d/one": "1",
    "d/two": "2",
  }]);
});

function pushed(entries) {
  return entries.map(([kind, path, content = "", size = content.length]) => {
    const fields = kind === "link" ? { target: content } : { size, body: utf8(content) };
    return entry(kind, path, { pushed: true, mode: 0o4755, ...fields });
  });
}

Deno.test("an entry that comes unasked is guarded as offers are", async () => {
  for (
    const [messages, pattern, tree] of [
      [pushed([["file", "d/../escape", "x"]]), /unsafe name/, {}],
      [pushed([["file", "d/missing/f", "x"]]), /unsafe name/, {}],
      [pushed([["file", "d/f", "x", 2]]), /body does not fit/, {}],
      [pushed([["stream", "d/f"]]), /body does not fit/, {}],
      [pushed([["file", "d/.f.sluice-v1.part", "x"]]), /reserved/, {}],
      [pushed([["file", "d/f", "1"], ["file", "d/f", "2"]]), /collides/, { "d/f": "1" }],
      [
        pushed([["link", "d/l", ".."], ["link", "d/m", "../.."], ["file", "d/l/f", "x"]]),
        /unsafe name/,
        {},
      ],
      [pushed([["file", "mine", "theirs"]]), /in the way/, {}],
      [pushed([["folder", "outside"], ["file", "outside/f", "x"]]), /symlink is in the way/, {}],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { "out/mine": "mine", "out/outside": { link: ".." } });
    const before = survey(temp.at("out"));
    const outcomes = [];
    for (const finish of [2, 3].map(ending)) {
      Deno.mkdirSync(temp.at("out/d"), { recursive: true });
      Deno.removeSync(temp.at("out/d"), { recursive: true });
      outcomes.push(
        (await play([hello(2), entry("folder", "d"), ...messages, ...finish], {
          output: temp.at("out"),
        }))
          .error.message,
      );
    }
    assert.match(outcomes.join(), pattern);
    assert.deepEqual([namesIn(temp.path), survey(temp.at("out"))], [["out"], {
      ...before,
      d: null,
      ...tree,
    }]);
    if (tree["d/f"]) assert.equal(Deno.statSync(temp.at("out/d/f")).mode & 0o7777, 0o755);
  }
});

Deno.test("a folder too large to list at once arrives whole", async () => {
  using temp = tempFolder();
  plantMany(temp, 20);
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    assert.ok(name !== "readDir" || !path.endsWith("src/d/3"));
    return name === "lstat" && path.endsWith("src/d/3") ? { ...proceed(), size: 1e7 } : proceed();
  });
  assert.deepEqual([(await watched(temp)).codes, namesIn(temp.at("out/d/3"))], [OK, [
    "link",
    "é10",
    "é17",
    "é3",
  ]]);
});
