import assert from "node:assert/strict";
import { fromCommand, send } from "../../mod.ts";
import {
  collector,
  manual,
  noise,
  settle,
  sha256,
  streamOf,
  text,
  utf8,
} from "../support/bytes.ts";
import { memoryPair, plant, survey, tempFolder } from "../support/system.ts";
import { cutShort, OK, transfer } from "../support/transfer.ts";

const MIB = 2 ** 20;
const LARGE = noise(6 * MIB + 5);
const named = (name, content = name) => ({ name, bytes: utf8(content) });

const FORMS = {
  "a File": (bytes, name = "d/f") => new File([bytes], name, { lastModified: 1e12 }),
  "named bytes": (bytes, name = "d/f") => ({ name, bytes }),
  "a named Blob": (bytes, name = "d/f") => ({
    name,
    bytes: new Blob([bytes.subarray(0, 7), bytes.subarray(7)]),
  }),
};

for (const [form, make] of Object.entries(FORMS)) {
  Deno.test(`${form} arrives, and is compared when it comes again`, async () => {
    for (const bytes of [LARGE, LARGE.subarray(3, 20), LARGE.subarray(0, 0)]) {
      using out = tempFolder();
      for (const [status, transferred] of [["transferred", bytes.length], ["present", 0]]) {
        const { sender } = await transfer([make(bytes)], out.path, { sending: { sha256: true } });
        assert.deepEqual(sender.entries, [{
          path: "d/f",
          status,
          bytes: bytes.length,
          sha256: sha256(bytes),
        }]);
        assert.equal(sender.result.transferred, transferred);
      }
      assert.equal(sha256(Deno.readFileSync(out.at("d/f"))), sha256(bytes));
      const age = Date.now() - Deno.statSync(out.at("d/f")).mtime;
      assert.equal(age > 1e9, form === "a File", "only a File has a time of its own");
      const other = await transfer([make(Uint8Array.of(...bytes.subarray(0, 9), 1))], out.path);
      assert.match(other.sender.error.message, /different file is in the way/);
    }
  });

  Deno.test(`${form} is resumed, and patched`, async () => {
    using out = tempFolder();
    await cutShort([make(LARGE)], out.path, ({ bytes }) => bytes >= 3 * MIB);
    const resumed = await transfer([make(LARGE)], out.path);
    assert.ok(resumed.sender.result.transferred <= 4 * MIB);
    const edited = LARGE.with(3 * MIB, ~LARGE[3 * MIB]).subarray(1);
    const patched = await transfer([make(edited)], out.path, { receiving: { force: true } });
    assert.ok(patched.sender.result.transferred < 2 * MIB);
    assert.equal(sha256(Deno.readFileSync(out.at("d/f"))), sha256(edited));
  });
}

Deno.test("bytes have no mode, so they keep that of the file which they replace", {
  ignore: Deno.build.os === "windows",
}, async () => {
  for (const bytes of [utf8("new"), LARGE]) {
    using out = tempFolder();
    plant(out.path, { key: "old" });
    Deno.chmodSync(out.at("key"), 0o600);
    const { codes } = await transfer([{ name: "key", bytes }], out.path, {
      receiving: { force: true },
    });
    assert.deepEqual([codes, Deno.statSync(out.at("key")).mode & 0o777], [OK, 0o600]);
  }
});

Deno.test("bytes go to a named output or a stream, and a dry run foresees them", async () => {
  using out = tempFolder();
  const stream = collector();
  assert.deepEqual((await transfer([named("d/a")], stream)).codes, OK);
  assert.deepEqual((await transfer([named("a")], out.at("b"))).codes, OK);
  const dry = { sending: { dryRun: true }, receiving: { dryRun: true } };
  const { sender } = await transfer([named("b", "a"), named("c")], out.path, dry);
  assert.deepEqual(sender.entries.map(({ path, status }) => `${path} ${status}`).sort(), [
    "b present",
    "c new",
  ]);
  assert.deepEqual([text(stream.bytes()), survey(out.path)], ["d/a", { b: "a" }]);
});

Deno.test("an array whose buffer is taken away is skipped, and not sent short", async () => {
  using out = tempFolder();
  const bytes = LARGE.slice();
  const onProgress = () => bytes.length > 0 && bytes.buffer.transfer();
  const { codes } = await transfer([{ name: "gone", bytes }, named("next")], out.path, {
    sending: { onProgress },
  });
  assert.deepEqual([codes, "gone" in survey(out.path), survey(out.path).next], [
    ["SKIPPED", "SKIPPED"],
    false,
    "next",
  ]);
});

Deno.test("a source that is not one is refused by its cause", async () => {
  const [bytes, stream] = [utf8("a"), streamOf([])];
  for (
    const [source, message] of [
      [new Blob([]), /a File, \{ name, bytes \} .* not a Blob/],
      [{ name: "a" }, /needs a stream/],
      [{ name: "a", stream: bytes }, /as its `bytes`/],
      [{ name: "a", bytes: "text" }, /Uint8Array or a Blob, not the string/],
      [{ name: "a", bytes, size: 1 }, /unknown key "size"/],
      [{ name: "a", bytes, stream }, /unknown key "stream"/],
      [{ name: "a", stream, length: 1 }, /unknown key "length"/],
      [new File([], "../a"), /not a file name/],
    ]
  ) assert.match((await transfer([source], collector())).sender.error.message, message);
  await assert.rejects(send(memoryPair()[0], bytes), /a list .* not a Uint8Array/);
  await assert.rejects(send(memoryPair()[0], new Set(), { exclude: ["a"] }), /in an array/);
});

