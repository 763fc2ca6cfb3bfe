import { dirname } from "node:path";
import type { Argv } from "../processes.ts";
import { type Contestant, race, type Setup } from "../race.ts";
import { againstRelease } from "../trees.ts";
import { tree } from "./files.ts";
import { raceToStart } from "./footprint.ts";

/** This tree against the last release. */
export async function release(setup: Setup): Promise<void> {
  const trees = await againstRelease(setup.folder);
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
