/**
 * Compares whole processes with their peers, on loopback.
 *
 *     deno task compare [SUITE...]
 *
 * BENCH_MIB sets the size of the large file (2048), and BENCH_ROUNDS the number of rounds (5).
 *
 * @module
 */

import { randomBytes } from "node:crypto";
import { cpus } from "node:os";
import { locate } from "./processes.ts";
import { MIB, type Setup, skipped } from "./race.ts";
import { files, latency } from "./suites/files.ts";
import { memory, startup } from "./suites/footprint.ts";
import { get } from "./suites/get.ts";
import { buffers, native, raw } from "./suites/raw.ts";
import { relay } from "./suites/relay.ts";
import { secure } from "./suites/secure.ts";

const SUITES: Record<string, (setup: Setup) => Promise<void>> = {
  raw,
  native,
  buffers,
  files,
  latency,
  secure,
  get,
  relay,
  memory,
  startup,
};

const chosen = Deno.args.length > 0 ? Deno.args : Object.keys(SUITES);
if (!chosen.every((name) => Object.hasOwn(SUITES, name))) {
  console.error(`The suites are: ${Object.keys(SUITES).join(", ")}.`);
  Deno.exit(2);
}
if (Deno.build.os !== "linux" || !locate("time")) {
  console.error("The comparison needs Linux and GNU time (Debian: time).");
  Deno.exit(1);
}

const folder = await Deno.makeTempDir({ dir: "/dev/shm", prefix: "sluice-bench-" });
const bytes = Number(Deno.env.get("BENCH_MIB") ?? 2048) * MIB;
const setup = {
  folder,
  file: `${folder}/source`,
  bytes,
  rounds: Number(Deno.env.get("BENCH_ROUNDS") ?? 5),
};
const tidy = () => Deno.removeSync(folder, { recursive: true });
Deno.addSignalListener("SIGINT", () => {
  tidy();
  Deno.exit(130);
});
try {
  console.log(
    `Deno ${Deno.version.deno}, Linux ${Deno.osRelease()}, ${cpus().length} x ${cpus()[0].model}`,
  );
  console.log(
    "CPU and memory are those of the client + the listener; servers that stay up are left out.",
  );
  for (let size = 0; size < bytes; size += MIB) {
    Deno.writeFileSync(setup.file, randomBytes(MIB), { append: true });
  }
  for (const name of chosen) await SUITES[name](setup);
  console.log(`\nPeers skipped, as they are not installed: ${[...skipped].join(", ") || "none"}.`);
} finally {
  tidy();
}
