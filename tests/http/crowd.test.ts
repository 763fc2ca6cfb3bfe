// Several pages at one receiver. They lock, are reloaded, come back, and lose requests and answers.
// PAGE_ROUNDS sets how many rounds there are, and PAGE_SEED the first.

import assert from "node:assert/strict";
import { dice, noise, sha256, streamOf } from "../support/bytes.ts";
import { fakeClock } from "../support/clock.ts";
import { choose, FOR_EVER, LOST, receiver } from "../support/page.ts";
import { plant, survey, tempFolder } from "../support/system.ts";

const ROUNDS = Number(Deno.env.get("PAGE_ROUNDS") ?? 400);
const FIRST = Number(Deno.env.get("PAGE_SEED") ?? 1);
const PATIENCE = 60_000;
const FILES = [
  ["image.jpg", 700_000],
  ["image.jpg", 700_000],
  ["image.jpg", 90],
  ["movie", 1_400_000],
  ["movie", 1_200_000],
  ["notes", 10],
  ["notes", 10],
  ["d/e/f", 70_000],
  ["d/empty", 0],
  ["hollow"],
].map(([path, size], seed) => size === undefined ? [path] : [path, noise(size, seed)]);
const SUMS = new Map(FILES.map((file) => [file, file[1] ? sha256(file[1]) : null]));

/** A link with its own luck. `isAnnounced` once the receiver has taken the list. */
function badLink(roll, ask, clock, { dies }) {
  const rate = [2, 3, 10][roll(3)];
  let [left, awake] = [dies ? roll(5) : Infinity, undefined];
  const deliver = async (query, body) => {
    const answer = await ask(query, body);
    if (answer.listed > 0) link.isAnnounced = true;
    return answer;
  };
  const link = async (query, body) => {
    await clock.sleep(roll(400));
    await awake;
    if (left-- <= 0 || link.isClosed) {
      if (body && roll(2) && !link.isClosed) await deliver(query, body);
      return await FOR_EVER;
    }
    switch (roll(rate) === 0 ? roll(7) : -1) {
      case 0:
        return await clock.sleep(roll(2) * 15_000), LOST;
      case 1:
        return await deliver(query, body), await clock.sleep(roll(2) * 15_000), LOST;
      case 2: // It arrives after the page has given it up.
        clock.sleep(roll(20_000)).then(() => deliver(query, body));
        return LOST;
      case 3:
        if (body) {
          await deliver(query, streamOf([body.slice(0, roll(body.length))], new Error("cut")));
        }
        return LOST;
      case 4:
        if (body) body[roll(body.length)] ^= 1 << roll(8);
        break;
      case 5:
      case 6: {
        const answer = await deliver(query, body);
        await (awake = clock.sleep(roll(1.5 * PATIENCE)));
        return answer;
      }
    }
    return await deliver(query, body);
  };
  return link;
}

async function round(seed) {
  const roll = dice(seed);
  using temp = tempFolder();
  using clock = fakeClock();
  const options = [{}, {}, { force: true }, { keepBoth: true }][roll(4)];
  const mine = roll(8) === 0 ? { notes: "the user's" } : {};
  plant(temp.path, mine);
  const { ask, ended, uploads } = await receiver({
    output: temp.path,
    patience: PATIENCE,
    ...options,
  });
  const shuffled = (files) =>
    files.map((file) => [roll(1000), file]).sort(([a], [b]) => a - b).map(([, file]) => file);
  const pages = [];
  const open = async (count) => {
    while (count-- > 0) {
      const reloaded = roll(2) ? pages[roll(pages.length)] : undefined;
      const files = reloaded
        ? shuffled(reloaded.files).slice(roll(4) === 0 && reloaded.files.length > 1 ? 1 : 0)
        : shuffled(FILES).slice(0, 1 + roll(7));
      if (reloaded) reloaded.link.isClosed = true;
      const link = badLink(dice(roll(2 ** 30)), ask, clock, {
        dies: roll(count > 0 ? 2 : 10) === 0,
      });
      const agent = ["Firefox/", "Chrome/", "Safari/"][roll(3)];
      pages.push({ files, link, ...choose(files, link, { agent }) });
      if (count > 0) await clock.sleep(roll([2000, 10_000, PATIENCE][roll(3)]));
    }
  };
  await clock.until(open(1 + roll(5)));
  await clock.until(Promise.race([ended, clock.sleep(10 * PATIENCE)]));
  if (uploads.length === 0) return "never begun";
  const result = await clock.until(ended);
  // Pages that are still there hear the end. Then every request has been answered.
  await clock.until(clock.sleep(4 * PATIENCE));

  const disk = Object.entries(
    survey(temp.path, { read: (path) => sha256(Deno.readFileSync(path)) }),
  );
  const isStored = (file, as) =>
    disk.some(([path, sum]) =>
      sum === SUMS.get(file) && (as ? path === as : path.replace(/ \(\d+\)/, "") === file[0])
    );
  const announced = new Set(pages.flatMap(({ files, link }) => link.isAnnounced ? files : []));
  const isWhole = announced.values().every((file) => isStored(file));
  assert.equal(!(result instanceof Error), isWhole, result.stack);
  for (const { files, outcomes } of pages) {
    for (const [index, { status, storedAs = files[index][0] }] of outcomes.entries()) {
      if (/transferred|present/.test(status)) assert.ok(isStored(files[index], storedAs), storedAs);
    }
  }
  const known = [...SUMS.values(), ...Object.values(mine).map(sha256)];
  const named = disk.filter(([path]) => !/(^|\/)\./.test(path));
  for (const [path, sum] of named) assert.ok(known.includes(sum), `${path} is not whole`);
  if (mine.notes && !options.force) {
    assert.equal(Deno.readTextFileSync(temp.at("notes")), mine.notes);
  }
  if (!isWhole) return result.code;
  assert.deepEqual(disk, named);
  const files = [...announced].filter(([, content]) => content);
  const bytes = files.reduce((sum, [, { length }]) => sum + length, 0);
  assert.deepEqual([result.files, result.bytes], [files.length, bytes]);
  const joined = pages.filter(({ link }) => link.isAnnounced).length;
  return joined > 1 ? "whole, from several pages" : "whole, from one";
}

Deno.test("an upload is a success exactly when all that its pages announced is stored", async () => {
  const endings = {};
  for (let seed = FIRST; seed < FIRST + ROUNDS; seed++) {
    const ending = await round(seed).catch((cause) => {
      throw new Error(`PAGE_SEED=${seed}`, { cause });
    });
    endings[ending] = (endings[ending] ?? 0) + 1;
  }
  console.log(endings);
  if (ROUNDS < 100) return;
  for (const ending of ["whole, from several pages", "whole, from one", "NETWORK"]) {
    assert.ok(endings[ending] > ROUNDS / 20, `too few rounds have ended as ${ending}`);
  }
});
