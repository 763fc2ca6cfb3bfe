import assert from "node:assert/strict";
import { dice } from "../support/bytes.ts";
import { asOrdinaryUser } from "../support/file_calls.ts";
import { FULL, plantSource, testKills } from "../support/kills.ts";
import { survey, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

// One call in six, on average. slow/sweeps.test.ts tries them all.
testKills("a rerun after a sample of kills ends as a clean run does", (seed) => {
  const roll = dice(seed);
  return () => 1 + roll(11);
});

for (const named of ["", "NEW"]) {
  Deno.test(`a file that was skipped in a read-only folder arrives later${named && ", with -o NEW"}`, async () => {
    using _user = asOrdinaryUser();
    using temp = tempFolder();
    using out = tempFolder();
    plantSource(temp);
    const again = async () => (await transfer([temp.at("src/tree")], `${out.path}/${named}`)).codes;
    Deno.chmodSync(temp.at("src/tree/shut/inner/file"), 0);
    assert.deepEqual(await again(), ["SKIPPED", "SKIPPED"]);
    assert.equal(Deno.statSync(out.at(`${named || "tree"}/shut`)).mode & 0o777, 0o555);
    Deno.chmodSync(temp.at("src/tree/shut/inner/file"), 0o444);
    assert.deepEqual(await again(), OK);
    const renamed = Object.entries(survey(temp.at("src"), FULL))
      .map(([path, facts]) => [path.replace("tree", named || "tree"), facts]);
    assert.deepEqual(survey(out.path, FULL), Object.fromEntries(renamed));
  });
}
