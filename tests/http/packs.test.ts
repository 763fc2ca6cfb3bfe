// One page, and what it does with its files and its requests.

import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { checksums } from "../../lib/web/browser/checksums.js";
import { collector, join, noise, settle, sha256, utf8 } from "../support/bytes.ts";
import { fakeClock } from "../support/clock.ts";
import { choose, lockAfter, LOST, metered, receiver } from "../support/page.ts";
import { namesIn, plant, survey, tempFolder } from "../support/system.ts";

const MIB = 2 ** 20;
const sumsIn = (folder) => survey(folder, { read: (path) => sha256(Deno.readFileSync(path)) });

/** As Firefox gives it: the size is that of when it was chosen, and only slices are cut to it. */
function changing(bytes) {
  const file = {
    now: bytes,
    size: bytes.length,
    lastModified: 0,
    slice: (start, end) => new Blob([file.now.subarray(start, Math.min(end, file.size))]),
    stream: () => new Blob([file.now]).stream(),
    arrayBuffer: () => new Blob([file.now]).arrayBuffer(),
  };
  return file;
}

Deno.test("the page's CRC-32 and SHA-256 are the system's, at every length and alignment", () => {
  const ours = checksums();
  for (const length of [...Array(200).keys(), 65_536, 524_288]) {
    const bytes = noise(length + 3).subarray(length % 4).subarray(0, length);
    const [head, tail] = [bytes.subarray(0, length >> 1), bytes.subarray(length >> 1)];
    assert.equal(ours.crc32(tail, ours.crc32(head)), crc32(bytes));
    assert.equal(ours.sha256(bytes), sha256(bytes));
  }
});

Deno.test("a thousand small files take a few requests, and files may join on the way", async () => {
  using temp = tempFolder();
  const { ask, ended, uploads } = await receiver({ output: temp.path });
  const files = Array.from({ length: 1000 }, (_, n) => [`d${n % 3}/${n}`, `${n}`]);
  const link = metered(ask);
  const page = choose(files, link);
  page.add(["hollow"]);
  assert.deepEqual(await page.closed, { open: false, lost: [] });
  assert.deepEqual([(await ended).files, uploads[0].checksummed], [1000, true]);
  const folders = { d0: null, d1: null, d2: null, hollow: null };
  assert.deepEqual(survey(temp.path), { ...folders, ...Object.fromEntries(files) });
  assert.ok(link.requests <= 11, `${link.requests} requests`);
});

Deno.test("a file that changes at any moment is stored as one of its versions, or reported", async () => {
  for (const size of [0, 10, 3 * MIB]) {
    const old = noise(size, 1);
    for (const now of [noise(size + 5, 2), noise(size >> 1, 2), noise(size, 2), join([old, old])]) {
      for (let moment = 0; moment < 5; moment++) {
        using temp = tempFolder();
        using clock = fakeClock();
        const { ask, ended } = await receiver({ output: temp.path });
        const file = changing(old);
        let requests = 0;
        if (moment === 0) file.now = now;
        const page = choose([["f", file], ["z", "last"]], (query, body) => {
          if (++requests === moment) file.now = now;
          return ask(query, body);
        });
        await clock.until(page.closed);
        const [{ f, z }, [{ status, reason }]] = [sumsIn(temp.path), page.outcomes];
        assert.equal(z, sha256("last"));
        if (status === "transferred") assert.ok([sha256(old), sha256(now)].includes(f));
        else {
          const expected = [undefined, "it has changed since it was chosen", "SKIPPED"];
          assert.deepEqual([f, reason, (await ended).code], expected);
        }
      }
    }
  }
});

