// A system's own trees, sent over ssh with --archive, against what rsync makes of them.

import assert from "node:assert/strict";
import { basename } from "node:path";
import { assertSucceeds } from "../support/cli.ts";
import { describeExactly } from "../support/exact.ts";
import { hasSshd, sshd } from "../support/sshd.ts";
import { installed, isRoot, run } from "../support/system.ts";

const ignore = !isRoot || !hasSshd || !installed("rsync") || !installed("python3");

for (const source of ["/etc", "/usr/bin", "venv"]) {
  Deno.test(`${source} arrives as it does with rsync -aH`, { ignore }, async () => {
    await using box = await sshd();
    const cwd = box.path;
    if (source === "venv") await run("python3", ["-m", "venv", "--without-pip", source], { cwd });
    await run("rsync", ["-aH", source, "theirs/"], { cwd });
    assertSucceeds(
      await box.sluice(["send", source, `box:${box.at("ours")}/`, "--archive", "--no-fsync"]),
    );
    const [ours, theirs] = ["ours", "theirs"].map((copy) =>
      describeExactly(box.at(`${copy}/${basename(source)}`))
    );
    // rsync leaves a folder's or a symlink's time alone if it is right to the second.
    for (const [path, entry] of Object.entries(theirs)) {
      const isSameSecond = Math.floor(entry.time / 1000) === Math.floor(ours[path]?.time / 1000);
      if (!entry.mode.startsWith("10") && isSameSecond) entry.time = ours[path].time;
    }
    assert.deepEqual(ours, theirs);
    assert.ok(Object.keys(ours).length > 10);
  });
}
