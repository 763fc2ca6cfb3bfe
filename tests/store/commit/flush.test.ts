// Success means that it is on the disk. A model of a disk follows the file calls, and knows what a
// power cut would lose.

import assert from "node:assert/strict";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BLOCK_BYTES } from "../../../lib/files/blocks.ts";
import { abortable } from "../../../lib/streams/waiting.ts";
import { copy, createWholeFile, download } from "../../../mod.ts";
import { join, noise, streamOf } from "../../support/bytes.ts";
import { assertFails, assertSucceeds, listening, ROOT, sluice } from "../../support/cli.ts";
import { interceptFileCalls } from "../../support/file_calls.ts";
import { httpServer, ranged } from "../../support/http.ts";
import { choose, receiver } from "../../support/page.ts";
import { byHand } from "../../support/store.ts";
import { age, memoryPair, plant, survey, tempFolder } from "../../support/system.ts";
import { OK, transfer } from "../../support/transfer.ts";
import { messagesIn } from "../../support/wire.ts";

const LARGE = noise(2 * BLOCK_BYTES + 5);
const FILES = {
  "d/a": "small",
  "d/empty": "",
  "d/large": LARGE,
  "d/sub/after": "after the large file",
  "d/sub/deep/b": "deep",
};
const NAMES = { read: () => "" };
const isWorking = (path) => /\.part(\/|$)/.test(path);
const inodeOf = (path) => Deno.lstatSync(path).ino;

/** Follows the calls below `root`. All that is there at the start counts as not flushed. */
function modelDisk(root) {
  /** For each inode that has changes which are not flushed, the number of its last change. */
  const dirty = new Map();
  const pathsIn = (folder) => Object.keys(survey(folder, NAMES)).map((name) => `${folder}/${name}`);
  const disk = { early: [], flushes: 0 };
  let changes = 0;
  const change = (path) => dirty.set(inodeOf(path), ++changes);
  pathsIn(root).forEach(change);
  const calls = interceptFileCalls(({ name, path, args }, proceed) => {
    if (!path.startsWith(root)) return proceed();
    if (name === "file.sync") {
      const [inode, started] = [inodeOf(path), changes];
      disk.flushes++;
      return proceed().then(() => sleep(5)).then(() => {
        if (dirty.get(inode) <= started) dirty.delete(inode);
      });
    }
    if (/^(link|rename)$/.test(name) && !isWorking(path) && !path.includes("sluice-kept")) {
      const named = Deno.lstatSync(args[0]).isDirectory ? pathsIn(args[0]) : [args[0]];
      disk.early.push(
        ...named.filter((one) => Deno.lstatSync(one).isFile && dirty.has(inodeOf(one))),
      );
    }
    const result = proceed();
    if (/^(file\.(write|truncate|utime)|utime|chmod)$/.test(name)) change(path);
    const makesName = /^(link|rename|mkdir|symlink)$/.test(name) || args[1]?.createNew;
    // A working name need not outlast a power cut, but a name inside a new folder must.
    if (makesName && !/\.part$/.test(path) && !args[1]?.recursive) change(dirname(path));
    if (args[1]?.createNew) change(path);
    return result;
  });
  return Object.assign(disk, {
    /** What has a final name, and would be lost or out of date after a power cut. */
    unflushed: () =>
      [root, ...pathsIn(root)].filter((path) =>
        !isWorking(path) && !Deno.lstatSync(path).isSymlink && dirty.has(inodeOf(path))
      ),
    [Symbol.dispose]: () => calls.dispose(),
  });
}

/** Each stores `FILES`, or one of them, in `out`, and calls `onReceipt` as it tells of a success. */
const WAYS = {
  async "the wire"(temp, options, onReceipt) {
    plant(temp.at("src"), { ...FILES, "d/link": { link: "a" }, "d/sub/none": null });
    age(temp.at("src"));
    const seen = [];
    const back = new TransformStream({
      async transform(chunk, controller) {
        const lost = onReceipt.check();
        seen.push(chunk.slice());
        controller.enqueue(seen.at(-1));
        const isReceipt = (await messagesIn(join(seen))).at(-1)?.type === "done";
        if (isReceipt) onReceipt(lost);
      },
    });
    const ends = memoryPair(undefined, back);
    const { codes } = await transfer([temp.at("src/d")], temp.at("out"), {
      ends,
      receiving: options,
    });
    assert.deepEqual(codes, OK);
  },
  async "the page"(temp, options, onReceipt) {
    const { ask, ended } = await receiver({ ...options, output: temp.at("out") });
    await choose(Object.entries(FILES), async (query, body) => {
      const answer = await ask(query, body);
      if (answer.outcomes?.length === 0) return answer;
      // What an earlier run has left counts only once the page has been told of it.
      const told = answer.outcomes ? /\/d(\/a|\/empty)?$/ : /./;
      onReceipt(onReceipt.check().filter((path) => told.test(path)));
      return answer;
    }).closed;
    assert.equal((await ended).files, 5);
  },
  async "a plain upload"(temp, options, onReceipt) {
    const { handler } = await receiver({ ...options, once: false, output: temp.at("out") });
    for (const [path, body] of Object.entries(FILES)) {
      const init = { method: "PUT", body, headers: { "content-length": body.length } };
      assert.ok((await handler(new Request(`http://here/${path}`, init))).ok);
    }
    onReceipt(onReceipt.check());
  },
};

