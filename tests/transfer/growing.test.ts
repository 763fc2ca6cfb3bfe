import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { openSource } from "../../lib/sources/input.ts";
import { collector, join, noise, readAll, sha256 } from "../support/bytes.ts";
import { assertFails, listening, sluice } from "../support/cli.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { age, namesIn, plant, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

const SKIPPED = ["SKIPPED", "SKIPPED"];
const append = (path, bytes = noise(50)) => Deno.writeFileSync(path, bytes, { append: true });

/** Makes it seem that the files' times were set long ago. A fresh ctime would have them summed. */
const settled = (result) => result?.ctime ? { ...result, ctime: new Date(1e12) } : result;

/** Each way of reading a file gives its digest, or nothing if it was refused, and what was said. */
const READERS = {
  async "to a folder"(temp, { kept, ...sending }) {
    plant(temp.path, { out: null, ...kept && { "out/.log.sluice-v1.part": kept } });
    const said = [[], []];
    const { codes, sender, receiver } = await transfer([temp.at("log")], temp.at("out"), {
      sending: { ...sending, sha256: true, onWarning: (text) => said[0].push(text) },
      receiving: { onWarning: (text) => / grew /.test(text) && said[1].push(text) },
    });
    if (!namesIn(temp.at("out")).includes("log")) return assert.deepEqual(codes, SKIPPED);
    const digest = sha256(Deno.readFileSync(temp.at("out/log")));
    assert.deepEqual([codes, sender.entries[0].sha256, said[1]], [OK, digest, said[0]]);
    assert.deepEqual(sender.result, receiver.result);
    return { digest, warning: said[0].join(), growing: sender.result.growing === 1 };
  },
  async "to a stream"(temp, { allowGrowing }) {
    const output = collector();
    let warning = "";
    const { sender } = await transfer([temp.at("log")], output, {
      sending: { allowGrowing, onWarning: (text) => warning += text },
    });
    if (sender.error) return assert.equal(output.ending, "aborted");
    return { digest: sha256(output.bytes()), warning, growing: sender.result.growing === 1 };
  },
  async "as plain bytes"(temp, { allowGrowing }) {
    let warning = "";
    const [{ signal }, warn] = [new AbortController(), (text) => warning += text];
    const input = await openSource(temp.at("log"), { signal, warn, allowGrowing });
    return await readAll(input.readable).then(
      (bytes) => ({ digest: sha256(bytes), warning, growing: input.growing }),
      (error) => assert.equal(error.code, "CORRUPT"),
    );
  },
};

/** Yields what `read` gives when the file becomes `later` just before its first read, its second... */
async function* atEachRead(read, content, later, { quiet, ...options }) {
  for (let nth = 1;; nth++) {
    using temp = tempFolder();
    plant(temp.path, { log: content });
    if (quiet) age(temp.path);
    let reads = 0;
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (name === "file.read" && path === temp.at("log") && ++reads === nth) {
        Deno.writeFileSync(path, later);
      }
      return path === temp.at("log") ? settled(proceed()) : proceed();
    });
    const outcome = await read(temp, options);
    if (reads < nth) return assert.ok(nth > 1);
    yield [outcome, `read ${nth}, ${quiet ? "quiet" : "recent"}`];
  }
}

