import { readKernelFile } from "../files/system.ts";
import { isLoopback } from "./address.ts";

/** What matters of a network interface when choosing an address to give out. */
export interface Candidate {
  name: string;
  address: string;
}

/** The names of bridges and tunnels for containers and virtual machines, on any system. */
const VIRTUAL =
  /^(docker|br-|veth|virbr|lx[cd]br|cni|podman|vmnet|vboxnet|bridge\d|vEthernet|VirtualBox|VMware)/i;

/** This machine's addresses beyond loopback, the likeliest to be reached first. None without leave. */
export function outsideInterfaces(): Candidate[] {
  if (Deno.permissions.querySync({ name: "sys", kind: "networkInterfaces" }).state !== "granted") {
    return [];
  }
  const routed = defaultRoutes();
  const rank = ({ name, address }: Candidate) => {
    const device = name.split(":")[0];
    const dead = /^(down|lowerlayerdown)/.test(
      readKernelFile(`/sys/class/net/${device}/operstate`) ?? "",
    );
    const bridge = VIRTUAL.test(name) ||
      readKernelFile(`/sys/class/net/${device}/bridge/bridge_id`) !== undefined;
    const kind = dead
      ? 4
      : routed.includes(device)
      ? 0
      : bridge || address.startsWith("169.254.")
      ? 3
      : 1;
    return 1000 * kind + (address.includes(":") ? 500 : 0) + Math.max(0, routed.indexOf(device));
  };
  return Deno.networkInterfaces()
    .filter(({ address }) => !isLoopback(address) && !/^fe80:/i.test(address))
    .map((candidate) => ({ candidate, rank: rank(candidate) }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ candidate }) => candidate);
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
