// The orders of lock, reload, second page and late return, one by one. `crowd.test.ts` mixes them.

import assert from "node:assert/strict";
import { collector, noise, sha256 } from "../support/bytes.ts";
import { fakeClock } from "../support/clock.ts";
import { choose, lockAfter, LOST, metered, receiver } from "../support/page.ts";
import { survey, tempFolder } from "../support/system.ts";

const [PHOTO, OTHER] = [noise(12e6), noise(12e6, 1)];
const FILES = [["a", "first"], ["image.jpg", PHOTO], ["z", "last"]];
const WHOLE = { a: sha256("first"), "image.jpg": sha256(PHOTO), z: sha256("last") };

/** A plain upload. With `chunked`, its length is not told. */
function curl(handler, path, body, { chunked = false } = {}) {
  const headers = chunked ? { "transfer-encoding": "chunked" } : { "content-length": body.length };
  return handler(new Request(`http://here/${path}`, { method: "PUT", body, headers }));
}

/** Page A has locked in the middle of its photo, five seconds ago. */
function afterLock(name, body, options) {
  Deno.test(name, async () => {
    using temp = tempFolder();
    using clock = fakeClock();
    const stop = new AbortController();
    const end = await receiver({ output: temp.path, signal: stop.signal, ...options });
    const link = lockAfter(4, end.ask);
    const locked = choose(FILES, link);
    await clock.until(link.reached.then(() => clock.sleep(5000)));
    await body({
      ...end,
      clock,
      locked,
      unlock: () => (link.wake(), clock.until(locked.closed)),
      send: (files, link = end.ask) => clock.until(choose(files, link).closed),
      stored: () => survey(temp.path, { read: (path) => sha256(Deno.readFileSync(path)) }),
    });
    stop.abort();
  });
}

afterLock("a reloaded page goes on, and both are one upload", async (given) => {
  const { send, ask, ended, stored, uploads, warnings } = given;
  const link = metered(ask);
  assert.equal((await send(FILES, link)).open, false);
  const { files, bytes } = await ended;
  assert.deepEqual([files, bytes, uploads.length, warnings], [3, 12e6 + 9, 1, []]);
  assert.deepEqual([stored(), link.bytes < 4e6], [WHOLE, true]);
});

afterLock("the rest may be chosen in parts, and the page says what is missing", async (given) => {
  const { send, ended, stored, warnings } = given;
  assert.deepEqual(await send([FILES[2]]), { open: true, missing: "image.jpg", lost: [] });
  assert.match(warnings[0], /waiting up to 600 s for it, or another, to send image.jpg$/);
  assert.equal((await send([FILES[1]])).open, false);
  assert.deepEqual([(await ended).files, stored()], [3, WHOLE]);
});

afterLock(
  "a page that returns after a reload has finished hears that all is there",
  async (given) => {
    await given.send(FILES);
    await given.unlock();
    assert.deepEqual(given.locked.statuses(), ["transferred", "present", "present"]);
  },
);

for (const force of [false, true]) {
  afterLock(
    `a second phone's photo is kept beside the first one's, force ${force}`,
    async (given) => {
      const { send, unlock, ended, stored } = given;
      assert.equal((await send([["image.jpg", OTHER]])).missing, "image.jpg, z");
      await unlock();
      const both = { ...WHOLE, "image.jpg": sha256(OTHER), "image (2).jpg": sha256(PHOTO) };
      assert.deepEqual([(await ended).files, stored()], [4, both]);
    },
    { force },
  );
}

afterLock(
  "a file that differs only in bytes that had come does not make up for one",
  async (given) => {
    const { send, clock, ended } = given;
    await send([["image.jpg", PHOTO.with(1e6, ~PHOTO[1e6])], FILES[2]]);
    const { code, message } = await clock.until(ended);
    assert.deepEqual([code, message], [
      "NETWORK",
      "the page has been gone for 600 s, without image.jpg",
    ]);
  },
);

