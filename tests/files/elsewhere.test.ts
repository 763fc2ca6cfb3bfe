// Other systems and file systems, stood in for by swapping the file calls beneath lib/files.

import assert from "node:assert/strict";
import { failureOf } from "../../lib/cli/output/failure.ts";
import { checkRuntime, system } from "../../lib/files/system.ts";
import { copy, createWholeFile, download } from "../../mod.ts";
import { manual, noise, streamOf } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { httpServer, ranged } from "../support/http.ts";
import { age, namesIn, plant, survey, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { play, script } from "../support/wire.ts";

/** As Deno reports the errors that it has no name for. */
const refusal = (number) => new Error(`Refused (os error ${number}): call`);
const [EPERM, EFBIG, ENOLCK, ENOSYS, EILSEQ, ENOTSUP, EDQUOT] = [1, 27, 37, 38, 84, 95, 122];
const reasons = ({ entries }) =>
  entries.filter(({ reason }) => reason).map(({ path, reason }) => `${path}: ${reason}`).sort();

function pretend(os) {
  const real = system.os;
  system.os = os;
  return { [Symbol.dispose]: () => system.os = real };
}

/** Below `root`, calls in `refused` fail, names are one if `blend` makes them so, and each spelling has its own inode. */
function mount(root, { refused = {}, blend = (name) => name }) {
  const inodes = new Map();
  const find = (path) =>
    path.slice(root.length).split("/").filter(Boolean).reduce((folder, name) => {
      let names = [];
      try {
        names = namesIn(folder);
      } catch { /* The call itself will fail. */ }
      return `${folder}/${names.find((there) => blend(there) === blend(name)) ?? name}`;
    }, root);
  return interceptFileCalls(({ name, path, args }, proceed) => {
    if (!path.startsWith(root)) return proceed();
    if (refused[name]) throw refusal(refused[name]);
    const result = proceed(
      args.map((arg) => typeof arg === "string" && arg.startsWith(root) ? find(arg) : arg),
    );
    if (!inodes.has(path)) inodes.set(path, inodes.size + 1);
    return /stat$/.test(name) ? { ...result, ino: inodes.get(path) } : result;
  });
}

const BARE = { link: EPERM, symlink: ENOSYS, chmod: ENOSYS };
const SYSTEMS = {
  "exFAT": { refused: BARE, blend: (name) => name.toUpperCase() },
  "FAT": {
    refused: { ...BARE, utime: EPERM, "file.utime": EPERM },
    blend: (name) => name.toUpperCase().replace(/\.$/, ""),
  },
  "a share with no locks": { refused: { "file.tryLock": ENOLCK, link: ENOTSUP, symlink: ENOTSUP } },
  "APFS": { blend: (name) => name.normalize("NFD").toLowerCase() },
};
const TWINS = [["README", "Readme"], ["e\u0301", "\u00e9"], ["end", "end."], ["DIR", "dir"]];

for (const [name, fileSystem] of Object.entries(SYSTEMS)) {
  Deno.test(`${name}: a tree, then again, then with force, loses nothing without naming it`, async () => {
    using temp = tempFolder();
    const source = { big: noise(6e5).toHex(), "sub/a": "A", link: { link: "big" } };
    for (const twin of TWINS.flat()) source[/dir/i.test(twin) ? `${twin}/${twin}` : twin] = twin;
    plant(temp.at("c"), source);
    age(temp.at("c"));
    plant(temp.path, { out: null });
    const { blend = (name) => name, refused } = fileSystem;
    const lost = TWINS.filter(([a, b]) => blend(a) === blend(b));
    const expected = lost.map(([a, b]) =>
      `c/${b}: its name collides with "${a}" on this file system`
    );
    if (refused) expected.push("c/link: cannot store it: the file system does not support that");
    const gone = (path) =>
      (refused && path === "link") || lost.some(([, b]) => b === path.split("/")[0]);
    const tree = Object.fromEntries(
      Object.entries(survey(temp.at("c"))).filter(([path]) => !gone(path)),
    );
    for (const force of [false, false, true]) {
      {
        using _mounted = mount(temp.at("out"), fileSystem);
        const { sender, receiver, codes } = await transfer([temp.at("c")], temp.at("out"), {
          receiving: { force, fsync: true },
        });
        assert.deepEqual([codes, reasons(sender), reasons(receiver)], [
          ["SKIPPED", "SKIPPED"],
          expected.sort(),
          expected,
        ]);
      }
      assert.deepEqual(survey(temp.at("out/c")), tree);
    }
  });

  Deno.test(`${name}: a copy and a download replace a file too`, async () => {
    using temp = tempFolder();
    await using server = httpServer((request) => ranged(request, new Uint8Array([98])));
    plant(temp.path, { a: "old", b: "old" });
    {
      using _mounted = mount(temp.path, fileSystem);
      await copy(streamOf(["a"]), await createWholeFile(temp.at("a"), { force: true }));
      await download(server.url(), temp.at("b"), { force: true });
    }
    assert.deepEqual(survey(temp.path), { a: "a", b: "b" });
  });
}

Deno.test("of two names that are one, the first wins, though it is the slower to arrive", async () => {
  for (const second of ["c/b", "c/b/in a folder"]) {
    using temp = tempFolder();
    plant(temp.path, { "c/B": noise(6e5).toHex(), [second]: "small", out: null });
    age(temp.at("c"));
    for (const receiving of [{}, {}, { force: true }, { keepBoth: true }]) {
      {
        using _mounted = mount(temp.at("out"), SYSTEMS.exFAT);
        const { receiver } = await transfer([temp.at("c")], temp.at("out"), { receiving });
        assert.deepEqual(reasons(receiver), [
          'c/b: its name collides with "B" on this file system',
        ]);
      }
      assert.deepEqual(namesIn(temp.at("out/c")), ["B"]);
    }
  }
});

Deno.test("without locks, two senders of one name still never mix their bytes", async () => {
  using temp = tempFolder();
  using _mounted = mount(temp.path, SYSTEMS["a share with no locks"]);
  const [slow, started] = [manual(), Promise.withResolvers()];
  const first = transfer([{ name: "f", stream: slow }], temp.path, {
    receiving: { onProgress: started.resolve },
  });
  slow.feed("first");
  await started.promise;
  assert.deepEqual(
    (await transfer([{ name: "f", stream: streamOf(["second"]) }], temp.path)).codes,
    ["REFUSED", "REFUSED"],
  );
  slow.end();
  assert.deepEqual([(await first).codes, survey(temp.path)], [OK, { f: "first" }]);
});

Deno.test("a name or a size that cannot be stored is skipped, but a full quota is a full disk", async () => {
  for (
    const [call, number, code] of [["open", EILSEQ, "SKIPPED"], ["file.write", EFBIG, "SKIPPED"], [
      "file.write",
      EDQUOT,
      "LOCAL",
    ]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { "d/odd": "1", "d/plain": "2" });
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (name === call && /out.*odd[^/]*$/.test(path)) throw refusal(number);
      return proceed();
    });
    const { receiver } = await transfer([temp.at("d")], temp.at("out/"));
    assert.equal(receiver.error.code, code);
    assert.match(
      failureOf(receiver.error).message,
      code === "LOCAL" ? /Free some space/ : /d\/odd: cannot store it/,
    );
    assert.deepEqual(survey(temp.at("out/d")), code === "LOCAL" ? {} : { plain: "2" });
  }
});