for (const [how, read] of Object.entries(READERS)) {
  for (const size of [100, 2 * BLOCK_BYTES + 100]) {
    const content = noise(size);
    const starts = [{}, { quiet: true }];
    if (how === "to a folder") starts.push({ kept: content.subarray(0, BLOCK_BYTES) });

    Deno.test(`${how}: a log of ${size} bytes that is appended to at any moment arrives as it once stood`, async () => {
      const later = join([content, noise(50)]);
      const sizes = { [sha256(content)]: size, [sha256(later)]: size + 50 };
      for (const start of starts) {
        for await (const [outcome, when] of atEachRead(read, content, later, start)) {
          assert.ok(outcome?.growing, when);
          const words = `log: it grew meanwhile, so the copy has its first ${
            sizes[outcome.digest]
          } `;
          assert.ok(outcome.warning.includes(words), `${when}: ${outcome.warning}`);
        }
      }
    });

    Deno.test(`${how}: a file of ${size} bytes that is saved again, longer, is never cut to its old size`, async () => {
      const inserted = (at) => join([content.subarray(0, at), noise(50, 1), content.subarray(at)]);
      const edited = (at) => join([content.with(at, content[at] ^ 1), noise(50)]);
      for (const start of starts) {
        for (const later of [inserted(size - 9), edited(size >> 1), edited(0)]) {
          for await (const [outcome, when] of atEachRead(read, content, later, start)) {
            assert.ok(!outcome || [content, later].map(sha256).includes(outcome.digest), when);
          }
        }
      }
    });
  }

  Deno.test(`${how}: a file that grows is refused on request`, async () => {
    const [content, start] = [noise(BLOCK_BYTES + 9), { quiet: true, allowGrowing: false }];
    for await (const [outcome, when] of atEachRead(read, content, noise(2 * BLOCK_BYTES), start)) {
      assert.equal(outcome, undefined, when);
    }
  });
}

Deno.test("a quiet file is read once, and one that grows midway is not sent twice", async () => {
  for (const grows of [false, true]) {
    using temp = tempFolder();
    plant(temp.path, { f: noise(8 * BLOCK_BYTES) });
    age(temp.path);
    let [read, last] = [0, undefined];
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      const result = proceed();
      if (name === "file.read" && path === temp.at("f")) read += result ?? 0;
      return path === temp.at("f") ? settled(result) : result;
    });
    const onProgress = (progress) => {
      last = progress;
      if (grows && read === 6 * BLOCK_BYTES) append(temp.at("f"));
    };
    const { sender } = await transfer([temp.at("f")], temp.at("out/"), { sending: { onProgress } });
    const size = 8 * BLOCK_BYTES + (grows ? 50 : 0);
    assert.deepEqual([sender.result.bytes, last.bytes, last.total], [size, size, size]);
    assert.equal(sender.result.transferred, size);
    assert.equal(read === size, !grows);
  }
});

Deno.test("a file that is saved again while it waits its turn arrives as the new version", async () => {
  for (const output of ["out/", collector()]) {
    using temp = tempFolder();
    const [old, later] = [noise(17e6), noise(17e6 + 30, "later")];
    plant(temp.path, { f: old });
    age(temp.path);
    let opens = 0;
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (name === "open" && path === temp.at("f") && ++opens === 2) {
        Deno.writeFileSync(path, later);
      }
      return proceed();
    });
    const { codes } = await transfer([temp.at("f")], output.bytes ? output : temp.at(output));
    const arrived = output.bytes?.() ?? Deno.readFileSync(temp.at("out/f"));
    assert.deepEqual([codes, sha256(arrived)], [OK, sha256(later)]);
  }
});

Deno.test("a file that is rewritten and given its old time back is not delivered as a mix", async () => {
  for (const size of [2 * BLOCK_BYTES, 17e6]) {
    using temp = tempFolder();
    plant(temp.path, { f: noise(size) });
    age(temp.path);
    const later = noise(size, "later");
    const onProgress = ({ bytes }) => {
      if (bytes !== BLOCK_BYTES) return;
      plant(temp.path, { f: later });
      Deno.utimeSync(temp.at("f"), 1e9, 1e9);
    };
    const { codes } = await transfer([temp.at("f")], temp.at("out/"), { sending: { onProgress } });
    assert.deepEqual(codes, SKIPPED);
  }
});

Deno.test("a stream is not given a second version of bytes that it has", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(17e6) });
  age(temp.path);
  const output = collector();
  const onProgress = ({ bytes }) => bytes === BLOCK_BYTES && append(temp.at("f"));
  const { receiver } = await transfer([temp.at("f")], output, { sending: { onProgress } });
  assert.match(receiver.error.message, /f did not arrive: it grew while it was being sent/);
  assert.equal(output.ending, "aborted");
});