Deno.test("no byte of a request is used if any has changed on the way", async () => {
  using temp = tempFolder();
  const rejected = [];
  const { ask } = await receiver({ output: temp.path, onRejected: (_, why) => rejected.push(why) });
  const page = choose([["f", "some text"]], async (query, body) => {
    for (let at = 0; at < (body?.length ?? 0); at++) {
      assert.deepEqual(await ask(query, body.with(at, body[at] ^ 1)), { damaged: true });
      assert.deepEqual(await ask(query, body.slice(0, at)), { damaged: true });
      assert.deepEqual(namesIn(temp.path), []);
    }
    return await ask(query, body);
  });
  await page.closed;
  assert.deepEqual(survey(temp.path), { f: "some text" });
  assert.match(rejected[0], /wrong checksum/);
});

Deno.test("a way that always changes bytes, or refuses all, ends in a failure at both ends", async () => {
  for (
    const [spoil, why] of [
      [(ask, query, body) => ask(query, body.with(-1, ~body.at(-1))), /changed on the way/],
      [() => ({ tooLarge: true }), /a proxy refuses even small uploads/],
    ]
  ) {
    using temp = tempFolder();
    using clock = fakeClock();
    const { ask, ended } = await receiver({ output: temp.path });
    let requests = 0;
    const page = choose(
      [["first", "1"], ["f", noise(3 * MIB)]],
      (query, body) => requests++ > 1 && body ? spoil(ask, query, body) : ask(query, body),
    );
    await clock.until(page.closed);
    assert.deepEqual([page.statuses(), (await ended).code], [
      ["transferred", "skipped"],
      "SKIPPED",
    ]);
    assert.match(page.outcomes[1].reason, why);
  }
});

Deno.test("requests shrink to what a proxy lets through, by a 413 or by a cut", async () => {
  for (
    const [limit, refusal] of [[MIB, { tooLarge: true }], [100_000, { tooLarge: true }], [
      MIB,
      LOST,
    ]]
  ) {
    using temp = tempFolder();
    using clock = fakeClock();
    const { ask, ended } = await receiver({ output: temp.path });
    const small = Array.from({ length: 1200 }, (_, n) => [`${"é".repeat(100)}${n}`, "x"]);
    const link = (query, body) => body?.length > limit ? refusal : ask(query, body);
    await clock.until(choose([["big", noise(6 * MIB)], ...small], link).closed);
    assert.deepEqual([(await ended).files, sumsIn(temp.path).big], [1201, sha256(noise(6 * MIB))]);
  }
});

Deno.test("a file that is chosen again uses the kept blocks that are equal, and no others", async () => {
  const bytes = noise(40 * MIB + 7);
  for (const spoiled of [[], [0], [MIB, 5 * MIB + 1, 39 * MIB - 1]]) {
    using temp = tempFolder();
    const kept = bytes.slice(0, 39 * MIB + 100);
    for (const at of spoiled) kept[at] ^= 1;
    plant(temp.path, { ".movie.sluice-v1.part": kept });
    const { ask, ended } = await receiver({ output: temp.path });
    const link = metered(ask);
    await choose([["movie", bytes]], link, { agent: "Chrome/" }).closed;
    assert.equal((await ended).transferred, MIB + 7 + spoiled.length * MIB / 2);
    assert.deepEqual(sumsIn(temp.path), { movie: sha256(bytes) });
    assert.ok(link.bytes < 4 * MIB, `${link.bytes} bytes were sent`);
  }
});

Deno.test("a comparison outlasts a lock, and starts over if its file has changed meanwhile", async () => {
  const bytes = noise(12 * MIB);
  for (const name of ["movie", ".movie.sluice-v1.part"]) {
    for (const meanwhile of [undefined, bytes.with(0, ~bytes[0])]) {
      using temp = tempFolder();
      using clock = fakeClock();
      plant(temp.path, { [name]: bytes });
      const { ask, ended } = await receiver({ output: temp.path, force: true });
      const link = lockAfter(2, ask);
      const page = choose([["movie", bytes]], link);
      await clock.until(link.reached.then(() => clock.sleep(10_000)));
      if (meanwhile) Deno.writeFileSync(temp.at(name), meanwhile);
      if (meanwhile) Deno.utimeSync(temp.at(name), 5, 5);
      link.wake();
      await clock.until(page.closed);
      assert.equal((await ended).transferred > 0, meanwhile !== undefined);
      assert.deepEqual(sumsIn(temp.path), { movie: sha256(bytes) });
    }
  }
});

