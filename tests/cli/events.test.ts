import assert from "node:assert/strict";
import { assertSucceeds, sluice, start } from "../support/cli.ts";
import { plant, reservePort, survey, tempFolder } from "../support/system.ts";

Deno.test("events that cannot be written change neither what is stored nor what is said of it", async () => {
  using temp = tempFolder();
  using port = reservePort();
  plant(temp.path, { "d/a": "A", "d/b": "B" });
  const cwd = temp.path;
  // Its reader takes the event that gives the port, and then leaves.
  const through = ["bash", "-o", "pipefail", "-c", '"$@" | (read -r; exec <&-; echo gone)', "-"];
  await using receiver = start(["receive", "--port", port.number, "-o", "out", "--json"], {
    cwd,
    through,
  });
  await receiver.until(/gone/);
  const sender = await sluice(["send", "d", "--to", `:${port.number}`, "--json"], {
    cwd,
    closeStdout: true,
  });
  const ends = [sender, await receiver.ended];
  assertSucceeds(...ends);
  assert.deepEqual(survey(temp.at("out")), { a: "A", b: "B" });
  for (const { stderr } of ends) assert.match(stderr, /The events stop here[^]*2 files.*verified/);
});

Deno.test("every event has the time at which it happened", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "bytes" });
  const before = Date.now();
  const runs = ["copy f g", "frames f --size 5", "copy missing g", "copy --nope"];
  for (const line of runs) {
    const { events } = await sluice([...line.split(" "), "--json"], { cwd: temp.path });
    assert.ok(events.length > 0);
    for (const { time } of events) {
      assert.equal(new Date(time).toISOString(), time);
      assert.ok(before <= Date.parse(time) && Date.parse(time) <= Date.now(), time);
    }
  }
});
