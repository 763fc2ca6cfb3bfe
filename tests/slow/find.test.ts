import assert from "node:assert/strict";
import { text } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice, start } from "../support/cli.ts";
import { canMakeHosts, network } from "../support/network.ts";
import { plant, survey, tempFolder } from "../support/system.ts";

/** Hosts `a` and `b` share their second networks, and `b` has another host on its first. */
function scene(name, body) {
  Deno.test(name, { ignore: !canMakeHosts }, async () => {
    using temp = tempFolder();
    await using hosts = network();
    const [a, b, c] = [await hosts.host(), await hosts.host(), await hosts.host()];
    await hosts.lan([a], 0);
    await hosts.lan([b, c], 1);
    await hosts.lan([a, b], 2);
    plant(temp.path, { secret: "found" });
    const on = ({ through }, SLUICE_CODE) => ({
      cwd: temp.path,
      through,
      env: SLUICE_CODE && { SLUICE_CODE },
    });
    await body({ a, b, c, on, temp });
  });
}

const ROLES = [
  [["receive", "-o", "got"], ["send", "secret"]],
  [["send", "secret", "--listen"], ["receive", "-o", "got"]],
];

for (const [listens, dials] of ROLES) {
  scene(
    `${dials[0]} --find reaches the listener with the code, and others go on listening`,
    async ({ a, b, c, on, temp }) => {
      await using neighbour = await listening([...listens, "--lan"], on(c, "another-code-there"));
      await using twin = await listening([...listens, "--lan"], on(a, "another-code-here"));
      await using listener = await listening([...listens, "--lan"], on(a));
      const [, code] = await listener.until(
        /The code is (\S+)\.[^]*\n {2}sluice \w+ (FILE )?--find\n/,
      );
      assertSucceeds(await sluice([...dials, "--find"], on(b, code)), await listener.ended);
      assert.deepEqual(survey(temp.path), { secret: "found", got: "found" });
      Deno.removeSync(temp.at("got"));
      assertSucceeds(
        await sluice([...dials, "--find"], on(b, "another-code-there")),
        await neighbour.ended,
      );
      twin.kill("SIGINT");
      assert.equal((await twin.ended).code, 130);
    },
  );
}

scene(
  "finding says why it failed, and gives no more than four listeners a guess",
  async ({ a, b, c, on }) => {
    await using listeners = new AsyncDisposableStack();
    const all = await Promise.all(
      [1, 2, 3, 4, 5].map(async (number) =>
        listeners.use(await listening(["receive", "--lan"], on(a, `another-code-${number}`)))
      ),
    );
    const [alone, wrong, none] = await Promise.all(
      [on(c, "nobody-has-this"), on(b, "nobody-has-this"), on(b)].map((options) =>
        sluice(["send", "secret", "--find"], options)
      ),
    );
    assertFails(alone, 3, /no listener was found in 5 s.*multicast may be blocked.* with --to\.$/);
    assertFails(wrong, 5, /the 4 listeners found have another, and no more than 4 are tried/);
    assertFails(none, 2, /needs the code/);
    for (const listener of all) {
      listener.kill("SIGINT");
    }
    const words = (await Promise.all(all.map(({ ended }) => ended))).map(({ stderr }) => stderr)
      .join("");
    assert.equal(words.match(/wrong code/g).length, 4);
  },
);

/** Sends junk, cut packets, and true questions to the group, and prints what it hears. */
const FLOOD = `
  import dgram from "node:dgram";
  const socket = dgram.createSocket({ type: "udp4", reuseAddr: true });
  const heard = new Set();
  socket.on("message", (bytes, { address }) => address === "10.0.2.1" && heard.add(bytes.toString("latin1")));
  await new Promise((bound) => socket.bind(5353, bound));
  socket.addMembership("224.0.0.251", "10.0.2.2");
  socket.setMulticastInterface("10.0.2.2");
  const name = "\\x07_sluice\\x04_tcp\\x05local\\0";
  const query = Buffer.from("\\0\\0\\0\\0\\0\\x01\\0\\0\\0\\0\\0\\0" + name + "\\0\\x0c\\0\\x01", "latin1");
  const loop = Buffer.from("\\0\\0\\x84\\0\\0\\0\\xff\\xff\\0\\0\\0\\0\\xc0\\x0c" + name, "latin1");
  // It listens first, as its own flood may crowd the answers out of its socket.
  for (let tries = 0; heard.size === 0 && tries < 100; tries++) {
    socket.send(query, 5353, "224.0.0.251");
    await new Promise((next) => setTimeout(next, 100));
  }
  console.log("flooding");
  for (let count = 0, end = Date.now() + 3000; Date.now() < end && count < 200_000; count++) {
    const real = Buffer.from([...heard][0] ?? name, "latin1");
    const damaged = real.subarray(0, count % real.length).fill(count, count % real.length >> 1, (count % real.length + 1) >> 1);
    const packet = [query, loop, Buffer.alloc(count % 8000, name + count), damaged][count % 4];
    await new Promise((sent) => socket.send(packet, 5353, "224.0.0.251", sent));
  }
  console.log(JSON.stringify([...heard]));
  socket.close();`;

scene(
  "junk and a flood on the multicast port stop neither end, and the announcement tells nothing",
  async ({ a, b, on, temp }) => {
    await using listener = await listening(
      ["send", "secret", "--listen", "--lan"],
      on(a, "orbit-maple-tide"),
    );
    await using flood = new Deno.Command("ip", {
      args: [...b.through.slice(1), Deno.execPath(), "eval", FLOOD],
      stdout: "piped",
    }).spawn();
    const output = flood.stdout.getReader();
    await output.read();
    await using finder = start(["receive", "--find", "-o", "got"], on(b, "orbit-maple-tide"));
    assertSucceeds(await finder.ended, await listener.ended);
    output.releaseLock();
    const heard = JSON.parse((await Array.fromAsync(flood.stdout, (bytes) => text(bytes))).join(""))
      .join();
    assert.match(heard, /topic=sender/);
    assert.doesNotMatch(heard, /orbit|maple|tide|secret/);
    assert.equal(survey(temp.path).got, "found");
  },
);

scene(
  "a listener that may not use multicast works as before, with the released permissions",
  async ({ a, b, on }) => {
    const permissions = [
      "--allow-net=[::]",
      "--allow-env=SLUICE_CODE",
      "--allow-read=.",
      "--allow-write=.",
      "--allow-sys=networkInterfaces",
    ];
    await using listener = await listening(["receive", "--lan", "-o", "got"], {
      ...on(a, "orbit-maple-tide"),
      permissions,
    });
    assertSucceeds(
      await sluice(
        ["send", "secret", "--to", `10.0.2.1:${listener.port}`],
        on(b, "orbit-maple-tide"),
      ),
    );
    assert.doesNotMatch((await listener.ended).stderr, /--find/);
  },
);
