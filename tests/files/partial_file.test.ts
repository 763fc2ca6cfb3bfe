import assert from "node:assert/strict";
import { PartialFile } from "../../lib/files/partial_file.ts";
import { utf8 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { namesIn, survey, tempFolder } from "../support/system.ts";

function begun(temp) {
  const partial = PartialFile.create(temp.at("part"), { mode: 0o644 });
  partial.write(utf8("ours"));
  return partial;
}

function swap(temp) {
  Deno.renameSync(temp.at("part"), temp.at("moved"));
  Deno.writeTextFileSync(temp.at("part"), "half", { mode: 0o600 });
}

Deno.test("another's file at its path gets neither its mode nor, for a moment, its name", async () => {
  using temp = tempFolder();
  using partial = begun(temp);
  swap(temp);
  await assert.rejects(
    () => partial.commit(temp.at("f"), { finish: assert.fail, beforeNaming: assert.fail }),
    /replaced/,
  );
  assert.equal(Deno.statSync(temp.at("part")).mode & 0o777, 0o600);
});

Deno.test("what happens to it while it is flushed is noticed", async () => {
  const append = (temp) => Deno.writeTextFileSync(temp.at("part"), "more", { append: true });
  for (const [tamper, how] of [[append, /changed/], [swap, /replaced/]]) {
    using temp = tempFolder();
    using partial = begun(temp);
    const naming = partial.commit(temp.at("f"), { beforeNaming: assert.fail });
    tamper(temp);
    await assert.rejects(naming, how);
    assert.ok(!namesIn(temp.path).includes("f"));
  }
});

Deno.test("its removal is noticed at the next write, or just after it is named", async () => {
  using temp = tempFolder();
  {
    using partial = begun(temp);
    Deno.removeSync(partial.path);
    assert.throws(() => partial.write(utf8("more")), /removed/);
  }
  using partial = begun(temp);
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "remove") Deno.removeSync(temp.at("f"));
    return proceed();
  });
  await assert.rejects(() => partial.commit(temp.at("f"), {}), /removed/);
});

Deno.test("once it is spoiled or given up, it gets no name", async () => {
  using temp = tempFolder();
  using partial = begun(temp);
  Deno.writeTextFileSync(partial.path, "OURS");
  assert.throws(() => partial.write(utf8("more")), /changed/);
  await assert.rejects(() => partial.commit(temp.at("f"), {}), /changed/);
  partial.abandon({ keep: false });
  await assert.rejects(() => partial.commit(temp.at("f"), {}), /changed|abandoned/);
  assert.deepEqual(survey(temp.path), {});
});

Deno.test("a write to it just as it is named is noticed", async () => {
  using temp = tempFolder();
  using partial = begun(temp);
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "link") Deno.utimeSync(partial.path, 7.5, 7.5);
    return proceed();
  });
  await assert.rejects(
    () =>
      partial.commit(temp.at("f"), { finish: (file) => file.utimeSync(1e9, 1e9), modified: 1e12 }),
    /changed/,
  );
});

Deno.test("another's file that takes its path at the last moment replaces nothing", async () => {
  using temp = tempFolder();
  using partial = begun(temp);
  Deno.writeTextFileSync(temp.at("f"), "old");
  const mayReplace = () => (swap(temp), true);
  await assert.rejects(() => partial.commit(temp.at("f"), { mayReplace }), /replaced/);
  assert.equal(Deno.readTextFileSync(temp.at("f")), "old");
});

Deno.test("another's file of the same size that takes its path as it is named loses the name", async () => {
  using temp = tempFolder();
  using partial = begun(temp);
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "link") {
      swap(temp);
      Deno.utimeSync(partial.path, 7, 7);
    }
    return proceed();
  });
  await assert.rejects(() => partial.commit(temp.at("f"), {}), /replaced/);
  assert.deepEqual(survey(temp.path), { moved: "ours", part: "half" });
});
