import { randomBytes } from "node:crypto";
import { dirname } from "node:path";
import { floor, rsyncTo } from "../contestants.ts";
import { type Argv, run } from "../processes.ts";
import {
  available,
  type Contestant,
  type Course,
  lap,
  MIB,
  printTable,
  race,
  type Setup,
  warmMemory,
} from "../race.ts";
import { againstRelease, commandOf, type Copy } from "../trees.ts";

const FILES = 20_000;
/** The system calls that are about files, and not about sockets, memory or threads. */
const FILE_CALLS = "%file,%fstat,read,write,close,lseek,flock,fsync,fdatasync,getdents64";

/** Files of 4 KiB, in a folder that has the output's name. */
export function tree(
  { folder }: Setup,
  count: number,
  perFolder = 200,
): { source: string } & Disposable {
  const source = `${folder}/tree/output`;
  for (let index = 0; index < count; index++) {
    const parent = `${source}/${Math.floor(index / perFolder)}`;
    if (index % perFolder === 0) Deno.mkdirSync(parent, { recursive: true });
    Deno.writeFileSync(`${parent}/${index}`, randomBytes(4096));
  }
  return { source, [Symbol.dispose]: () => Deno.removeSync(dirname(source), { recursive: true }) };
}

/** A pair of `copy` that stores a source with the output's name. The receiver gets `flags`. */
function pair([name, root]: Copy, ...flags: Argv): Contestant {
  return {
    name,
    listener: ({ port, output }) =>
      commandOf(root, "receive", "--port", port, "-o", dirname(output), ...flags),
    client: ({ port, source }) => commandOf(root, "send", source, "--to", `127.0.0.1:${port}`),
  };
}

/** Copies the folders of `source` to `path`, each with one file of its own in place of theirs. */
function skeletonOf(source: string, path: string): string {
  for (const { name } of Deno.readDirSync(source)) {
    Deno.mkdirSync(`${path}/${name}`, { recursive: true });
    for (const root of [source, path]) Deno.writeTextFileSync(`${root}/${name}/old`, "");
  }
  return path;
}

function onDisk(): { folder: string } & Disposable {
  const dir = Deno.env.get("BENCH_DISK") ?? "/var/tmp";
  const folder = Deno.makeTempDirSync({ dir, prefix: "sluice-bench-" });
  return { folder, [Symbol.dispose]: () => Deno.removeSync(folder, { recursive: true }) };
}

/** Trees of small files, against the last release, rsync and the least that Deno takes. */
export async function trees(setup: Setup): Promise<void> {
  const [ours, released] = await againstRelease(setup.folder);
  const pairs = [pair(ours, "--no-fsync"), pair(released)];
  await using rsync = await rsyncTo(setup.folder);
  using small = tree(setup, FILES);
  const { source } = small;
  // Like most files they are not fresh, which would cost the sender another look at each.
  await run(["find", source, "-type", "f", "-exec", "touch", "-d", "yesterday", "{}", "+"]);
  const courses: [Course, ...Contestant[]][] = [
    [{ source, title: "20,000 new files of 4 KiB" }, floor("new", "looks"), rsync.client("-a")],
    [
      { source, title: "The same, unchanged", before: source },
      floor("unchanged", "looks"),
      rsync.client("-ac"),
    ],
    [{
      source,
      title: "The same, new, into folders that exist",
      before: skeletonOf(source, `${dirname(source)}/skeleton`),
    }, rsync.client("-a")],
  ];
  for (const [course, ...peers] of courses) await race(setup, course, [...pairs, ...peers]);
  await countCalls(setup, pairs, courses.map(([course]) => course));

  const [real, copy] = [Deno.env.get("BENCH_TREE") ?? "/usr/include", `${setup.folder}/real`];
  Deno.mkdirSync(copy);
  using _copy = { [Symbol.dispose]: () => Deno.removeSync(copy, { recursive: true }) };
  const course = { source: `${copy}/output`, title: real };
  await run(["cp", "-a", real, course.source]);
  // Sluice skips a symlink that leads out of the tree.
  await run([
    "find",
    course.source,
    "-type",
    "l",
    "(",
    "-lname",
    "/*",
    "-o",
    "-xtype",
    "l",
    ")",
    "-delete",
  ]);
  await race(setup, course, [...pairs, rsync.client("-a")]);

  using disk = onDisk();
  await using toDisk = await rsyncTo(disk.folder);
  const flushed = [pair(ours), pair(released, "--fsync")];
  await race(setup, { ...course, ...disk, title: `${real} onto a disk, flushed` }, [
    ...flushed,
    toDisk.client("-a --fsync"),
  ]);
  await race(setup, { ...course, ...disk, title: "The same, unchanged", before: course.source }, [
    ...flushed,
    toDisk.client("-ac --fsync"),
  ]);
}

