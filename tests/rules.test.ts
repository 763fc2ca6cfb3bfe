// The rules of docs/library.md, as a table with a row for each export and a cell for each rule. A
// cell is a check, or the reason why the rule does not apply.

import assert from "node:assert/strict";
import * as sluice from "../mod.ts";
import { ROOT } from "./support/cli.ts";
import { ROWS } from "./support/rule_rows.ts";
import { VARIANTS } from "./support/rule_variants.ts";

const RULES = [
  "chunks",
  "truncation",
  "limit",
  "ownership",
  "order",
  "control",
  "promptness",
  "sizes",
  "quiet",
];

/** The first release's exports, which the suites of their own layers hold to the rules. */
const COVERED_ELSEWHERE = `
  ByteCountStream ByteLimitStream ByteReader ByteWriter ExactLengthStream FirstBytesStream
  IdleTimeoutStream ThrottleStream
  DecoderStream ChunkedDecoderStream ChunkedEncoderStream DelimiterDecoderStream
  DelimiterEncoderStream FixedSizeDecoderStream FixedSizeEncoderStream LargeFrameDecoderStream
  LargeFrameEncoderStream LengthPrefixDecoderStream LengthPrefixEncoderStream LineDecoderStream
  LineEncoderStream PacketDecoderStream PacketEncoderStream
  copy createWholeFile download generateCode listenDatagrams receive relay resolveUrl secure send
  toDuplex`.trim().split(/\s+/);

Deno.test("every export has a row, and every row a cell for each rule of the manual", () => {
  const isError = (name) => sluice[name].prototype instanceof Error;
  const names = Object.keys(sluice).filter((name) => !isError(name));
  assert.deepEqual([...Object.keys(ROWS), ...COVERED_ELSEWHERE].sort(), names.sort());
  const manual = Deno.readTextFileSync(`${ROOT}/docs/library.md`);
  assert.equal(manual.match(/^\d+\. /gm).length, RULES.length);
  for (const [name, row] of Object.entries({ ...ROWS, ...VARIANTS })) {
    assert.deepEqual([...Object.keys(row), "quiet"].sort(), RULES.toSorted(), name);
  }
});

/** Runs `check`, and returns what it called that prints, exits or reads the environment. */
async function noisesOf(check) {
  const noises = [];
  using restore = new DisposableStack();
  for (
    const [owner, names] of [
      [console, ["log", "info", "warn", "error", "debug"]],
      [Deno, ["exit"]],
      [Deno.env, ["get", "has", "toObject"]],
    ]
  ) {
    for (const name of names) {
      const original = owner[name];
      restore.defer(() => owner[name] = original);
      owner[name] = (...args) => {
        // The caller, which is the runtime itself when it loads one of Node's modules.
        if (new Error().stack.split("\n")[2].includes("/lib/")) noises.push(name);
        return original.apply(owner, args);
      };
    }
  }
  await check();
  return noises;
}

for (const [name, row] of Object.entries({ ...ROWS, ...VARIANTS })) {
  for (const [rule, check] of Object.entries(row)) {
    if (typeof check === "string") continue;
    // The ninth rule is watched during each of the others.
    Deno.test(`${name} keeps rule ${RULES.indexOf(rule) + 1}, ${rule}, and is quiet`, async () => {
      assert.deepEqual(await noisesOf(check), []);
    });
  }
}
