// Through NAT and a real relay, and across a link that drops, between network namespaces.

import assert from "node:assert/strict";
import { noise, sha256 } from "../support/bytes.ts";
import { assertSucceeds, listening, sluice, start } from "../support/cli.ts";
import { canMakeHosts, network } from "../support/network.ts";
import { age, installed, plant, survey, tempFolder } from "../support/system.ts";

const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };
const RELAY = "10.0.9.3:4001";
const canRelay = canMakeHosts && ["nft", "twistd3", "socat"].every(installed);

/** Two hosts, each behind a NAT of its own, and between them a relay that records what it is sent. */
function beyondNat(name, body) {
  Deno.test(name, { ignore: !canRelay }, async () => {
    using temp = tempFolder();
    await using hosts = network();
    const [a, b, left, right, relay] = await Array.fromAsync({ length: 5 }, () => hosts.host());
    await hosts.lan([left, right, relay], 9);
    for (const [host, router] of [[a, left], [b, right]]) {
      await hosts.cable([host, "eth0", "192.168.1.2/24"], [router, "inside", "192.168.1.1/24"]);
      await host.ip("route add default via 192.168.1.1");
      await router.run(["sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"]);
      await router.run([
        "nft",
        "add table nat; add chain nat out { type nat hook postrouting priority 100; }; add rule nat out oifname eth9 masquerade",
      ]);
    }
    const serve = (...args) =>
      new Deno.Command("ip", {
        args: [...relay.through.slice(1), ...args],
        cwd: temp.path,
        stdout: "null",
        stderr: "null",
      }).spawn();
    await using _relay = serve(
      "twistd3",
      "-n",
      "--pidfile=",
      "transitrelay",
      "--port=tcp:4002:interface=127.0.0.1",
    );
    await using _tap = serve(
      "socat",
      "-r",
      "recording",
      "TCP-LISTEN:4001,fork,reuseaddr,nodelay",
      "TCP:127.0.0.1:4002,nodelay",
    );
    await relay.run([
      "sh",
      "-c",
      "for i in $(seq 200); do ss -ltn | grep -q :4002 && exit; sleep 0.1; done; exit 1",
    ]);
    plant(temp.at("holiday"), {
      "beach/sunset.txt": "a private diary ".repeat(99),
      big: noise(3e6),
    });
    age(temp.at("holiday"));
    const on = ({ through }, SLUICE_CODE) => ({
      cwd: temp.path,
      through,
      env: SLUICE_CODE && { SLUICE_CODE },
    });
    const arrived = () => {
      assert.deepEqual(
        survey(temp.at("out/holiday"), DIGESTS),
        survey(temp.at("holiday"), DIGESTS),
      );
      Deno.removeSync(temp.at("out"), { recursive: true });
    };
    await body({ a, b, on, temp, arrived });
  });
}

const [SEND, RECEIVE] = [["send", "holiday"], ["receive", "-o", "out/"]].map((
  args,
) => [...args, "--via", RELAY, "--json"]);

beyondNat(
  "either end may start first, a wrong code ends only the later one, and the relay learns nothing",
  async ({ a, b, on, temp, arrived }) => {
    const secrets = ["holiday", "sunset", "private diary"];
    for (const given of [undefined, "4711-orbit-maple-tide"]) {
      for (const [early, late] of [[SEND, RECEIVE], [RECEIVE, SEND]]) {
        await using first = start(early, on(a, given));
        const code = given ?? (await first.until(/"code":"(\d{5}(-[a-z]+){3})"/))[1];
        await first.until(/"listening"/);
        const wrong = await sluice(late, on(b, `${code}x`));
        assert.deepEqual([wrong.code, wrong.events.at(-1).code], [5, "REFUSED"]);
        assertSucceeds(await sluice(late, on(b, code)), await first.ended);
        arrived();
        // The shortest words would turn up in any three million random bytes, and one is in the request.
        secrets.push(
          code.replace(/^\d+-/, ""),
          ...code.split("-").filter((word) => /^(?!please)[a-z]{6}/.test(word)),
        );
      }
    }
    const recording = new TextDecoder("latin1").decode(Deno.readFileSync(temp.at("recording")));
    assert.ok(recording.length > 12e6 && recording.includes("please relay"));
    assert.deepEqual(secrets.filter((secret) => recording.includes(secret)), []);
  },
);

beyondNat(
  "a raw stream ends cleanly through the relay, which passes on no half-close",
  async ({ a, b, on, temp }) => {
    const both = [[a, "send", "holiday/big", "--raw"], [b, "receive", "-o", "raw"]];
    assertSucceeds(
      ...await Promise.all(
        both.map(([host, ...args]) =>
          sluice([...args, "--via", RELAY], on(host, "1-orbit-maple-tide"))
        ),
      ),
    );
    assert.deepEqual(Deno.readFileSync(temp.at("raw")), noise(3e6));
  },
);

beyondNat(
  "the two ends meet again at the relay after a link drops",
  async ({ a, b, on, arrived }) => {
    const flags = ["--timeout", "1s", "--reconnect", "50s"];
    await using receiver = start([...RECEIVE, ...flags], on(a));
    const [, code] = await receiver.until(/"code":"(.*?)"/);
    await using sender = start([...SEND, ...flags, "--limit-rate", "1M"], on(b, code));
    await receiver.until(/"bytes":\d{7}/);
    await b.ip("link set eth0 down");
    await Promise.all([sender, receiver].map((end) => end.until(/"reconnecting"/)));
    await b.ip("link set eth0 up");
    await b.ip("route add default via 192.168.1.1");
    assertSucceeds(await sender.ended, await receiver.ended);
    arrived();
  },
);

for (const how of ["--to", "--find"]) {
  Deno.test(`with ${how}, a link goes down three times, once to come back at another address`, {
    ignore: !canMakeHosts,
  }, async () => {
    using temp = tempFolder();
    await using hosts = network();
    const [a, b] = [await hosts.host(), await hosts.host()];
    await hosts.lan([a, b]);
    const size = 40e6;
    plant(temp.path, { f: noise(size) });
    const flags = ["--timeout", "700ms", "--reconnect", "30s", "--json"];
    await using receiver = await listening(["receive", "--lan", "-o", "g", ...flags], {
      cwd: temp.path,
      through: a.through,
    });
    const env = { SLUICE_CODE: (await receiver.until(/"code":"(.*?)"/))[1] };
    const where = how === "--to" ? [how, `10.0.0.1:${receiver.port}`] : [how];
    await using sender = start(["send", "f", ...where, "--limit-rate", "10M", ...flags], {
      cwd: temp.path,
      through: b.through,
      env,
    });
    for (const outage of [1, 2, 3]) {
      await receiver.until(new RegExp(`("reconnected"[^]*){${outage - 1}}("transferring"[^]*){2}`));
      await b.ip("link set eth0 down");
      await Promise.all(
        [sender, receiver].map((end) => end.until(new RegExp(`("reconnecting"[^]*){${outage}}`))),
      );
      if (outage === 2) {
        await b.ip("address flush dev eth0").then(() => b.ip("address add 10.0.0.77/24 dev eth0"));
      }
      await b.ip("link set eth0 up");
    }
    const [sent, received] = [await sender.ended, await receiver.ended];
    assertSucceeds(sent, received);
    assert.deepEqual([sha256(Deno.readFileSync(temp.at("g"))), received.events.at(-1).bytes], [
      sha256(noise(size)),
      size,
    ]);
    const { transferred } = sent.events.at(-1);
    assert.ok(transferred >= size && transferred < 1.25 * size, `${transferred} bytes were sent`);
  });
}