afterLock(
  "a file of the same name and size does not make up for one that never began",
  async (given) => {
    assert.equal((await given.send([FILES[1], ["z", "LAST"]])).missing, "z");
  },
);

afterLock("curl can bring what is missing, and then not all has checksums", async (given) => {
  for (const [path, body] of FILES.slice(1)) {
    assert.equal((await curl(given.handler, path, body)).status, 201);
  }
  assert.deepEqual([(await given.ended).files, given.uploads[0].checksummed], [3, false]);
});

afterLock("a page that returns while another works waits for its turn", async (given) => {
  const { clock, ask, unlock, locked, ended } = given;
  const second = choose(
    [["b", OTHER]],
    (...request) => clock.sleep(2000).then(() => ask(...request)),
  );
  await clock.until(clock.sleep(3000));
  await unlock();
  assert.ok(locked.delays.has("Another upload has its turn. Trying again."));
  assert.deepEqual([second.statuses(), (await ended).files], [["transferred"], 4]);
});

afterLock("without once, a reload makes up for the batch that it left", async (given) => {
  const { send, clock, uploads, stored } = given;
  await send(FILES);
  assert.deepEqual([(await clock.until(uploads[0].result, 5000)).files, stored()], [1, WHOLE]);
}, { once: false });

afterLock("without once, a page that returns after it was given up goes on", async (given) => {
  const { clock, unlock, locked, uploads, ended, stored } = given;
  assert.equal((await clock.until(ended)).code, "NETWORK");
  await unlock();
  assert.deepEqual([locked.statuses(), stored()], [Array(3).fill("transferred"), WHOLE]);
  assert.ok((await uploads[1].result).transferred < 4e6);
}, { once: false });

Deno.test("without once, two phones send their photos of one name side by side", async () => {
  using temp = tempFolder();
  const { ask } = await receiver({ output: temp.path, once: false, keepBoth: true });
  const pages = [PHOTO, OTHER].map((bytes) => choose([["image.jpg", bytes]], ask));
  await Promise.all(pages.map(({ closed }) => closed));
  const stored = survey(temp.path, { read: (path) => sha256(Deno.readFileSync(path)) });
  assert.deepEqual(new Set(Object.values(stored)), new Set([PHOTO, OTHER].map(sha256)));
});

Deno.test("an upload whose closing request is lost is a success, long before patience ends", async () => {
  using temp = tempFolder();
  using clock = fakeClock();
  const { ask, ended } = await receiver({ output: temp.path });
  const page = choose(FILES, (query, body) => body ? ask(query, body) : LOST);
  assert.equal((await clock.until(ended, 30_000)).files, 3);
  assert.equal(await page.closed, undefined);
});

Deno.test("a page that has not named all its files is missed, until another sends the same", async () => {
  const files = Array.from({ length: 1100 }, (_, n) => [`${n}`, "x"]);
  for (const [again, code] of [[files, undefined], [files.slice(0, -1), "NETWORK"]]) {
    using temp = tempFolder();
    using clock = fakeClock();
    const { ask, ended } = await receiver({ output: temp.path, patience: 30_000 });
    const link = lockAfter(1, ask);
    choose(files, link);
    await clock.until(link.reached.then(() => clock.sleep(5000)));
    await clock.until(choose(again, ask).closed);
    assert.equal((await clock.until(ended)).code, code);
  }
});

afterLock(
  "a file that differs from another page's only in its middle is kept too",
  async (given) => {
    const { send, unlock, ended, stored } = given;
    const other = PHOTO.with(1e6, ~PHOTO[1e6]);
    await send([["image.jpg", other]]);
    await unlock();
    const both = { ...WHOLE, "image.jpg": sha256(other), "image (2).jpg": sha256(PHOTO) };
    assert.deepEqual([(await ended).files, stored()], [4, both]);
  },
  { force: true },
);

