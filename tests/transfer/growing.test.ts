import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/transfer/protocol/messages.ts";
import { join, noise, sha256 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { namesIn, plant, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

/** Sends a file that becomes `later` just before its `nth` read, and returns `undefined` if it has fewer. */
async function sendChanging(content, later, nth, { quiet, kept }) {
  using temp = tempFolder();
  plant(temp.path, { log: content, out: null, ...kept && { "out/.log.sluice-v1.part": kept } });
  if (quiet) Deno.utimeSync(temp.at("log"), 1e9, 1e9);
  let reads = 0;
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "file.read" && path === temp.at("log") && ++reads === nth) {
      Deno.writeFileSync(path, later);
    }
    return proceed();
  });
  const warnings = [];
  const sending = { sha256: true, onWarning: (text) => warnings.push(text) };
  const { codes, sender } = await transfer([temp.at("log")], temp.at("out"), { sending });
  if (reads < nth) return;
  const arrived = namesIn(temp.at("out")).includes("log") && Deno.readFileSync(temp.at("out/log"));
  return { codes, warnings, arrived, entry: sender.entries[0] };
}

for (const size of [100, 2 * BLOCK_BYTES + 100]) {
  const content = noise(size);
  const starts = [{}, { quiet: true }, { kept: content.subarray(0, BLOCK_BYTES) }];

  Deno.test(`a log of ${size} bytes that is appended to at any moment arrives as it was offered`, async () => {
    for (const start of starts) {
      let nth = 1;
      for (
        let run;
        (run = await sendChanging(content, join([content, noise(50)]), nth, start));
        nth++
      ) {
        assert.deepEqual([run.codes, run.arrived, run.entry.sha256], [
          OK,
          content,
          sha256(content),
        ]);
        assert.match(
          run.warnings.join(),
          new RegExp(`^log: it grew meanwhile, so the copy has its first ${size} bytes`),
        );
      }
      assert.ok(nth > 1);
    }
  });

  Deno.test(`a file of ${size} bytes that is rewritten longer is never delivered in part`, async () => {
    for (const start of starts) {
      const edited = join([content.with(size - 9, content[size - 9] ^ 1), noise(50)]);
      // Of a quiet file only the start is known until it is sent.
      for (
        const later of start.quiet
          ? [noise(size + 50, "other")]
          : [noise(size + 50, "other"), edited]
      ) {
        let nth = 3;
        for (let run; (run = await sendChanging(content, later, nth, start)); nth++) {
          assert.deepEqual(
            [run.codes, run.arrived],
            [["SKIPPED", "SKIPPED"], false],
            `read ${nth}`,
          );
        }
        assert.ok(nth > 3);
      }
    }
  });
}