const STARTS = {
  "an empty output": [{}, {}],
  "folders that exist": [{ "d/sub/deep": null }, {}],
  "equal files": [FILES, {}],
  "different files, with force": [
    Object.fromEntries(Object.keys(FILES).map((path) => [path, "old"])),
    { force: true },
  ],
  "equal files that get new times, with force": [FILES, { force: true }],
};

async function faultsOf(way, before, options) {
  using temp = tempFolder();
  plant(temp.at("out"), { "": null, ...before });
  using disk = modelDisk(temp.at("out"));
  const receipts = [];
  const onReceipt = Object.assign((lost) => receipts.push(lost), { check: disk.unflushed });
  await way(temp, options, onReceipt);
  assert.ok(receipts.length > 0);
  return { early: disk.early, lost: receipts.flat(), flushes: disk.flushes };
}

for (const [name, way] of Object.entries(WAYS)) {
  for (const [start, [before, options]] of Object.entries(STARTS)) {
    Deno.test(`${name}, into ${start}: no name and no receipt comes before its flush`, async () => {
      const { early, lost } = await faultsOf(way, before, options);
      assert.deepEqual({ early, lost }, { early: [], lost: [] });
    });
  }

  Deno.test(`${name}: fsync: false flushes nothing, and the model sees what that risks`, async () => {
    const { early, lost, flushes } = await faultsOf(way, {}, { fsync: false });
    assert.deepEqual([flushes, early.length, lost.length > 0], [0, 5, true]);
  });
}

const ONE_FILE = {
  "a whole file": async (path, options) => {
    const file = await createWholeFile(path, options);
    await copy(streamOf([LARGE]), file);
    return file;
  },
  async "a download"(path, options) {
    await using server = httpServer((request) => ranged(request, LARGE));
    return await download(server.url(), path, options);
  },
  async "a transfer"(path, options) {
    using source = tempFolder();
    plant(source.path, { f: "small" });
    const { sender, receiver } = await transfer([source.at("f")], path, { receiving: options });
    assert.deepEqual([sender.result, Boolean(sender.error)], [receiver.result, !receiver.result]);
    return receiver.result ?? Promise.reject(receiver.error);
  },
};

const failingFlushes = (isFailing, number) =>
  interceptFileCalls(({ name, path }, proceed) =>
    name === "file.sync" && isFailing(path)
      ? Promise.reject(
        Object.assign(new Error(`No (os error ${number})`), number === 5 && { code: "EIO" }),
      )
      : proceed()
  );

for (const [name, store] of Object.entries(ONE_FILE)) {
  Deno.test(`${name} flushes its file, its name and the folders that lead to it`, async () => {
    using temp = tempFolder();
    plant(temp.path, { "new/newer": null });
    using disk = modelDisk(temp.path);
    const { unflushed } = await store(temp.at("new/newer/f"), {});
    assert.deepEqual([disk.early, disk.unflushed(), Boolean(unflushed)], [[], [], false]);
  });

  Deno.test(`${name} fails if a flush does, and a file that is not flushed gets no name`, async () => {
    for (const isOfFolder of [false, true]) {
      using temp = tempFolder();
      using _calls = failingFlushes((path) => (path === temp.path) === isOfFolder, 5);
      await assert.rejects(store(temp.at("f"), {}), { code: "LOCAL" });
      assert.equal("f" in survey(temp.path, NAMES), isOfFolder);
    }
  });

  Deno.test(`${name} says so where the file system has no flush`, async () => {
    using temp = tempFolder();
    using _calls = failingFlushes(() => true, 95);
    assert.equal((await store(temp.at("f"), {})).unflushed, true);
  });
}

Deno.test("a batch with one flush that fails names nothing, and leaves no working file", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/a": "1", "d/b": "2", "d/c": "3", "out/d": null });
  age(temp.at("d"));
  using _calls = failingFlushes((path) => path.endsWith("/b"), 5);
  const { codes, receiver } = await transfer([temp.at("d")], temp.at("out"));
  assert.deepEqual([codes, survey(temp.at("out"))], [["REFUSED", "LOCAL"], { d: null }]);
  assert.match(receiver.error.message, /^cannot flush .*\/out\/d\/b/);
});

