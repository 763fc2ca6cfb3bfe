import assert from "node:assert/strict";
import { overlap } from "../support/overlap.ts";

const ROUNDS = Number(Deno.env.get("OVERLAP_ROUNDS") ?? 120);

Deno.test(`${ROUNDS} rounds of overlapping jobs: what has had its name never changes or goes`, async () => {
  const counts = await overlap(ROUNDS);
  console.log(counts);
  const outcomes = Object.keys(counts).join("\n");
  for (
    const wanted of [/^kill: .*killed/m, /^reconnect: success/m, /^new sender: REFUSED/m, /^cut: /m]
  ) assert.match(outcomes, wanted);
});
