// What only the page does: several requests for one file, and several entries in any order.

import assert from "node:assert/strict";
import { collector, noise, sha256 } from "../support/bytes.ts";
import { choose, receiver } from "../support/page.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";

/** More than the page's first request for bytes holds. */
const LARGE = noise(700_000);
const OTHER = LARGE.with(0, ~LARGE[0]);
const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };

/**
 * Sends `files` from a page, and runs `between` once, after the first answer that asks for more of a
 * file. Returns the page's outcomes, and the upload's result or error as `ended`.
 */
async function upload(files, options, between) {
  const { ask, ended } = await receiver(options);
  const { outcomes, closed } = choose(files, async (query, body) => {
    const answer = await ask(query, body);
    if (answer.need && between) between = void between();
    return answer;
  });
  await closed;
  assert.equal(between, undefined, "no file took two requests");
  return { outcomes, statuses: outcomes.map(({ status }) => status), ended: await ended };
}

Deno.test("a file that takes several requests is compared with what is there at its end", async () => {
  for (const [content, status] of [[OTHER, "conflict"], [LARGE, "present"]]) {
    using temp = tempFolder();
    plant(temp.path, { f: LARGE });
    const { statuses } = await upload([["f", LARGE]], { output: temp.path }, () => {
      plant(temp.path, { other: content });
      Deno.renameSync(temp.at("other"), temp.at("f"));
    });
    assert.deepEqual([statuses, survey(temp.path, DIGESTS)], [[status], { f: sha256(content) }]);
  }
});

Deno.test("a folder that becomes a symlink between two requests is not written through", async () => {
  using temp = tempFolder();
  const { outcomes, ended } = await upload([["d/f", LARGE]], { output: temp.at("in/") }, () => {
    Deno.renameSync(temp.at("in/d"), temp.at("outside"));
    Deno.symlinkSync("../outside", temp.at("in/d"));
  });
  assert.equal(outcomes[0].reason, "an outside folder's symlink is in the way");
  assert.deepEqual([ended.code, namesIn(temp.at("outside"))], ["REFUSED", []]);
});

Deno.test("an output folder that is moved away is made again, and what it held is missed", async () => {
  using temp = tempFolder();
  const { ask, ended: ending } = await receiver({ output: temp.at("in/") });
  const page = choose([["a", "four"]], async (query, body) => {
    const answer = await ask(query, body);
    if (answer.outcomes?.length > 0 && page.outcomes.length === 0) {
      Deno.renameSync(temp.at("in"), temp.at("done"));
      page.add(["b", LARGE]);
    }
    return answer;
  });
  await page.closed;
  const ended = await ending;
  assert.match(ended.message, /^skipped a: something else has removed it/);
  assert.deepEqual([ended.result.files, survey(temp.at("in"), DIGESTS)], [1, { b: sha256(LARGE) }]);
});

Deno.test("a file that the browser cannot read is skipped, and touches nothing", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "mine, and longer" });
  const refuse = () => Promise.reject(new Error("unreadable"));
  const unreadable = Object.assign(new File(["four"], ""), { arrayBuffer: refuse });
  const files = [["f", unreadable], ["d/f", unreadable]];
  const { outcomes, ended } = await upload(files, { output: temp.path });
  for (const { reason } of outcomes) assert.match(reason, /^the browser cannot read it/);
  assert.deepEqual([ended.code, survey(temp.path)], ["SKIPPED", { f: "mine, and longer" }]);
});

Deno.test("a file that the output names is final, though another entry is refused", async () => {
  using temp = tempFolder();
  const { ended } = await upload([["f", "four"], ["f/x", "more"]], { output: temp.at("named") });
  assert.deepEqual([ended.code, survey(temp.path)], ["REFUSED", { named: "four" }]);
});

