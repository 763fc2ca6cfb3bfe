// A sender that breaks the rules, against a receiver whose surroundings must not change.

import assert from "node:assert/strict";
import { zstdCompressSync } from "node:zlib";
import { MAX_DEPTH } from "../../../lib/files/names.ts";
import { MAX_BATCH_BYTES } from "../../../lib/transfer/wire/batches.ts";
import { WINDOW } from "../../../lib/transfer/wire/messages.ts";
import { join, noise, utf8 } from "../../support/bytes.ts";
import { isRoot, namesIn, plant, survey, tempFolder } from "../../support/system.ts";
import { entry, hello, play, ROUTES, script } from "../../support/wire.ts";

/**
 * Plays `entries` into `dest` by each route, without force and then with it, and checks that
 * nothing else changed. All that is done with `archive` too, which must have the same outcomes
 * unless they are about symlinks that `leadOutside`.
 */
async function contained(entries, { leadOutside = false, ...scene } = {}) {
  const [plain, exact] = [await outcomesOf(entries, scene), await outcomesOf(entries, scene, true)];
  if (!leadOutside) assert.deepEqual(exact, plain);
  return plain;
}

/** With `archive`, a sender that is root at the receiver gives everything away, with setuid. */
async function outcomesOf(entries, { existing = {}, prepare }, archive = false) {
  const outcomes = [];
  for (const [route, force] of ROUTES.flatMap((route) => [[route, false], [route, true]])) {
    using temp = tempFolder();
    plant(temp.path, { "outside/secret": "secret", "dest": null });
    plant(temp.at("dest"), existing);
    prepare?.(temp);
    const outside = () => [
      namesIn(temp.path),
      survey(temp.at("outside"), { full: true }),
      ...["dest", "outside", "outside/secret"].map((name) => Deno.statSync(temp.at(name)))
        .map(({ mode, uid, gid }) => [mode, uid, gid]),
    ];
    const before = outside();
    const greedy = archive && isRoot ? { owner: 4242, group: 4242, mode: 0o6777 } : {};
    const list = typeof entries === "function" ? entries(temp) : entries;
    const messages = script(list.map(([path, content]) => [path, content, greedy]), route);
    const { error } = await play(messages, { output: temp.at("dest"), force, archive });
    assert.deepEqual(outside(), before);
    outcomes.push({ code: error?.code, tree: survey(temp.at("dest")) });
  }
  return outcomes;
}

const BAD_NAMES = [
  "",
  ".",
  "..",
  "../outside/new",
  "d/..",
  "d/../../outside/new",
  "d/",
  "d//x",
  "./x",
  "/",
  "a\0b",
  "d/\0",
  "unoffered/x",
];

for (const name of BAD_NAMES) {
  Deno.test(`the name ${JSON.stringify(name)} ends the transfer`, async () => {
    for (const content of ["evil", null, { link: "d" }]) {
      for (const outcome of await contained([["d", null], [name, content]])) {
        assert.deepEqual(outcome, { code: "CORRUPT", tree: { d: null } });
      }
    }
  });
}

Deno.test("an absolute name ends the transfer", async () => {
  for (const { code } of await contained((temp) => [[temp.at("outside/new"), "evil"]])) {
    assert.equal(code, "CORRUPT");
  }
});

Deno.test("Windows tricks are ordinary names here", async () => {
  const names = ["..\\outside\\new", "C:\\new", "NUL"];
  for (const { code, tree } of await contained(names.map((name) => [name, "x"]))) {
    assert.deepEqual([code, Object.keys(tree).sort()], [undefined, names]);
  }
});

Deno.test("nothing is written through a link that was sent earlier", async () => {
  for (const link of ["../outside", "d"]) {
    for (const { code } of await contained([["d", null], ["l", { link }], ["l/new", "evil"]])) {
      assert.equal(code, "CORRUPT");
    }
    for (
      const { tree } of await contained([["d", null], ["d/l", { link }], ["d/l", null], [
        "d/l/new",
        "x",
      ]])
    ) {
      assert.deepEqual(tree, { d: null, "d/l": null, "d/l/new": "x" });
    }
  }
});

