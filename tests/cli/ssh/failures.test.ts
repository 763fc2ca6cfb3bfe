// What can go wrong between one command and a real sshd.

import assert from "node:assert/strict";
import { noise } from "../../support/bytes.ts";
import { assertFails, assertSucceeds, ROOT } from "../../support/cli.ts";
import { hasSshd, sshd } from "../../support/sshd.ts";
import {
  age,
  isRunning,
  namesIn,
  plant,
  reservePort,
  run,
  untilGone,
} from "../../support/system.ts";

const test = (name, work) => Deno.test(name, { ignore: !hasSshd }, work);
const LARGE = noise(8e6);
/** The far end has a part of the file by the time that this much has left. */
const WELL_BEGUN = /"transferred":[3-7]\d{6}/;
const SLOWLY = ["--limit-rate", "4M", "--json"];
const WAYS = {
  push: (...flags) => ["send", "home/large", "box:~/out/", ...flags],
  pull: (...flags) => ["receive", "box:~/large", "-o", "home/out/", ...flags],
};

async function withLargeFile() {
  const box = await sshd();
  plant(box.at("home"), { large: LARGE });
  age(box.at("home"));
  return box;
}

test("each way in which the far end fails to start has its cause and its remedy", async () => {
  await using box = await sshd();
  using closed = reservePort();
  const { at, sluice } = box;
  plant(box.path, { f: "bytes", old: null });
  await run("sh", ["-c", 'git archive c7cb981 | tar -xC "$0"', at("old")], { cwd: ROOT });
  const old = `DENO_DIR=${Deno.env.get("DENO_DIR") ?? `${Deno.env.get("HOME")}/.cache/deno`} ` +
    `${Deno.execPath()} run -qA ${at("old/cli.ts")}`;
  for (
    const [host, flags, exit, words] of [
      [
        "box",
        ["--rsh", `ssh -p ${closed.number}`],
        3,
        /ssh failed \(.*refused\)\. Check that `ssh -p \d+ box true` works/,
      ],
      ["stranger", [], 5, /ssh failed \(.*Permission denied.*Check that `ssh stranger true` works/],
      ["box", ["--rsh", "ssh -tt"], 2, /not a terminal. Have ssh ask for none/],
      ["box", ["--rsh", "no-such-ssh"], 1, /no-such-ssh was not found here.*--rsh/],
      [
        "box",
        ["--remote-sluice", "sluce"],
        5,
        /box cannot run `sluce` \(.*not found\)\. Install.*--remote-sluice/,
      ],
      ["box", ["--remote-sluice", old], 5, /Sluice on box is too old.*Upgrade it there/],
      [
        "box",
        ["--remote-sluice", "false"],
        3,
        /exited with status 1 before.*`ssh box false --version`/,
      ],
    ]
  ) {
    assertFails(await sluice(["send", "f", `${host}:~/`, ...flags]), exit, words);
    assertFails(
      await sluice(["receive", `${host}:${at("f")}`, "-o", "home", ...flags]),
      exit,
      words,
    );
  }
  assertFails(
    await sluice(["receive", "box:~/missing"]),
    5,
    /box: cannot read .*missing: no such file/,
  );
  assertFails(
    await sluice(["send", "f", "box:~/no/such"]),
    5,
    /box: cannot write .*such: no such file/,
  );
  assertFails(
    await sluice(["receive", "box:~", "--exclude", "../x"]),
    2,
    /box: --exclude: .*receive --help$/,
  );

  plant(box.path, { list: "a long pattern\n".repeat(5000) });
  assertFails(
    await sluice(["receive", "box:~", "--exclude-from", "list"]),
    2,
    /patterns do not fit/,
  );

  plant(at("home"), { ".bashrc": "echo Welcome to $'\\e[1m'box" });
  const chatty = await sluice(["send", "f", "box:~/"]);
  assertFails(
    chatty,
    5,
    /box printed "Welcome to \\u001b\[1mbox".*login script.*`ssh box true` prints nothing/,
  );
  assert.deepEqual(namesIn(at("home")), [".bashrc"]);
  plant(at("home"), { ".bashrc": "echo Welcome >&2; printf unfinished >&2" });
  const mended = await sluice(["send", "f", "box:~/"]);
  assert.match(mended.stderr, /^Connecting to box\.\nbox: Welcome\nSent 1 file.*verified\.\n$/);
});

test("no timeout runs while ssh asks for a secret", async () => {
  await using box = await sshd({ passphrase: "only-for-this-test" });
  plant(box.path, { f: "bytes", ask: "#!/bin/sh\nsleep 6; echo only-for-this-test" });
  Deno.chmodSync(box.at("ask"), 0o755);
  const env = { SSH_ASKPASS: box.at("ask"), SSH_ASKPASS_REQUIRE: "force" };
  const lines = [["send", "f", "box:~/"], ["receive", `box:${box.at("f")}`, "-o", "back"]];
  assertSucceeds(
    ...await Promise.all(lines.map((line) => box.sluice([...line, "--timeout", 4], { env }))),
  );
});

for (const [way, line] of Object.entries(WAYS)) {
  test(`a ${way} that is cut says so, and its rerun resumes`, async () => {
    await using box = await withLargeFile();
    await using cut = box.start(line(...SLOWLY));
    await cut.until(WELL_BEGUN);
    Deno.kill(box.pids("ssh")[0], "SIGKILL");
    const { code, events } = await cut.ended;
    assert.equal(code, 3);
    assert.match(events.at(-1).message, /ssh was killed by SIGKILL.*Run it again to resume/);
    await untilGone(box.pids("sluice")[0]);
    const rerun = await box.sluice(line("--json"));
    assert.ok(rerun.events.at(-1).transferred < 7e6, rerun.stderr);
    assert.deepEqual(Deno.readFileSync(box.at("home/out/large")), LARGE);
  });

  // A stopped ssh is a link that has died without a word. The far end stays until its own timeout.
  for (const signal of ["SIGKILL", "SIGSTOP"]) {
    test(`with --reconnect, a ${way} whose ssh gets ${signal} runs ssh again and resumes`, async () => {
      await using box = await withLargeFile();
      await using job = box.start(line(...SLOWLY, "--reconnect", "1m", "--timeout", 4));
      await job.until(WELL_BEGUN);
      Deno.kill(box.pids("ssh")[0], signal);
      const { code, events } = await job.ended;
      assert.equal(code, 0, JSON.stringify(events.at(-1)));
      assert.ok(events.some(({ event }) => event === "reconnected"));
      assert.ok(events.at(-1).transferred < 10e6, JSON.stringify(events.at(-1)));
      assert.deepEqual(namesIn(box.at("home/out")), ["large"]);
      assert.deepEqual(Deno.readFileSync(box.at("home/out/large")), LARGE);
    });
  }

  for (const target of ["the command", "the terminal's whole job"]) {
    test(`Ctrl-C at ${target} of a ${way} leaves no process at either end`, async () => {
      await using box = await withLargeFile();
      await using job = box.start(line(...SLOWLY, "--reconnect", "1m"));
      await job.until(WELL_BEGUN);
      if (target !== "the command") Deno.kill(box.pids("ssh")[0], "SIGINT");
      job.kill("SIGINT");
      assert.equal((await job.ended).code, 130);
      assert.deepEqual(await Promise.all(box.pids("ssh").map(isRunning)), [false]);
      await untilGone(box.pids("sluice")[0]);
      assert.deepEqual(namesIn(box.at("home/out")), [".large.sluice-v1.part"]);
    });
  }
}

test("a new far end waits for the old one, which has not noticed the cut and holds the file", async () => {
  await using box = await withLargeFile();
  plant(box.path, { first: "sent before the cut" });
  await using job = box.start(WAYS.push(...SLOWLY, "--reconnect", "1m").toSpliced(1, 0, "first"));
  await job.until(WELL_BEGUN);
  const [old] = box.pids("sluice");
  Deno.kill(old, "SIGSTOP");
  try {
    Deno.kill(box.pids("ssh")[0], "SIGKILL");
    await job.until(/waiting to see whether the connection that has begun it is still there/);
  } finally {
    Deno.kill(old, "SIGCONT");
  }
  const { code, events } = await job.ended;
  const { transferred, files, present } = events.at(-1);
  assert.deepEqual([code, transferred < 10e6, files, present], [0, true, 2, undefined]);
  assert.deepEqual(Deno.readFileSync(box.at("home/out/large")), LARGE);
});

test("Ctrl-C during a login ends ssh", async () => {
  await using box = await sshd();
  plant(box.path, { f: "bytes", "home/.bashrc": "echo logging in >&2; cat >/dev/null; exit" });
  await using job = box.start(["send", "f", "box:"]);
  await job.until(/logging in/);
  job.kill("SIGINT");
  assertFails(await job.ended, 130, /interrupted$/);
  assert.equal(await isRunning(box.pids("ssh")[0]), false);
});

test("a stream does not outlast a cut, and says so truly", async () => {
  await using box = await sshd();
  await using job = box.start(["send", "-", "box:~/dump", "--reconnect", "1m"], { input: "open" });
  await job.until(/over ssh, only files resume/);
  Deno.kill(box.pids("ssh")[0], "SIGKILL");
  assertFails(await job.ended, 3, /A new run starts a stream from its beginning\.$/);
  await untilGone(box.pids("sluice")[0]);
  assert.ok(!namesIn(box.at("home")).includes("dump"));
});