Deno.test("a rerun that is refused leaves the marker for the one that will finish", async () => {
  using temp = tempFolder();
  const unfinished = { named: "four", ".named.sluice-output-v1.part": "f" };
  plant(temp.path, unfinished);
  for (const [content, left] of [["else", unfinished], ["four", { named: "four" }]]) {
    await upload([["f", content]], { output: temp.at("named") });
    assert.deepEqual(survey(temp.path), left);
  }
});

Deno.test("with force, the bytes so far outlast the file that they were to replace", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "old" });
  const remove = () => Deno.removeSync(temp.at("f"));
  const { ended } = await upload([["f", LARGE]], { output: temp.path, force: true }, remove);
  assert.deepEqual([ended.transferred, survey(temp.path, DIGESTS)], [LARGE.length, {
    f: sha256(LARGE),
  }]);
});

Deno.test("a difference in an early request is not forgotten, nor told before the last", async () => {
  for (
    const [force, status, content] of [[false, "conflict", OTHER], [true, "transferred", LARGE]]
  ) {
    using temp = tempFolder();
    plant(temp.path, { f: OTHER });
    const { statuses } = await upload([["f", LARGE]], { output: temp.path, force }, () => {});
    assert.deepEqual([statuses, survey(temp.path, DIGESTS)], [[status], { f: sha256(content) }]);
  }
});

Deno.test("entries come in any order, and a name that comes twice keeps its first file", async () => {
  using temp = tempFolder();
  const paths = ["a/x", "b/x", "a/y", "a/x", "c", "c", "c/x", "d"];
  const files = paths.map((path, index) => [path, `no.${index}`]);
  const { statuses, ended } = await upload(files, { output: temp.path, force: true });
  assert.deepEqual([statuses.map(([first]) => first).join(""), ended.code], [
    "ttttttct",
    "REFUSED",
  ]);
  const { "a/x": x, c, "c (2)": copy } = survey(temp.path);
  assert.deepEqual([x, c, copy], ["no.0", "no.4", "no.5"]);
});

Deno.test("an output that names one folder takes no second thing that joins the batch", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.at("named") });
  let late = ["other", "four"];
  const page = choose([["d/a", LARGE]], async (query, body) => {
    const answer = await ask(query, body);
    if (answer.need && late) late = void page.add(late);
    return answer;
  });
  await page.closed;
  assert.match((await ended).message, /not a folder/);
  assert.deepEqual(namesIn(temp.path), ["named"]);
});

Deno.test("half a file in a stream is a failure, and a stream that is taken is left alone", async () => {
  const output = collector();
  const [first, second] = [await receiver({ output }), await receiver({ output })];
  await choose([["f", LARGE]], async (query, body) => {
    const answer = await first.ask(query, body);
    if (!answer.need) return answer;
    await choose([["f", "four"]], second.ask).closed;
    assert.deepEqual([await second.ended instanceof TypeError, output.ending], [true, undefined]);
    return { failure: "the page gives up" };
  }).closed;
  assert.deepEqual([(await first.ended).code, output.ending], ["CORRUPT", "aborted"]);
});

Deno.test("two pages that send one name do not undo each other for ever", async () => {
  using temp = tempFolder();
  const { ask } = await receiver({ output: temp.path, once: false });
  const pages = [LARGE, OTHER].map((content) => choose([["f", content]], ask));
  await Promise.all(pages.map(({ closed }) => closed));
  const statuses = pages.flatMap(({ statuses }) => statuses());
  assert.deepEqual(statuses.toSorted(), ["conflict", "transferred"]);
  const winner = [LARGE, OTHER][statuses.indexOf("transferred")];
  assert.equal(survey(temp.path, DIGESTS).f, sha256(winner));
});

Deno.test("a batch with an entry that never reached it is no success", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.path });
  await choose([["f", "four"]], (query, body) => ask(query.replace(/count=1$/, "count=2"), body))
    .closed;
  assert.match((await ended).message, /1 more: the receiver took no request for/);
});