afterLock(
  "the limit is for all pages, and one that breaks it leaves the first its turn",
  async (given) => {
    const { clock, ask, unlock, ended, stored } = given;
    const second = choose([["b", OTHER]], ask);
    assert.equal((await clock.until(second.closed)).missing, "image.jpg, z");
    assert.match(second.outcomes[0].reason, /over the limit/);
    await unlock();
    assert.deepEqual([(await ended).code, stored()], ["LIMIT", WHOLE]);
  },
  { maxBytes: 20e6 },
);

afterLock("files that are chosen again count once towards the limit", async ({ send, ended }) => {
  await send(FILES);
  assert.equal((await ended).files, 3);
}, { maxBytes: 12e6 + 9 });

Deno.test("a page is known before its first bytes have come", async () => {
  using temp = tempFolder();
  const { ask, handler } = await receiver({ output: temp.path });
  let status;
  await choose([["f", PHOTO]], async (query, body) => {
    if (body?.length > 10_000) status ??= (await curl(handler, "c", "c")).status;
    return await ask(query, body);
  }).closed;
  assert.deepEqual([status, Object.keys(survey(temp.path))], [503, ["f"]]);
});

Deno.test("a second page ends a stream that the first has left, and is told why", async () => {
  using clock = fakeClock();
  const output = collector();
  const { ask, ended, warnings, handler } = await receiver({ output });
  const link = lockAfter(2, ask);
  choose([["f", PHOTO]], link);
  await clock.until(link.reached.then(() => clock.sleep(30_000)));
  assert.match(warnings[0], /for it to send f$/);
  assert.equal((await curl(handler, "f", "other")).status, 503);
  const second = choose([["f", PHOTO]], ask);
  await clock.until(second.closed);
  assert.match(second.outcomes[0].reason, /a stream, which cannot start over/);
  assert.deepEqual([(await ended).code, output.ending], ["NETWORK", "aborted"]);
});

Deno.test("without once, photos of one name stay apart though their batch is forgotten", async () => {
  for (const force of [false, true]) {
    using temp = tempFolder();
    using clock = fakeClock();
    const { ask, ended } = await receiver({ output: temp.path, once: false, force });
    const link = lockAfter(2, ask);
    const page = choose([["image.jpg", "one"], ["image.jpg", PHOTO]], link);
    await clock.until(ended);
    link.wake();
    await clock.until(page.closed);
    const stored = survey(temp.path, { read: (path) => sha256(Deno.readFileSync(path)) });
    assert.deepEqual(stored, { "image.jpg": sha256("one"), "image (2).jpg": sha256(PHOTO) });
  }
});

afterLock(
  "a pipe that joins does not keep a reloaded page out",
  async ({ handler, send, ended }) => {
    assert.equal((await curl(handler, "t.tar", "piped", { chunked: true })).status, 201);
    await send(FILES);
    assert.equal((await ended).files, 4);
  },
);

afterLock(
  "pipes that join are held to the one limit, and their failure is told at once",
  async (given) => {
    const put = (path) => curl(given.handler, path, OTHER, { chunked: true });
    assert.deepEqual([(await put("1")).status, (await put("2")).status], [201, 413]);
    assert.ok(given.warnings.some((text) => /an upload has failed: .*over the limit/.test(text)));
  },
  { maxBytes: 20e6 },
);

Deno.test("a page that has only listed its files hears that another has brought them", async () => {
  using temp = tempFolder();
  using clock = fakeClock();
  const { ask } = await receiver({ output: temp.path });
  const link = lockAfter(1, ask);
  const first = choose([["a", "text"]], link);
  await clock.until(link.reached.then(() => clock.sleep(5000)));
  await clock.until(choose([["a", "text"]], ask).closed);
  link.wake();
  await clock.until(first.closed);
  assert.deepEqual(first.statuses(), ["present"]);
});