Deno.test("photos that are there already are not sent again", async () => {
  using temp = tempFolder();
  const photos = Array.from({ length: 40 }, (_, n) => [`${n}.jpg`, noise(MIB + n)]);
  plant(temp.path, Object.fromEntries(photos.slice(0, 38)));
  const { ask, ended } = await receiver({ output: temp.path });
  const link = metered(ask);
  await choose(photos, link).closed;
  assert.deepEqual([(await ended).files, link.bytes < 6 * MIB, link.requests < 12], [
    40,
    true,
    true,
  ]);
});

Deno.test("files of one name are numbered, replace nothing, and are known in any order", async () => {
  for (const force of [false, true]) {
    using temp = tempFolder();
    plant(temp.path, { "image (2).jpg": "mine" });
    const photos = ["one", "two", "the third", "one"].map((text) => ["image.jpg", text]);
    for (const files of [photos, photos.toReversed().slice(1)]) {
      const { ask, ended } = await receiver({ output: temp.path, force });
      const page = choose(files, ask);
      await page.closed;
      assert.equal((await ended).files, files.length);
      const stored = survey(temp.path);
      const contents = page.outcomes.map(({ storedAs = "image.jpg" }) => stored[storedAs]);
      assert.deepEqual(contents, files.map(([, text]) => text));
      assert.deepEqual([Object.keys(stored).length, stored["image (2).jpg"]], [4, "mine"]);
    }
  }
});

Deno.test("equal files of one name and different times all arrive, with force too", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.path, force: true });
  const at = (lastModified) => ["image.jpg", new File(["one"], "", { lastModified })];
  await choose([1e12, 1.1e12, 1.2e12].map(at), ask).closed;
  assert.deepEqual([(await ended).files, survey(temp.path)], [3, { "image.jpg": "one" }]);
});

Deno.test("an output that names one file takes no two of one name", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.at("named") });
  const page = choose([["image.jpg", "one"], ["image.jpg", "two"]], ask);
  await page.closed;
  assert.match(page.outcomes[0].reason, /2 things were sent, but the output is not a folder/);
  assert.deepEqual([(await ended).code, survey(temp.path)], ["REFUSED", {}]);
});

Deno.test("a name on the list that is unsafe is skipped, and the rest arrive", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.at("in/") });
  const unsafe = ["../x", "/x", "", "a//b", "a/./b", "x\0", "\ud800", "d/".repeat(3000) + "x"];
  const page = choose([...unsafe.map((path) => [path, "no"]), ["good", "yes"]], ask);
  await page.closed;
  assert.deepEqual(page.statuses(), [...unsafe.map(() => "skipped"), "transferred"]);
  assert.deepEqual([(await ended).code, survey(temp.path)], ["SKIPPED", {
    in: null,
    "in/good": "yes",
  }]);
});

Deno.test("a head that the page would not make is refused, and begins nothing", async () => {
  using temp = tempFolder();
  const { ask, uploads } = await receiver({ output: temp.path });
  const good = { count: 1, total: 1, from: 0, heard: 0, list: [], pieces: [] };
  const changes = [
    { count: -1 },
    { list: [null] },
    { list: [{ path: 1 }] },
    { list: [{ path: "f", size: 1, sample: [[0, 2 ** 40, 0]] }] },
    { pieces: [{ index: 0.5 }] },
    { pieces: [{ index: 0, length: 1 }] },
    { pieces: [{ index: 0, digests: ["zz"] }] },
  ];
  for (
    const text of [
      "",
      "null",
      ...changes.map((change) => JSON.stringify({ ...good, ...change })),
    ]
  ) {
    const query = `batch=b&length=${text.length}&head=${text.length}&sum=${crc32(text)}`;
    assert.match((await ask(query, utf8(text))).failure, /not one that the page makes/, text);
  }
  assert.match((await ask(`batch=b&length=${2 ** 32}&head=1&sum=1`, "x")).failure, /too large/);
  assert.equal(uploads.length, 0);
});

