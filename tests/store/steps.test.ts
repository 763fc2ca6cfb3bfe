// The store's own guards, which hold whatever an entrance does or checks.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { Cutter } from "../../lib/files/chunks.ts";
import { digestOf } from "../../lib/files/digests.ts";
import { outwait } from "../../lib/store/large/rivals.ts";
import { Table } from "../../lib/store/table.ts";
import { Unstorable } from "../../lib/store/unstorable.ts";
import { collector, noise, sha256, utf8 } from "../support/bytes.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { ATTRIBUTES, byHand } from "../support/store.ts";
import { namesIn, survey } from "../support/system.ts";

const OLD = noise(8 * BLOCK_BYTES);
const PARTIAL = ".f.sluice-v1.part";
const DIGEST = new Uint8Array(32);
const ABC = utf8("abc");
const PATCHABLE = { before: { f: OLD }, force: true, entrance: { describes: "chunks" } };
const folder = (path) => ({ kind: "folder", path, ...ATTRIBUTES, mode: 0o755 });

/** Describes `bytes` for as long as the file asks for chunks. */
async function outline(file, bytes) {
  for (let need; (need = file.need).type === "chunks";) {
    const cutter = new Cutter(need.grain, need.every);
    await file.match([...cutter.feed(bytes), ...cutter.finish()], { last: true });
  }
}

/** Writes other bytes of the same length, and moves the time whatever the clock's step. */
function rewrite(path, bytes = noise(Deno.statSync(path).size, 9)) {
  Deno.writeFileSync(path, bytes);
  Deno.utimeSync(path, 7, 7);
}

/** Each step must throw the message, with these options. */
const MISTAKES = {
  "a total over the limit": [/limit/, ({ delivery }) => delivery.expect({ bytes: 4 }), {
    maxBytes: 3,
  }],
  "two things for one": [/exactly one file/, ({ delivery }) => delivery.expect({ roots: 2 }), {
    expectedBytes: 3,
  }],
  "more than was announced": [
    /more than it announced/,
    (hand) => [hand.offer(3), hand.offer(3, "g")],
  ],
  "a rerun with more things": [/another transfer/, ({ open }) => open(2)],
  "a second finish": [
    /has ended/,
    ({ delivery }) => delivery.finish().then(() => delivery.finish()),
  ],
  "an entry after the finish": [
    /has ended/,
    (hand) => hand.delivery.finish().then(() => hand.offer(3)),
  ],
  "more growing files than files": [
    /more growing/,
    ({ delivery }) => delivery.growing("f", "it grew", { allowed: true }),
  ],
  "too many digests": [/a digest that/, (hand) => hand.offer(3).compare([DIGEST, DIGEST]), {
    before: { f: "old" },
  }],
  "chunks unasked": [/a chunk that was/, (hand) => hand.offer(3).match([], { last: true })],
  "a sum unasked": [/a sum that/, (hand) => hand.offer(3).takeSum(DIGEST)],
  "bytes before digests": [/a block that/, (hand) => hand.offer(3).write(0, ABC), {
    before: { f: "old" },
  }],
  "an end before digests": [/before its bytes/, (hand) => hand.offer(3).end(), {
    before: { f: "old" },
  }],
  "a stream that is too long": [/longer|more than/, (hand) => hand.offer().write(0, ABC), {
    expectedBytes: 2,
  }],
  "a size for a stream": [/size for a stream/, (hand) => hand.offer().revise(3, 0)],
  "a new version of used bytes": [/have been used/, async (hand) => {
    const file = hand.offer(6);
    await file.write(0, ABC);
    file.revise(9, 0);
  }, { output: collector() }],
  "an equal empty file with another digest": [/SHA-256/, (hand) => hand.offer(0), {
    before: { f: "" },
    expectedSha256: sha256("x"),
  }],
  "a chunk outside the file": [
    /cannot be in its file/,
    (hand) =>
      hand.offer(OLD.length + 1).match(
        [{ offset: OLD.length, length: 2, crc: 0, digest: DIGEST }],
        { last: true },
      ),
    PATCHABLE,
  ],
  "a patch with no sum": [/before its sum/, async (hand) => {
    const file = hand.offer(OLD.length + 3);
    await outline(file, new Uint8Array(OLD.length + 3).map((_, at) => OLD[at] ?? 1));
    await file.write(file.next[0], new Uint8Array(file.next[1] - file.next[0]));
    await file.end();
  }, PATCHABLE],
  "an end after an abort": [/stopped/, (hand) => hand.put("f", "abc"), {
    entrance: { signal: AbortSignal.abort(new Error("stopped")) },
  }],
  "a callback that throws": [/theirs/, (hand) => hand.put("f", "abc"), {
    onEntry: (() => {
      const errors = [Object.assign(new Error("theirs"), { code: "ENOENT" })];
      return () =>
        errors.splice(0).forEach((error) => {
          throw error;
        });
    })(),
  }],
};

