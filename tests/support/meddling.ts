// Transfers during which another program changes a source, a partial file or a stored entry.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { dice, join, noise, sha256, utf8 } from "./bytes.ts";
import { interceptFileCalls } from "./file_calls.ts";
import { age, plant, survey, tempFolder } from "./system.ts";
import { OK, transfer } from "./transfer.ts";

const LANES = 100;
/** A little more than the file calls of a round, so that every one can be hit. */
const STEPS = 190;
const SOURCE = {
  "tree/a": noise(300),
  "tree/big": noise(2 * BLOCK_BYTES + 77),
  "tree/sub/b": noise(4000),
  "tree/sub/middle": utf8(noise(BLOCK_BYTES / 2, 1).toHex() + "\n"),
  "tree/z": noise(10),
};
const LARGE = ["tree/big", "tree/sub/middle"];
const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };

/** What is at the receiver beforehand, and the options that go with it. */
const STARTS = {
  empty: [{}, {}],
  resumed: [{
    "tree/a": SOURCE["tree/a"],
    "tree/.big.sluice-v1.part": SOURCE["tree/big"].subarray(0, BLOCK_BYTES),
    "tree/sub/middle": SOURCE["tree/sub/middle"],
  }, {}],
  updated: [{ ...SOURCE, "tree/big": noise(2 * BLOCK_BYTES + 77, 2), "tree/z": "old" }, {
    force: true,
  }],
};

/** Each changes the file at `path`, which holds `bytes`. */
const ACTS = {
  append: (path, _, roll) => Deno.writeFileSync(path, noise(1 + roll(900)), { append: true }),
  rewrite(path, bytes, roll) {
    const changed = bytes.slice();
    for (const at of [0, roll(bytes.length), bytes.length - 1]) changed[at] = bytes[at] + 1;
    Deno.writeFileSync(path, roll(2) ? changed : join([noise(1 + roll(40)), bytes]));
  },
  truncate: (path, bytes, roll) => Deno.truncateSync(path, roll(bytes.length || 1)),
  replace(path, bytes, roll, spare) {
    Deno.writeFileSync(spare, noise(roll(2) ? bytes.length : bytes.length + 5, 3 + roll(99)));
    Deno.renameSync(spare, path);
  },
  remove: (path) => Deno.removeSync(path),
};

const pick = (list, roll) => list[roll(list.length)];
const filesIn = (root) =>
  Object.entries(survey(root, { read: () => "" })).filter(([, is]) => is === "")
    .map(([name]) => name).sort();

class Round {
  step = 0;
  finishing = false;
  /** For each source, the digests of all that it has held. */
  versions = new Map(Object.entries(SOURCE).map(([name, bytes]) => [name, [sha256(bytes)]]));
  /** The files at the receiver whose bytes are not Sluice's doing. */
  foreign = new Set();
  done = [];

  constructor(number, temp) {
    const roll = this.roll = dice(`meddling ${number}`);
    this.temp = temp;
    this.start = pick(Object.keys(STARTS), roll);
    this.plan = Array.from({ length: 1 + Number(roll(4) === 0) }, () => ({
      step: roll(STEPS),
      victim: pick(["source", "partial", "stored"], roll),
      act: pick(Object.keys(ACTS), roll),
    }));
  }

