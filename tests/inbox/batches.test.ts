// What only the page does: several requests for one file, and several entries in any order.

import assert from "node:assert/strict";
import { receiveHandler } from "../../mod.ts";
import { collector } from "../support/bytes.ts";
import { plant, survey, tempFolder } from "../support/system.ts";

/** A page whose files have four bytes each. `end` closes the batch and gives its result or error. */
async function page(options) {
  const begun = Promise.withResolvers();
  const handler = await receiveHandler({ secret: false, onBatch: begun.resolve, ...options });
  const ask = async (method, url, body) =>
    await (await handler(new Request(`http://here/${url}`, { method, body }))).json();
  return {
    send(path, body, fields) {
      const about = { batch: "b", index: 0, roots: 1, total: 4, size: 4, modified: 0, offset: 0 };
      return ask("PUT", `${path}?${new URLSearchParams({ ...about, ...fields })}`, body);
    },
    async end(count = 1) {
      await ask("POST", `?batch=b&count=${count}`);
      return await (await begun.promise).result.catch((error) => error);
    },
  };
}

Deno.test("a file that is sent in slices is compared with what is there at its end", async () => {
  for (const [content, status] of [["name", "conflict"], ["same", "present"]]) {
    using temp = tempFolder();
    plant(temp.path, { f: "same" });
    const { send, end } = await page({ output: temp.path });
    assert.deepEqual(await send("f", "sa"), { offset: 2 });
    plant(temp.path, { other: content });
    Deno.renameSync(temp.at("other"), temp.at("f"));
    assert.equal((await send("f", "me", { offset: 2 })).status, status);
    await end();
    assert.deepEqual(survey(temp.path), { f: content });
  }
});

Deno.test("an output folder that is moved away is made again, and what it held is missed", async () => {
  using temp = tempFolder();
  const { send, end } = await page({ output: temp.at("in/") });
  await send("a", "four", { roots: 2 });
  Deno.renameSync(temp.at("in"), temp.at("done"));
  await send("b", "more", { roots: 2, index: 1 });
  const { message, result } = await end(2);
  assert.match(message, /^skipped a: something else has removed it/);
  assert.deepEqual([result.files, result.bytes, survey(temp.at("in"))], [1, 4, { b: "more" }]);
});

Deno.test("a file that the browser cannot read is skipped, and touches nothing", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "mine, and longer" });
  const { send, end } = await page({ output: temp.path });
  for (const [index, path] of ["f", "d/f"].entries()) {
    const { reason } = await send(path, "", { index, roots: 2, unreadable: "" });
    assert.equal(reason, "the browser cannot read it");
  }
  assert.deepEqual([(await end(2)).code, survey(temp.path)], ["SKIPPED", {
    f: "mine, and longer",
  }]);
});

Deno.test("a file that the output names is final, though another entry is skipped", async () => {
  for (const [second, code] of [["f", "SKIPPED"], ["f/x", "REFUSED"]]) {
    using temp = tempFolder();
    const { send, end } = await page({ output: temp.at("named") });
    await send("f", "four");
    await send(second, "more", { index: 1 });
    assert.deepEqual([(await end(2)).code, survey(temp.path)], [code, { named: "four" }]);
  }
});

Deno.test("a rerun that is refused leaves the marker for the one that will finish", async () => {
  using temp = tempFolder();
  const unfinished = { named: "four", ".named.sluice-output-v1.part": "f" };
  plant(temp.path, unfinished);
  for (const [content, left] of [["else", unfinished], ["four", { named: "four" }]]) {
    const { send, end } = await page({ output: temp.at("named") });
    await send("f", content);
    await end();
    assert.deepEqual(survey(temp.path), left);
  }
});

Deno.test("with force, the slices so far outlast the file that they were to replace", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "same" });
  const { send, end } = await page({ output: temp.path, force: true });
  await send("f", "sa");
  Deno.removeSync(temp.at("f"));
  assert.equal((await send("f", "me", { offset: 2 })).status, "transferred");
  assert.deepEqual([(await end()).files, survey(temp.path)], [1, { f: "same" }]);
});

Deno.test("a difference in an early slice is not forgotten, nor told before the last", async () => {
  for (
    const [force, status, content] of [[false, "conflict", "same"], [true, "transferred", "name"]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { f: "same" });
    const { send, end } = await page({ output: temp.path, force });
    assert.deepEqual(await send("f", "na"), { offset: 2 });
    assert.equal((await send("f", "me", { offset: 2 })).status, status);
    await end();
    assert.deepEqual(survey(temp.path), { f: content });
  }
});

Deno.test("a folder that becomes a symlink between two slices is not written through", async () => {
  using temp = tempFolder();
  const { send, end } = await page({ output: temp.at("in/") });
  await send("d/f", "fo");
  Deno.renameSync(temp.at("in/d"), temp.at("outside"));
  Deno.symlinkSync("../outside", temp.at("in/d"));
  assert.equal(
    (await send("d/f", "ur", { offset: 2 })).reason,
    "an outside folder's symlink is in the way",
  );
  assert.deepEqual([(await end()).code, survey(temp.at("outside"))], ["REFUSED", {
    ".f.sluice-v1.part": "fo",
  }]);
});

Deno.test("entries come in any order, and a name that comes twice keeps its first file", async () => {
  using temp = tempFolder();
  const { send, end } = await page({ output: temp.path, force: true });
  const statuses = [];
  for (const [index, path] of ["a/x", "b/x", "a/y", "a/x", "c", "c", "c/x", "d"].entries()) {
    statuses.push((await send(path, `no.${index}`, { index, roots: 4, total: 32 })).status[0]);
  }
  assert.deepEqual([statuses.join(""), (await end(8)).code], ["tttstsct", "REFUSED"]);
  const { "a/x": x, c } = survey(temp.path);
  assert.deepEqual([x, c], ["no.0", "no.4"]);
});

Deno.test("an output that names one folder takes no second thing that joins the batch", async () => {
  using temp = tempFolder();
  const { send, end } = await page({ output: temp.at("named") });
  await send("d/a", "four");
  assert.match((await send("d/b", "four", { index: 1, roots: 2 })).message, /not a folder/);
  assert.equal((await end(3)).code, "REFUSED");
});

Deno.test("half a file in a stream is a failure, and a stream that is taken is left alone", async () => {
  const output = collector();
  const [first, second] = [await page({ output, once: true }), await page({ output, once: true })];
  await first.send("f", "fo");
  assert.equal((await second.send("f", "four")).final, true);
  assert.deepEqual([await second.end() instanceof TypeError, output.ending], [true, undefined]);
  assert.deepEqual([(await first.end()).code, output.ending], ["CORRUPT", "aborted"]);
});
