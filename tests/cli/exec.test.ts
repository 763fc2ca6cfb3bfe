import assert from "node:assert/strict";
import { rerunLine } from "../../lib/cli/connect/announcement.ts";
import { sleep } from "../../lib/streams/waiting.ts";
import { connect } from "../../mod.ts";
import { badLink, cuts } from "../support/bad_link.ts";
import { noise, sha256, text, utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, sluice, start } from "../support/cli.ts";
import { pair, receiving, sh } from "../support/pipes.ts";
import { isRunning, plant, survey, tempFolder, untilGone } from "../support/system.ts";

Deno.test("a command's output is stored, its stderr passes through, and no shell reads its words", async () => {
  using temp = tempFolder();
  const command = sh('echo careful >&2; printf "%s|" "$@"', "sh", "$HOME *", "--json", "--");
  const [sender, receiver] = await pair(temp, ["--name", "out", ...command], []);
  assertSucceeds(sender, receiver);
  assert.deepEqual(survey(temp.path), { out: "$HOME *|--json|--|" });
  assert.match(sender.stderr, /^careful$[^]*verified, and the command exited with 0\.$/m);
});

Deno.test("a producer that fails is named at both ends, and nothing is named or replaced", async () => {
  for (
    const [script, words, flags = []] of [
      ["echo half; exit 2", /the command sh exited with status 2/],
      ["exit 1", /status 1/],
      ["echo half; exec >&-; sleep 1; exit 3", /status 3/],
      ["echo half; kill -9 $$", /the command sh was killed by SIGKILL/],
      ["echo half; sleep 600 & exit 4", /status 4/],
      ["echo half; exit 5", /status 5/, ["--expect-size", 5]],
      ["echo half; exit 6", /status 6/, ["--expect-sha256", sha256("half\n"), "--max-size", 9]],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { db: "good" });
    const [sender, receiver] = await pair(temp, [...flags, ...sh(script)], ["-o", "db", "--force"]);
    assertFails(sender, 1, words);
    assertFails(receiver, 5, words);
    const names = Object.entries(survey(temp.path)).filter(([name]) => !name.endsWith(".part"));
    assert.deepEqual(names, [["db", "good"]]);
  }
});

Deno.test("a consumer that fails, or leaves early, is named at both ends", async () => {
  for (
    const [script, words, size = 1e6] of [
      ["cat >got; exit 3", /the command sh exited with status 3\.?$/],
      ["exit 4", /status 4 before the end of its input/],
      ["head -c 9 >got", /status 0 before the end of its input/],
      ["exec <&-; sleep 2", /before the end of its input/],
      ...Deno.build.os === "linux" ? [["sleep 1", /status 0 before the end of its input/, 9]] : [],
    ]
  ) {
    using temp = tempFolder();
    const [sender, receiver] = await pair(temp, ["-"], sh(script), { input: noise(size) });
    assertFails(sender, 5, words);
    assertFails(receiver, 1, words);
  }
});

Deno.test("a consumer that fails is reported at once, though the producer is silent", async () => {
  using temp = tempFolder();
  for (const end of await pair(temp, sh("echo one; exec sleep 600"), sh("read line; exit 3"))) {
    assert.match(end.last, /status 3 before the end of its input/);
  }
});

Deno.test("a command that is slow to finish is no timeout, and both ends say what they wait for", async () => {
  using temp = tempFolder();
  const flags = ["--timeout", "1s"];
  const [sender, receiver] = await pair(temp, [...flags, ...sh("sleep 2; echo late")], [
    ...flags,
    ...sh("cat; sleep 3.5"),
  ]);
  assertSucceeds(sender, receiver);
  assert.equal(text(receiver.stdout), "late\n");
  assert.match(sender.stderr, /All is sent\. Waiting for the receiver/);
  assert.match(receiver.stderr, /Waiting for the command/);
});

/** It commits whenever its input ends, in a process that is not the command's first. */
const TRUSTING = sh('echo "<$$>" >&2; (cat >got; : >committed) | cat');

