import assert from "node:assert/strict";
import { PartialFile } from "../../lib/files/partial_file.ts";
import { utf8 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { namesIn, survey, tempFolder } from "../support/system.ts";

function begun(temp) {
  const partial = PartialFile.create(temp.at("part"), 0o644);
  partial.write(utf8("ours"));
  return partial;
}

function swap(temp) {
  Deno.renameSync(temp.at("part"), temp.at("moved"));
  Deno.writeTextFileSync(temp.at("part"), "half", { mode: 0o600 });
}

Deno.test("another's file at its path gets neither its mode nor, for a moment, its name", () => {
  using temp = tempFolder();
  using partial = begun(temp);
  swap(temp);
  assert.throws(
    () => partial.commit(temp.at("f"), { mode: 0o777, beforeNaming: assert.fail }),
    /replaced/,
  );
  assert.equal(Deno.statSync(temp.at("part")).mode & 0o777, 0o600);
});

Deno.test("what happens to it while it is flushed is noticed", async () => {
  const append = (temp) => Deno.writeTextFileSync(temp.at("part"), "more", { append: true });
  for (const [tamper, how] of [[append, /changed/], [swap, /replaced/]]) {
    using temp = tempFolder();
    using partial = begun(temp);
    const naming = partial.commit(temp.at("f"), { fsync: true, beforeNaming: assert.fail });
    tamper(temp);
    await assert.rejects(naming, how);
    assert.ok(!namesIn(temp.path).includes("f"));
  }
});

Deno.test("its removal is noticed at the next write, or just after it is named", () => {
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
  assert.throws(() => partial.commit(temp.at("f"), {}), /removed/);
});

Deno.test("once it is spoiled or given up, it gets no name", () => {
  using temp = tempFolder();
  using partial = begun(temp);
  Deno.writeTextFileSync(partial.path, "OURS");
  assert.throws(() => partial.write(utf8("more")), /changed/);
  assert.throws(() => partial.commit(temp.at("f"), {}), /changed/);
  partial.abandon({ keep: false });
  assert.throws(() => partial.commit(temp.at("f"), {}), /abandoned/);
  assert.deepEqual(survey(temp.path), {});
});

Deno.test("a write to it just as it is named is noticed", () => {
  using temp = tempFolder();
  using partial = begun(temp);
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "link") Deno.utimeSync(partial.path, 7.5, 7.5);
    return proceed();
  });
  assert.throws(() => partial.commit(temp.at("f"), { time: new Date(1e12) }), /changed/);
});

Deno.test("another's file that takes its path at the last moment replaces nothing", () => {
  using temp = tempFolder();
  using partial = begun(temp);
  Deno.writeTextFileSync(temp.at("f"), "old");
  const mayReplace = () => (swap(temp), true);
  assert.throws(() => partial.commit(temp.at("f"), { mayReplace }), /replaced/);
  assert.equal(Deno.readTextFileSync(temp.at("f")), "old");
});

Deno.test("another's file of the same size that takes its path as it is named loses the name", () => {
  using temp = tempFolder();
  using partial = begun(temp);
  using _calls = interceptFileCalls(({ name }, proceed) => {
    if (name === "link") {
      swap(temp);
      Deno.utimeSync(partial.path, 7, 7);
    }
    return proceed();
  });
  assert.throws(() => partial.commit(temp.at("f"), {}), /replaced/);
  assert.deepEqual(survey(temp.path), { moved: "ours", part: "half" });
});
