import assert from "node:assert/strict";
import { badLink, cuts } from "../support/bad_link.ts";
import { noise, sha256 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, sluice, start } from "../support/cli.ts";
import { pair, receiving, sh } from "../support/pipes.ts";
import { installed, plant, run, survey, tempFolder } from "../support/system.ts";

const DATA = noise(5e6);

Deno.test("stdin to stdout, and a FIFO to a FIFO, outlast a link that is cut", async () => {
  for (const fifos of [false, true]) {
    using temp = tempFolder();
    await run("mkfifo", [temp.at("in"), temp.at("out")]);
    const flags = ["--reconnect", "20s"];
    await using receiver = await receiving(temp, ["-o", fifos ? "out" : "-", ...flags]);
    await using link = badLink(receiver.port, cuts(3, 1.2e6));
    const args = ["send", fifos ? temp.at("in") : "-", "--to", link.address, ...flags];
    const [sent, received, piped] = await Promise.all([
      sluice(args, { input: fifos ? "" : DATA }),
      receiver.ended,
      fifos && run("cat", [temp.at("out")]),
      fifos && run("sh", ["-c", "cat >in"], { input: DATA, cwd: temp.path }),
    ]);
    assertSucceeds(sent, received);
    assert.deepEqual([link.struck.length, sha256(piped || received.stdout)], [3, sha256(DATA)]);
  }
});

Deno.test("after a cut, a stream at either end is not said to resume", async () => {
  for (const [source, output] of [["f", "-"], ["-", "out"], ["f", "/dev/null"]]) {
    using temp = tempFolder();
    plant(temp.path, { f: DATA });
    await using receiver = await receiving(temp, ["-o", output]);
    await using link = badLink(receiver.port, cuts(1, 2.5e6));
    const options = { cwd: temp.path, input: source === "-" ? DATA : "" };
    const sent = await sluice(["send", source, "--to", link.address], options);
    const received = await receiver.ended;
    for (const end of [sent, received]) {
      assertFails(end, 3, /both ends need --reconnect|may have taken it/);
      assert.ok(end.last.split("A new run").length <= 2, end.last);
      assert.doesNotMatch(end.last, /to resume|after \d+ bytes/);
    }
    assert.equal(/went to stdout/.test(received.last), output === "-");
  }
});

Deno.test("a sender that lacks only the receipt does not say that nothing arrived", async () => {
  using temp = tempFolder();
  await using receiver = await receiving(temp, sh("cat; sleep 600"));
  await using sender = start(["send", "-", "--to", receiver.address], { input: "all" });
  await sender.until(/All is sent/);
  sender.kill("SIGINT");
  assertFails(await sender.ended, 130, /may have taken it: look there before you send again/);
  receiver.kill("SIGINT");
  assertFails(await receiver.ended, 130, /killed, with all of its input/);
});

Deno.test("a --reconnect that the other end lacks is a warning while there is time to mend it", async () => {
  for (const end of [0, 1]) {
    using temp = tempFolder();
    const flags = [[], []].with(end, ["--reconnect", "1m"]);
    const ends = await pair(temp, ["-", ...flags[0]], flags[1], { input: "x" });
    assertSucceeds(...ends);
    assert.deepEqual(ends.map(({ stderr }) => /will not outlast/.test(stderr)), [!end, !!end]);
  }
});

Deno.test("--expect-size at either end gives a pipe's progress its total", async () => {
  const size = ["--expect-size", 300_000];
  for (
    const [sendArgs, receiveArgs, totals] of [[size, [], [3e5, 3e5]], [[], size, [undefined, 3e5]]]
  ) {
    using temp = tempFolder();
    const ends = await pair(temp, ["-", "--json", "--limit-rate", 200_000, ...sendArgs], [
      "--json",
      ...receiveArgs,
    ], { input: noise(300_000) });
    assertSucceeds(...ends);
    const last = ends.map(({ events }) => events.findLast(({ event }) => event === "progress"));
    assert.deepEqual(last.map(({ total }) => total), totals);
  }
});

Deno.test("a long stdin arrives in order, from a pipe, a FIFO or the middle of a file", async () => {
  using temp = tempFolder();
  const data = noise(2e7);
  plant(temp.path, { f: data });
  for (
    const script of [
      'tail -c +10 f | dd bs=7001 2>/dev/null | "$@"',
      'mkfifo p; tail -c +10 f >p & "$@" <p',
      '{ dd bs=9 count=1 >/dev/null 2>&1; "$@"; } <f',
    ]
  ) {
    await using receiver = await receiving(temp, ["-o", "-"]);
    const through = ["sh", "-c", script, "sh"];
    const sent = await sluice(["send", "-", "--to", receiver.address], { cwd: temp.path, through });
    assertSucceeds(sent, await receiver.ended);
    assert.equal(sha256((await receiver.ended).stdout), sha256(data.subarray(9)), script);
  }
});

Deno.test("Ctrl-C on a whole pipeline is not taken for the end of its stream", async () => {
  const scripts = [
    '(echo a; sleep 60) | "$@" -',
    '"$@" <(echo a; sleep 60)',
    `"$@" --exec -- sh -c 'trap "exit 0" INT; echo a; while sleep 0.1; do :; done'`,
  ];
  for (const script of Array(3).fill(scripts).flat()) {
    using temp = tempFolder();
    await using receiver = await receiving(temp, sh("cat; : >committed"));
    const through = ["bash", "-c", script, "bash"];
    await using sender = start(["send", "--to", receiver.address], { through, detached: true });
    await receiver.until(/^a$/m);
    Deno.kill(-sender.pid, "SIGINT");
    assertFails(await receiver.ended, 3, /it was interrupted/);
    assert.deepEqual(survey(temp.path), {});
  }
});

/**
 * Runs the command behind a stdout of `kind` that is non-blocking, and reads it once it is full.
 */
const SLOW_PARENT = `
import os, pty, select, socket, subprocess, sys, time, tty
kind, command = sys.argv[1], sys.argv[2:]
r, w = os.pipe() if kind == "pipe" else pty.openpty() if kind == "terminal" else [s.detach() for s in socket.socketpair()]
if kind == "terminal": tty.setraw(w)
os.set_blocking(w, False)
child = subprocess.Popen(command, stdout=w)
while child.poll() is None and select.select([], [w], [], 0)[1]: time.sleep(0.01)
time.sleep(0.2)
os.close(w)
try:
    while chunk := os.read(r, 1 << 16): sys.stdout.buffer.write(chunk)
except OSError: pass
sys.exit(child.wait())
`;

for (const kind of ["pipe", "socket", "terminal"]) {
  Deno.test(`a stdout that is a non-blocking ${kind} only makes data and events wait`, {
    ignore: !installed("python3"),
  }, async () => {
    using temp = tempFolder();
    const content = noise(1_000_000);
    plant(temp.path, { f: content });
    const how = { cwd: temp.path, through: ["python3", "-c", SLOW_PARENT, kind] };
    const [copied, listed] = await Promise.all([
      sluice(["copy", "f", "-"], how),
      sluice(["frames", "f", "--size", 100, "--json"], how),
    ]);
    assertSucceeds(copied, listed);
    assert.deepEqual(copied.stdout, content);
    assert.equal(listed.events.length, 10_001);
  });
}
