import { canMakeHosts, network } from "./network.ts";
import { installed, plant, tempFolder } from "./system.ts";
import { hasTerminals, terminal } from "./terminal.ts";

export const RELAY = "10.0.0.3:4001";
const ready = canMakeHosts && hasTerminals && ["nft", "twistd3", "nc", "curl"].every(installed);

/**
 * A test with the hosts `a` at 10.0.0.1 and `b` at 10.0.0.2, and a third for a relay. Each of the two
 * has a folder of its name, with a `FILE` that holds that name. `on(host)` gives options for `start`.
 */
export function scene(name, body, { ignore = false } = {}) {
  Deno.test(name, { ignore: ignore || !ready }, async () => {
    using temp = tempFolder();
    await using hosts = network();
    const [a, b, third] = await Array.fromAsync({ length: 3 }, () => hosts.host());
    const hub = await hosts.lan([a, b, third]);
    plant(temp.path, { "a/FILE": "a", "b/FILE": "b" });
    const folderOf = (host) => temp.at(host === a ? "a" : "b");
    await using running = new AsyncDisposableStack();
    const spawn = (host, ...args) =>
      running.use(new Deno.Command("ip", {
        args: [...host.through.slice(1), ...args],
        cwd: temp.path,
        stdout: "null",
        stderr: "null",
      }).spawn());
    await body({
      ...{ a, b, third, hub, hosts, temp, folderOf, spawn },
      on: (host, SLUICE_CODE, root) => ({
        cwd: folderOf(host),
        through: host.through,
        env: SLUICE_CODE && { SLUICE_CODE },
        root,
      }),
      terminalOn: async (host, root) =>
        running.use(await terminal(folderOf(host), { through: host.through, root })),
      /** Drops what `rule` matches on its way in to `host`, until the result is called. */
      async block(host, rule, verdict = "drop") {
        const chain = "add chain inet f i { type filter hook input priority 0; }";
        await host.run(["nft", `add table inet f; ${chain}; add rule inet f i ${rule} ${verdict}`]);
        return () => host.run(["nft", "delete table inet f"]);
      },
      async startRelay() {
        const relay = spawn(
          third,
          "twistd3",
          "-n",
          "--pidfile=",
          "transitrelay",
          "--port=tcp:4001",
        );
        const up =
          "for i in $(seq 300); do ss -ltn | grep -q :4001 && exit; sleep 0.1; done; exit 1";
        await third.run(["sh", "-c", up]);
        return relay;
      },
    });
  });
}
