import assert from "node:assert/strict";
import { meddle } from "../support/meddling.ts";

const ROUNDS = Number(Deno.env.get("MEDDLING_ROUNDS") ?? 200);

Deno.test(`${ROUNDS} rounds of meddling: success means a version that the source had`, async () => {
  const counts = await meddle(ROUNDS);
  if (Deno.env.has("MEDDLING_ROUNDS")) console.log(counts);
  const outcomes = Object.keys(counts).join("\n");
  for (const victim of ["source", "partial", "stored"]) {
    assert.match(outcomes, new RegExp(`${victim} \\w+: SKIPPED`));
  }
  assert.match(outcomes, /source append: success/);
  assert.ok((counts["none: success"] ?? 0) < ROUNDS / 2, "most rounds had no meddling");
});