Deno.test("small files are flushed side by side, from the wire and from the page", async () => {
  const files = Array.from({ length: 100 }, (_, at) => [`d/${at}`, `${at}`]);
  const byWire = (temp) => transfer([temp.at("d")], temp.at("out"));
  const byPage = async (temp) =>
    await choose(files, (await receiver({ output: temp.at("out") })).ask).closed;
  for (const send of [byWire, byPage]) {
    using temp = tempFolder();
    plant(temp.path, { ...Object.fromEntries(files), out: null });
    age(temp.at("d"));
    // No flush ends until 16 have begun, which a receiver that flushes one at a time never reaches.
    const [enough, patience] = [Promise.withResolvers(), AbortSignal.timeout(20_000)];
    let begun = 0;
    using _calls = interceptFileCalls(({ name }, proceed) => {
      if (name !== "file.sync") return proceed();
      if (++begun === 16) enough.resolve();
      return abortable(enough.promise, patience).then(() => proceed());
    });
    await send(temp);
    assert.equal(Object.keys(survey(temp.at("out/d"))).length, 100);
  }
});

Deno.test("a large file is flushed while it arrives, and a failure of that flush is its own", async () => {
  for (const fails of [false, true]) {
    using temp = tempFolder();
    const file = await createWholeFile(temp.at("f"));
    const sizes = [];
    const isFirst = (path) => path.endsWith(".part") && sizes.push(Deno.statSync(path).size) === 1;
    using _calls = failingFlushes((path) => isFirst(path) && fails, 5);
    const chunks = async function* () {
      for (let count = 0; count < 20; count++) {
        while (count === 17 && sizes.length === 0) await sleep(1);
        yield new Uint8Array(2 ** 20);
      }
    };
    const copying = copy(ReadableStream.from(chunks()), file);
    await (fails ? assert.rejects(copying, { code: "LOCAL" }) : copying);
    assert.deepEqual([sizes[0] < 20 * 2 ** 20, "f" in survey(temp.path, NAMES)], [true, !fails]);
  }
});

Deno.test("a partial file whose flush has failed is not kept for a rerun to trust", async () => {
  await using server = httpServer((request) => ranged(request, LARGE));
  const byWire = async (temp) => {
    using source = tempFolder();
    plant(source.path, { f: LARGE });
    throw (await transfer([source.at("f")], temp.path)).receiver.error;
  };
  for (const store of [byWire, (temp) => download(server.url(), temp.at("f"))]) {
    using temp = tempFolder();
    using _calls = failingFlushes((path) => path.endsWith(".part"), 5);
    await assert.rejects(store(temp), { code: "LOCAL" });
    assert.deepEqual(survey(temp.path), {});
  }
});

Deno.test("a flush that fails while an upload pauses is not forgotten", async () => {
  await using hand = await byHand();
  let flushes = 0;
  using _calls = failingFlushes(() => ++flushes === 1, 5);
  const [file, half] = [hand.offer(2 ** 25), new Uint8Array(2 ** 24)];
  await file.write(0, half);
  file.suspend();
  file.resume();
  await assert.rejects(async () => {
    while (file.next) await file.write(file.received, half);
    await file.end();
  }, { code: "LOCAL" });
  await hand.store.interrupt(new Error("it has failed"));
  assert.deepEqual(survey(hand.out.path, NAMES), {});
});

Deno.test("a file that a folder replaces is removed only once that folder is flushed", async () => {
  const aside = "out/d/.sub.sluice-old-v1.part";
  for (const before of [{ "out/d/sub": "mine" }, { "out/d/sub": null, [aside]: "mine" }]) {
    using temp = tempFolder();
    plant(temp.path, { "d/sub/deep/f": "new", ...before });
    age(temp.at("d"));
    using disk = modelDisk(temp.at("out"));
    const lost = [];
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (name === "remove" && path === temp.at(aside)) lost.push(disk.unflushed());
      return proceed();
    });
    await transfer([temp.at("d")], temp.at("out"), { receiving: { force: true } });
    assert.deepEqual(lost, [[]]);
  }
});

Deno.test("the last line says when nothing could be flushed, unless no flush was wanted", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "text" });
  const how = {
    cwd: temp.path,
    permissions: ["-A", "--preload", `${ROOT}/tests/support/no_flush.ts`],
  };
  await using server = httpServer((request) => ranged(request, LARGE));
  for (const [at, flags] of [[], ["--fsync"], ["--no-fsync"]].entries()) {
    await using receiving = await listening(["receive", "-o", `received ${at}`, ...flags], how);
    const ends = await Promise.all([
      sluice(["send", "f", "--to", receiving.address], { cwd: temp.path }),
      receiving.ended,
      sluice(["copy", "f", `copied ${at}`, ...flags], how),
      sluice(["get", server.url(), "-o", `got ${at}`, ...flags], how),
    ]);
    assertSucceeds(...ends);
    for (const { last } of ends) assert.equal(/could not be flushed/.test(last), at < 2, last);
  }
  assertFails(await sluice(["receive", "--fsync", "--no-fsync"]), 2, /contradicts --no-fsync/);
});