for (const [name, [message, step, options]] of Object.entries(MISTAKES)) {
  Deno.test(`${name} ends the delivery`, async () => {
    await using hand = await byHand(options);
    await assert.rejects(Promise.try(step, hand), message);
  });
}

Deno.test("options that cannot hold are refused", async () => {
  await assert.rejects(byHand({ maxBytes: -1 }), RangeError);
  await assert.rejects(byHand({ keepBoth: true, force: true }), /contradicts/);
  await assert.rejects(byHand({ keepBoth: true, output: collector() }), /not a stream/);
});

/** Each step must give an entry this reason, with these options. */
const REFUSALS = {
  "a folder that comes twice": [/collides/, ({ delivery }) => {
    for (const _ of [1, 2]) delivery.add(folder("d"));
  }, { roots: 2, keepBoth: true, before: { d: "mine" } }],
  "a symlink with no target": [
    /no target/,
    ({ delivery }) => delivery.add({ kind: "link", path: "l", target: "" }),
  ],
  "a folder for an output that is a file": [
    /the output names/,
    ({ delivery }) => delivery.add(folder("d")),
    { output: "f", before: { f: "mine" }, keepBoth: true },
  ],
  "a file whose twin has gone": [/has gone/, async (hand) => {
    const file = hand.offer(3);
    await file.write(0, ABC);
    Deno.removeSync(hand.out.at("f"));
    await file.end();
  }, { before: { f: "abc" }, entrance: { describes: "nothing" } }],
};

for (const [name, [reason, step, options]] of Object.entries(REFUSALS)) {
  Deno.test(`${name} is refused`, async () => {
    await using hand = await byHand(options);
    await step(hand);
    assert.match(hand.entries.at(-1).reason, reason);
  });
}

Deno.test("a file is not taken for equal if it changes just after it has been read", async () => {
  const COMPARISONS = {
    blocks: [{ before: { f: "abc" } }, 3, (file) => file.compare([digestOf(ABC)])],
    chunks: [PATCHABLE, OLD.length, (file) => outline(file, OLD)],
    bytes: [
      { before: { f: "abc" }, entrance: { describes: "nothing" } },
      3,
      (file) => Promise.resolve(file.write(0, ABC)).then(() => file.end()),
    ],
    copies: [
      { before: { f: "abc" }, keepBoth: true, entrance: { describes: "nothing" } },
      3,
      (file) => Promise.resolve(file.write(0, ABC)).then(() => file.end()),
    ],
  };
  for (const [how, [options, size, compare]] of Object.entries(COMPARISONS)) {
    await using hand = await byHand(options);
    const path = hand.out.at("f");
    using _calls = interceptFileCalls((call, proceed) => {
      const result = proceed();
      if (call.name === "file.read" && call.path === path) Deno.utimeSync(path, 7, 7);
      return result;
    });
    await compare(hand.offer(size));
    await hand.delivery.flush();
    assert.ok(!hand.entries.some(({ status }) => status === "present"), how);
  }
});

Deno.test("a partial file that is made to look like the file there is not taken for equal", async () => {
  await using hand = await byHand({
    before: { f: "old" },
    keepBoth: true,
    entrance: { describes: "nothing" },
  });
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "file.read" && path.endsWith(PARTIAL)) rewrite(path, utf8("old"));
    return proceed();
  });
  const file = hand.offer(3);
  for (const [offset, letter] of [..."new"].entries()) await file.write(offset, utf8(letter));
  await file.end();
  assert.deepEqual(hand.entries.map(({ status }) => status), ["skipped"]);
});

Deno.test("a file that appears under the numbered name stays", async () => {
  await using hand = await byHand({ before: { f: "mine" }, keepBoth: true });
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "link" && path.endsWith("(2)")) Deno.writeTextFileSync(path, "theirs");
    return proceed();
  });
  await hand.put("f", "new");
  assert.deepEqual(survey(hand.out.path), { f: "mine", "f (2)": "theirs", "f (3)": "new" });
});

