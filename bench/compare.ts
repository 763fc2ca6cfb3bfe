/**
 * Compares whole processes with their peers, on loopback.
 *
 *     deno task compare [SUITE...]
 *
 * BENCH_MIB sets the size of the large file (2048), and BENCH_ROUNDS the number of rounds (3).
 * BENCH_TREE names the real tree to send (/usr/include), and BENCH_DISK a folder on the disk
 * to flush to (/var/tmp).
 *
 * @module
 */

import { randomBytes } from "node:crypto";
import { cpus } from "node:os";
import { locate } from "./processes.ts";
import { MIB, type Setup, skipped } from "./race.ts";
import { changes, large } from "./suites/files.ts";
import { memory, startup } from "./suites/footprint.ts";
import { get } from "./suites/get.ts";
import { latency } from "./suites/latency.ts";
import { following, link, loopback } from "./suites/link.ts";
import { page } from "./suites/page.ts";
import { pipe } from "./suites/pipe.ts";
import { buffers, native, raw } from "./suites/raw.ts";
import { relay } from "./suites/relay.ts";
import { wire } from "./suites/release.ts";
import { flushing, many, trees } from "./suites/small_files.ts";
import { ssh } from "./suites/ssh.ts";
import { upload } from "./suites/upload.ts";
import { secure } from "./suites/secure.ts";

type Suite = (setup: Setup) => Promise<void>;

const HEADLINES: Record<string, Suite> = { raw, pipe, large, trees, secure, startup };
/** These run only when they are named. */
const OTHERS: Record<string, Suite> = {
  link,
  loopback,
  following,
  many,
  changes,
  latency,
  native,
  buffers,
  get,
  upload,
  page,
  relay,
  memory,
  wire,
  flushing,
  ssh,
};
const SUITES = { ...HEADLINES, ...OTHERS };

const chosen = Deno.args.length > 0 ? Deno.args : Object.keys(HEADLINES);
if (!chosen.every((name) => Object.hasOwn(SUITES, name))) {
  console.error(`The suites are: ${Object.keys(SUITES).join(", ")}.`);
  Deno.exit(2);
}
if (Deno.build.os !== "linux" || !locate("time")) {
  console.error("The comparison needs Linux and GNU time (Debian: time).");
  Deno.exit(1);
}

// Deno would look for a newer version of itself, on the internet and while the clock runs.
Deno.env.set("DENO_NO_UPDATE_CHECK", "1");

const folder = await Deno.makeTempDir({ dir: "/dev/shm", prefix: "sluice-bench-" });
const bytes = Number(Deno.env.get("BENCH_MIB") ?? 2048) * MIB;
const setup = {
  folder,
  file: `${folder}/source`,
  bytes,
  rounds: Number(Deno.env.get("BENCH_ROUNDS") ?? 3),
};
const tidy = () => Deno.removeSync(folder, { recursive: true });
Deno.addSignalListener("SIGINT", () => {
  tidy();
  Deno.exit(130);
});
try {
  console.log(`Deno ${Deno.version.deno}, Linux ${Deno.osRelease()}, ${describeCpus()}`);
  console.log(
    "CPU and memory are those of the client + the listener; servers that stay up are left out.",
  );
  for (let size = 0; size < bytes; size += MIB) {
    Deno.writeFileSync(setup.file, randomBytes(MIB), { append: true });
  }
  // A file that has just been written would be read twice, in case it is a log.
  Deno.utimeSync(setup.file, 1e9, 1e9);
  for (const name of chosen) await SUITES[name](setup);
  console.log(`\nPeers skipped, as they are not installed: ${[...skipped].join(", ") || "none"}.`);
} finally {
  tidy();
}

/** A virtual machine may give one name to CPUs that are years apart. Their families differ. */
function describeCpus(): string {
  const family = Deno.readTextFileSync("/proc/cpuinfo").match(/^cpu family\s*: (\d+)/m)?.[1];
  return `${cpus().length} x ${cpus()[0].model}${family ? ` (family ${family})` : ""}`;
}
