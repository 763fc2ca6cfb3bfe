// Who can open what has arrived.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../../lib/files/blocks.ts";
import { copy, createWholeFile, download, sendHandler } from "../../../mod.ts";
import { noise, streamOf } from "../../support/bytes.ts";
import { assertSucceeds, listening, sluice } from "../../support/cli.ts";
import { ENTRANCES } from "../../support/entrances.ts";
import { asOrdinaryUser, interceptFileCalls } from "../../support/file_calls.ts";
import { httpServer, ranged } from "../../support/http.ts";
import { age, installed, isRoot, namesIn, plant, run, tempFolder } from "../../support/system.ts";
import { cutShort, OK, transfer } from "../../support/transfer.ts";

const LARGE = noise(4 * BLOCK_BYTES);
const OTHER_USER = 4242;
const modeOf = (path) => (Deno.lstatSync(path).mode & 0o7777).toString(8);
const modesIn = (root, names) =>
  Object.fromEntries(names.map((name) => [name, modeOf(`${root}/${name}`)]));

function withUmask(mask) {
  const before = Deno.umask(mask);
  return { [Symbol.dispose]: () => Deno.umask(before) };
}

async function chmod(root, modes) {
  for (const [name, mode] of Object.entries(modes)) {
    await run("chmod", [mode.padStart(5, "0"), `${root}/${name}`]);
  }
}

const CARD = { "c/small": "s", "c/large": LARGE, "c/shut/file": "f", "c/tmp": null };
const CARD_MODES = {
  "c/small": "777",
  "c/large": "666",
  "c/shut/file": "4777",
  "c/shut": "577",
  "c/tmp": "1777",
  c: "777",
};
const BY_UMASK = [
  [0o022, ["755", "644", "755", "555", "755", "755"]],
  [0o077, ["700", "600", "700", "500", "700", "700"]],
  [0o000, ["777", "666", "777", "577", "755", "777"]],
];

for (const [mask, modes] of BY_UMASK) {
  Deno.test(`the umask ${mask.toString(8)} applies, in packs, alone and after a cut`, async () => {
    for (const how of ["in packs", "alone", "after a cut"]) {
      using temp = tempFolder();
      plant(temp.path, { ...CARD, out: null });
      await chmod(temp.path, CARD_MODES);
      if (how === "in packs") age(temp.at("c"));
      using _umask = withUmask(mask);
      const job = [[temp.at("c")], temp.at("out")];
      if (how === "after a cut") await cutShort(...job, ({ bytes }) => bytes > 2 * BLOCK_BYTES);
      assert.deepEqual((await transfer(...job)).codes, OK);
      assert.deepEqual(Object.values(modesIn(temp.at("out"), Object.keys(CARD_MODES))), modes, how);
    }
  });
}

Deno.test("the umask applies without Deno's permission to ask for it", async () => {
  using temp = tempFolder();
  plant(temp.path, { "c/f": "f", out: null });
  await chmod(temp.path, { "c/f": "777", c: "777" });
  using _umask = withUmask(0o027);
  const permissions = ["--allow-net", "--allow-env=SLUICE_CODE", "--allow-read", "--allow-write"];
  await using receiver = await listening(["receive", "-o", temp.at("out")], { permissions });
  assertSucceeds(
    await sluice(["send", temp.at("c"), "--to", receiver.address]),
    await receiver.ended,
  );
  assert.deepEqual(modesIn(temp.at("out"), ["c", "c/f"]), { c: "750", "c/f": "750" });
});

Deno.test("force adds no bit that the umask forbids, and takes no special bit away", async () => {
  // The mode of the source, of the equal entry that is there, and of that entry afterwards.
  const rows = {
    "t/widened": ["777", "600", "755"],
    "t/narrowed": ["600", "644", "600"],
    "t/shared": ["664", "664", "664"],
    "t/setuid": ["4755", "4755", "4755"],
    "t/guarded": ["755", "4750", "4750"],
    "t/team/": ["2775", "2775", "2775"],
    "t/tmp/": ["1777", "1777", "1777"],
  };
  using temp = tempFolder();
  const names = Object.keys(rows);
  const column = (at) => Object.fromEntries(names.map((name) => [name, rows[name][at]]));
  for (const [at, side] of ["src", "out"].entries()) {
    plant(
      temp.at(side),
      Object.fromEntries(names.map((name) => [name, name.endsWith("/") ? null : "x"])),
    );
    await chmod(temp.at(side), column(at));
  }
  age(temp.at("src"));
  using _umask = withUmask(0o022);
  const { codes } = await transfer([temp.at("src/t")], temp.at("out"), {
    receiving: { force: true },
  });
  assert.deepEqual([codes, modesIn(temp.at("out"), names)], [OK, column(2)]);
});

Deno.test("with force, an equal file that has a second name gives way to one with its source's mode", async () => {
  for (const content of ["small", LARGE, noise(2 ** 22)]) {
    using temp = tempFolder();
    plant(temp.path, { f: content, "out/f": content });
    Deno.linkSync(temp.at("out/f"), temp.at("snapshot"));
    await chmod(temp.path, { f: "600", snapshot: "644" });
    const { codes } = await transfer([temp.at("f")], temp.at("out"), {
      receiving: { force: true },
    });
    assert.deepEqual([codes, modesIn(temp.path, ["out/f", "snapshot"])], [OK, {
      "out/f": "600",
      snapshot: "644",
    }]);
    assert.deepEqual(Deno.readFileSync(temp.at("out/f")), Deno.readFileSync(temp.at("f")));
  }
});

