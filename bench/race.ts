/**
 * Runs contestants in shuffled turns on the same input, checks their outputs, and prints a table.
 *
 * @module
 */

import { type Argv, freePort, locate, run, untilListening, type Usage } from "./processes.ts";

export const MIB = 2 ** 20;

/** What every suite gets. */
export interface Setup {
  /** A folder in memory, where there is one. */
  folder: string;
  /** A file of random bytes, and its size. */
  file: string;
  bytes: number;
  rounds: number;
}

export interface Trip {
  source: string;
  output: string;
  /** A free port, for a listener. */
  port: number;
}

export interface Contestant {
  name: string;
  /** A program that must be installed. */
  needs?: string;
  env?: Record<string, string>;
  /** Where the listener listens, if not on the trip's free port. */
  port?: number;
  /** Waits for a listener that is not in this network namespace. */
  listening?(port: number): Promise<void>;
  /** Started first, and listening before the clock starts. */
  listener?(trip: Trip): Argv;
  client(trip: Trip): Argv;
}

export interface Course {
  title: string;
  source: string;
  /** For a single file, its size. */
  bytes?: number;
  rounds?: number;
  /** The folder of the output, if not the one in memory. */
  folder?: string;
  /** What is copied to the output before the clock starts. */
  before?: string;
}

interface Lap {
  seconds: number;
  usages: Usage[];
}

export const skipped = new Set<string>();

export function available(name: string): boolean {
  if (!locate(name)) skipped.add(name);
  return !skipped.has(name);
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** Each value with its index, in a new order, so that none always follows the same other. */
export function shuffled<T>(values: T[]): [index: number, value: T][] {
  const keys = values.map(Math.random);
  return [...values.entries()].sort(([a], [b]) => keys[a] - keys[b]);
}

export function printTable(title: string, rows: (string | number)[][]): void {
  const widths = rows[0].map((_, column) =>
    Math.max(...rows.map((row) => `${row[column]}`.length))
  );
  const [first, ...rest] = rows.map((row) =>
    `| ${row.map((cell, at) => `${cell}`.padEnd(widths[at])).join(" | ")} |`
  );
  console.log(`\n${title}\n\n${[first, first.replace(/[^|]/g, "-"), ...rest].join("\n")}`);
}

/**
 * A virtual machine hands free memory back to its host, and the first touch of it then costs more
 * than the transfer does. It can hand back only whole runs of 2 MiB. So this fills two files in turn
 * and removes one, which leaves `bytes` of free memory that stays touched until the other goes.
 */
export function warmMemory(folder: string, bytes: number): Disposable {
  const block = new Uint8Array(128 * 1024);
  const [kept, freed] = ["kept", "freed"].map((name) => {
    const file = Deno.createSync(`${folder}/${name}`);
    return (Deno.removeSync(`${folder}/${name}`), file);
  });
  for (let written = 0; written < bytes; written += freed.writeSync(block)) kept.writeSync(block);
  freed.close();
  return kept;
}

/** Runs one contestant once, and checks its output. */
export async function lap(contestant: Contestant, course: Course, setup: Setup): Promise<Lap> {
  const { source, folder = setup.folder, before } = course;
  const output = `${folder}/output`;
  if (before) await run(["cp", "-a", before, output]);
  if (course.folder) await run(["sync", "-f", folder]);
  const trip = { source, output, port: contestant.port ?? freePort() };
  const listener = contestant.listener && run(contestant.listener(trip), contestant.env);
  const { listening = untilListening } = contestant;
  if (listener) await Promise.race([listening(trip.port), listener]);
  await new Promise((resolve) => setTimeout(resolve, 300));
  const start = performance.now();
  const usages = await Promise.all([run(contestant.client(trip), contestant.env), listener ?? []]);
  const seconds = (performance.now() - start) / 1000;
  await run(["diff", "-rq", "--no-dereference", source, output]);
  // For a while after files are removed, ext4 with no journal is slow to make new ones.
  const isKept = course.folder && Deno.statSync(output).isDirectory;
  if (isKept) await Deno.rename(output, `${output}.${crypto.randomUUID()}`);
  else await Deno.remove(output, { recursive: true });
  return { seconds, usages: usages.flat() };
}

/**
 * The clock runs from starting the client until both processes have ended. Ratios are the first
 * contestant's speed over each other's, as the median of those of each round: a shared machine's own
 * speed drifts from one minute to the next. Returns the median seconds.
 */
export async function race(
  setup: Setup,
  course: Course,
  entrants: Contestant[],
): Promise<number[]> {
  const contestants = entrants.filter(({ needs }) => !needs || available(needs));
  const { rounds = setup.rounds, bytes = 256 * MIB, before } = course;
  using _warm = warmMemory(setup.folder, (before ? 3 : 2) * bytes + 1024 * MIB);
  const laps = contestants.map((): Lap[] => []);
  // A copy's first run compiles its TypeScript, which takes time and memory.
  for (const contestant of contestants) await lap(contestant, course, setup);
  for (let round = 0; round < rounds; round++) {
    for (const [index, contestant] of shuffled(contestants)) {
      laps[index].push(await lap(contestant, course, setup));
    }
  }

  const medians = laps.map((own) => median(own.map(({ seconds }) => seconds)));
  printTable(`${course.title}; median of ${rounds}`, [
    ["", "seconds", "range", "ratio", "CPU s", "peak MiB"],
    ...laps.map((own, index) => {
      const times = own.map(({ seconds }) => seconds);
      const each = (show: (usages: Usage[]) => string) =>
        own[0].usages.map((_, end) => show(own.map(({ usages }) => usages[end]))).join(" + ");
      return [
        contestants[index].name,
        medians[index].toFixed(2),
        `${Math.min(...times).toFixed(2)}-${Math.max(...times).toFixed(2)}`,
        index === 0
          ? ""
          : median(times.map((time, round) => time / laps[0][round].seconds)).toFixed(2),
        each((usages) => median(usages.map(({ cpu }) => cpu)).toFixed(2)),
        each((usages) => Math.max(...usages.map(({ peak }) => peak)).toFixed(0)),
      ];
    }),
  ]);
  return medians;
}