Deno.test("a partial file that is written to before or during a pause starts over", async () => {
  for (const early of [true, false]) {
    await using hand = await byHand();
    const file = hand.offer(6);
    await file.write(0, ABC);
    if (early) rewrite(hand.out.at(PARTIAL));
    file.suspend();
    if (!early) rewrite(hand.out.at(PARTIAL));
    file.resume();
    assert.equal(file.received, 0);
  }
});

Deno.test("of two files with one name, neither replaces the other after a reconnection", async () => {
  await using hand = await byHand({ roots: 2, keepBoth: true });
  await hand.put("f", "one");
  await hand.store.interrupt(new Error("cut"));
  hand.delivery = await hand.open();
  await hand.offer(3).compare([digestOf(utf8("one"))]);
  await hand.put("f", "second");
  assert.deepEqual(survey(hand.out.path), { f: "one", "f (2)": "second" });
});

Deno.test("a stored file that is appended to and given its time back is the user's, and lost", async () => {
  await using hand = await byHand();
  await hand.put("f", "one");
  Deno.writeTextFileSync(hand.out.at("f"), " more", { append: true });
  Deno.utimeSync(hand.out.at("f"), new Date(ATTRIBUTES.modified), new Date(ATTRIBUTES.modified));
  assert.equal((await hand.delivery.finish()).receipt.skipped, 1);
  hand.delivery = await hand.open();
  hand.offer(5);
  assert.equal(hand.entries.at(-1).status, "conflict");
});

Deno.test("a hidden folder that another process is filling is no leftover", async () => {
  const hidden = "d/.new.sluice-new-v1.part";
  await using hand = await byHand({ before: { [hidden]: null } });
  using lock = Deno.openSync(hand.out.at(hidden));
  lock.lockSync(true);
  hand.delivery.add(folder("d"));
  (await hand.delivery.finish()).verdict();
  assert.equal(namesIn(hand.out.at("d")).length, 1);
});

Deno.test("the paths that are held until the end are bounded", () => {
  const table = new Table();
  const path = "x".repeat(2 ** 20);
  assert.throws(() => Array(200).fill(path).forEach((text) => table.hold(text)), {
    code: "LIMIT",
  });
});

Deno.test("an error that is not the system's is passed on as it is", () => {
  const error = new TypeError("a fault of ours");
  assert.throws(() => Unstorable.from(error, "f"), (thrown) => thrown === error);
});

Deno.test("a connection that shows itself alive is neither waited for nor ended", async () => {
  const silences = [40, 10, 90_000];
  const line = {
    deadAfter: 1000,
    fail: assert.fail,
    get silence() {
      return silences.shift();
    },
  };
  const rival = { writer: { isOpen: true, line }, isSuperseded: true };
  await outwait(rival, new AbortController().signal, assert.fail);
  assert.equal(silences.length, 1);
});

Deno.test("a file that is cut just as its time is set is lost, whether it is new or equal", async () => {
  for (const before of [{}, { "d/f": "abc" }]) {
    await using hand = await byHand({ before, force: true });
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (name.endsWith("utime") && path.endsWith("/f")) Deno.truncateSync(path, 1);
      return proceed();
    });
    const entry = { kind: "file", path: "d/f", size: 3, ...ATTRIBUTES };
    if (hand.delivery.add(folder("d")) === "new") hand.delivery.push(entry, ABC);
    else await hand.offer(3, "d/f").compare([digestOf(ABC)]);
    assert.equal((await hand.delivery.finish()).receipt.skipped, 1);
  }
});

Deno.test("a file that is removed just as it is opened for comparing is asked for", async () => {
  await using hand = await byHand({ before: { f: "abc" } });
  const file = hand.offer(3);
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "open" && path === hand.out.at("f")) Deno.removeSync(path);
    return proceed();
  });
  await file.compare([digestOf(ABC)]);
  assert.equal(file.need.type, "bytes");
});

Deno.test("a partial file that is written to in every pause is given up", async () => {
  await using hand = await byHand();
  const file = hand.offer(6);
  for (let pause = 0; pause < 3; pause++) {
    await file.write(0, ABC);
    file.suspend();
    rewrite(hand.out.at(PARTIAL));
    file.resume();
  }
  assert.match(hand.entries.at(-1).reason, /another transfer/);
});

/** Puts a symlink to "secret" in the place of `file`, and from then on notes in `read` what is read. */
function linkToSecret(file, read) {
  Deno.removeSync(file);
  Deno.symlinkSync("secret", file);
  return interceptFileCalls(({ name, path }, proceed) => {
    if (name === "file.read") read.push(path);
    return proceed();
  });
}

