import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { normalizeCode } from "../../lib/secure/code.ts";
import { GuessGate } from "../../lib/secure/guess_gate.ts";
import { copy, generateCode, secure } from "../../mod.ts";
import {
  collector,
  drain,
  join,
  manual,
  noise,
  readAll,
  settle,
  streamOf,
  text,
  utf8,
} from "../support/bytes.ts";
import { memoryPair, plant, socketPair, tempFolder, wire } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

const pair = (
  ends,
  code,
  other = code,
) => [secure(ends[0], code, { role: "initiator" }), secure(ends[1], other, { role: "responder" })];

Deno.test("bytes pass both ways over a socket, after a half-close too", async () => {
  const [a, b] = await Promise.all(pair(await socketPair(), await generateCode()));
  for (const [from, to] of [[a, b], [b, a]]) {
    const [, received] = await Promise.all([
      copy(streamOf([noise(3e6), "", "x"]), from.writable),
      readAll(to.readable),
    ]);
    assert.deepEqual(received, join([noise(3e6), utf8("x")]));
  }
});

Deno.test("a recording shows no name, content or code", async () => {
  using temp = tempFolder();
  plant(temp.path, { "private-name": "private content" });
  const wires = [wire(), wire()];
  const ends = await Promise.all(pair(memoryPair(...wires), "private-code"));
  assert.deepEqual(
    (await transfer([temp.at("private-name")], temp.at("out/"), { ends })).codes,
    OK,
  );
  const recording = Buffer.concat(wires.flatMap(({ seen }) => seen));
  assert.ok(recording.length > 500 && !recording.includes("private"));
});

/** The initiator writes three times to pair, and the responder too. */
const HANDSHAKE_WRITES = 3;

const TAMPERING = {
  changed: ([one, two, ...rest]) => [one, two.with(5, two[5] ^ 1), ...rest],
  dropped: ([one, _two, ...rest]) => [one, ...rest],
  repeated: ([one, ...rest]) => [one, one, ...rest],
  reordered: ([one, two, three, end]) => [one, three, two, end],
  reflected: ([one, _two, ...rest], reflected) => [one, reflected[1], ...rest],
  "replaced by an early end": ([one, , , end]) => [one, end],
  "replaced by an empty frame": ([one]) => [one, new Uint8Array(4)],
};

for (
  const [how, tamper] of Object.entries({
    ...TAMPERING,
    cut: ([one]) => [one],
    "cut inside": ([one, two]) => [one, two.subarray(0, 9)],
  })
) {
  Deno.test(`a record that is ${how} fails, and none of it is delivered`, async () => {
    const held = [[], []];
    const holding = (records, flush) => {
      let count = 0;
      return new TransformStream(
        {
          transform: (chunk, out) =>
            count++ < HANDSHAKE_WRITES ? out.enqueue(chunk) : void records.push(chunk),
          flush,
        },
        undefined,
        { highWaterMark: 9 },
      );
    };
    const there = holding(
      held[0],
      (out) => tamper(...held).forEach((record) => out.enqueue(record)),
    );
    const [a, b] = await Promise.all(pair(memoryPair(there, holding(held[1])), "tampering-test"));
    await copy(streamOf(["one", "two"]), b.writable);
    await copy(streamOf(["one", "two", "three"]), a.writable);
    const { values, error } = await drain(b.readable, { slow: true });
    assert.deepEqual([text(join(values)), error.code], [
      "one",
      how in TAMPERING ? "CORRUPT" : "TRUNCATED",
    ]);
  });
}

Deno.test("a replayed or reflected pairing fails", async () => {
  const wires = [wire(), wire()];
  await Promise.all(pair(memoryPair(...wires), "replay-test"));
  for (const [end, role] of ["responder", "initiator"].entries()) {
    const replay = { readable: streamOf(wires[end].seen), writable: collector() };
    await assert.rejects(secure(replay, "replay-test", { role }), /wrong code/);
    await assert.rejects(secure(new TransformStream(), "replay-test", { role }), {
      code: "REFUSED",
    });
  }
});

Deno.test("a changed version in either greeting fails the pairing", async () => {
  for (const direction of [0, 1]) {
    const wires = [wire(), wire()].with(direction, wire({ position: 9, bit: 1 }));
    await Promise.all(
      pair(memoryPair(...wires), `version-test-${direction}`).map((end) =>
        assert.rejects(end, /wrong code/)
      ),
    );
  }
});

Deno.test("a wrong code is refused at both ends, and gets nothing to test guesses against", async () => {
  const back = wire();
  await Promise.all(
    pair(memoryPair(undefined, back), "the-wrong-one", "the-right-one").map((end) =>
      assert.rejects(end, { code: "REFUSED" })
    ),
  );
  assert.deepEqual(back.seen.map(({ length }) => length), [26, 32, 1]);
});

Deno.test("a silent peer runs out of time, and its connection is released", async () => {
  const readable = manual();
  await assert.rejects(
    secure({ readable, writable: collector() }, "silent-test", { role: "responder", timeout: 30 }),
    { code: "TIMEOUT" },
  );
  await readable.cancelled;
});

Deno.test("after a wrong guess others wait, and a newcomer goes before the guesser's queue", async () => {
  const stop = new AbortController();
  const checked = [];
  const guess = (client, right) =>
    GuessGate.check("gate-test", client, () => (checked.push(client), right), stop.signal);
  assert.equal(await guess("guesser", false), false);
  const early = guess("guesser", false);
  const friend = guess("friend", true);
  const late = [guess("guesser", false), guess("guesser", false)];
  await settle();
  assert.deepEqual(checked, ["guesser"]);
  assert.equal(await friend, true);
  stop.abort();
  await Promise.allSettled([early, ...late]);
  assert.deepEqual(checked, ["guesser", "friend", "guesser"]);
});

Deno.test("a code is the same however it is typed", () => {
  for (
    const typed of [
      "Orbit Maple TIDE",
      "\ufefforbit-maple-tide\r\n",
      " orbit  maple\ttide ",
      "orbit–maple—tide",
      "ｏｒｂｉｔ\u00a0maple - tide",
    ]
  ) {
    assert.equal(normalizeCode(typed), "orbit-maple-tide");
  }
  assert.equal(normalizeCode("cafe\u0301 noir"), normalizeCode("CAFÉ-NOIR"));
  assert.throws(() => normalizeCode("a-b-c-d-e-f-g"), /8 characters/);
});
