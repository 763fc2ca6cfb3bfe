import assert from "node:assert/strict";
import { text } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice, withoutProgress } from "../support/cli.ts";
import { connect, isRoot, namesIn, plant, survey, tempFolder } from "../support/system.ts";

const touch = (name) => ["--exec", "--", "sh", "-c", `touch ${name}; cat`];

for (const flags of [[], ["--reconnect", "1m"], ["--keep"]]) {
  Deno.test(`a dry run lists the changes, and a listener with [${flags}] goes on waiting`, async () => {
    using temp = tempFolder();
    const cwd = temp.path;
    plant(cwd, { "t/d/new": "12345", "t/same": "=", "t/taken": "new", "t/x": { link: "/" } });
    plant(cwd, { "out/t/same": "=", "out/t/taken": "old" });
    await using receiver = await listening(["receive", "-o", "out", ...flags], { cwd });
    const send = (...more) => sluice(["send", "--to", receiver.address, ...more], { cwd });
    const dry = await send("t", "--dry-run");
    assertFails(dry, 5, /would not be stored: t\/taken/);
    assert.deepEqual(text(dry.stdout).replace(/ +/g, " ").trim().split("\n").sort(), [
      "in the way t/taken: a different file is in the way",
      "new 5 B t/d/new",
      "new t/d/",
      "skipped t/x: the symlink leads outside the destination",
    ]);
    assert.match(
      dry.stderr,
      /2 new, 1 in the way, 1 skipped, 1 already there. To send: 1 file, at most 5 B/,
    );
    await receiver.until(/made a dry run.*Still listening/);
    assert.deepEqual(namesIn(temp.at("out/t")), ["same", "taken"]);

    assertSucceeds(await send("t/d"));
    await receiver.until(/Received 1 file/);
    if (!flags.includes("--keep")) assertSucceeds(await receiver.ended);
  });
}

Deno.test("a receiver's dry run makes no folder, takes no raw stream, and fails its sender", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  plant(cwd, { f: "12345" });
  await using receiver = await listening(["receive", "-o", "out/", "--dry-run", "--json"], { cwd });
  await new Blob(["raw"]).stream().pipeTo((await connect(receiver.port)).writable);
  await receiver.until(/--dry-run takes only sluice senders|closed its socket/);
  assertFails(
    await sluice(["send", "f", "--to", receiver.address], { cwd }),
    5,
    /only for a dry run/,
  );
  const { code, events } = await receiver.ended;
  const counts = { new: 1, replaced: 0, updated: 0, conflict: 0, skipped: 0, present: 0 };
  assert.deepEqual([code, namesIn(cwd), withoutProgress(events).slice(-2)], [0, ["f"], [
    { event: "plan", path: "f", status: "new", kind: "file", bytes: 5 },
    { event: "done", dryRun: true, verified: false, files: 1, bytes: 5, counts },
  ]]);
});

Deno.test("a dry run starts no command, and a sender that listens still has its stream", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  await using sender = await listening(["send", "--listen", ...touch("produced")], {
    cwd,
    input: "all",
  });
  const from = ["receive", "--from", sender.address];
  const dry = await sluice([...from, "--dry-run", ...touch("consumed")], { cwd });
  assert.deepEqual([dry.code, namesIn(cwd)], [0, []]);
  assert.match(dry.last, /To send: 1 stream/);
  assertSucceeds(await sluice([...from, "-o", "f"], { cwd }), await sender.ended);
  assert.deepEqual(survey(cwd), { f: "all", produced: "" });
});

Deno.test("a dry run is not the other end that --wait waits for", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "bytes" });
  await using receiver = await listening(["receive", "-o", "out/", "--wait", 4], {
    cwd: temp.path,
  });
  await sluice(["send", "f", "--to", receiver.address, "--dry-run"], { cwd: temp.path });
  assertFails(await receiver.ended, 3, /did not come/);
});

Deno.test("a dry run foresees what an ordinary user may not read, write or own", {
  ignore: !isRoot,
}, async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  plant(cwd, { "t/secret": "x", "t/closed/f": "x", "t/roots": "x", "out/t/closed": null });
  for (const name of ["", "out", "out/t"]) {
    Deno.chownSync(temp.at(name), 65534, 65534);
  }
  Deno.chmodSync(temp.at("t/secret"), 0o600);
  plant(cwd, {
    "t/tmp/taken": "new",
    "t/tmp/touched": "=",
    "out/t/tmp/taken": "old",
    "out/t/tmp/touched": "=",
  });
  Deno.chownSync(temp.at("t/tmp/taken"), 65534, 65534);
  for (const name of ["t/tmp", "out/t/tmp"]) Deno.chmodSync(temp.at(name), 0o1777);
  for (const name of ["t/tmp", "t/closed", "t/tmp/touched"]) {
    Deno.utimeSync(temp.at(name), 1e9, 1e9);
  }
  const how = {
    cwd,
    permissions: ["-A", `--preload=${import.meta.dirname}/../support/as_nobody.ts`],
  };
  const run = async (...flags) => {
    await using receiver = await listening([
      "receive",
      "-o",
      "out",
      "--archive",
      "--force",
      "--json",
      "--no-code",
      ...flags,
    ], how);
    await sluice(["send", "t", "--to", receiver.address, ...flags], how);
    const { code, events } = await receiver.ended;
    const problems = events.filter(({ event, reason }) => reason || event === "warning");
    return [
      code,
      problems.map(({ path, reason, message }) => message ?? `${path}: ${reason}`).sort(),
    ];
  };
  const forbidden = ["receive", "--no-code", "--dry-run", "-o", "t/new/"];
  await using receiver = await listening(forbidden, how);
  await sluice(["send", "t", "--to", receiver.address], how);
  assertFails(await receiver.ended, 1, /cannot make the folder t\/new\/: permission denied/);
  const foreseen = await run("--dry-run");
  assert.deepEqual(foreseen, await run());
  assert.match(
    foreseen[1].join(),
    /closed\/f: cannot store.*roots: its owner 0.*secret: cannot read/,
  );
});
