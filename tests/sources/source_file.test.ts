import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { openSource } from "../../lib/sources/input.ts";
import { readSmallFile } from "../../lib/sources/small_file.ts";
import { SourceFile } from "../../lib/sources/source_file.ts";
import { unlessUnsendable } from "../../lib/sources/unsendable.ts";
import { rootOf } from "../../lib/sources/entries.ts";
import { noise, readAll, streamOf } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { age, plant, tempFolder } from "../support/system.ts";

const { signal } = new AbortController();

Deno.test("an abort stops a pass after one block", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(3 * BLOCK_BYTES) });
  using file = new SourceFile(rootOf(temp.at("f")));
  const aborted = AbortSignal.abort(new Error("stopped"));
  let blocks = 0;
  await assert.rejects(file.takeSnapshot(aborted, () => blocks++), /stopped/);
  await assert.rejects(file.sha256(aborted), /stopped/);
  assert.equal(blocks, 1);
});

Deno.test("a file that is cut while its snapshot is taken is refused", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(3 * BLOCK_BYTES) });
  using file = new SourceFile(rootOf(temp.at("f")));
  const cut = () => Deno.truncateSync(temp.at("f"), BLOCK_BYTES + 5);
  await assert.rejects(file.takeSnapshot(signal, cut), /shrank/);
});

Deno.test("a file that has changed is not read on in vain", () => {
  using temp = tempFolder();
  plant(temp.path, { f: "abc" });
  using file = new SourceFile(rootOf(temp.at("f")));
  Deno.utimeSync(temp.at("f"), 7, 7);
  assert.throws(() => file.readUnsized(0, new Uint8Array(1)), /changed/);
});

Deno.test("a file that grows and is then cut below what was given out is refused", async () => {
  using temp = tempFolder();
  const path = temp.at("f");
  plant(temp.path, { f: "a first version" });
  age(temp.path);
  const steps = [];
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "file.stat") steps.shift()?.();
    const result = proceed();
    if (name === "file.read" && result > 0 && steps.length === 0) {
      steps.push(() => Deno.truncateSync(path, 99), () => Deno.truncateSync(path, 2), () => {});
    }
    return result?.ctime ? { ...result, ctime: new Date(1e12) } : result;
  });
  await assert.rejects(readAll((await openSource(path, { signal })).readable), /shrank/);
});

Deno.test("a file whose time was just put back waits until a second write would show", async () => {
  const waitFor = (changed) =>
    SourceFile.settle({ stamp: { modified: 1e12, changed } }, { signal: AbortSignal.abort() });
  assert.equal(waitFor(Date.now() - 5000), undefined);
  await assert.rejects(waitFor(Date.now() + 500), { name: "AbortError" });
});

Deno.test("a file that was just written waits until it has been quiet", async () => {
  const stamp = { modified: Date.now() + 500, changed: 0 };
  const options = { signal: AbortSignal.abort(), allowGrowing: false };
  await assert.rejects(SourceFile.settle({ stamp }, options), { name: "AbortError" });
});

Deno.test("a small file that has been rewritten since its stamp is not read the quick way", () => {
  using temp = tempFolder();
  plant(temp.path, { f: "abc" });
  const [entry, room] = [rootOf(temp.at("f")), new Uint8Array(9)];
  assert.equal(readSmallFile(entry, room, { twice: false }).length, 3);
  Deno.utimeSync(temp.at("f"), 7, 7);
  assert.equal(readSmallFile(entry, room, { twice: false }), undefined);
});

Deno.test("only a file's own failure is put off until it is read", () => {
  assert.throws(() => unlessUnsendable(new TypeError("ours")), /ours/);
});

Deno.test("a source that cannot be one is refused", () => {
  const stream = streamOf([]);
  assert.throws(() => rootOf({ stream }), /a source is a path, /);
  assert.throws(() => rootOf({ name: "a/../b", stream }), /not a file name/);
  assert.throws(() => rootOf({ name: "a", stream, size: -1 }), /size/);
  assert.throws(() => rootOf("/"), /name the folders in it/);
});
