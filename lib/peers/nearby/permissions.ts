import { type Address, isWildcard } from "../../net/address.ts";
import { mayListInterfaces } from "../../net/interfaces.ts";

/** The multicast DNS group. */
export const GROUP: Address = { host: "224.0.0.251", port: 5353 };

/** It never prompts. */
export function mayReach({ host, port }: Address): boolean {
  return Deno.permissions.querySync({ name: "net", host: `${host}:${port}` }).state === "granted";
}

/** Whether Deno's permissions allow multicast, and a socket on `host` takes IPv4, as it needs. */
export function mayMulticast(host = "0.0.0.0"): boolean {
  return (isWildcard(host) || !host.includes(":")) && mayListInterfaces() && mayReach(GROUP) &&
    mayReach({ ...GROUP, host: "0.0.0.0" });
}
