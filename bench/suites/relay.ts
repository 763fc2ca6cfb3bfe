import { toDuplex } from "../../lib/io/socket.ts";
import { type Argv, daemon, freePort } from "../processes.ts";
import {
  available,
  type Contestant,
  median,
  MIB,
  printTable,
  race,
  type Setup,
  shuffled,
} from "../race.ts";
import { againstAll, commandOf } from "../trees.ts";

type Relay = (port: number, target: number) => Argv;

const relayOf = (root: string): Relay => (port, target) =>
  commandOf(root, "relay", "--port", port, "--to", `127.0.0.1:${target}`);
const SOCAT: Relay = (
  port,
  target,
) => ["socat", `TCP-LISTEN:${port},bind=127.0.0.1,fork`, `TCP:127.0.0.1:${target}`];

/** The median microseconds for 100 bytes to come back. */
async function roundTrip(port: number): Promise<number> {
  using conn = await Deno.connect({ port });
  conn.setNoDelay(true);
  const message = new Uint8Array(100);
  const times: number[] = [];
  for (let count = 0; count < 10_000; count++) {
    const start = performance.now();
    await conn.write(message);
    for (let left = message.length; left > 0;) left -= await conn.read(message) ?? NaN;
    times.push(1000 * (performance.now() - start));
  }
  return median(times);
}

export async function relay(setup: Setup): Promise<void> {
  if (!available("socat")) return;
  const [copies, target] = [await againstAll(setup.folder), freePort()];
  const commands = [
    ...copies.map(([name, root]) => [name, relayOf(root)] as const),
    ["socat", SOCAT] as const,
  ];
  await using stack = new AsyncDisposableStack();
  const through = async (target: number) => {
    const relays = [];
    for (const [name, command] of commands) {
      relays.push({ name, ...stack.use(await daemon((port) => command(port, target))) });
    }
    return relays;
  };

  const socat = ["socat", "-u", "-b", MIB];
  const contestants = (await through(target)).map(({ name, port }): Contestant => ({
    name,
    port: target,
    listener: (
      { output },
    ) => [...socat, `TCP-LISTEN:${target},bind=127.0.0.1,reuseaddr`, `CREATE:${output}`],
    client: ({ source }) => [...socat, `OPEN:${source}`, `TCP:127.0.0.1:${port}`],
  }));
  await race(
    setup,
    { title: "A relay between two socats", source: setup.file, bytes: setup.bytes },
    contestants,
  );

  const echo = stack.use(
    await daemon((port) => ["socat", `TCP-LISTEN:${port},bind=127.0.0.1,fork,nodelay`, "PIPE"]),
  );
  const relays = await through(echo.port);
  const times = relays.map((): number[] => []);
  for (let round = 0; round < setup.rounds; round++) {
    for (const [index, { port }] of shuffled(relays)) times[index].push(await roundTrip(port));
  }
  printTable(`A round trip of 100 bytes through a relay; median of ${setup.rounds} x 10,000`, [
    ["", "microseconds"],
    ...relays.map(({ name }, index) => [name, median(times[index]).toFixed(0)]),
  ]);

  // A target that never reads.
  using deaf = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  await using stalled = await daemon((port) => commands[0][1](port, deaf.addr.port));
  using conn = await Deno.connect({ port: stalled.port });
  const writer = toDuplex(conn, { writeTimeout: 3000 }).writable.getWriter();
  const before = stalled.peak();
  let taken = 0;
  while (taken < 1024 && await writer.write(new Uint8Array(MIB)).then(() => true, () => false)) {
    taken++;
  }
  console.log(
    `\nWith a stalled reader, the sender was stopped after ${taken} MiB, and the relay's peak went from ${
      before.toFixed(0)
    } to ${stalled.peak().toFixed(0)} MiB.`,
  );
}
