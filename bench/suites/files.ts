import { dirname } from "node:path";
import { rsyncTo, sluicePair } from "../contestants.ts";
import { run, sluice } from "../processes.ts";
import { type Contestant, MIB, race, type Setup } from "../race.ts";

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
