import assert from "node:assert/strict";
import { TimeoutError } from "../../lib/errors.ts";
import { TimeLimit } from "../../lib/streams/time_limit.ts";
import { fakeClock } from "../support/clock.ts";

const never = () => new Promise(() => {});
const timeOut = (waiting) => waiting.then(() => assert.fail("it resolved"), (error) => error);

Deno.test("each wait gets the whole time, though they share a timer", async () => {
  using clock = fakeClock();
  using limit = new TimeLimit(1000, "nothing came");
  for (let wait = 0; wait < 5; wait++) await clock.until(limit.within(clock.sleep(900)));
  const start = performance.now();
  const error = await clock.until(timeOut(limit.within(never())));
  assert.ok(error instanceof TimeoutError);
  assert.equal(error.message, "nothing came for 1 s");
  assert.equal(Math.round((performance.now() - start) / 10), 100);
});

Deno.test("the time between waits does not count, and time that is spent does", async () => {
  using clock = fakeClock();
  using limit = new TimeLimit(1000, "nothing came");
  await limit.within(Promise.resolve());
  await clock.until(clock.sleep(5000));
  assert.equal(await clock.until(limit.within(clock.sleep(100).then(() => 7))), 7);
  const start = performance.now();
  await clock.until(timeOut(limit.within(never(), 800)));
  assert.equal(Math.round((performance.now() - start) / 10), 20);
});

Deno.test("the work's own failure passes, and disposal leaves no timer", async () => {
  const limit = new TimeLimit(60_000, "nothing came");
  await assert.rejects(limit.within(Promise.reject(new RangeError())), RangeError);
  limit[Symbol.dispose]();
  assert.equal(await limit.within(Promise.resolve(1)), 1);
});
