import { daemon, freePort, program } from "../processes.ts";
import { type Contestant, printTable, race, type Setup } from "../race.ts";
import { againstAll, commandOf } from "../trees.ts";
import { tree } from "./small_files.ts";

const ONE_WAY_MS = 100;

/** How many round trips a transfer waits for: what a delay adds, until both ends have exited. */
export async function latency(setup: Setup): Promise<void> {
  using small = tree(setup, 1000);
  const [copies, target] = [await againstAll(setup.folder), freePort()];
  await using near = await daemon((port) => program("delay", port, target, 0));
  await using far = await daemon((port) => program("delay", port, target, ONE_WAY_MS));
  const rows = [["", ...copies.map(([name]) => name)]];
  const PLACES = {
    "an empty output": (output: string) => output,
    "among other files": () => setup.folder,
  };
  for (const [where, place] of Object.entries(PLACES)) {
    const contestants = copies.flatMap(([name, root]) =>
      [near, far].map((proxy): Contestant => ({
        name: proxy === far ? `${name}, delayed` : name,
        port: target,
        listener: ({ output }) => commandOf(root, "receive", "--port", target, "-o", place(output)),
        client: ({ source }) => commandOf(root, "send", source, "--to", `127.0.0.1:${proxy.port}`),
      }))
    );
    const title = `1000 files of 4 KiB through a proxy: ${where}`;
    const seconds = await race(setup, { title, source: small.source }, contestants);
    const added = (index: number) => 1000 * (seconds[2 * index + 1] - seconds[2 * index]);
    rows.push([where, ...copies.map((_, index) => (added(index) / ONE_WAY_MS / 2).toFixed(1))]);
  }
  printTable("Round trips", rows);
}
