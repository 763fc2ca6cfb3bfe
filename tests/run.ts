// Runs the quick suite: every test file outside slow/ and std/.
//
//   deno task test [FILE or FOLDER ...] [flags of deno test, such as --filter=WORDS]
//
// Files run side by side, each in a process of its own. DENO_JOBS sets how many at once.
// `deno test --parallel` would run them in one process, where they disturb each other: some change
// the effective user, and a child that one starts holds the others' locks and sockets until its exec.

import { join, relative, resolve } from "node:path";
import { stripVTControlCharacters } from "node:util";

// Each Deno that a test starts would look for a newer version of itself on the internet.
Deno.env.set("DENO_NO_UPDATE_CHECK", "1");

const TESTS = import.meta.dirname;
const OTHER_SUITES = ["slow", "std"].map((name) => join(TESTS, name));

/** These take longest. They start first, so that the run does not end with one of them alone. */
const LONGEST =
  /\b(campaign|faults|kills|losses|raw|reconnect|released|strays|transfer|uploads)\.test\.ts$/;

/** More than the cores, as many tests mostly wait. */
const JOBS = Number(Deno.env.get("DENO_JOBS")) || 2 * navigator.hardwareConcurrency;

function testFilesIn(path) {
  if (!Deno.statSync(path).isDirectory) return [relative(".", path)];
  return Array.from(Deno.readDirSync(path)).flatMap(({ name, isDirectory }) => {
    const entry = resolve(path, name);
    const wanted = isDirectory ? !OTHER_SUITES.includes(entry) : name.endsWith(".test.ts");
    return wanted ? testFilesIn(entry) : [];
  }).sort();
}

/** A process that fails with no failed test, or ends with no summary, counts as one failure. */
async function runTests(args) {
  const { success, code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", ...args],
    stdin: "null",
  }).output();
  let output = (await new Blob([stdout, stderr]).text()).trim();
  const summary = stripVTControlCharacters(output).match(/^(ok|FAILED) \| \d+ passed.*/gm)?.at(-1);
  const [passed, failed, ignored] = ["passed", "failed", "ignored"].map((word) =>
    Number(summary?.match(`(\\d+) ${word}`)?.[1] ?? 0)
  );
  const broken = !summary || (!success && failed === 0);
  if (broken) output += `\n${args.join(" ")} did not run to its end (exit code ${code}).`;
  return { output, passed, failed: broken ? 1 : failed, ignored };
}

// Of the flags that take a value, only --filter may have it as the next argument.
const isPath = (arg, index) => Deno.args[index - 1] !== "--filter" && !arg.startsWith("-");
const paths = Deno.args.filter(isPath);
const flags = Deno.args.filter((arg, index) => !isPath(arg, index));
const files = (paths.length > 0 ? paths : [TESTS]).flatMap(testFilesIn)
  .sort((a, b) => LONGEST.test(b) - LONGEST.test(a));
const queue = files.values();

const results = [];
await Promise.all(Array.from({ length: JOBS }, async () => {
  for (const file of queue) {
    const result = await runTests([...flags, file]);
    results.push(result);
    if (result.failed === 0) console.log(`${result.output}\n`);
  }
}));
for (const { output, failed } of results) if (failed > 0) console.log(`${output}\n`);

const [passed, failed, ignored] = ["passed", "failed", "ignored"].map((count) =>
  results.reduce((sum, result) => sum + result[count], 0)
);
const seconds = Math.round(performance.now() / 1000);
console.log(`In all: ${passed} passed | ${failed} failed | ${ignored} ignored (${seconds}s)`);
Deno.exitCode = failed > 0 ? 1 : 0;
