// `--stdio` by itself, as inetd or a systemd socket runs it.

import assert from "node:assert/strict";
import { noise } from "../../support/bytes.ts";
import { assertFails, assertSucceeds, ROOT, sluice } from "../../support/cli.ts";
import { installed, plant, reservePort, run, survey, tempFolder } from "../../support/system.ts";

const SLUICE = `${Deno.execPath()} run -qA ${ROOT}/cli.ts`;

/** Runs `command` for each client, with the socket for all three of its standard streams. */
function inetd(command, options) {
  const port = reservePort();
  const args = [
    `TCP-LISTEN:${port.number},bind=127.0.0.1,reuseaddr,fork`,
    `EXEC:${command},nofork,stderr`,
  ];
  const server = new Deno.Command("socat", { args, ...options }).spawn();
  return {
    address: `127.0.0.1:${port.number}`,
    async [Symbol.asyncDispose]() {
      using _port = port;
      await server[Symbol.asyncDispose]();
    },
  };
}

Deno.test("under inetd it serves a dialler that has its code, and says nothing into the socket", {
  ignore: !installed("socat"),
}, async () => {
  using temp = tempFolder();
  const [cwd, env] = [temp.path, { SLUICE_CODE: "only-for-this-test" }];
  plant(cwd, {
    "t/large": noise(3e6),
    "t/a": "A",
    "load": "#!/bin/sh\necho out; echo err >&2; cat >loaded",
  });
  Deno.linkSync(temp.at("t/a"), temp.at("t/b"));
  Deno.chmodSync(temp.at("load"), 0o755);
  await using inbox = inetd(`${SLUICE} receive --stdio -o inbox/ --sha256`, { cwd, env });
  assertFails(
    await sluice(["send", "t", "--to", inbox.address], { cwd }),
    5,
    /asks for a pairing code/,
  );
  assertSucceeds(await sluice(["send", "t", "--to", inbox.address], { cwd, env }));
  await using offer = inetd(`${SLUICE} send --stdio inbox/t`, { cwd });
  assertSucceeds(await sluice(["receive", "--from", offer.address, "-o", "back"], { cwd }));
  assert.deepEqual(survey(temp.at("back"), { full: true }), survey(temp.at("t"), { full: true }));
  await using mistaken = inetd(`${SLUICE} receive --stdio --nope`, { cwd });
  assertFails(
    await sluice(["send", "t", "--to", mistaken.address], { cwd }),
    3,
    /hung up without a word/,
  );
  await using loader = inetd(`${SLUICE} receive --stdio --exec -- ./load`, { cwd });
  assertSucceeds(await sluice(["send", "t/a", "--to", loader.address], { cwd }));
  assert.equal(Deno.readTextFileSync(temp.at("loaded")), "A");
});

Deno.test("two ends can be joined by pipes alone", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "bytes" });
  const line = `mkfifo back; ${SLUICE} send f --stdio <back | ${SLUICE} receive --stdio -o g >back`;
  await run("bash", ["-o", "pipefail", "-c", line], { cwd: temp.path });
  assert.equal(Deno.readTextFileSync(temp.at("g")), "bytes");
});

Deno.test("stdin and stdout cannot be the data too, and what is no sender stores nothing", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  for (
    const line of [
      "send -",
      "send /dev/stdin",
      "receive -o -",
      "receive -o /dev/stdout",
      "receive --raw",
    ]
  ) {
    assertFails(await sluice([...line.split(" "), "--stdio"], { cwd }), 2, /--stdio/);
  }
  assertFails(
    await sluice(["receive", "--stdio"], { cwd, input: "typed by hand" }),
    4,
    /not a sluice/,
  );
  assert.deepEqual(survey(cwd), {});
});