Deno.test("an iterable gives sources of every kind, and a rerun compares them", async () => {
  using temp = tempFolder();
  plant(temp.path, { "tree/a": "a", "tree/empty": null });
  const sources = async function* () {
    yield named("d/bytes");
    yield temp.at("tree");
    await settle();
    yield { name: "d/stream", stream: streamOf(["stream"]) };
    yield new File(["file"], "file");
  };
  for (const present of [undefined, 4]) {
    const { receiver } = await transfer(sources(), `${temp.at("out")}/`);
    assert.deepEqual([receiver.result.files, receiver.result.present], [4, present]);
  }
  assert.deepEqual(survey(temp.at("out")), {
    d: null,
    "d/bytes": "d/bytes",
    "d/stream": "stream",
    file: "file",
    tree: null,
    "tree/a": "a",
    "tree/empty": null,
  });
  const single = await transfer(new Set([named("a")]), temp.at("one"));
  assert.match(
    single.sender.error.message,
    /several things may be sent, but the output is not a folder/,
  );
});

Deno.test("an iterable may bring a stream its one file, and no second", async () => {
  for (const [names, ending] of [[["a"], "closed"], [["a", "b"], "aborted"], [[], "aborted"]]) {
    const stream = collector();
    const { codes } = await transfer(new Set(names.map((name) => named(name))), stream);
    await settle();
    assert.deepEqual([stream.ending, codes.every(Boolean)], [ending, ending === "aborted"]);
  }
});

Deno.test("a source is delivered while the iterable waits, and its failure comes after that", async () => {
  using out = tempFolder();
  const [stored, failure] = [Promise.withResolvers(), new Error("the cursor broke")];
  const sources = async function* () {
    yield named("first");
    await stored.promise;
    for (let index = 0; index < 50; index++) {
      yield { name: `${index}`, bytes: LARGE.subarray(0, 1000 * index * index) };
    }
    throw failure;
  };
  const { sender, receiver } = await transfer(sources(), out.path, {
    receiving: { onEntry: stored.resolve },
  });
  assert.deepEqual([sender.error, receiver.error.code], [failure, "REFUSED"]);
  assert.equal(Object.keys(survey(out.path)).length, 51);
});

Deno.test("a generator may fill one array again, and a stream of a source that is refused is cancelled", async () => {
  using out = tempFolder();
  const stream = manual();
  const sources = function* () {
    for (const bytes of [new Uint8Array(1), new Uint8Array(17 * MIB)]) {
      for (const name of "abc") {
        yield { name: name + bytes.length, bytes: bytes.fill(name.charCodeAt(0)) };
      }
    }
    yield { name: "d", stream, colour: "red" };
  };
  const { sender } = await transfer(sources(), out.path);
  assert.equal(await stream.cancelled, sender.error);
  const ends = Object.entries(survey(out.path)).map(([name, all]) => name[0] + all[0] + all.at(-1));
  assert.deepEqual(ends.sort(), ["aaa", "aaa", "bbb", "bbb", "ccc", "ccc"]);
});

Deno.test("an iterable is held back by the receiver, and ended by a failure", async () => {
  const stop = new AbortController();
  let [made, isEnded] = [0, false];
  const sources = function* () {
    try {
      while (true) yield { name: `${made++}`, bytes: LARGE };
    } finally {
      isEnded = true;
    }
  };
  const route = async () => {
    for (let round = 0; round < 50; round++) await settle();
    stop.abort();
    return false;
  };
  await transfer(sources(), undefined, { receiving: { route, signal: stop.signal } });
  assert.deepEqual([made, isEnded], [3, true]);
});

Deno.test("an iterable's streams come one at a time, and one that is not read is cancelled", async () => {
  const unread = manual();
  const command = fromCommand(["sleep", "600"]);
  const sources = function* () {
    let isRead = false;
    yield {
      name: "read",
      stream: streamOf(function* () {
        yield "all";
        isRead = true;
      }()),
    };
    assert.equal(isRead, true);
    yield { name: "unread", stream: unread };
    yield { name: "command", stream: command };
  };
  const route = ({ path }) => path === "read" && collector();
  const { sender } = await transfer(sources(), undefined, { receiving: { route } });
  assert.match(sender.error.message, /^not stored: unread: .* \(and 1 more\)/);
  await unread.cancelled;
});

Deno.test("a hard link never takes the content of a later source with its target's name", {
  ignore: Deno.build.os === "windows",
}, async () => {
  using temp = tempFolder();
  plant(temp.path, { "a/x": "first", "b/x": "second" });
  Deno.linkSync(temp.at("a/x"), temp.at("a/y"));
  const sources = new Set(["a/x", "a/y", "b/x"].map((path) => temp.at(path)));
  const { codes } = await transfer(sources, `${temp.at("out")}/`, {
    receiving: { archive: true, keepBoth: true },
  });
  assert.deepEqual([codes, survey(temp.at("out"))], [["SKIPPED", "SKIPPED"], {
    x: "first",
    "x (2)": "second",
  }]);
});
