import { dirname } from "node:path";
import { program } from "../processes.ts";
import { type Contestant, race, type Setup } from "../race.ts";
import { againstRelease, commandOf } from "../trees.ts";
import { tree } from "./files.ts";

/** This tree against the last release, and against the least that Deno takes. */
export async function release(setup: Setup): Promise<void> {
  const trees = await againstRelease(setup.folder);
  const pairs = ({ place = (output: string) => output, env = {}, flags = [] as string[] } = {}) =>
    trees.map(([name, root]): Contestant => ({
      name,
      env,
      listener: ({ port, output }) =>
        commandOf(root, "receive", "--port", port, "-o", place(output)),
      client: ({ port, source }) =>
        commandOf(root, "send", source, "--to", `127.0.0.1:${port}`, ...flags),
    }));

  const large = { source: setup.file, bytes: setup.bytes };
  await race(setup, { ...large, title: "One large file" }, [...pairs(), floor("file")]);
  const env = { SLUICE_CODE: "only-for-this-benchmark" };
  await race(setup, { ...large, title: "The same, with a code" }, [
    ...pairs({ env }),
    floor("sealed"),
  ]);
  await race(setup, { ...large, title: "The same, as a raw stream" }, pairs({ flags: ["--raw"] }));
  using small = tree(setup, 20_000);
  const { source } = small;
  await race(setup, { title: "20,000 files of 4 KiB", source }, [
    ...pairs(),
    floor("new"),
    floor("new", "looks"),
  ]);
  await race(setup, { title: "The same, unchanged", source, before: source }, [
    ...pairs({ place: dirname }),
    floor("unchanged"),
    floor("unchanged", "looks"),
  ]);
}

function floor(mode: string, looks: "looks" | "" = ""): Contestant {
  return {
    name: looks ? "bare Deno, with a second look" : "bare Deno",
    listener: ({ port, output }) => program("floor", "receive", output, port, mode, looks),
    client: ({ port, source }) => program("floor", "send", source, port, mode),
  };
}