Deno.test("a command never sees the end of a stream that is not whole", async () => {
  const endings = {
    "the sender is killed": (sender) => sender.kill("SIGKILL"),
    "the sender is interrupted": (sender) => sender.kill("SIGINT"),
    "the receiver is interrupted": (_, receiver) => receiver.kill("SIGTERM"),
    "it is shorter than expected": (_sender, _receiver, writer) => writer.close(),
    ...Deno.build.os === "linux" &&
      { "the receiver is killed": (_, receiver) => receiver.kill("SIGKILL") },
  };
  for (const [name, end] of Object.entries(endings)) {
    using temp = tempFolder();
    await using receiver = await receiving(temp, ["--expect-size", "1M", ...TRUSTING]);
    await using sender = start(["send", "-", "--to", receiver.address], { input: "open" });
    const writer = sender.stdin.getWriter();
    // More than a pipe holds, and then the command is at work.
    await writer.write(noise(500_000));
    const [, pid] = await receiver.until(/<(\d+)>/);
    while (!(survey(temp.path).got?.length > 0)) await isRunning(pid);
    await end(sender, receiver, writer);
    // Its output ends only when every process that shares it has.
    const [sent, received] = await Promise.all([sender.ended, receiver.ended]);
    await writer.abort();
    assert.deepEqual([sent.code === 0, received.code === 0], [false, false], name);
    assert.deepEqual(Object.keys(survey(temp.path)), ["got"], name);
    if (name !== "the receiver is killed") assert.match(received.last, /killed before its input/);
  }
});

Deno.test({
  name:
    "a receiver that is killed takes along a descendant with its own environment, but no daemon",
  ignore: Deno.build.os !== "linux",
}, async () => {
  using temp = tempFolder();
  const stage = "head -c 1 >/dev/null; echo reading >&2; cat >/dev/null; : >committed";
  const script = '(setsid sleep 9 >&- 2>&- & echo "<$!>" >&2); sleep 0.2; env -i sh -c "$0"; true';
  await using receiver = await receiving(temp, sh(script, stage));
  await using _sender = start(["send", "--to", receiver.address, ...sh("echo a; exec sleep 9")]);
  const [, daemon] = await receiver.until(/<(\d+)>\nreading/);
  receiver.kill("SIGKILL");
  await receiver.ended;
  assert.deepEqual([survey(temp.path), await isRunning(daemon)], [{}, true]);
  Deno.kill(Number(daemon), "SIGKILL");
});

Deno.test("with narrow permissions, a receiver warns of what it cannot guard, and does what it can", async () => {
  using temp = tempFolder();
  const permissions = ["--allow-net=127.0.0.1", "--allow-env=SLUICE_CODE", "--allow-run"];
  await using receiver = await receiving(temp, ["--no-code", ...TRUSTING], { permissions });
  await using sender = start(["send", "--to", receiver.address, ...sh("seq 99999; exec sleep 9")]);
  const [, pid] = await receiver.until(/<(\d+)>/);
  while (!(survey(temp.path).got?.length > 0)) await isRunning(pid);
  sender.kill("SIGINT");
  const { stderr } = await receiver.ended;
  assert.equal(/Without Deno's -A/.test(stderr), Deno.build.os === "linux");
  assert.deepEqual(Object.keys(survey(temp.path)), ["got"]);
});

Deno.test("a second Ctrl-C shows no end to a consumer that nothing else guards", async () => {
  using temp = tempFolder();
  const permissions = ["--allow-net=127.0.0.1", "--allow-env=SLUICE_CODE", "--allow-run"];
  const script = "sh -c 'read line; echo \"<$$>\" >&2; cat >/dev/null; : >ended'; true";
  await using receiver = await receiving(temp, ["--no-code", ...sh(script)], { permissions });
  const producer = sh("while echo a; do sleep 0.1; done");
  await using sender = start(["send", "--to", receiver.address, ...producer]);
  const [, pid] = await receiver.until(/<(\d+)>/);
  // The receiver then spends a second on a farewell that is not answered.
  sender.kill("SIGSTOP");
  try {
    receiver.kill("SIGINT");
    await sleep(200);
    receiver.kill("SIGINT");
    await untilGone(pid);
  } finally {
    sender.kill("SIGCONT");
  }
  assert.deepEqual([(await receiver.ended).code, survey(temp.path)], [130, {}]);
});

Deno.test("Ctrl-C that also reaches the command is exit 130, whatever the command makes of it", async () => {
  for (const script of Array(3).fill(["", "trap 'exit 0' INT;"]).flat()) {
    using temp = tempFolder();
    const command = sh(`${script} cat >/dev/null; echo ready >&2; while sleep 0.1; do :; done`);
    await using receiver = await receiving(temp, command, { detached: true });
    await using sender = start(["send", "-", "--to", receiver.address], { input: "all" });
    await receiver.until(/ready/);
    Deno.kill(-receiver.pid, "SIGINT");
    assert.deepEqual([(await receiver.ended).code, (await sender.ended).code], [130, 3]);

    await using second = await receiving(temp, ["-o", "-"]);
    const args = ["send", "--to", second.address, ...sh("echo ready; exec sleep 60")];
    await using producer = start(args, { detached: true });
    await second.until(/ready/);
    Deno.kill(-producer.pid, "SIGINT");
    assertFails(await producer.ended, 130, /interrupted/);
    assert.doesNotMatch((await second.ended).last, /Check the other end/);
  }
});

Deno.test("no producer is left behind, though it ignores signals or has lost its parent", async () => {
  const script = 'trap "" TERM INT PIPE; (sleep 600 2>&- & echo "<$!>" >&2); echo some; sleep 600';
  for (const end of ["sender", "receiver"]) {
    using temp = tempFolder();
    await using receiver = await receiving(temp, []);
    await using sender = start(["send", "--to", receiver.address, ...sh(script)]);
    const [, orphan] = await sender.until(/<(\d+)>/);
    ({ sender, receiver })[end].kill("SIGINT");
    assert.equal((await sender.ended).code, end === "sender" ? 130 : 3);
    if (Deno.build.os === "linux") await untilGone(orphan);
    else Deno.kill(Number(orphan), "SIGKILL");
  }
});

Deno.test("a second Ctrl-C kills a producer that was still being given time", async () => {
  using temp = tempFolder();
  await using receiver = await receiving(temp, []);
  const script = 'trap "echo asked >&2" TERM; echo "<$$>" >&2; while :; do sleep 0.05; done';
  await using sender = start(["send", "--to", receiver.address, ...sh(script)]);
  const [, pid] = await sender.until(/<(\d+)>/);
  sender.kill("SIGINT");
  await sender.until(/asked/);
  sender.kill("SIGINT");
  await untilGone(pid).catch((error) => (Deno.kill(Number(pid), "SIGKILL"), assert.fail(error)));
});

Deno.test("a command does not run until there is another end, and never for a raw client", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/a": "A" });
  await using receiver = await receiving(temp, sh(": >ran; cat"));
  {
    await using stranger = await connect({ port: receiver.port });
    await new Blob([utf8("DROP TABLE t;\n")]).stream().pipeTo(stranger.writable);
    await receiver.until(/Turned away.*--exec takes only sluice senders/);
  }
  const folder = await sluice(["send", temp.at("d"), "--to", receiver.address]);
  assertFails(folder, 5, /one file/);
  await receiver.ended;
  const args = ["send", "--to", receiver.address, "--max-size", 9, ...sh(": >ran")];
  assertFails(await sluice(args, { cwd: temp.path }), 3, /refused/);
  assert.deepEqual(Object.keys(survey(temp.path)), ["d", "d/a"]);
});

