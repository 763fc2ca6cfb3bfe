import { type Argv, freePort, program, run, sluice, untilListening } from "../processes.ts";
import { median, MIB, printTable, type Setup, shuffled } from "../race.ts";
import { againstAll, commandOf } from "../trees.ts";

export async function memory({ folder, rounds }: Setup): Promise<void> {
  const [source, pipe] = [`${folder}/sparse`, `${folder}/pipe`];
  await run(["mkfifo", pipe]);
  const rows: (string | number)[][] = [["", "destination", "500 MiB", "5 GiB"]];
  for (
    const [name, flags, env] of [["raw", ["--raw"]], ["files", []], ["with a code", [], {
      SLUICE_CODE: "only-for-this-benchmark",
    }]] as const
  ) {
    for (const slow of [false, true]) {
      const peaks = [];
      for (const bytes of [500 * MIB, 5120 * MIB]) {
        await run(["truncate", "-s", bytes, source]);
        const port = freePort();
        const sized = ["--expect-size", bytes];
        const reader = slow &&
          run(sluice("copy", pipe, "/dev/null", "--limit-rate", "300M", ...sized));
        const receiver = run(
          sluice("receive", "--port", port, "-o", slow ? pipe : "/dev/null", ...sized),
          env,
        );
        await untilListening(port);
        const ends = await Promise.all([
          run(sluice("send", source, "--to", `:${port}`, ...flags), env),
          receiver,
        ]);
        await reader;
        peaks.push(ends.map(({ peak }) => peak.toFixed(0)).join(" + "));
      }
      rows.push([name, slow ? "300 MiB/s" : "/dev/null", ...peaks]);
    }
  }
  printTable("Peak MiB of the sender + the receiver", rows);

  const peakOf = async (...args: Argv) => {
    const peaks = [];
    for (let round = 0; round < rounds; round++) {
      peaks.push((await run(program("frame", ...args))).peak);
    }
    return median(peaks);
  };
  const [tiny, passing, held] = [
    await peakOf(1),
    await peakOf(20 * MIB, "discard"),
    await peakOf(20 * MIB),
  ];
  printTable("Peak MiB for a frame in 1,460-byte chunks, each newly allocated", [
    ["a frame of 1 byte", "20 MiB of chunks, discarded", "a frame of 20 MiB"],
    [tiny, passing, held].map((peak) => peak.toFixed(0)),
  ]);
}

/** Milliseconds until a program first prints, or ends. */
async function untilOutput([name, ...args]: Argv, cwd: string): Promise<number> {
  const start = performance.now();
  await using child = new Deno.Command(`${name}`, {
    args: args.map(String),
    cwd,
    stdout: "piped",
    stderr: "null",
  }).spawn();
  const reader = child.stdout.getReader();
  await reader.read();
  const elapsed = performance.now() - start;
  await reader.cancel();
  return elapsed;
}

async function raceToStart({ folder, rounds }: Setup, programs: Record<string, Argv>) {
  const times = Object.keys(programs).map((): number[] => []);
  for (let round = 0; round < 6 * rounds; round++) {
    for (const [index, argv] of shuffled(Object.values(programs))) {
      times[index].push(await untilOutput(argv, folder));
    }
  }
  printTable(`Start-up, until a receiver listens; median of ${6 * rounds}`, [
    ["", "milliseconds"],
    ...Object.keys(programs).map((name, index) => [name, median(times[index]).toFixed(1)]),
  ]);
}

export async function startup(setup: Setup): Promise<void> {
  const listeners = (await againstAll(setup.folder))
    .map(([name, root]) => [name, commandOf(root, "receive", "--port", 0, "--json")]);
  await raceToStart(setup, {
    ...Object.fromEntries(listeners),
    "an empty program": program("empty"),
  });
}