  /** Called before each file call. A victim that is not there yet is waited for. */
  beforeCall() {
    this.step++;
    const due = this.plan.find(({ step }) => step < this.step);
    if (!due) return;
    // A write that lands between two system calls of one step of ours is the documented limit.
    const writes = due.victim === "partial"
      ? due.act !== "replace" && due.act !== "remove"
      : due.victim === "stored" && due.act === "rewrite";
    if (writes) queueMicrotask(() => this.#meddle(due));
    else this.#meddle(due);
  }

  #meddle(due) {
    const { victim, act } = due;
    // Nobody can answer for an entry after the last look at it.
    if (this.busy || !this.plan.includes(due) || (victim !== "source" && this.finishing)) return;
    this.busy = true;
    using _free = { [Symbol.dispose]: () => this.busy = false };
    const root = this.temp.at(victim === "source" ? "src" : "out");
    const wanted = victim === "partial" ? /sluice-v1\.part$/ : /^((?!\.part$).)*$/;
    const names = filesIn(root).filter((name) => wanted.test(name));
    if (names.length === 0) return;
    const name = pick([...names, ...names.filter((name) => LARGE.includes(name))], this.roll);
    const path = `${root}/${name}`;
    ACTS[act](path, Deno.readFileSync(path), this.roll, this.temp.at("spare"));
    if (victim === "source" && act !== "remove") this.versions.get(name).push(DIGESTS.read(path));
    if (victim === "stored") this.foreign.add(name.replace(/\.\w+\.sluice-new-v1\.part\//, ""));
    this.plan.splice(this.plan.indexOf(due), 1);
    this.done.push({ ...due, name });
  }
}

async function play(number, rounds) {
  using temp = tempFolder();
  const round = new Round(number, temp);
  const [before, options] = STARTS[round.start];
  plant(temp.at("src"), SOURCE);
  plant(temp.path, { out: null });
  plant(temp.at("out"), before);
  const old = survey(temp.at("out"), DIGESTS);
  const quiet = round.roll(3) > 0;
  if (quiet) age(temp.at("src"));
  await sleep(quiet ? 1030 : 25);
  const run = (receiving) =>
    transfer([temp.at("src/tree")], temp.at("out"), {
      sending: { signal: AbortSignal.timeout(120_000), compress: number % 2 === 1 },
      receiving,
    });

  rounds.set(temp.path, round);
  const onProgress = ({ phase }) => round.finishing ||= phase === "finishing";
  const { codes, sender, receiver } = await run({ ...options, onProgress });
  rounds.delete(temp.path);
  round.plan = [];

  const errors = `${sender.error?.stack}\n${receiver.error?.stack}`;
  const about = `round ${number}, ${round.start}: ${JSON.stringify(round.done)}\n${errors}`;
  const [source, found] = ["src", "out"].map((side) => survey(temp.at(side), DIGESTS));
  const succeeded = codes.includes(undefined);
  assert.ok(codes.every((code) => [undefined, "SKIPPED", "REFUSED"].includes(code)), about);
  assert.equal(codes[0], codes[1], about);
  for (const [name, versions] of round.versions) {
    if (versions.includes(found[name])) continue;
    // A file whose source was removed before it was seen is no part of the job.
    const untouched = found[name] === old[name];
    // No call renames an open file, so a swap just before that can cost the file that was to go.
    const swapped = round.done.some(({ victim, act }) => victim === "partial" && act === "replace");
    const excused = succeeded
      ? !(name in source) && (untouched || round.foreign.has(name))
      : untouched || round.foreign.has(name) || (swapped && options.force && !found[name]);
    assert.ok(excused, `${name} holds no version of its source: ${about}`);
  }

  assert.deepEqual((await run({ force: true })).codes, OK, about);
  const after = survey(temp.at("out"), DIGESTS);
  for (const [name, digest] of Object.entries(after)) {
    // A file that was still growing has kept the one that it replaced.
    const [, original] = /^(.*)\.sluice-kept-1$/.exec(name) ?? [];
    const grew = round.done.some((act) => act.victim === "source" && act.name === original);
    if (grew && (digest === old[original] || round.foreign.has(original))) delete after[name];
  }
  // The rerun does not bring a name whose source has gone, so it leaves its partial file too.
  for (const name of round.versions.keys().filter((name) => !(name in source))) {
    delete after[name];
    delete after[name.replace(/[^/]+$/, ".$&.sluice-v1.part")];
  }
  assert.deepEqual(after, source, about);
  const [first] = round.done;
  return `${first ? `${first.victim} ${first.act}` : "none"}: ${codes[0] ?? "success"}`;
}

/** Plays rounds from `first` on, and returns how many came to each outcome. */
export async function meddle(count, first = 0) {
  const [rounds, counts] = [new Map(), {}];
  using _hook = interceptFileCalls(({ path }, proceed) => {
    const round = rounds.get(/^.*\/sluice-test-[^/]+/.exec(path)?.[0]);
    if (round && !round.busy) round.beforeCall();
    return proceed();
  });
  const numbers = Array(count).keys();
  const lanes = await Promise.allSettled(Array.from({ length: LANES }, async () => {
    for (const number of numbers) {
      const outcome = await play(first + number, rounds);
      counts[outcome] = (counts[outcome] ?? 0) + 1;
    }
  }));
  const failures = lanes.filter(({ reason }) => reason).map(({ reason }) => reason.message);
  assert.equal(failures.length, 0, failures.slice(0, 5).join("\n\n"));
  return Object.fromEntries(Object.entries(counts).sort());
}