Deno.test("inode numbers that are rounded, or all the same, make no collision", async () => {
  for (const ino of [2 ** 60, 0, 7]) {
    using temp = tempFolder();
    plant(temp.path, { "d/a/f": "1", "d/b/f": "2" });
    using _calls = interceptFileCalls(({ name, path }, proceed) =>
      /stat$/.test(name) && path.includes("/out") ? { ...proceed(), ino } : proceed()
    );
    for (const _run of [1, 2]) {
      assert.deepEqual((await transfer([temp.at("d")], temp.at("out/"))).codes, OK);
    }
  }
});

Deno.test("a short name is no way into the folder that it stands for", async () => {
  using temp = tempFolder();
  plant(temp.path, { ".ssh": null, "MINE~1": null });
  using _mounted = mount(temp.path, {
    blend: (name) => name === ".ssh" ? "SSH~1" : name.toUpperCase(),
  });
  const outcome = await play(script([["ssh~1", null], ["mine~1", null]]), {
    output: temp.path,
    force: true,
  });
  assert.deepEqual(reasons(outcome), ["ssh~1: its name is the short form of another one here"]);
});

Deno.test("Windows sends usable modes and portable links, and makes links of the right type", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    "d/sub/f": "",
    "d/file": { link: "sub\\f" },
    "d/a-chain": { link: "folder" },
    "d/folder": { link: "sub" },
    "d/drive": { link: "C:\\x" },
  });
  using _os = pretend("windows");
  const made = {};
  const modes = {};
  using _calls = interceptFileCalls(({ name, path, args }, proceed) => {
    if (name === "symlink") made[path.split("/").at(-1)] = [args[0], args[2].type];
    const isMade = name === "mkdir" ? !path.endsWith(".part") : args[1]?.createNew;
    if (isMade) modes[name] = args[1].mode;
    return /stat$/.test(name) && !path.includes("/out") ? { ...proceed(), mode: 0o666 } : proceed();
  });
  const { receiver } = await transfer([temp.at("d")], temp.at("out/"));
  assert.deepEqual(reasons(receiver), ["d/drive: the symlink leads outside the destination"]);
  assert.deepEqual(made, {
    "a-chain": ["folder", "dir"],
    file: ["sub\\f", "file"],
    folder: ["sub", "dir"],
  });
  assert.deepEqual(modes, { mkdir: 0o755, open: 0o644 });
});

Deno.test("an old Deno is told which version is needed", () => {
  const lock = Object.getOwnPropertyDescriptor(Deno.FsFile.prototype, "tryLockSync");
  using _restore = {
    [Symbol.dispose]: () => Object.defineProperty(Deno.FsFile.prototype, "tryLockSync", lock),
  };
  checkRuntime();
  delete Deno.FsFile.prototype.tryLockSync;
  assert.throws(checkRuntime, /needs Deno 2\.9 or later/);
});