Deno.test("two commands outlast a link that is cut", async () => {
  using temp = tempFolder();
  plant(temp.path, { source: noise(5e6) });
  const flags = ["--reconnect", "20s", "--json"];
  await using receiver = await receiving(temp, [...flags, ...sh("sha256sum")]);
  await using link = badLink(receiver.port, cuts(3, 1.2e6));
  const sender = await sluice(["send", "--to", link.address, ...flags, ...sh("cat source")], {
    cwd: temp.path,
  });
  const received = await receiver.ended;
  assertSucceeds(sender, received);
  assert.equal(text(received.stdout), `${sha256(noise(5e6))}  -\n`);
  for (const { events } of [sender, received]) {
    assert.equal(events.filter(({ event }) => event === "reconnected").length, 3);
    assert.deepEqual([events.at(-1).bytes, events.at(-1).transferred], [5e6, 5e6]);
  }
});

Deno.test("a command that cannot run, or a flag that cannot work, is refused before any connection", async () => {
  using temp = tempFolder();
  plant(temp.path, { plain: "text" });
  const rows = [
    [["send", "--exec", "--", "no-such-program"], 1, /the command no-such-program was not found/],
    [["receive", "--exec", "--", "./plain"], 1, /not executable/],
    [["send", "--exec", "--", "tar c . | gzip"], 1, /No shell reads it/],
    [["send", "--exec", "tar", "-c"], 2, /--exec -- COMMAND/],
    [["receive", "--exec", "--"], 2, /--exec -- COMMAND/],
    [["send", "plain", "--exec", "--", "true"], 2, /unexpected argument "plain"/],
    ...["--raw", "--web"].map((flag) => [["send", flag, ...sh("")], 2, /not work with --exec/]),
    ...["--raw", "--web", "--udp", "--keep", "--force", "--output=f"].map((flag) => [
      ["receive", flag, ...sh("")],
      2,
      /--exec/,
    ]),
  ];
  for (const [[name, ...args], exit, words] of rows) {
    const where = name === "send" ? ["--listen", "--port", 0] : ["--port", 0];
    assertFails(await sluice([name, ...where, ...args], { cwd: temp.path }), exit, words);
  }
});

Deno.test("the line for a rerun has the port that was chosen, and the command as it was given", () => {
  const command = "--exec -- psql --port 0 --host /run/db";
  const line = rerunLine(`receive --port 0 ${command}`.split(" "), "a-b-c", 4242);
  assert.ok(line.includes(` receive --port 4242 ${command}`), line);
});
