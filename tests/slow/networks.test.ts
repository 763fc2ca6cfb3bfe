// Networks that come, go and stand in the way. Where a message gives advice, it is followed.

import assert from "node:assert/strict";
import { noise } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice, start } from "../support/cli.ts";
import { scene } from "../support/scene.ts";
import { age, plant } from "../support/system.ts";

const CODE = "4711-orbit-maple-tide";
const [KEEP, FIND] = [["receive", "--lan", "--keep", "-o", "in/"], ["send", "FILE", "--find"]];

scene(
  "both ends follow a network that comes late, and an interface that returns",
  async (given) => {
    const { a, b, hub, hosts, on } = given;
    for (const host of [a, b]) await host.ip("address flush dev eth0");
    await using receiver = start(KEEP, on(a, CODE));
    await using page = start(["receive", "--web", "--lan", "--port", 80], on(a));
    await using early = start([...FIND, "--wait", "50s"], on(b, CODE));
    for (const end of [receiver, page]) await end.until(/on no network yet/);
    await early.until(/on no network that has/);
    await a.ip("address add 10.0.0.1/24 dev eth0");
    await b.ip("address add 10.0.0.2/24 dev eth0");
    assertSucceeds(await early.ended);
    await receiver.until(
      /^(?![^]*127\.0)[^]*Now listening.*\n {2}sluice send FILE --to 10.0.0.1:8888/,
    );
    await page.until(/^(?![^]*127\.0)[^]*http:\/\/10.0.0.1:80\//);

    const [, mac] = /ether (\S+)/.exec(new TextDecoder().decode(await a.ip("link show eth0")));
    await a.ip("link delete eth0");
    await hosts.cable([a, "eth0", "10.0.0.1/24"], [hub, "again"]);
    await a.ip(`link set eth0 address ${mac}`);
    await hub.ip("link set again master hub");
    assertSucceeds(await sluice(FIND, on(b, CODE)));
  },
);

scene("a listener is found in each subnet of an interface", async ({ a, b, on, block }) => {
  await using _receiver = await listening(KEEP, on(a, CODE));
  await a.ip("address add 192.168.7.1/24 dev eth0");
  await b.ip("address flush dev eth0");
  await b.ip("address add 192.168.7.2/24 dev eth0");
  await block(b, "ip saddr 10.0.0.1");
  assert.match((await sluice(FIND, on(b, CODE))).last, /^Sent .* to 192.168.7.1:/);
});

scene(
  "the local network's address is given out before a VPN's",
  async ({ a, third, hosts, on }) => {
    await hosts.cable([a, "wg0", "10.8.0.6/24"], [third, "far"]);
    await a.ip("route add default dev wg0 metric 50");
    await using page = start(["receive", "--web", "--lan"], on(a));
    await page.until(/\(10.0.0.1:8888, 10.8.0.6:8888\).*\n {2}http:\/\/10.0.0.1:8888/);
  },
);

for (const verdict of ["drop", "reject with tcp reset", "reject with icmpx admin-prohibited"]) {
  scene(`a firewall that says ${verdict} is named, and both remedies work`, async (given) => {
    const { a, b, on, block } = given;
    const open = await block(a, "tcp dport 8888", verdict);
    await using receiver = start(KEEP, on(a, CODE));
    await receiver.until(/Listening/);
    assertFails(await sluice(FIND, on(b, CODE)), 3, /10.0.0.1:8888.* firewall(?!.*--to)/);
    assertFails(await sluice([...FIND, "--wait", "4s"], on(b, CODE)), 3, /in 4 s: .* firewall/);
    {
      await using turned = start(["send", "FILE", "--lan"], on(b, CODE));
      assertSucceeds(
        await sluice(["receive", "--find", "-o", "got"], on(a, CODE)),
        await turned.ended,
      );
    }
    await using waiting = start([...FIND, "--wait", "50s"], on(b, CODE));
    await waiting.until(/Still trying.*firewall/);
    await open();
    assertSucceeds(await waiting.ended);
  });
}

scene("where multicast is blocked or forbidden, the address works", async ({ a, b, on, block }) => {
  await block(b, "udp dport 5353");
  await using receiver = start(KEEP, on(a));
  const [, code, to] = await receiver.until(/SLUICE_CODE=(\S+) sluice send FILE --to (\S+)\n/);
  const denied = { ...on(b, code), permissions: ["-A", "--deny-net=224.0.0.251"] };
  for (const options of [on(b, code), denied]) {
    assertFails(await sluice(FIND, options), 3, /n place of --find, give the address.* --to\.$/);
    assertSucceeds(await sluice(["send", "FILE", "--to", to], options));
  }
});

scene("two ends of one kind are told so by --find", async ({ a, b, on }) => {
  await using _receiver = await listening(KEEP, on(a, CODE));
  assertFails(await sluice(["receive", "--find"], on(b, CODE)), 3, /that number is not a sender/);
});

/** Starts a slow transfer by `--find`, and waits until it is under way. */
async function underWay({ a, b, on, folderOf }, stack, code) {
  plant(folderOf(b), { big: noise(6e6) });
  age(folderOf(b));
  const flags = ["--reconnect", "40s", "--timeout", "1s"];
  const receive = ["receive", "--lan", ...flags, "--json"];
  const receiver = stack.use(start(receive, on(a, code)));
  const [, made] = await receiver.until(/"listening"(?:.*"code":"(.*?)")?.*\n/);
  const send = ["send", "big", "--find", ...flags];
  const sender = stack.use(start([...send, "--limit-rate", "2M"], on(b, code ?? made)));
  await receiver.until(/"bytes":\d{7}/);
  return { receiver, sender, receive, send };
}

scene("a sender dials the address that worked, or finds the one that is new", async (given) => {
  const { a, b, block } = given;
  await using stack = new AsyncDisposableStack();
  const { receiver, sender } = await underWay(given, stack, CODE);
  const open = await block(b, "udp dport 5353");
  await b.ip("link set eth0 down");
  await sender.until(/Lost the connection/);
  await b.ip("link set eth0 up");
  await sender.until(/Connected again/);
  await a.ip("address flush dev eth0");
  await open();
  await a.ip("address add 10.0.0.99/24 dev eth0");
  assertSucceeds(await sender.ended, await receiver.ended);
});

scene("a sender says that its receiver has a new code, with which it resumes", async (given) => {
  const { a, b, on } = given;
  await using stack = new AsyncDisposableStack();
  const { receiver, sender, receive, send } = await underWay(given, stack);
  receiver.kill("SIGKILL");
  await receiver.ended;
  await using second = start(receive, on(a));
  assertFails(await sender.ended, 5, /has a new one.* again with the code that it shows now\.$/);
  const resumed = await sluice(send, on(b, (await second.until(/"code":"(.*?)"/))[1]));
  assertSucceeds(resumed, await second.ended);
  assert.match(resumed.last, /was already there/);
});

scene("Ctrl-C crosses a link on which one encrypted record takes seconds", async (given) => {
  const { a, b, on } = given;
  await b.run("tc qdisc add dev eth0 root tbf rate 400kbit burst 16k latency 300ms".split(" "));
  await using receiver = start(["receive", "--lan", "--reconnect", "5s", "--json"], on(a, CODE));
  await using sender = start(["send", "-", "--find"], { ...on(b, CODE), input: "open" });
  await new Blob([noise(7e5)]).stream().pipeTo(sender.stdin, { preventClose: true });
  await receiver.until(/"bytes":\d{6}/);
  sender.kill("SIGINT");
  assert.match(
    (await receiver.ended).events.at(-1).message,
    /the sender stopped: it was interrupted/,
  );
  assertFails(await sender.ended, 130, /interrupted/);
});
