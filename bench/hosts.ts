import { type Argv, locate, run } from "./processes.ts";

/** Two network namespaces and the cable between them. `on` gives a command that runs in one. */
export interface Hosts extends AsyncDisposable {
  /** That of the far one. */
  address: string;
  on(host: "near" | "far", argv: Argv): Argv;
  /** Limits the way from near to far, to a rate such as "100mbit". */
  limit(rate: string): Promise<unknown>;
  /** How many bytes have gone that way. */
  sent(): Promise<number>;
}

export const canMakeHosts = (): boolean => Deno.uid() === 0 && ["ip", "tc"].every(locate);

export async function twoHosts(): Promise<Hosts> {
  await using undo = new AsyncDisposableStack();
  const nameOf = (host: string) => `sluice-bench-${Deno.pid}-${host}`;
  const ip = (host: string, words: string) => run(["ip", "-n", nameOf(host), ...words.split(" ")]);
  const on = (host: string, argv: Argv) => ["ip", "netns", "exec", nameOf(host), ...argv];
  for (const host of ["near", "far"]) {
    await run(["ip", "netns", "add", nameOf(host)]);
    undo.defer(async () => void await run(["ip", "netns", "delete", nameOf(host)]));
  }
  await ip("near", `link add eth0 type veth peer name eth0 netns ${nameOf("far")}`);
  for (const [index, host] of ["near", "far"].entries()) {
    await ip(host, `address add 10.0.0.${index + 1}/24 dev eth0`);
    for (const device of ["lo", "eth0"]) await ip(host, `link set ${device} up`);
  }
  const shape = (rate: string) =>
    `qdisc replace dev eth0 root tbf rate ${rate} burst 256k latency 50ms`;
  return Object.assign(undo.move(), {
    address: "10.0.0.2",
    on,
    limit: (rate: string) => run(on("near", ["tc", ...shape(rate).split(" ")])),
    sent: async () =>
      Number((await run(on("near", ["cat", "/sys/class/net/eth0/statistics/tx_bytes"]))).stdout),
  });
}
