import assert from "node:assert/strict";
import * as sluice from "../../mod.ts";
import { noise } from "../support/bytes.ts";
import { testRecipe } from "../support/recipes.ts";

testRecipe("Over 4 GB, encrypted", async ({ run, peer, path }) => {
  const bytes = 2 ** 32 + 1;
  Deno.writeFileSync(path, noise(100_000));
  Deno.truncateSync(path, bytes);
  const receiving = sluice.secure(peer, "orbit-maple-tide", { role: "responder" })
    .then((duplex) => sluice.receive(duplex, { output: "/dev/null" }));
  const [[sent], received] = await Promise.all([run(), receiving]);
  assert.deepEqual([sent.bytes, received.transferred], [bytes, bytes]);
});
