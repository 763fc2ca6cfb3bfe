/**
 * Runs contestants in turn on the same input, checks their outputs, and prints a table.
 *
 * @module
 */

import { dirname } from "node:path";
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
 * than the transfer does. Touching it just before each lap gives every contestant the same start.
 */
function warmMemory(folder: string, bytes: number): void {
  const block = new Uint8Array(MIB);
  using file = Deno.openSync(`${folder}/warm`, { write: true, create: true });
  Deno.removeSync(`${folder}/warm`);
  for (let written = 0; written < bytes;) written += file.writeSync(block);
}

async function lap(
  contestant: Contestant,
  source: string,
  output: string,
  warm: number,
): Promise<Lap> {
  const trip = { source, output, port: contestant.port ?? freePort() };
  const listener = contestant.listener && run(contestant.listener(trip), contestant.env);
  if (listener) await Promise.race([untilListening(trip.port), listener]);
  if (warm > 0) warmMemory(dirname(output), warm);
  else await new Promise((resolve) => setTimeout(resolve, 300));
  const start = performance.now();
  const usages = await Promise.all([run(contestant.client(trip), contestant.env), listener ?? []]);
  const seconds = (performance.now() - start) / 1000;
  await run(["diff", "-rq", source, output]);
  await Deno.remove(output, { recursive: true });
  return { seconds, usages: usages.flat() };
}

/**
 * The clock runs from starting the client until both processes have ended. For a single file,
 * "net" leaves out the time that the same commands take for one byte. Ratios are the first
 * contestant's speed over each other's. Returns the median seconds.
 */
export async function race(
  setup: Setup,
  course: Course,
  entrants: Contestant[],
): Promise<number[]> {
  const contestants = entrants.filter(({ needs }) => !needs || available(needs));
  const { source, bytes, rounds = setup.rounds } = course;
  const [output, tiny] = [`${setup.folder}/output`, `${setup.folder}/tiny`];
  Deno.writeTextFileSync(tiny, "x");
  const laps = contestants.map(() => ({ full: [] as Lap[], idle: [] as number[] }));
  for (let round = 0; round < rounds; round++) {
    for (const [index, contestant] of contestants.entries()) {
      if (bytes) laps[index].idle.push((await lap(contestant, tiny, output, 0)).seconds);
      laps[index].full.push(
        await lap(contestant, source, output, 1.25 * (bytes ?? setup.bytes / 2)),
      );
    }
  }

  const whole = laps.map(({ full }) => median(full.map(({ seconds }) => seconds)));
  const net = laps.map(({ idle }, index) => whole[index] - median(idle));
  const ratio = (times: number[], index: number) =>
    index === 0 ? "" : (times[index] / times[0]).toFixed(2);
  printTable(`${course.title}; median of ${rounds}`, [
    [
      "",
      "seconds",
      "range",
      "ratio",
      ...bytes ? ["net MiB/s", "net ratio"] : [],
      "CPU s",
      "peak MiB",
    ],
    ...laps.map(({ full }, index) => {
      const times = full.map(({ seconds }) => seconds);
      const each = (show: (usages: Usage[]) => string) =>
        full[0].usages.map((_, end) => show(full.map(({ usages }) => usages[end]))).join(" + ");
      return [
        contestants[index].name,
        whole[index].toFixed(2),
        `${Math.min(...times).toFixed(2)}-${Math.max(...times).toFixed(2)}`,
        ratio(whole, index),
        ...bytes ? [Math.round(bytes / MIB / net[index]), ratio(net, index)] : [],
        each((usages) => median(usages.map(({ cpu }) => cpu)).toFixed(2)),
        each((usages) => Math.max(...usages.map(({ peak }) => peak)).toFixed(0)),
      ];
    }),
  ]);
  return whole;
}
