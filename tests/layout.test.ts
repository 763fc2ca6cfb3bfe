import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import * as sluice from "../mod.ts";
import { ROOT } from "./support/cli.ts";
import { survey } from "./support/system.ts";

const LAYERS = [
  "errors.ts",
  "columns.ts",
  "streams",
  "framing",
  "io",
  "files",
  "entry.ts",
  "report",
  "sources",
  "store",
  "net",
  "secure",
  "peers",
  "transfer",
  "http",
  "web",
  "cli",
];
const SOURCES = Object.entries(survey(`${ROOT}/lib`)).filter(([, source]) => source !== null);
const layerOf = (path) => LAYERS.indexOf(path.split("/")[0]);
const codeOf = (source) => source.replace(/\/\*[^]*?\*\//g, "");

Deno.test("imports go one way, and the portable layers use web APIs alone", () => {
  for (const [path, source] of SOURCES) {
    assert.ok(layerOf(path) >= 0, `${path} is in no layer`);
    const portable = layerOf(path) <= LAYERS.indexOf("framing");
    for (const [, specifier] of codeOf(source).matchAll(/(?:from |import\()"([^"]+)"/g)) {
      const allowed = specifier.startsWith(".")
        ? layerOf(join(dirname(path), specifier)) <= layerOf(path)
        : !portable && /^(node|npm):/.test(specifier);
      assert.ok(allowed, `${path} imports ${specifier}`);
    }
    if (portable) assert.doesNotMatch(codeOf(source), /\bDeno\./, path);
  }
});

Deno.test("the store and the sources know no wire, and the page and the wire know only those", () => {
  const FORBIDDEN = {
    sources: /^(store|net|secure|peers|transfer|http|web)\//,
    store: /^(sources|net|secure|peers|transfer|http|web)\//,
    web: /^(transfer|http)\//,
  };
  const INTERFACE = /^store\/(delivery|entrance|incoming_file|store|forecast\/forecast)\.ts/;
  for (const [path, source] of SOURCES) {
    const layer = path.split("/")[0];
    for (
      const [, type, specifier] of codeOf(source).matchAll(/import (type )?[^;]*?"(\.[^"]+)"/g)
    ) {
      const target = join(dirname(path), specifier);
      assert.ok(!FORBIDDEN[layer]?.test(target), `${path} imports ${target}`);
      const reachesIn = /^(transfer|web)$/.test(layer) && target.startsWith("store/") && !type;
      assert.ok(!reachesIn || INTERFACE.test(target), `${path} reaches into ${target}`);
    }
  }
});

Deno.test("one file judges a job, one claims partial files, and no global table describes objects", () => {
  const having = (pattern) =>
    SOURCES.filter(([, source]) => pattern.test(codeOf(source))).map(([path]) => path).sort();
  assert.deepEqual(having(/new Tally\(/), ["store/outcomes.ts", "transfer/send/sender.ts"]);
  assert.deepEqual(having(/new SkippedError\(/), ["report/verdict.ts"]);
  assert.deepEqual(having(/\bclaim\(path|createNew\(path/), [
    "files/claim.ts",
    "files/partial_file.ts",
  ]);
  assert.deepEqual(having(/^(export )?const \w+.* = new Weak(Map|Set)/m), []);
});

Deno.test("a forecast loads nothing that writes an entry, and what writes knows of no dry run", () => {
  const [loaded, sources] = [new Set(["store/forecast/forecast.ts"]), new Map(SOURCES)];
  for (const path of loaded) {
    for (
      const [, specifier] of codeOf(sources.get(path)).matchAll(
        /^import (?!type )[^;]*?"(\.[^"]+)";/gm,
      )
    ) {
      loaded.add(join(dirname(path), specifier));
    }
  }
  assert.ok(loaded.has("store/plan/planner.ts"));
  assert.deepEqual([...loaded].filter((path) => /^store\/(commit|large|delivery)/.test(path)), []);
  for (const [path, source] of SOURCES.filter(([path]) => /^store\/(?!forecast)/.test(path))) {
    assert.doesNotMatch(codeOf(source), /dryRun|forecast/i, path);
  }
});

Deno.test("no files import each other in a circle, by type or on demand either", () => {
  const imports = new Map(SOURCES.map(([path, source]) => [
    path,
    Array.from(
      codeOf(source).matchAll(/(?:from |import\()"(\.[^"]+)"/g),
      ([, specifier]) => join(dirname(path), specifier),
    ),
  ]));
  const clear = new Set();
  const visit = (path, trail) => {
    assert.ok(!trail.includes(path), [...trail.slice(trail.indexOf(path)), path].join(" -> "));
    if (clear.has(path)) return;
    for (const next of imports.get(path)) visit(next, [...trail, path]);
    clear.add(path);
  };
  for (const path of imports.keys()) visit(path, []);
});

Deno.test("the library never prints, exits or reads the environment", () => {
  for (const [path, source] of SOURCES.filter(([path]) => !path.startsWith("cli/"))) {
    assert.doesNotMatch(codeOf(source), /console\.|Deno\.(exit|env|stderr\.)/, path);
  }
});

Deno.test("every export has an example, and a place in the manual", () => {
  const all = SOURCES.map(([, source]) => source).join("\n");
  const manual = Deno.readTextFileSync(`${ROOT}/docs/library.md`);
  for (const name of Object.keys(sluice)) {
    const declared = all.search(new RegExp(`^export (async )?(class|function) ${name}\\b`, "m"));
    const comment = all.slice(all.lastIndexOf("\n/**", declared), declared);
    assert.match(comment, /@example/, name);
    assert.match(manual, new RegExp(`\\b${name}\\b`));
  }
});

Deno.test("a listener is up before it loads the slow built-in modules, the transfer or the dialler", () => {
  const loaded = new Set(["cli/main.ts", "cli/commands/receive/receive.ts"]);
  const sources = new Map(SOURCES);
  for (const path of loaded) {
    const imports = codeOf(sources.get(path)).matchAll(/^import (?!type )[^;]*?"([^"]+)";/gm);
    for (const [, specifier] of imports) {
      assert.doesNotMatch(specifier, /^node:(crypto|zlib|fs)|^npm:/, path);
      assert.doesNotMatch(specifier, /\/(session|store|copy|dialler)\.ts$/, path);
      if (specifier.startsWith(".")) loaded.add(join(dirname(path), specifier));
    }
  }
  assert.ok(loaded.has("peers/listen.ts"));
});