Deno.test("a symlink that takes a file's place before it is compared is not read through", async () => {
  await using hand = await byHand({ before: { f: "old", secret: "abc" } });
  const file = hand.offer(3);
  const read = [];
  using _calls = linkToSecret(hand.out.at("f"), read);
  await file.compare([digestOf(ABC)]);
  assert.deepEqual([read, hand.entries.at(-1).status], [[], "conflict"]);
});

Deno.test("an equal file with a second name does not cost another run its partial file", async () => {
  await using hand = await byHand({ before: { f: "abc", [PARTIAL]: "a" } });
  Deno.linkSync(hand.out.at("f"), hand.out.at("g"));
  using lock = Deno.openSync(hand.out.at(PARTIAL));
  lock.lockSync(true);
  await hand.offer(3).compare([digestOf(ABC)]);
  assert.equal(hand.entries.at(-1).status, "present");
  assert.ok(namesIn(hand.out.path).includes(PARTIAL));
});

Deno.test("a different file that becomes equal meanwhile gets no numbered copy", async () => {
  await using hand = await byHand({ before: { f: "old" }, keepBoth: true });
  const file = hand.offer(3);
  await file.compare([digestOf(ABC)]);
  await file.write(0, ABC);
  rewrite(hand.out.at("f"), ABC);
  await file.end();
  (await hand.delivery.finish()).verdict();
  assert.deepEqual(survey(hand.out.path), { f: "abc" });
});

Deno.test("a symlink that takes a file's place before it is patched is not read through", async () => {
  await using hand = await byHand({
    ...PATCHABLE,
    before: { f: "x".repeat(OLD.length), secret: OLD },
  });
  const file = hand.offer(OLD.length);
  const read = [];
  using _calls = linkToSecret(hand.out.at("f"), read);
  assert.equal(file.need.type, "chunks");
  await outline(file, OLD);
  assert.deepEqual([read, file.need.type], [[], "bytes"]);
});

Deno.test("a chunk with the old one's CRC and another digest is asked for", async () => {
  await using hand = await byHand(PATCHABLE);
  const file = hand.offer(OLD.length);
  for (let need; (need = file.need).type === "chunks";) {
    const cutter = new Cutter(need.grain, need.every);
    const chunks = [...cutter.feed(OLD), ...cutter.finish()];
    await file.match(chunks.map((chunk) => ({ ...chunk, digest: DIGEST })), { last: true });
  }
  assert.deepEqual([file.need.type, hand.entries], ["bytes", []]);
});

/** Makes each file call `name` on a path that ends with `ending` throw `error`. */
const failing = (name, ending, error) =>
  interceptFileCalls((call, proceed) => {
    if (call.name === name && call.path.endsWith(ending)) throw error;
    return proceed();
  });
const ioError = () => Object.assign(new Error("Input/output error (os error 5)"), { code: "EIO" });

Deno.test("a fault of ours in the last look at a stored file is not called its removal", async () => {
  await using hand = await byHand();
  await hand.put("f", "abc");
  using _calls = failing("lstat", "/f", new TypeError("a fault of ours"));
  await assert.rejects(hand.delivery.finish(), /a fault of ours/);
});

Deno.test("a disk that fails as a file is opened for comparing is named as the cause", async () => {
  await using hand = await byHand({ before: { f: "abc" } });
  const file = hand.offer(3);
  using _calls = failing("open", "/f", ioError());
  const error = await file.compare([digestOf(ABC)]).catch((error) => error);
  assert.match(error?.message ?? hand.entries.at(-1).reason, /input\/output/i);
});

Deno.test("a numbered copy that the user has changed is not given to a rerun", async () => {
  await using hand = await byHand({ before: { f: "mine" }, keepBoth: true });
  await hand.put("f", "one");
  rewrite(hand.out.at("f (2)"), utf8("edited"));
  await hand.store.interrupt(new Error("cut"));
  hand.delivery = await hand.open();
  await hand.put("f", "two");
  assert.deepEqual(survey(hand.out.path), { f: "mine", "f (2)": "edited", "f (3)": "two" });
});

Deno.test("a small file with no time that is rewritten before its name replaces nothing", async () => {
  await using hand = await byHand({ before: { f: "mine" }, force: true });
  const file = hand.delivery.file({ kind: "file", path: "f", size: 3 });
  await file.write(0, ABC);
  await file.end();
  Deno.writeTextFileSync(hand.out.at(".f.sluice-new-v1.part/f"), "BAD");
  assert.equal((await hand.delivery.finish()).receipt.skipped, 1);
  assert.deepEqual(survey(hand.out.path), { f: "mine" });
});