Deno.test("nothing is written through a link that was already there", async () => {
  const existing = {
    l: { link: "../outside" },
    f: { link: "../outside/secret" },
    g: { link: "../outside/new" },
  };
  for (const outcome of await contained([["l", null], ["l/new", { size: 4 }]], { existing })) {
    assert.deepEqual(outcome, { code: "REFUSED", tree: existing });
  }
  const outcomes = await contained([["f", "evil!!"], ["g", "evil"]], { existing });
  const forced = { ...existing, f: "evil!!", g: "evil" };
  assert.deepEqual(outcomes.map(({ tree }) => tree), [existing, forced, existing, forced]);
});

Deno.test("a partial file is never a way out", async () => {
  for (const link of ["../outside/secret", "../outside/new"]) {
    using temp = tempFolder();
    plant(temp.path, { "outside/secret": "secret", "dest/.f.sluice-v1.part": { link } });
    // Only a file that comes in several messages has a partial file.
    const [opening, offer, , ...rest] = script([["f", "evil"]]);
    const halves = [0, 2].map((offset) => ({ type: "data", id: 0, offset, bytes: utf8("ev") }));
    const { error } = await play([opening, offer, ...halves, ...rest], { output: temp.at("dest") });
    assert.deepEqual([error.code, survey(temp.at("outside"))], ["SKIPPED", { secret: "secret" }]);
  }
  const prepare = (temp) =>
    Deno.linkSync(temp.at("outside/secret"), temp.at("dest/.f.sluice-v1.part"));
  for (const { tree } of await contained([["f", "new"]], { prepare })) {
    assert.deepEqual(tree, { f: "new" });
  }
  for (const outcome of await contained([[".f.SLUICE-v1.part", { link: "g" }]])) {
    assert.deepEqual(outcome, { code: "SKIPPED", tree: {} });
  }
});

Deno.test("links that lead outside are skipped, however they get there", async () => {
  const existing = { way: { link: "../outside" } };
  const helpers = [["d", null], ["d/up", { link: ".." }], ["here", { link: "." }], ["loop", {
    link: "loop",
  }]];
  for (
    const link of [
      "/etc/passwd",
      "..",
      "d/../..",
      "d/up/..",
      "here/..",
      "missing/../..",
      "way/secret",
      "here/way",
      "loop/../../outside",
      `${"here/".repeat(65)}../outside`,
      `${"here/".repeat(65)}way`,
      "d/up/way/secret",
      "",
      "a\0",
    ]
  ) {
    for (const entries of [[...helpers, ["bad", { link }]], [["bad", { link }], ...helpers]]) {
      for (const { code, tree } of await contained(entries, { existing, leadOutside: true })) {
        assert.deepEqual([code, Object.keys(tree).sort()], ["SKIPPED", [
          "d",
          "d/up",
          "here",
          "loop",
          "way",
        ]], link);
      }
    }
  }
});

Deno.test("a link that is skipped replaces nothing", async () => {
  const entries = [["f", { link: `y/${"x".repeat(300)}` }], ["y", { link: "." }]];
  for (const { tree } of await contained(entries, { existing: { f: "mine" }, leadOutside: true })) {
    assert.equal(tree.f, "mine");
  }
});

Deno.test("a forced link is made whatever an earlier run left, at any time", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    f: "old",
    ".f.sluice-v1.part": "kept",
    ".f.sluice-link-v1.part": { link: "x" },
  });
  const link = entry("link", "f", { target: "g", modified: -500 });
  assert.equal(
    (await play(script([["f", null]]).with(1, link), { output: temp.path, force: true })).error,
    undefined,
  );
  assert.deepEqual(survey(temp.path), { f: { link: "g" } });
});

Deno.test("an equal file with a name outside keeps its mode and time", async () => {
  const prepare = (temp) => {
    plant(temp.path, { "outside/empty": "" });
    Deno.linkSync(temp.at("outside/empty"), temp.at("dest/f"));
  };
  // Without force it is kept and needs no bytes. With force a file of its own takes its name.
  const [kept, , , replaced] = await outcomesOf([["f", { size: 0 }]], { prepare });
  const [listed, , , exact] = await outcomesOf([["f", { size: 0 }]], { prepare }, true);
  assert.deepEqual([listed.code, exact.code], ["SKIPPED", undefined]);
  assert.deepEqual([kept.code, replaced.code], [undefined, undefined]);
});

