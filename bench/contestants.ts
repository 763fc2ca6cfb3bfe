import { type Argv, daemon, program, sluice } from "./processes.ts";
import { available, type Contestant } from "./race.ts";

/** `sluice send` with `flags` to a plain `sluice receive`. */
export function sluicePair(name: string, ...flags: Argv): Contestant {
  return {
    name,
    listener: ({ port, output }) => sluice("receive", "--port", port, "-o", output),
    client: ({ port, source }) => sluice("send", source, "--to", `127.0.0.1:${port}`, ...flags),
  };
}

/** The least that Deno takes for a checked transfer. */
export function floor(mode: string, looks: "looks" | "" = ""): Contestant {
  return {
    name: looks ? "bare Deno, with a second look" : "bare Deno",
    listener: ({ port, output }) => program("floor", "receive", output, port, mode, looks),
    client: ({ port, source }) => program("floor", "send", source, port, mode),
  };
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
export async function rsyncTo(folder: string) {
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
      ) => [
        "rsync",
        ...flags.split(" "),
        source + slash,
        `rsync://127.0.0.1:${server!.port}/bench/output`,
      ],
    }),
    [Symbol.asyncDispose]: async () => await server?.[Symbol.asyncDispose](),
  };
}