Deno.test("work that outlasts the page's patience is done once, and each request is answered", async () => {
  using clock = fakeClock();
  const written = [];
  const write = (bytes) => (written.push(bytes.slice()), clock.sleep(50_000));
  const output = new WritableStream({ write, close: () => clock.sleep(100_000) });
  const { ask, ended } = await receiver({ output, sha256: true });
  const page = choose([["f", noise(MIB)]], async (query, body) => {
    const start = performance.now();
    const answer = await ask(query, body);
    assert.ok(performance.now() - start < 15_000);
    return answer;
  });
  await clock.until(page.closed);
  assert.deepEqual([page.statuses(), (await ended).files], [["transferred"], 1]);
  assert.deepEqual(sha256(join(written)), sha256(noise(MIB)));
  assert.deepEqual([...page.delays].filter(Boolean), ["The receiver is still storing it."]);
});

Deno.test("a stream outlasts lost requests and answers, and gets each byte once", async () => {
  using clock = fakeClock();
  const output = collector();
  const { ask, ended } = await receiver({ output });
  let requests = 0;
  const page = choose([["f", noise(3 * MIB)]], async (query, body) => {
    if (++requests % 5 === 2) return LOST;
    const answer = await ask(query, body);
    return requests % 5 === 4 ? LOST : answer;
  });
  await clock.until(page.closed);
  assert.deepEqual([(await ended).bytes, sha256(output.bytes())], [
    3 * MIB,
    sha256(noise(3 * MIB)),
  ]);
});

Deno.test("an abort ends an upload whose stream takes nothing", async () => {
  const [stop, begun] = [new AbortController(), Promise.withResolvers()];
  const output = new WritableStream({ write: () => (begun.resolve(), new Promise(() => {})) });
  const { ask, ended } = await receiver({ output, signal: stop.signal });
  const page = choose([["f", noise(MIB)]], ask);
  await begun.promise.then(settle);
  stop.abort(new Error("enough"));
  assert.equal((await ended).message, "enough");
  using clock = fakeClock();
  await clock.until(page.closed);
  assert.equal(page.outcomes[0].reason, "the receiver has stopped");
});

Deno.test("the page hears of a stored file that is gone by the end", async () => {
  using temp = tempFolder();
  const { ask, ended } = await receiver({ output: temp.path });
  const page = choose([["f", "text"]], (query, body) => {
    if (!body) Deno.removeSync(temp.at("f"));
    return ask(query, body);
  });
  const reason = "something else has removed it at the receiver";
  assert.deepEqual([(await page.closed).lost, (await ended).code], [
    [{ path: "f", reason }],
    "SKIPPED",
  ]);
});

Deno.test("a numbered copy is not in the way of a file that has that name", async () => {
  for (const force of [false, true]) {
    using temp = tempFolder();
    const { ask, ended } = await receiver({ output: temp.path, force });
    await choose([["a.jpg", "1"], ["a.jpg", "2"], ["a (2).jpg", "3"]], ask).closed;
    assert.equal((await ended).files, 3);
    assert.deepEqual(survey(temp.path), { "a.jpg": "1", "a (2).jpg": "2", "a (2) (2).jpg": "3" });
  }
});

Deno.test("different files of one name and size are not compared, and are sent once", async () => {
  using temp = tempFolder();
  let checked = 0;
  const { ask, ended } = await receiver({
    output: temp.path,
    onProgress: (now) => checked = now.checked,
  });
  const link = metered(ask);
  await choose(Array.from({ length: 20 }, (_, n) => ["scan.raw", noise(600_000, n)]), link).closed;
  assert.deepEqual([(await ended).files, checked, link.bytes < 12.1e6], [20, 0, true]);
});