Deno.test("a sender cannot lock the owner out of a folder, or take its sticky bit", async () => {
  for (
    const [before, mode, force, after] of [
      [0o1777, 0o577, false, 0o1777],
      [0o755, 0o055, false, 0o755],
      [0o1777, 0o755, true, 0o1755],
      [0o755, 0o555, false, 0o555],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { d: null });
    Deno.chmodSync(temp.at("d"), before);
    await play(script([["d", null]]).with(1, entry("folder", "d", { mode })), {
      output: temp.path,
      force,
    });
    assert.equal(Deno.statSync(temp.at("d")).mode & 0o7777, after);
  }
});

Deno.test("a named output is its own boundary", async () => {
  using temp = tempFolder();
  plant(temp.path, { secret: "secret" });
  const folder = script([["d", null], ["d/l", { link: "../secret" }]]).with(0, hello(1));
  assert.equal((await play(folder, { output: temp.at("out") })).error.code, "SKIPPED");
  assert.equal(
    (await play(script([["l", { link: "secret" }]]), { output: temp.at("link") })).error.code,
    "SKIPPED",
  );
  assert.equal(
    (await play(script([["a", "1"], ["b", "2"]]).with(0, hello(1)), { output: temp.at("one") }))
      .error.code,
    "CORRUPT",
  );
  assert.deepEqual(survey(temp.path), {
    secret: "secret",
    out: null,
    "out/.output.sluice-folder-v1.part": "d",
    one: "1",
  });
});

Deno.test("setuid from the sender is dropped", async () => {
  for (const route of ROUTES) {
    using temp = tempFolder();
    await play(script([["f", "x", { mode: 0o7777 }]], route), { output: temp.path });
    assert.equal(Deno.statSync(temp.at("f")).mode & 0o7777, 0o755 & ~Deno.umask());
  }
});

Deno.test("names and depth have limits", async () => {
  for (const { code } of await contained([["x".repeat(256), null]])) assert.equal(code, "SKIPPED");
  const nested = (name, depth) =>
    Array.from({ length: depth }, (_, level) => [Array(level + 1).fill(name).join("/"), null]);
  for (const entries of [nested("d", MAX_DEPTH + 1), nested("d".repeat(300), 14)]) {
    for (const { code } of await contained(entries)) assert.equal(code, "LIMIT");
  }
});

Deno.test("a path is held to the limits in every message, before anything is done with it", async () => {
  const kinds = [
    (path) => ({ type: "omit", path, reason: "" }),
    (path) => ({ type: "unfinished", path, size: 0, grew: true, allowed: true }),
    (path) => entry("file", path),
    (path) => entry("link", path, { pushed: true }),
  ];
  for (const path of ["d/".repeat(32_000), "d/".repeat(MAX_DEPTH), "d".repeat(6000)]) {
    for (const kind of kinds) {
      using temp = tempFolder();
      const messages = [hello(), entry("folder", "d"), kind(path)];
      const { error, entries } = await play(messages, { output: temp.path });
      assert.deepEqual([error.code, entries], ["LIMIT", []], `${kind}`);
    }
  }
});

Deno.test("an entry can be omitted only from a folder that was offered", async () => {
  for (const [path, code] of [["d/x", "SKIPPED"], ["e/x", "CORRUPT"], ["d/e/x", "CORRUPT"]]) {
    using temp = tempFolder();
    const messages = script([["d", null]]).toSpliced(2, 0, { type: "omit", path, reason: "why" });
    assert.equal((await play(messages, { output: temp.path })).error.code, code, path);
  }
});

