// The choice of a level, against a model of a sender, a link and a receiver.

import assert from "node:assert/strict";
import { CompressionLevel } from "../../../lib/transfer/wire/compression_level.ts";

/** For each level, how source code shrinks, and the milliseconds for a MB of it. */
const TEXT = { 0: [1, 0], 1: [4.8, 2.5], 3: [6, 3.5], 6: [7, 9] };
const VIDEO = { 0: [1, 0], 1: [1, 0.5], 3: [1, 0.6], 6: [1, 1] };

/**
 * `run` sends for some seconds, and gives the MB/s and the level that was used most. Rates are in
 * MB/s.
 */
function sender(how) {
  let [now, load] = [0, undefined];
  const usual = { always: false, seemsFast: false, load: () => load };
  const chooser = new CompressionLevel({ ...usual, ...how }, now);
  return (seconds, { link, data = TEXT, receiver = 2000, source = 1500, slowness = 1 }) => {
    const times = new Map();
    let megabytes = 0;
    for (const end = now + 1000 * seconds; now < end; megabytes += 0.5) {
      const level = chooser.value;
      const [ratio, cost] = data[level];
      const compressing = 0.5 * cost * slowness;
      const own = compressing + 500 / source;
      const time = Math.max(own, 500 / ratio / link, 500 / receiver);
      load = 500 / receiver / time;
      chooser.note(
        { bytes: 5e5, sent: 5e5 / ratio, compressing, waiting: time - own },
        now += time,
      );
      times.set(level, (times.get(level) ?? 0) + time);
    }
    return { rate: megabytes / seconds, level: [...times].sort(([, a], [, b]) => b - a)[0][0] };
  };
}

Deno.test("whatever the link and the CPU, the rate comes near that of the best fixed level", () => {
  for (const link of [0.5, 2.5, 12.5, 30, 60, 125, 300, 1250]) {
    for (const slowness of [0.5, 1, 4]) {
      for (const [data, seemsFast] of [[TEXT, false], [TEXT, true], [VIDEO, false]]) {
        // A sender that has never compressed takes its machine for a usual one.
        const known = seemsFast ? Math.max(1, slowness) : slowness;
        const best = Math.max(
          ...Object.values(data).map(([ratio, cost]) =>
            Math.min(link * ratio, 1000 / (cost * known + 1000 / 1500))
          ),
        );
        const { rate } = sender({ seemsFast })(30, { link, slowness, data });
        assert.ok(rate > 0.7 * best, `${rate} of ${best} MB/s at ${[link, slowness, seemsFast]}`);
        assert.ok(rate > 0.95 * link, `${rate} MB/s is less than the plain link's ${link}`);
      }
    }
  }
});

Deno.test("the level follows a link that changes", () => {
  const run = sender();
  const levels = [1250, 2.5, 125, 2.5, 1250].map((link) => run(12, { link }).level);
  assert.deepEqual(levels, [0, 6, 1, 6, 0]);
});

Deno.test("the level follows data that changes, and stays low for what does not shrink", () => {
  const run = sender();
  const levels = [TEXT, VIDEO, TEXT].map((data) => run(3, { link: 5, data }).level);
  assert.deepEqual(levels, [6, 1, 6]);
});

Deno.test("a slow receiver or a slow source is no slow link", () => {
  for (const limit of [{ receiver: 20 }, { source: 20 }]) {
    for (const seemsFast of [false, true]) {
      assert.equal(sender({ seemsFast })(15, { link: 1250, ...limit }).level, 0);
    }
  }
});

Deno.test("a short job that is bound by its file calls does not stop compressing to try the link", () => {
  for (const limit of [{ receiver: 45 }, { source: 50 }]) {
    const { rate } = sender()(2.5, { link: 12.5, ...limit });
    assert.ok(rate > 43.5, `${rate} MB/s`);
  }
});

Deno.test("a sender that is told to compress never stops", () => {
  assert.equal(sender({ always: true, seemsFast: true })(20, { link: 1250 }).level, 1);
});

Deno.test("data that does not shrink is tried at every write only if the link has time for it", () => {
  for (const [link, level] of [[12.5, 3], [250, 0]]) {
    const { level: used } = sender({ always: false })(0.3, { link, data: VIDEO });
    assert.equal(used, level);
  }
  assert.ok(sender({ always: true })(5, { link: 250, data: VIDEO }).level > 0);
});
