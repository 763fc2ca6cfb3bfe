// Runs every JSDoc example, under the name that `deno test --doc` gives it. That command starts a
// runtime for each example, which costs far more than the examples do. Unlike it, this adds no
// imports, so an example must name all that it uses.

import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { ROOT } from "./support/cli.ts";
import { survey } from "./support/system.ts";

const FENCED = /^ *\* ```(\w*)(.*)\n([^]*?)^ *\* ```$/gm;
const sources = [
  ...["mod.ts", "cli.ts"].map((path) => [path, Deno.readTextFileSync(`${ROOT}/${path}`)]),
  ...Object.entries(survey(`${ROOT}/lib`, {}, "lib/")).filter(([path]) => path.endsWith(".ts")),
].sort();
const lineCount = (text) => text.split("\n").length;

let examples = 0;
for (const [path, source] of sources) {
  for (const { 0: block, 1: language, 2: attributes, 3: body, index } of source.matchAll(FENCED)) {
    if (!["ts", "js", ""].includes(language) || /\bignore\b/.test(attributes)) continue;
    const first = lineCount(source.slice(0, index));
    const name = `${pathToFileURL(`${ROOT}/${path}`)}#${first}-${first + lineCount(block)}.ts`;
    const code = `${body.replace(/^ *\* ?/gm, "")}// ${name}`;
    examples++;
    Deno.test(name, async () => {
      await import(`data:application/typescript,${encodeURIComponent(code)}`);
    });
  }
}

const promised = sources.flatMap(([, source]) => source.match(/^ *\* @example\b/gm) ?? []).length;
assert.ok(examples >= promised && promised > 0, `found ${examples} of ${promised} examples`);