Deno.test("messages out of turn never make a file", async () => {
  const file = entry("file", "f", { size: 3 });
  const data = (offset, content, id = 0) => ({ type: "data", id, offset, bytes: utf8(content) });
  const end = (size) => ({ type: "end", id: 0, size });
  const frame = zstdCompressSync(new Uint8Array(MAX_BATCH_BYTES + 1));
  const bomb = { batch: join([Uint8Array.of(0, 0, 0, frame.length), frame]), compressed: true };
  const cases = [
    [file, end(3)],
    [file, end(0)],
    [file, data(0, "ab"), end(2)],
    [file, data(0, "abcd"), end(4)],
    [file, data(1, "abc"), end(3)],
    [file, data(0, "abc", 1)],
    [file, data(0, "abc"), data(0, "abc")],
    [file, entry("file", "g", { size: 3 }), data(0, "abc"), data(0, "abc", 1)],
    [file, { type: "digests", id: 0, digests: [noise(32)] }],
    [file, { type: "finish", entries: 1 }],
    [{ type: "finish", entries: 1 }],
    [entry("stream", "f"), bomb],
    [{ type: "bye" }],
    [entry("stream", "f"), data(0, "abc"), end(4)],
    [hello()],
    [{ type: "have", id: 0 }],
    Array.from({ length: WINDOW + 1 }, (_, index) => ({ ...file, path: `${index}` })),
  ];
  for (const messages of cases) {
    using temp = tempFolder();
    const { error, replies } = await play([hello(1e6), ...messages], { output: temp.path });
    assert.match(error.message, /broke the protocol/);
    assert.equal(replies.at(-1).type, "error");
    assert.deepEqual(namesIn(temp.path).filter((name) => !name.endsWith(".part")), []);
  }
});

Deno.test("control characters from the sender are escaped in errors", async () => {
  using temp = tempFolder();
  const evil = "\x1b]0;x\x07\n";
  const endings = [[{ type: "error", code: evil, message: evil }], [entry("file", `/${evil}`)], [
    {
      type: "omit",
      path: evil,
      reason: evil,
    },
    { type: "finish", entries: 0 },
    { type: "bye" },
  ]];
  for (const messages of endings) {
    const { error } = await play([hello(), ...messages], { output: temp.path });
    assert.match(error.message, /\\u001b/);
    assert.doesNotMatch(error.message, /\p{Cc}/u);
  }
});

Deno.test("the folders in a stream's name lead nowhere else", async () => {
  for (const path of [...BAD_NAMES.slice(0, -1), "/outside/new", "l/new", "d/l/new"]) {
    using temp = tempFolder();
    const links = { "dest/l": { link: "../outside" }, "dest/d/l": { link: "../../outside" } };
    plant(temp.path, { outside: null, ...links });
    const messages = script([[path, "evil"]]).with(1, entry("stream", path));
    const { error } = await play(messages, { output: temp.at("dest"), force: true });
    assert.equal(error.code, "CORRUPT", path);
    assert.deepEqual([namesIn(temp.path), namesIn(temp.at("outside"))], [["dest", "outside"], []]);
  }
});

Deno.test("an exact symlink may lead outside, and nothing is written or changed through it", async () => {
  for (const link of ["../outside", "../outside/secret", "../outside/new"]) {
    const existing = { old: { link } };
    for (
      const { code, tree } of await outcomesOf(
        [["l", { link }], ["old", { link }]],
        { existing },
        true,
      )
    ) {
      assert.deepEqual([code, tree], [undefined, { l: { link }, old: { link } }]);
    }
    const twice = [["l", { link }], ["h", { hardlink: "l" }]];
    for (const { tree } of await outcomesOf(twice, {}, true)) {
      assert.deepEqual(tree, { l: { link }, h: { link } });
    }
  }
});

Deno.test("a hard link names nothing but a file of its own transfer", async () => {
  const existing = { mine: "private", way: { link: "../outside" } };
  const helpers = [["d", null], ["up", { link: "d" }], ["mine", { size: 1 }]];
  const targets = ["../outside/secret", "way/secret", "mine", "d", "h", "./mine", "d/../mine", ""];
  for (const target of [...targets, (temp) => temp.at("outside/secret")]) {
    const entries = (
      temp,
    ) => [...helpers, ["h", { hardlink: target.call ? target(temp) : target }]];
    const [asked] = await contained((temp) => entries(temp).toSpliced(2, 1), { existing });
    const [refused] = await outcomesOf(entries, { existing }, true);
    assert.deepEqual([asked.code, asked.tree.h, refused.tree.h], ["SKIPPED", undefined, undefined]);
  }
  for (const { code, tree } of await outcomesOf([["f", "x"], ["h", { hardlink: "f" }]], {})) {
    assert.deepEqual([code, tree], ["SKIPPED", { f: "x" }]);
  }
});
