import { dirname } from "node:path";
import { type Argv, deno, run, sluice } from "../processes.ts";
import { available, type Contestant, race, type Setup } from "../race.ts";
import { startSshd } from "../sshd.ts";
import { tree } from "./small_files.ts";

const UNCHANGED_FILES = 100_000;

/** Sluice, scp and rsync, each in one command over the same sshd. */
export async function ssh(setup: Setup): Promise<void> {
  if (!available("sshd")) return;
  await using sshd = await startSshd(setup.folder);
  const rsh = ["ssh", ...sshd.options].join(" ");
  const how = ["--rsh", rsh, "--remote-sluice", deno("../cli.ts").join(" ")];
  const far = (path: string) => `127.0.0.1:${path}`;
  const push: Contestant = {
    name: "sluice send",
    client: ({ source, output }) => sluice("send", source, far(output), ...how),
  };
  // The output is there already, and so is named by the folder that holds it.
  const quick: Contestant = {
    name: "sluice send --quick",
    client: ({ source, output }) => sluice("send", source, far(dirname(output)), "--quick", ...how),
  };
  const scp = (...flags: Argv): Contestant => ({
    name: ["scp", ...flags].join(" "),
    client: ({ source, output }) => ["scp", "-q", ...flags, ...sshd.options, source, far(output)],
  });
  const rsync = (slash: string): Contestant => ({
    name: "rsync -a",
    needs: "rsync",
    client: ({ source, output }) => ["rsync", "-a", "-e", rsh, source + slash, far(output)],
  });

  const large = { source: setup.file, bytes: setup.bytes };
  await race(setup, { ...large, title: "One large file, pushed" }, [push, scp(), rsync("")]);
  await race(setup, { ...large, title: "One large file, pulled" }, [{
    name: "sluice receive",
    client: ({ source, output }) => sluice("receive", far(source), "-o", output, ...how),
  }, {
    name: "scp",
    client: ({ source, output }) => ["scp", "-q", ...sshd.options, far(source), output],
  }]);

  // scp follows symlinks, so all three get a copy that has none.
  const source = `${setup.folder}/real`;
  await run(["cp", "-aL", Deno.env.get("BENCH_TREE") ?? "/usr/include", source]);
  await race(setup, { title: "A real tree, pushed", source }, [push, scp("-r"), rsync("/")]);
  await Deno.remove(source, { recursive: true });

  using small = tree(setup, UNCHANGED_FILES);
  await run(["find", small.source, "-exec", "touch", "-d", "yesterday", "{}", "+"]);
  const title = `${UNCHANGED_FILES} unchanged files, pushed`;
  await race(setup, { title, source: small.source, before: small.source }, [
    quick,
    rsync("/"),
  ]);
}
