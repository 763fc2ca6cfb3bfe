import { readKernelFile } from "../files/system.ts";
import { isLoopback } from "./address.ts";

/** One address of this machine, beyond loopback. */
export interface OutsideAddress {
  /** The interface, without the label of an alias. */
  device: string;
  address: string;
  netmask: string;
  /** Whether its link is known to be down. Only Linux tells. */
  down: boolean;
}

/** The names of bridges and tunnels for containers and virtual machines, on any system. */
const VIRTUAL =
  /^(docker|br-|veth|virbr|lx[cd]br|cni|podman|vmnet|vboxnet|bridge\d|vEthernet|VirtualBox|VMware)/i;
/** The names of VPNs. Most have no hardware address either. */
const VPN =
  /^(u?tun\d|tap\d|wg\d|ppp\d|ipsec|zt[a-z\d]{6})|vpn|tailscale|zerotier|wireguard|wintun|TAP-Windows/i;
const NO_HARDWARE = "00:00:00:00:00:00";

/** From the likeliest to be reached by a neighbour. */
const KINDS = ["routed", "local", "vpn", "bridge", "down"] as const;

export function mayListInterfaces(): boolean {
  return Deno.permissions.querySync({ name: "sys", kind: "networkInterfaces" }).state === "granted";
}

/** This machine's addresses beyond loopback, the likeliest to be reached first. None without leave. */
export function outsideAddresses(): OutsideAddress[] {
  if (!mayListInterfaces()) return [];
  const routed = defaultRoutes();
  const kindOf = (device: string, address: string, mac: string): typeof KINDS[number] => {
    if (/^(down|lowerlayerdown)/.test(factOf(device, "operstate") ?? "")) return "down";
    if (VPN.test(device) || mac === NO_HARDWARE || factOf(device, "tun_flags")) return "vpn";
    if (routed.includes(device)) return "routed";
    const bridge = VIRTUAL.test(device) || factOf(device, "bridge/bridge_id") !== undefined;
    return bridge || address.startsWith("169.254.") ? "bridge" : "local";
  };
  return Deno.networkInterfaces()
    .filter(({ address }) => !isLoopback(address) && !/^fe80:/i.test(address))
    .map(({ name, address, netmask, mac }) => {
      const device = name.split(":")[0];
      const kind = kindOf(device, address, mac);
      const rank = 1000 * KINDS.indexOf(kind) + (address.includes(":") ? 500 : 0) +
        Math.max(0, routed.indexOf(device));
      return { rank, found: { device, address, netmask, down: kind === "down" } };
    })
    .sort((a, b) => a.rank - b.rank)
    .map(({ found }) => found);
}

/** Whether the IPv4 address `host` is in the subnet of `ours`. */
export function isInSubnet(host: string, ours: { address: string; netmask: string }): boolean {
  const bitsOf = (text: string) => text.split(".").reduce((bits, part) => bits << 8 | +part, 0);
  return ((bitsOf(host) ^ bitsOf(ours.address)) & bitsOf(ours.netmask)) === 0;
}

/** Differs once the link has gone down or come up, however briefly. Only Linux tells. */
export function linkChanges(device: string): string | undefined {
  return factOf(device, "carrier_changes");
}

function factOf(device: string, file: string): string | undefined {
  return readKernelFile(`/sys/class/net/${device}/${file}`);
}

/** The interfaces that have a default route, the preferred one first. Only Linux tells. */
function defaultRoutes(): string[] {
  const rows = (path: string) =>
    (readKernelFile(path) ?? "").split("\n").map((line) => line.trim().split(/\s+/));
  const four = rows("/proc/net/route").filter((row) =>
    row[1] === "00000000" && row[7] === "00000000"
  )
    .sort((a, b) => Number(a[6]) - Number(b[6])).map(([name]) => name);
  const six = rows("/proc/net/ipv6_route").filter((row) => row[1] === "00" && row[9] !== "lo").map((
    row,
  ) => row[9]);
  return four.length > 0 ? four : six;
}
