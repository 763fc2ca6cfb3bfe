import assert from "node:assert/strict";
import { noise, text, utf8 } from "../support/bytes.ts";
import {
  assertFails,
  assertSucceeds,
  listening,
  NO_MULTICAST,
  sluice,
  start,
} from "../support/cli.ts";
import { testConnections } from "../support/connections.ts";
import {
  certificate,
  connect,
  installed,
  plant,
  run,
  survey,
  tempFolder,
} from "../support/system.ts";

const ignore = !installed("openssl");

// Each of the six ways at least once. slow/sweeps.test.ts tries them all with every kind of data.
testConnections("in a sample of the ways to connect", (kind, way) => way % 4 === kind);

Deno.test("a TLS receiver ends with close_notify, and beyond loopback has keepalive", {
  ignore: ignore || Deno.build.os !== "linux",
}, async () => {
  using temp = tempFolder();
  const { cert, flags } = await certificate(temp, "server");
  await using receiver = await listening([
    "receive",
    "-o",
    "-",
    "--host",
    "0.0.0.0",
    "--no-code",
    ...flags,
  ]);
  using conn = await Deno.startTls(await connect(receiver.port), {
    caCerts: [Deno.readTextFileSync(cert)],
  });
  await conn.write(utf8("hi"));
  await receiver.until(/hi$/);
  // The kernel's timer of kind 2, on an established socket, is the keepalive.
  const [own, other] = [receiver.port, conn.localAddr.port].map((port) =>
    port.toString(16).padStart(4, "0")
  );
  const timer = () =>
    new RegExp(`:${own} \\w+:${other} 01 \\S+ (..):`, "i").exec(
      Deno.readTextFileSync("/proc/net/tcp"),
    )[1];
  // It shows once the timer for retransmission has gone.
  for (let tries = 0; timer() !== "02"; tries++) {
    assert.ok(tries < 500, `the timer is of kind ${timer()}`);
    await new Promise((end) => setTimeout(end, 10));
  }
  await conn.closeWrite();
  assert.equal(await conn.read(new Uint8Array(1)), null);
  assertSucceeds(await receiver.ended);
});

Deno.test("under nohup a hang-up changes nothing, and without it a hang-up ends the command", {
  ignore: Deno.build.os !== "linux",
}, async () => {
  for (
    const [through, permissions, survives] of [[["nohup"], ["-A"], true], [
      ["nohup"],
      ["-RW"],
      true,
    ], [[], ["-A"], false]]
  ) {
    using temp = tempFolder();
    await using copying = start(["copy", "-", "f", "--json"], {
      cwd: temp.path,
      input: "open",
      through,
      permissions,
    });
    await copying.until(/"progress"/);
    copying.kill("SIGHUP");
    await copying.until(survives ? /("progress"[^]*){3}/ : /^/);
    if (survives) await new Blob(["late"]).stream().pipeTo(copying.stdin);
    assert.equal((await copying.ended).code, survives ? 0 : 129);
    if (survives) assert.deepEqual(survey(temp.path), { f: "late" });
  }
});

Deno.test("after a cut, the line that a listener with a new code prints resumes", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(6e6) });
  const cwd = temp.path;
  await using first = await listening(["receive", "--lan", "-o", "my out/", "--json"], { cwd });
  const env = { SLUICE_CODE: (await first.until(/"code":"(.*?)"/))[1] };
  const send = ["send", "f", "--json", "--to", first.address];
  await using slow = start([...send, "--limit-rate", "2M"], { cwd, env });
  await first.until(/"progress".*"bytes":\d{7}/);
  slow.kill("SIGKILL");
  const [, line] = /To resume with the same code, run: (.*)/.exec(
    (await first.ended).events.at(-1).message,
  );
  const shell = `sluice() { "$0" run -A ${NO_MULTICAST} ${new URL(
    "../../cli.ts",
    import.meta.url,
  )} "$@"; }; ${line}`;
  const [, sent] = await Promise.all([
    run("bash", ["-c", shell, Deno.execPath()], { cwd }),
    sluice(send, { cwd, env }),
  ]);
  assert.ok(sent.events.at(-1).transferred < 5.5e6);
  assert.deepEqual(Deno.readFileSync(temp.at("my out/f")), noise(6e6));
});

Deno.test("a run with skips does not call itself verified", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/ok": "1", "d/out": { link: "/etc" } });
  await using receiver = await listening(["receive", "-o", "out/", "--json"], { cwd: temp.path });
  const { stderr } = await sluice(["send", "d", "--to", receiver.address], { cwd: temp.path });
  assert.match(stderr, /Sent 1 file.*, but 1 entry did not arrive\./);
  assert.doesNotMatch(stderr + text((await receiver.ended).stdout), /verified(?!":false)/);
});

Deno.test("frames names --allow-tail where it would help", async () => {
  const frames = (...flags) => sluice(["frames", ...flags], { input: "a;b" });
  assertFails(await frames("--delimiter", ";"), 4, /add --allow-tail/);
  assertFails(await frames("--size", 2), 4, /add --allow-tail/);
  assertFails(await frames("--length", "u8"), 4, /bytes$/);
  assertSucceeds(await frames("--delimiter", ";", "--allow-tail"));
});