/** Prints the file calls that each end makes for a file, less those of a job that has one file. */
async function countCalls(setup: Setup, pairs: Contestant[], courses: Course[]): Promise<void> {
  if (!available("strace")) return;
  const logs = ["client", "listener"].map((end) => `${setup.folder}/${end}.calls`);
  const trace = (log: string) => ["strace", "-fc", "-U", "calls", "-e", FILE_CALLS, "-o", log];
  const count = async ({ name, client, listener }: Contestant, course: Course) => {
    const traced: Contestant = {
      name,
      client: (trip) => [...trace(logs[0]), ...client(trip)],
      listener: (trip) => [...trace(logs[1]), ...listener!(trip)],
    };
    await lap(traced, course, setup);
    return logs.map((log) => Number(/(\d+) total/.exec(Deno.readTextFileSync(log))![1]));
  };
  const one = `${setup.folder}/one`;
  using single = tree({ ...setup, folder: one }, 1);
  const rows = courses.map(({ title }): string[] => [title]);
  for (const contestant of pairs) {
    const fixed = await count(contestant, { title: "", source: single.source });
    for (const [at, course] of courses.entries()) {
      const calls = await count(contestant, course);
      rows[at].push(calls.map((all, end) => ((all - fixed[end]) / FILES).toFixed(1)).join(" + "));
    }
  }
  printTable("System calls for each file, at the sender + the receiver", [
    ["", ...pairs.map(({ name }) => name)],
    ...rows,
  ]);
}

/** What flushing costs a large file on a disk. */
export async function flushing(setup: Setup): Promise<void> {
  const [ours, released] = await againstRelease(setup.folder);
  using disk = onDisk();
  await using rsync = await rsyncTo(disk.folder);
  const source = `${setup.folder}/large/output`;
  Deno.mkdirSync(dirname(source));
  Deno.linkSync(setup.file, source);
  await race(setup, { title: "One large file onto a disk", source, bytes: setup.bytes, ...disk }, [
    pair(ours),
    { ...pair(ours, "--no-fsync"), name: "--no-fsync" },
    { ...pair(released, "--fsync"), name: `${released[0]} --fsync` },
    rsync.client("-a --fsync", ""),
  ]);
  Deno.removeSync(dirname(source), { recursive: true });
}

/** How time and memory grow with the number of files, in one run of each. It needs 20 GiB. */
export async function many(setup: Setup): Promise<void> {
  const [ours] = await againstRelease(setup.folder);
  const rows = [];
  // The first run only compiles the TypeScript.
  for (const [count, perFolder] of [[1, 1], [1e5, 200], [1e6, 200], [1e6, 1e6]]) {
    using files = tree(setup, count, perFolder);
    using _warm = warmMemory(setup.folder, 5 * 1024 * count + 512 * MIB);
    const course = { title: "", source: files.source };
    const { seconds, usages } = await lap(pair(ours, "--no-fsync"), course, setup);
    const peaks = usages.map(({ peak }) => peak.toFixed(0)).join(" + ");
    rows.push([count, perFolder, seconds.toFixed(2), peaks]);
  }
  printTable("Files of 4 KiB", [["files", "in a folder", "seconds", "peak MiB"], ...rows.slice(1)]);
}
