// A recorded exchange of protocol version 2, and what other versions may say.

import assert from "node:assert/strict";
import { greeting } from "../../lib/net/greeting.ts";
import { receive, send } from "../../mod.ts";
import { collector, hex, join, manual, streamOf, utf8 } from "../support/bytes.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";
import {
  ending,
  entry,
  FORMAT,
  hello,
  messagesIn,
  play,
  script,
  signalsIn,
  speaker,
} from "../support/wire.ts";

/** Lines of `> hex` from the sender and `< hex` from the receiver, a packet each. */
const RECORDING = Deno.readTextFileSync(`${import.meta.dirname}/../fixtures/version_2.txt`);
const recorded = (direction) =>
  join(
    RECORDING.split("\n").filter((line) => line[0] === direction).map((line) =>
      hex(line.slice(1).split("#")[0])
    ),
  );

Deno.test("the receiver answers the recorded sender as it did then", async () => {
  using temp = tempFolder();
  plant(temp.path, { "t/same": "kept" });
  const writable = collector();
  await receive({ readable: streamOf([recorded(">")]), writable }, { output: temp.path });
  const tree = { "t/empty": "", "t/link": { link: "new" }, "t/new": "hello", "t/same": "kept" };
  assert.deepEqual(survey(temp.path), { t: null, ...tree });
  assert.equal(Deno.statSync(temp.at("t/new")).mtime.getTime(), 1_700_000_000_250);
  // A run of answers may be split where a turn ends.
  const answersIn = async (bytes) =>
    (await messagesIn(bytes)).flatMap(({ count = 1, id, ...rest }) =>
      Array.from({ length: count }, (_, at) => ({ ...rest, id: id + at }))
    );
  assert.deepEqual(await answersIn(writable.bytes()), await answersIn(recorded("<")));
});

/** Runs the end that has `role` against `opening`, and returns its error and what it told. */
async function meeting(role, opening) {
  using temp = tempFolder();
  const peer = { readable: streamOf([join(opening)]), writable: collector() };
  const ending = role === "sender"
    ? send(peer, [{ name: "s", stream: manual() }])
    : receive(peer, { output: temp.at("out/") });
  const error = await ending.catch((error) => error);
  assert.deepEqual(namesIn(temp.path), []);
  return { error, told: (await signalsIn(peer.writable.bytes())).at(-1) };
}

for (const [role, other] of [["sender", "receiver"], ["receiver", "sender"]]) {
  Deno.test(`a ${role} refuses an older ${other}, and says which to upgrade`, async () => {
    const { error, told } = await meeting(role, [greeting(other).with(9, 1), utf8("anything")]);
    assert.deepEqual([error.code, told.message], ["REFUSED", error.message]);
    assert.match(error.message, new RegExp(`upgrade Sluice at the ${other}$`));
  });

  Deno.test(`a ${role} refuses a later ${other} that needs what it lacks, by name`, async () => {
    const later = speaker()(hello(1, { needs: ["owners", "\x1b"] }));
    const { error, told } = await meeting(role, [greeting(other).with(9, 3), later]);
    assert.deepEqual([error.code, told.message], ["REFUSED", error.message]);
    assert.match(
      error.message,
      new RegExp(`"owners" and "\\\\u001b".*upgrade Sluice at the ${role}$`),
    );
  });
}

Deno.test("what a later version may add is ignored, or declined by name", async () => {
  using temp = tempFolder();
  const known = speaker()(hello(2)).subarray(FORMAT.headerBytes, -4);
  const longer = FORMAT.encode({ type: 9, payload: join([known, utf8("more")]) });
  const optional = FORMAT.encode({ type: 200, payload: utf8("news") });
  const file = script([["f", "x"]]).slice(1, -2);
  const messages = [longer, optional, ...file, entry("hard link", "g"), ...ending(2)];
  const { entries } = await play(messages, { output: temp.path });
  assert.deepEqual([survey(temp.path), entries.find(({ path }) => path === "g").reason], [
    { f: "x" },
    "this version does not know its kind",
  ]);
  const essential = FORMAT.encode({ type: 100, payload: utf8("") });
  assert.match(
    (await play([hello(), essential], { output: temp.path })).error.message,
    /unknown type 100/,
  );
});

Deno.test("the reason of a failure decides what follows, and its words do not", async () => {
  for (const [reason, message] of [["DAMAGED", "any words"], ["", "damaged packet"], ["NEW", ""]]) {
    const { error } = await play([hello(), { type: "error", code: "CORRUPT", message, reason }], {
      output: collector(),
    });
    assert.equal(error.reason, reason === "DAMAGED" ? reason : undefined);
  }
});
