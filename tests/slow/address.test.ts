import assert from "node:assert/strict";
import { start } from "../support/cli.ts";
import { canMakeHosts, network } from "../support/network.ts";
import { tempFolder } from "../support/system.ts";

Deno.test(
  "the line to paste has the default route's address, and never a bridge's or a dead link's",
  { ignore: !canMakeHosts },
  async () => {
    using temp = tempFolder();
    await using hosts = network();
    const [here, there] = [await hosts.host(), await hosts.host()];
    for (const [name, address] of [["docker0", "172.17.0.1/16"], ["lab", "172.18.0.1/16"]]) {
      await here.ip(`link add ${name} type bridge`);
      await hosts.cable([here, `${name}-port`], [there, name]);
      for (
        const words of [
          `link set ${name}-port master ${name}`,
          `address add ${address} dev ${name}`,
          `link set ${name} up`,
        ]
      ) await here.ip(words);
    }
    for (const [number, name] of ["eth0", "eth1", "wlan0"].entries()) {
      await hosts.cable([here, name, `10.0.${number}.1/24`], [there, name]);
    }
    await there.ip("link set eth0 down");
    const listed = async () => {
      await using receiver = start(["receive", "--lan"], { cwd: temp.path, through: here.through });
      const [, all, best] = await receiver.until(/every address \((.*?)\)[^]*--to (\S+)/);
      assert.equal(best, all.split(", ")[0]);
      return all.replaceAll(":8888", "");
    };
    assert.equal(await listed(), "10.0.1.1, 10.0.2.1, 172.17.0.1, 172.18.0.1, 10.0.0.1");
    await here.ip("route add default via 10.0.2.254");
    assert.equal(await listed(), "10.0.2.1, 10.0.1.1, 172.17.0.1, 172.18.0.1, 10.0.0.1");
  },
);