Deno.test("a file that has grown is held to the receiver's limits", async () => {
  const size = 2 * BLOCK_BYTES;
  for (
    const [receiving, code] of [
      [{ maxBytes: size + 50 }, undefined],
      [{ maxBytes: size + 49 }, "LIMIT"],
      [{ expectedBytes: size }, "CORRUPT"],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, { f: noise(size), out: null });
    age(temp.path);
    using _calls = interceptFileCalls(({ path }, proceed) =>
      path === temp.at("f") ? settled(proceed()) : proceed()
    );
    const onProgress = ({ transferred, checked }) =>
      transferred === BLOCK_BYTES && checked === 0 && append(temp.at("f"));
    const { codes } = await transfer([temp.at("f")], temp.at("out"), {
      sending: { onProgress },
      receiving,
    });
    assert.deepEqual([codes[1], namesIn(temp.at("out")).includes("f")], [code, !code]);
  }
});

Deno.test("a log that grows only after it has been sent is still named at the end", async () => {
  using temp = tempFolder();
  plant(temp.path, { "d/a.log": "one\n", "d/b": "B" });
  const onEntry = ({ path }) => path === "d/b" && append(temp.at("d/a.log"));
  const { sender, receiver } = await transfer([temp.at("d")], temp.at("out"), {
    sending: { onEntry },
  });
  assert.deepEqual([sender.result.growing, receiver.result.growing], [1, 1]);
});

Deno.test("a file that grows faster than it can be read is refused", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(BLOCK_BYTES) });
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    if (name === "file.read" && path === temp.at("f")) {
      Deno.truncateSync(path, Deno.statSync(path).size + BLOCK_BYTES);
    }
    return proceed();
  });
  const { codes, sender } = await transfer([temp.at("f")], temp.at("out/"));
  assert.deepEqual([codes, sender.entries[0].reason], [SKIPPED, "it grew while it was being sent"]);
});

Deno.test("the last line and the events say that a file was still growing, unless that is refused", async () => {
  using temp = tempFolder();
  plant(temp.path, { film: noise(3e5) });
  const writer = setInterval(() => append(temp.at("film")), 10);
  using _writer = { [Symbol.dispose]: () => clearInterval(writer) };
  const here = { cwd: temp.path };
  const both = async (output, common, ...flags) => {
    await using receiver = await listening(["receive", "-o", output, ...common], here);
    const slowly = ["--limit-rate", "1M", "--to", receiver.address];
    return [
      await sluice(["send", "film", ...slowly, ...common, ...flags], here),
      await receiver.ended,
    ];
  };
  const copy = (...flags) => sluice(["copy", "film", "--limit-rate", "1M", ...flags], here);

  for (const { code, last } of await both("a/", [])) {
    assert.deepEqual([code, /, verified, but it was still growing\.$/.test(last)], [0, true], last);
  }
  assert.match((await copy("b")).last, /, but it was still growing\.$/);
  for (const { events } of [...await both("c/", ["--json"]), await copy("d", "--json")]) {
    assert.match(events.find(({ event }) => event === "warning").message, /^film: it grew/);
    assert.equal(events.at(-1).growing, 1);
  }
  for (const end of await both("e/", [], "--no-growing")) assertFails(end, 6, /film: it grew/);
  assertFails(await copy("f", "--no-growing"), 4, /film grew/);
  assertFails(await sluice(["copy", "-", "g", "--no-growing"], here), 2, /is for files/);
  assert.deepEqual([namesIn(temp.at("e")), namesIn(temp.path).includes("f")], [[], false]);
});

for (const [how, read] of Object.entries(READERS)) {
  Deno.test(`${how}: a file that is between two writes counts as growing`, async () => {
    using temp = tempFolder();
    plant(temp.path, { log: "first" });
    // It seems to have been written for long, and the next write comes when it is looked at again.
    let [ended, looks] = [false, 0];
    using _calls = interceptFileCalls(({ name, path }, proceed) => {
      if (path !== temp.at("log")) return proceed();
      ended ||= name === "file.read";
      if (ended && name === "stat" && ++looks === 6) append(path);
      const result = proceed();
      return result?.ctime ? { ...result, birthtime: new Date(1e12) } : result;
    });
    const { digest, growing } = await read(temp, {});
    assert.deepEqual([digest, growing], [sha256("first"), true]);
  });
}
