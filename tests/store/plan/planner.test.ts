// A plan says what will happen to an entry, and making it changes nothing.

import assert from "node:assert/strict";
import { digestOf } from "../../../lib/files/digests.ts";
import { Destination } from "../../../lib/store/paths/destination.ts";
import { Planner } from "../../../lib/store/plan/planner.ts";
import { Table } from "../../../lib/store/table.ts";
import { utf8 } from "../../support/bytes.ts";
import { interceptFileCalls } from "../../support/file_calls.ts";
import { plant, survey, tempFolder } from "../../support/system.ts";

const LARGE = "x".repeat(2 ** 22);
const THERE = {
  "d/equal": "same",
  "d/different": "mine",
  "d/different (2)": "ours",
  "d/large": LARGE,
  "d/.resumed.sluice-v1.part": LARGE,
  "d/.gone.sluice-new-v1.part/gone": "a stage that a kill has left",
  "d/README": "same",
  "d/link": { link: "equal" },
  "d/other link": { link: "different" },
  "d/was a file": "mine",
};

const file = (path, text) => [
  { kind: "file", path, size: text.length, mode: 0o600, modified: 0 },
  text.length < 99 ? { digest: digestOf(utf8(text)) } : {},
];
const folder = (path) => [{ kind: "folder", path, mode: 0o500, modified: 0 }];
const link = (path, target) => [{ kind: "link", path, target, modified: 0 }];

/** Each entry, and its plan with no option, with `force` and with `keepBoth`. */
const JOB = [
  [folder("d"), "enter", "enter", "enter"],
  [file("d/README", "same"), "keep", "keep", "keep"],
  [file("d/Readme", "twin"), "write", "write", "write"],
  [file("d/different", "ours"), "refuse", "write over", "keep different (2)"],
  [file("d/equal", "same"), "keep", "keep", "keep"],
  [file("d/gone", "new"), "write", "write", "write"],
  [file("d/large", LARGE), "compare", "patch", "compare"],
  [link("d/link", "equal"), "keep", "keep", "keep"],
  [folder("d/new"), "make", "make", "make"],
  [file("d/new/f", "new"), "write", "write", "write"],
  [link("d/other link", "equal"), "refuse", "make over", "make other link (2)"],
  [link("d/outward", "../.."), "refuse", "refuse", "refuse"],
  [file("d/resumed", LARGE), "write", "write", "write"],
  [folder("d/was a file"), "refuse", "make over", "make was a file (2)"],
];

/** Plans all of `job`, as a dry run would, and returns each plan in words. */
function planAll(job, output, options) {
  const destination = new Destination(output, options);
  using table = new Table();
  const planner = new Planner(options, { describes: "chunks" }, table, destination);
  destination.allowRoots(1);
  return job.map(([entry, content]) => {
    try {
      const place = destination.locate(entry);
      const plan = planner[entry.kind](place, content);
      if (entry.kind === "folder") destination.enter(plan.place, { isNew: plan.action === "make" });
      const { name, original } = plan.place ?? plan.occupant?.place ?? place;
      const replaces = plan.there && /write|make/.test(plan.action);
      return plan.action + (original ? ` ${name}` : replaces ? " over" : "");
    } catch (error) {
      assert.ok(error.kind, error.stack);
      return "refuse";
    }
  });
}

function onlyReading() {
  const reading = /^(lstat|stat|readDir|readLink|readTextFile|realPath|file\.(read|seek|stat))$/;
  const calls = interceptFileCalls(({ name, path, args }, proceed) => {
    calls.count++;
    assert.ok(reading.test(name) || (name === "open" && !args[1]), `${name} ${path}`);
    return proceed();
  });
  return Object.assign(calls, { count: 0 });
}

for (const [column, options] of [{}, { force: true }, { keepBoth: true }].entries()) {
  Deno.test(`with ${JSON.stringify(options)}, planning makes no call that writes`, () => {
    using out = tempFolder();
    plant(out.path, THERE);
    const before = survey(out.path, { full: true });
    {
      using calls = onlyReading();
      const plans = planAll(JOB.map(([offer]) => offer), out.path, options);
      assert.deepEqual(plans, JOB.map((row) => row[1 + column]));
      assert.ok(calls.count > JOB.length);
    }
    assert.deepEqual(survey(out.path, { full: true }), before);
  });
}

Deno.test("planning makes neither an output that is missing, nor its marker", () => {
  using out = tempFolder();
  using _calls = onlyReading();
  for (const output of ["into/", "named"]) {
    const plans = planAll([folder("d"), file("d/f", "new")], out.at(output), {});
    assert.deepEqual(plans, ["make", "write"]);
    assert.deepEqual(planAll([file("f", "new")], out.at(output), {}), ["write"]);
  }
});
