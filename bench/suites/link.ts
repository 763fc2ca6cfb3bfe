import { sluicePair } from "../contestants.ts";
import { canMakeHosts, type Hosts, twoHosts } from "../hosts.ts";
import { type Argv, run, sluice, untilListening } from "../processes.ts";
import { available, type Contestant, MIB, printTable, race, type Setup } from "../race.ts";
import { rsyncConfig } from "../contestants.ts";

const SOURCE_TREE = "/usr/include";
const CODE = { SLUICE_CODE: "only-for-this-benchmark" };
/** The default runs twice, which shows how much of a difference is noise. */
const FLAGS: [name: string, ...flags: string[]][] = [
  ["sluice"],
  ["the same again"],
  ["--no-compress", "--no-compress"],
];

/** With a code, between two network namespaces at 100 Mbit/s. */
export async function link(setup: Setup): Promise<void> {
  if (!canMakeHosts()) return console.log("\nThe suite `link` needs root, ip and tc.");
  await using hosts = await twoHosts();
  await hosts.limit("100mbit");
  const ours = FLAGS.map(([name, ...flags]) => across(hosts, name, flags));
  const source = `${setup.folder}/include`;
  await run(["cp", "-a", SOURCE_TREE, source]);
  const config = rsyncConfig(setup.folder);
  // socat hands one connection to a daemon, which then ends as our receiver does.
  const rsync = (flags: string): Contestant => ({
    name: `rsync ${flags}`,
    needs: available("socat") ? "rsync" : "socat",
    listening: (port) => hasListener(hosts, port),
    listener: ({ port }) =>
      hosts.on("far", [
        "socat",
        `TCP-LISTEN:${port}`,
        `EXEC:rsync --daemon --config=${config},nofork`,
      ]),
    client: ({ port, source }) =>
      hosts.on("near", [
        "rsync",
        flags,
        `${source}/`,
        `rsync://${hosts.address}:${port}/bench/output`,
      ]),
  });
  const title = `${SOURCE_TREE} at 100 Mbit/s`;
  await race(setup, { title, source }, [...ours, rsync("-a"), rsync("-az")]);
  Deno.removeSync(source, { recursive: true });

  const random = `${setup.folder}/random`;
  await run(["dd", `if=${setup.file}`, `of=${random}`, "bs=1M", "count=32"]);
  Deno.utimeSync(random, 1e9, 1e9);
  await race(setup, { title: "32 MiB of random bytes at 100 Mbit/s", source: random }, ours);
}

/** What deciding costs where compression does not pay. */
export async function loopback(setup: Setup): Promise<void> {
  const ours = FLAGS.map(([name, ...flags]) => sluicePair(name, ...flags));
  const { file, bytes, folder } = setup;
  await race(setup, { title: "Random bytes on loopback", source: file, bytes }, ours);
  const [text, headers] = [`${folder}/text`, `${folder}/include`];
  await writeText(text, bytes);
  await race(setup, { title: "Source code as one file, on loopback", source: text, bytes }, ours);
  Deno.removeSync(text);
  await run(["cp", "-a", SOURCE_TREE, headers]);
  await race(setup, { title: `${SOURCE_TREE} on loopback`, source: headers }, ours);
  Deno.removeSync(headers, { recursive: true });
}

/** Shows what crosses the link while its rate changes, and while the data does. */
export async function following(setup: Setup): Promise<void> {
  if (!canMakeHosts()) return console.log("\nThe suite `following` needs root, ip and tc.");
  await using hosts = await twoHosts();
  const source = `${setup.folder}/mixed`;
  await writeText(source, 3072 * MIB);
  const rates = { 0: "1gbit", 3: "20mbit", 9: "1gbit" };
  await trace(hosts, setup, "Source code, as the link changes", source, rates);
  Deno.removeSync(source);

  Deno.mkdirSync(source);
  for (const name of ["1.txt", "3.txt"]) await writeText(`${source}/${name}`, 192 * MIB);
  for (const name of ["2.mp4", "4.mp4"]) {
    await run(["dd", "if=/dev/urandom", `of=${source}/${name}`, "bs=1M", "count=32"]);
    Deno.utimeSync(`${source}/${name}`, 1e9, 1e9);
  }
  await trace(hosts, setup, "Source code and random bytes in turn", source, { 0: "100mbit" });
  Deno.removeSync(source, { recursive: true });
}

/** Prints a row for each second. `rates` says at which seconds the link changes. */
async function trace(
  hosts: Hosts,
  { folder }: Setup,
  title: string,
  source: string,
  rates: Record<number, string>,
) {
  const [port, output, contestant] = [8888, `${folder}/output`, across(hosts, "", [])];
  const trip = { port, output, source };
  let [rate, over] = [rates[0], false];
  await hosts.limit(rate);
  const receiving = run(contestant.listener!(trip), CODE);
  await contestant.listening!(port);
  const ends = Promise.all([run(contestant.client(trip), CODE), receiving]).finally(() =>
    over = true
  );
  const rows: (string | number)[][] = [[
    "second",
    "link",
    "MiB stored",
    "MiB on the link",
    "ratio",
  ]];
  const sizeOf = async () => {
    const { stdout } = await run([
      "sh",
      "-c",
      `du -sbc "$0"/output "$0"/.output* 2>/dev/null; true`,
      folder,
    ]);
    return Number(/(\d+)\s+total/.exec(stdout)![1]);
  };
  for (let [second, stored, sent] = [1, 0, await hosts.sent()]; !over; second++) {
    await new Promise((next) => setTimeout(next, 1000));
    const now = await Promise.all([sizeOf(), hosts.sent()]);
    const [gained, crossed] = [(now[0] - stored) / MIB, (now[1] - sent) / MIB];
    rows.push([second, rate, gained.toFixed(1), crossed.toFixed(1), (gained / crossed).toFixed(1)]);
    [stored, sent] = now;
    if (rates[second]) await hosts.limit(rate = rates[second]);
  }
  await ends;
  await run(["diff", "-rq", source, output]);
  Deno.removeSync(output, { recursive: true });
  printTable(title, rows);
}

function across(hosts: Hosts, name: string, flags: Argv): Contestant {
  return {
    name,
    env: CODE,
    listening: (port) => hasListener(hosts, port),
    listener: ({ port, output }) =>
      hosts.on("far", sluice("receive", "--host", hosts.address, "--port", port, "-o", output)),
    client: ({ port, source }) =>
      hosts.on("near", sluice("send", source, "--to", `${hosts.address}:${port}`, ...flags)),
  };
}

function hasListener(hosts: Hosts, port: number): Promise<void> {
  return untilListening(
    port,
    async () => (await run(hosts.on("far", ["cat", "/proc/net/tcp"]))).stdout,
  );
}

/** Repeats an archive of the source tree, which is far longer than what a compressor looks back. */
async function writeText(path: string, bytes: number): Promise<void> {
  await run([
    "sh",
    "-c",
    `while tar c -C "$0" . 2>/dev/null; do :; done | head -c $1 >"$2"`,
    SOURCE_TREE,
    bytes,
    path,
  ]);
  Deno.utimeSync(path, 1e9, 1e9);
}
