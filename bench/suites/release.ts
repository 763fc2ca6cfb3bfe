import { floor } from "../contestants.ts";
import { type Contestant, race, type Setup } from "../race.ts";
import { againstRelease, commandOf, type Copy } from "../trees.ts";
import { piped, PIPED_NC } from "./pipe.ts";
import { RAW_PEERS } from "./raw.ts";

const RECONNECT = ["--reconnect", "1m"];

/** A sender and a receiver from each of `trees`. `both` are flags for both ends. */
function pairsOf(
  trees: Copy[],
  { env = {}, flags = [] as string[], both = [] as string[] } = {},
): Contestant[] {
  return trees.map(([name, root]) => ({
    name,
    env,
    listener: ({ port, output }) =>
      commandOf(root, "receive", "--port", port, "-o", output, ...both),
    client: ({ port, source }) =>
      commandOf(root, "send", source, "--to", `127.0.0.1:${port}`, ...flags, ...both),
  }));
}

/** One large file by each route, against the last release and the floor or a peer. */
export async function wire(setup: Setup): Promise<void> {
  const trees = (await againstRelease(setup.folder)).slice(0, 2);
  const env = { SLUICE_CODE: "only-for-this-benchmark" };
  const pipes = trees.map(([name, root]) =>
    piped(
      name,
      (port) => commandOf(root, "send", "-", "--to", `127.0.0.1:${port}`, ...RECONNECT),
      (port) => commandOf(root, "receive", "--port", port, "-o", "-", ...RECONNECT),
    )
  );
  const courses: Record<string, Contestant[]> = {
    "A raw stream": [...pairsOf(trees, { flags: ["--raw"] }), ...RAW_PEERS],
    "A file": [...pairsOf(trees), floor("file")],
    "A file, with --reconnect": [...pairsOf(trees, { both: RECONNECT }), floor("file")],
    "A file, with a code": [...pairsOf(trees, { env }), floor("sealed")],
    "A pipe at each end, with --reconnect": [...pipes, PIPED_NC],
  };
  for (const [title, contestants] of Object.entries(courses)) {
    await race(setup, { title, source: setup.file, bytes: setup.bytes }, contestants);
  }
}
