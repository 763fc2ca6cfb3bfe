import { randomBytes } from "node:crypto";
import { basename, dirname } from "node:path";
import { sluicePair } from "../contestants.ts";
import { daemon, run, sluice } from "../processes.ts";
import { available, type Contestant, MIB, race, type Setup } from "../race.ts";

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

/** Writes the settings of an rsync daemon whose module `bench` is `folder`, and returns their path. */
export function rsyncConfig(folder: string): string {
  const config = `${folder}/rsyncd.conf`;
  const owner = Deno.uid() === 0 ? "uid = 0\ngid = 0\n" : "";
  Deno.writeTextFileSync(
    config,
    `use chroot = no\nmunge symlinks = no\nlog file = /dev/null\nreverse lookup = no\n${owner}[bench]\npath = ${folder}\nread only = no\n`,
  );
  return config;
}

/** An rsync daemon that writes into `folder`, and its clients. */
async function rsyncTo(folder: string) {
  const config = rsyncConfig(folder);
  const serve = (
    port: number,
  ) => [
    "rsync",
    "--daemon",
    "--no-detach",
    "--address=127.0.0.1",
    `--port=${port}`,
    `--config=${config}`,
  ];
  const server = available("rsync") ? await daemon(serve) : undefined;
  return {
    client: (flags: string, slash = "/"): Contestant => ({
      name: `rsync ${flags}`,
      needs: "rsync",
      client: (
        { source },
      ) => ["rsync", flags, source + slash, `rsync://127.0.0.1:${server!.port}/bench/output`],
    }),
    [Symbol.asyncDispose]: async () => await server?.[Symbol.asyncDispose](),
  };
}

const OURS = sluicePair("sluice");

/** For a source that has the output's name, and an output that exists. */
const INTO: Contestant = {
  ...OURS,
  listener: ({ port, output }) =>
    sluice("receive", "--port", port, "-o", dirname(output), "--force"),
};

export async function large(setup: Setup): Promise<void> {
  await using rsync = await rsyncTo(setup.folder);
  const course = {
    title: "One large file, with proof of arrival",
    source: setup.file,
    bytes: setup.bytes,
  };
  await race(setup, course, [OURS, rsync.client("-a", "")]);
}

export async function trees(setup: Setup): Promise<void> {
  await using rsync = await rsyncTo(setup.folder);
  using small = tree(setup, 20_000);
  const course = { source: small.source, rounds: 2 * setup.rounds - 1 };
  await race(setup, { ...course, title: "20,000 files of 4 KiB" }, [OURS, rsync.client("-a")]);
  await race(setup, { ...course, title: "The same, unchanged", before: small.source }, [
    INTO,
    rsync.client("-ac"),
  ]);

  const folder = Deno.makeTempDirSync({ dir: "/var/tmp", prefix: "sluice-bench-" });
  using _disk = { [Symbol.dispose]: () => Deno.removeSync(folder, { recursive: true }) };
  await using toDisk = await rsyncTo(folder);
  await race(setup, { source: small.source, title: "The same, new, onto a disk", folder }, [
    OURS,
    toDisk.client("-a"),
  ]);

  const real = Deno.env.get("BENCH_TREE");
  if (!real) {
    return console.log("\nFor a real tree as well, such as a node_modules, set BENCH_TREE.");
  }
  const source = `${setup.folder}/real`;
  await run(["cp", "-a", real, source]);
  await race(setup, { ...course, source, title: `The tree ${basename(real)}` }, [
    OURS,
    rsync.client("-a"),
  ]);
  Deno.removeSync(source, { recursive: true });
}

export async function many(setup: Setup): Promise<void> {
  await using rsync = await rsyncTo(setup.folder);
  using flat = tree(setup, 300_000, 300_000);
  const course = {
    title: "300,000 files of 4 KiB in one folder",
    source: flat.source,
    bytes: 1200 * MIB,
  };
  await race(setup, course, [OURS, rsync.client("-a")]);
}

export async function changes(setup: Setup): Promise<void> {
  await using rsync = await rsyncTo(setup.folder);
  const [source, old] = [`${setup.folder}/new/output`, `${setup.folder}/old`];
  Deno.mkdirSync(dirname(source));
  Deno.linkSync(setup.file, source);
  const course = { source, bytes: setup.bytes };
  await race(setup, { ...course, title: "A new file" }, [INTO, rsync.client("-a", "")]);
  await run(["cp", source, old]);
  await run([
    "dd",
    "if=/dev/urandom",
    `of=${old}`,
    "bs=1",
    "count=1",
    `seek=${setup.bytes / 2}`,
    "conv=notrunc",
  ]);
  await race(setup, { ...course, title: "One byte changed", before: old }, [
    INTO,
    rsync.client("-aI", ""),
  ]);
  await run([
    "dd",
    "if=/dev/urandom",
    `of=${old}`,
    "bs=1M",
    `count=${setup.bytes / MIB}`,
    "iflag=fullblock",
  ]);
  await race(setup, { ...course, title: "Every byte changed", before: old }, [
    INTO,
    rsync.client("-aI", ""),
  ]);
  for (const path of [dirname(source), old]) Deno.removeSync(path, { recursive: true });
}
