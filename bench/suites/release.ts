import { dirname } from "node:path";
import { type Argv, run } from "../processes.ts";
import { type Contestant, race, type Setup } from "../race.ts";
import { tree } from "./files.ts";
import { raceToStart } from "./footprint.ts";

const LAST_RELEASE = "38880a8";
const ROOT = dirname(dirname(import.meta.dirname!));

/** This tree against the last release. That runs twice, which shows how much is noise. */
export async function release(setup: Setup): Promise<void> {
  const [ours, theirs] = [`${setup.folder}/ours`, `${setup.folder}/theirs`];
  for (const folder of [ours, theirs]) Deno.mkdirSync(folder);
  await run([
    "cp",
    "-r",
    ...["cli.ts", "deno.json", "deno.lock", "lib"].map((name) => `${ROOT}/${name}`),
    ours,
  ]);
  await run(["git", "-C", ROOT, "archive", "-o", `${theirs}.tar`, LAST_RELEASE]);
  await run(["tar", "xf", `${theirs}.tar`, "-C", theirs]);
  const trees = Object.entries({
    "this tree": ours,
    [LAST_RELEASE]: theirs,
    "the same again": theirs,
  });
  const command = (
    root: string,
    ...args: Argv
  ): Argv => [Deno.execPath(), "run", "-A", `${root}/cli.ts`, ...args, "--quiet"];
  const pairs = (place: (output: string) => string) =>
    trees.map(([name, root]): Contestant => ({
      name,
      listener: ({ port, output }) => command(root, "receive", "--port", port, "-o", place(output)),
      client: ({ port, source }) => command(root, "send", source, "--to", `127.0.0.1:${port}`),
    }));

  const listening = trees.map((
    [name, root],
  ) => [name, command(root, "receive", "--port", 0, "--json")]);
  await raceToStart(setup, Object.fromEntries(listening));
  const large = { title: "One large file", source: setup.file, bytes: setup.bytes };
  await race(setup, large, pairs((output) => output));
  using small = tree(setup, 20_000);
  const { source } = small;
  await race(setup, { title: "20,000 files of 4 KiB", source }, pairs((output) => output));
  await race(setup, { title: "The same, unchanged", source, before: source }, pairs(dirname));
}