/** Each replaces `f` in a folder with bytes that have no mode. */
const MODELESS = {
  "a stream": (out, content) =>
    transfer([{ name: "f", stream: streamOf([content]) }], out, { receiving: { force: true } }),
  "the page": (output, content) =>
    ENTRANCES["the page"].deliver("f", content, { output, force: true }),
  "curl": (output, content) => ENTRANCES.curl.deliver("f", content, { output, force: true }),
  "a whole file": async (out, content) =>
    copy(streamOf([content]), await createWholeFile(`${out}/f`, { force: true })),
  async "a download"(out, content) {
    await using server = httpServer((request) => ranged(request, content));
    await download(server.url(), `${out}/f`, { force: true });
  },
};

for (const [what, replace] of Object.entries(MODELESS)) {
  Deno.test(
    `${what} gets the mode and group of the file that it replaces, and is private until then`,
    {
      ignore: what === "curl" && !installed("curl"),
    },
    async () => {
      for (const [before, after] of [["600", "600"], ["660", "660"], ["4755", "755"]]) {
        using out = tempFolder();
        const leftovers = { ".f.sluice-v1.part": "left", ".f.sluice-get-v1.part": "left" };
        plant(out.path, { f: "old", ...leftovers });
        if (isRoot) Deno.chownSync(out.at("f"), null, OTHER_USER);
        await chmod(out.path, { f: before });
        const { gid } = Deno.statSync(out.at("f"));
        const written = new Set();
        using _calls = interceptFileCalls(({ name, path }, proceed) => {
          if (name === "file.write" && /^.*\/\.?f\.[^/]*part$/.test(path)) {
            written.add(modeOf(path));
          }
          return proceed();
        });
        await replace(out.path, LARGE);
        const { size, gid: now } = Deno.statSync(out.at("f"));
        assert.deepEqual([size, modeOf(out.at("f")), now, [...written]], [
          LARGE.length,
          after,
          gid,
          ["600"],
        ]);
      }
    },
  );
}

Deno.test(
  "a group that cannot be kept gets no more than everyone has",
  { ignore: !isRoot },
  async () => {
    using out = tempFolder();
    plant(out.path, { f: "old" });
    Deno.chownSync(out.at("f"), 65534, OTHER_USER);
    await chmod(out.path, { "": "777", f: "664" });
    using _user = asOrdinaryUser();
    await MODELESS["a whole file"](out.path, "new");
    assert.equal(modeOf(out.at("f")), "644");
  },
);

Deno.test(
  "a zip lets nobody else write to what it holds",
  { ignore: !installed("unzip") },
  async () => {
    using temp = tempFolder();
    plant(temp.path, { "c/f": "f" });
    await chmod(temp.path, { "c/f": "777", c: "1777" });
    const handler = await sendHandler([temp.at("c")], { secret: false });
    plant(temp.path, { zip: await (await handler(new Request("http://127.0.0.1/c"))).bytes() });
    await run("unzip", [temp.at("zip"), "-d", temp.at("out")]);
    assert.deepEqual(modesIn(temp.at("out"), ["c", "c/f"]), { c: "755", "c/f": "755" });
  },
);

for (const [entrance, { deliver, ignore }] of Object.entries(ENTRANCES)) {
  Deno.test(
    `${entrance}: another user's partial file is left alone`,
    { ignore: ignore || !isRoot },
    async () => {
      using out = tempFolder();
      const theirs = out.at(".f.sluice-v1.part");
      Deno.writeFileSync(theirs, LARGE.subarray(0, BLOCK_BYTES + 5));
      Deno.chownSync(theirs, OTHER_USER, OTHER_USER);
      const { error } = await deliver("f", LARGE, { output: out.path });
      assert.deepEqual([error, namesIn(out.path)], [undefined, [".f.sluice-v1.part", "f"]]);
      assert.deepEqual([Deno.statSync(out.at("f")).uid, Deno.statSync(theirs).size], [
        0,
        BLOCK_BYTES + 5,
      ]);
    },
  );
}

Deno.test(
  "a cut transfer resumes beside another user's partial file",
  { ignore: !isRoot },
  async () => {
    using temp = tempFolder();
    plant(temp.path, { f: LARGE, "out/.f.sluice-v1.part": "theirs" });
    Deno.chownSync(temp.at("out/.f.sluice-v1.part"), OTHER_USER, OTHER_USER);
    const job = [[temp.at("f")], temp.at("out")];
    await cutShort(...job, ({ transferred }) => transferred > 2 * BLOCK_BYTES);
    assert.ok(namesIn(temp.at("out")).includes(".f.2.sluice-spare-v1.part"));
    assert.ok((await transfer(...job)).receiver.result.transferred <= 2 * BLOCK_BYTES);
    assert.deepEqual(namesIn(temp.at("out")), [".f.sluice-v1.part", "f"]);
  },
);

Deno.test(
  "a download is refused where another user has its partial file",
  { ignore: !isRoot },
  async () => {
    using out = tempFolder();
    plant(out.path, { ".f.sluice-get-v1.part": "theirs" });
    Deno.chownSync(out.at(".f.sluice-get-v1.part"), OTHER_USER, OTHER_USER);
    await assert.rejects(MODELESS["a download"](out.path, LARGE), /is another user's/);
    assert.deepEqual(namesIn(out.path), [".f.sluice-get-v1.part"]);
  },
);

Deno.test("a partial file is ours where the file system gives every file one other owner", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: LARGE, "out/.f.sluice-v1.part": LARGE.subarray(0, BLOCK_BYTES) });
  using _calls = interceptFileCalls((_, proceed) => {
    const result = proceed();
    return result?.ctime ? { ...result, uid: OTHER_USER } : result;
  });
  const { receiver } = await transfer([temp.at("f")], temp.at("out"));
  assert.deepEqual([receiver.result.transferred, namesIn(temp.at("out"))], [3 * BLOCK_BYTES, [
    "f",
  ]]);
});
