import { randomBytes } from "node:crypto";
import { sluicePair } from "../contestants.ts";
import { daemon, freePort, program, sluice } from "../processes.ts";
import { available, type Contestant, race, type Setup } from "../race.ts";

/** Files of 4 KiB, a thousand to a folder. */
function tree({ folder }: Setup, count: number): { source: string } & Disposable {
  const source = `${folder}/tree`;
  for (let index = 0; index < count; index++) {
    const parent = `${source}/${Math.floor(index / 1000)}`;
    if (index % 1000 === 0) Deno.mkdirSync(parent, { recursive: true });
    Deno.writeFileSync(`${parent}/${index}`, randomBytes(4096));
  }
  return { source, [Symbol.dispose]: () => Deno.removeSync(source, { recursive: true }) };
}

export async function files(setup: Setup): Promise<void> {
  const config = `${setup.folder}/rsyncd.conf`;
  const owner = Deno.uid() === 0 ? "uid = 0\ngid = 0\n" : "";
  Deno.writeTextFileSync(
    config,
    `use chroot = no\nlog file = /dev/null\nreverse lookup = no\n${owner}[bench]\npath = ${setup.folder}\nread only = no\n`,
  );
  await using server = available("rsync")
    ? await daemon((
      port,
    ) => [
      "rsync",
      "--daemon",
      "--no-detach",
      "--address=127.0.0.1",
      `--port=${port}`,
      `--config=${config}`,
    ])
    : undefined;
  const rsync = (slash: string): Contestant => ({
    name: "rsync to its daemon",
    needs: "rsync",
    client: (
      { source },
    ) => ["rsync", "-a", source + slash, `rsync://127.0.0.1:${server!.port}/bench/output`],
  });
  const ours = sluicePair("sluice");
  await race(setup, {
    title: "One large file, with proof of arrival",
    source: setup.file,
    bytes: setup.bytes,
  }, [
    ours,
    sluicePair("sluice, raw", "--raw"),
    rsync(""),
  ]);
  for (const count of [20_000, 200_000]) {
    using small = tree(setup, count);
    await race(setup, { title: `${count} files of 4 KiB`, source: small.source }, [
      ours,
      rsync("/"),
    ]);
  }
}

export async function latency(setup: Setup): Promise<void> {
  using small = tree(setup, 1000);
  const target = freePort();
  await using near = await daemon((port) => program("delay", port, target, 0));
  await using far = await daemon((port) => program("delay", port, target, 50));
  const through = (name: string, port: number): Contestant => ({
    name,
    port: target,
    listener: ({ output }) => sluice("receive", "--port", target, "-o", output),
    client: ({ source }) => sluice("send", source, "--to", `127.0.0.1:${port}`),
  });
  const [without, delayed] = await race(setup, {
    title: "1000 files of 4 KiB through a proxy",
    source: small.source,
  }, [
    through("no delay", near.port),
    through("50 ms each way", far.port),
  ]);
  console.log(`\nThe delay cost ${((delayed - without) / 0.1).toFixed(1)} round trips.`);
}
