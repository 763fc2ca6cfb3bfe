import { installed, isRoot, run } from "./system.ts";

/** Whether this process can make network namespaces. */
export const canMakeHosts = isRoot && installed("ip") &&
  await run("unshare", ["-n", "true"]).then(() => true, () => false);

let made = 0;

/** Hosts that exist only for one test, each in a network namespace of its own. */
export function network() {
  const names = [];
  return {
    /** `through` runs a program on the host, and `ip` configures it. */
    async host() {
      const name = `sluice-test-${Deno.pid}-${made++}`;
      await run("ip", ["netns", "add", name]);
      names.push(name);
      const ip = (words) => run("ip", ["-n", name, ...words.split(" ")]);
      const through = ["ip", "netns", "exec", name];
      await ip("link set lo up");
      return {
        name,
        ip,
        through,
        run: (args, options) => run("ip", [...through.slice(1), ...args], options),
      };
    },
    /** Joins two hosts by a cable. Each end is `[host, interface, address]`. */
    async cable(...ends) {
      const [[near, first], [far, second]] = ends;
      await near.ip(`link add ${first} type veth peer name ${second} netns ${far.name}`);
      for (const [host, device, address] of ends) {
        if (address) await host.ip(`address add ${address} dev ${device}`);
        await host.ip(`link set ${device} up`);
      }
    },
    /** Hosts on one switch, at 10.0.`subnet`.1 and so on, with no default route. */
    async lan(members, subnet = 0) {
      const hub = await this.host();
      await hub.ip("link add hub type bridge mcast_snooping 0");
      await hub.ip("link set hub up");
      for (const [index, member] of members.entries()) {
        await this.cable([member, `eth${subnet}`, `10.0.${subnet}.${index + 1}/24`], [
          hub,
          `port${index}`,
        ]);
        await hub.ip(`link set port${index} master hub`);
      }
      return hub;
    },
    async [Symbol.asyncDispose]() {
      for (const name of names) await run("ip", ["netns", "delete", name]);
    },
  };
}
