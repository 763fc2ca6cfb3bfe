import assert from "node:assert/strict";
import { NetworkError, receive, receiveHandler, RefusedError, send } from "../../mod.ts";
import { collector, manual, noise, settle, sha256, streamOf, text } from "../support/bytes.ts";
import { ROOT } from "../support/cli.ts";
import { fakeClock } from "../support/clock.ts";
import { ENTRANCES } from "../support/entrances.ts";
import { choose, lockAfter, receiver } from "../support/page.ts";
import {
  age,
  memoryPair,
  namesIn,
  plant,
  run,
  survey,
  tempFolder,
  wire,
} from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";
import { ending, entry, hello, play, script } from "../support/wire.ts";

const LARGE = noise(3_000_000);
const note = (name, content = "hello") => ({ name, stream: streamOf([content]) });

async function idle() {
  for (let round = 0; round < 50; round++) await settle();
}

/** A route that gives each file a stream, and keeps those by path. */
function objectStore() {
  const objects = new Map();
  const route = ({ path }) => objects.set(path, collector()).get(path);
  const whole = () =>
    Object.fromEntries(
      [...objects].filter(([, { ending }]) => ending === "closed")
        .map(([path, stream]) => [path, text(stream.bytes())]),
    );
  return { objects, route, whole };
}

function tree(entries) {
  const temp = tempFolder();
  plant(temp.at("t"), entries);
  age(temp.at("t"));
  return { ...temp, root: temp.at("t"), out: temp.at("out") };
}

for (const [entrance, { deliver, ignore }] of Object.entries(ENTRANCES)) {
  const test = (name, body) =>
    Deno.test(`${entrance}: ${name}`, { ignore }, async () => {
      using temp = tempFolder();
      const output = temp.at("out");
      await body((route, content = LARGE) => deliver("d/f", content, { output, route }), {
        ...temp,
        output,
      });
    });

  test(
    "route is told the path and size, and its stream gets the file with no disk touched",
    async (put, temp) => {
      for (const content of [LARGE, LARGE.subarray(0, 9), LARGE.subarray(0, 0)]) {
        const [asked, stream] = [[], collector()];
        const { result } = await put(
          (entry) => (asked.push(entry), settle().then(() => stream)),
          content,
        );
        assert.deepEqual(asked, [{ path: "d/f", size: content.length }]);
        assert.deepEqual([result.files, result.bytes, stream.ending], [
          1,
          content.length,
          "closed",
        ]);
        assert.deepEqual([sha256(stream.bytes()), namesIn(temp.path)], [sha256(content), []]);
      }
    },
  );

  test(
    "route stores a file elsewhere, where it is compared as any other",
    async (put, { output }) => {
      for (const status of ["transferred", "present"]) {
        const { entries, names } = await put(() => "./ann//new");
        assert.deepEqual(entries, [{
          path: "d/f",
          status,
          bytes: LARGE.length,
          storedAs: "ann/new",
        }]);
        assert.deepEqual(Object.keys(survey(output)), ["ann", "ann/new"]);
        assert.deepEqual(names, status === "present" ? [] : ["ann"]);
      }
      assert.match(
        (await put(() => "ann/new", "other")).error.message,
        /different file is in the way/,
      );
      assert.deepEqual(Deno.readFileSync(`${output}/ann/new`), LARGE);
    },
  );

  test("a refusal has its words, and leaves nothing", async (put, temp) => {
    const refuse = () => Promise.reject(new RefusedError("over quota"));
    for (
      const [route, reason] of [
        [() => false, "the receiver has refused it"],
        [refuse, "over quota"],
        [() => new WritableStream({ write: refuse }), "over quota"],
        [() => new WritableStream({ close: refuse }), "over quota"],
      ]
    ) {
      const { error, entries } = await put(route);
      assert.deepEqual([error.code, entries], ["REFUSED", [{
        path: "d/f",
        status: "skipped",
        reason,
      }]]);
    }
    assert.deepEqual(namesIn(temp.path), []);
  });

  test("a path that leads outside is refused", async (put, temp) => {
    plant(temp.path, { "out/link": { link: ".." }, "out/file": "mine" });
    const before = survey(temp.path);
    for (
      const path of [
        "../x",
        "a/../../x",
        "a/../b",
        temp.at("x"),
        "",
        ".",
        "a/",
        "a\0",
        "link/x",
        "file/x",
      ]
    ) {
      assert.equal((await put(() => path, "small")).error?.code, "REFUSED", path);
    }
    assert.deepEqual(survey(temp.path), before);
  });

  test("any other failure of route or its stream is the receiver's error", async (put) => {
    const failure = new Deno.errors.NotFound("no such table (os error 2)");
    const fail = () => Promise.reject(failure);
    for (
      const route of [
        fail,
        () => new WritableStream({ write: fail }),
        () => new WritableStream({ close: fail }),
      ]
    ) {
      assert.equal((await put(route)).error, failure);
    }
    assert.match((await put(() => {})).error.message, /route must give true, .* not undefined/);
  });
}

Deno.test("a route that accepts all gives the tree that no route gives, with a prefix too", async () => {
  using temp = tree({
    a: "a",
    "b/empty/inner": null,
    "b/large": "x".repeat(3e6),
    "private/c": "c",
    z: null,
  });
  Deno.chmodSync(`${temp.root}/private`, 0o700);
  const expected = survey(temp.root, { full: true });
  for (const [route, at] of [[() => true, "t"], [({ path }) => `ann/${path}`, "ann/t"]]) {
    assert.deepEqual((await transfer([temp.root], temp.out, { receiving: { route } })).codes, OK);
    assert.deepEqual(survey(`${temp.out}/${at}`, { full: true }), expected);
  }
  assert.deepEqual(namesIn(temp.out), ["ann", "t"]);
});

Deno.test("each file of a tree goes its own way, and the sender hears only of refusals", async () => {
  using temp = tree({
    "a/keep": "1",
    "b/move": "2",
    "b/empty": null,
    "c/no.exe": "3",
    "d/db": "4",
    link: { link: "a" },
  });
  plant(temp.out, { moved: "mine" });
  const store = objectStore();
  const ways = { keep: () => true, move: () => "moved", db: store.route };
  const route = (entry) => {
    const way = ways[entry.path.split("/").at(-1)];
    if (!way) throw new RefusedError("no programs");
    return way(entry);
  };
  const told = [];
  const { sender, codes } = await transfer([temp.root], temp.out, {
    sending: { onRenamed: (...names) => told.push(names) },
    receiving: { route, keepBoth: true },
  });
  assert.deepEqual([codes, told], [["REFUSED", "REFUSED"], []]);
  assert.equal(sender.error.message, "not stored: t/c/no.exe: no programs");
  assert.deepEqual(sender.entries.flatMap(({ reason }) => reason ?? []), [
    "no programs",
    "the receiver takes no links",
    "it holds no file, and the receiver makes such a folder only beside a file",
  ]);
  assert.deepEqual(survey(temp.out), {
    moved: "mine",
    "moved (2)": "2",
    t: null,
    "t/a": null,
    "t/a/keep": "1",
  });
  assert.deepEqual(store.whole(), { "t/d/db": "4" });
});

Deno.test("two files that are given one path never replace each other", async () => {
  for (const content of ["small", "x".repeat(3e6)]) {
    using temp = tree({ a: `a${content}`, b: `b${content}` });
    const { codes } = await transfer([temp.root], temp.out, {
      receiving: { route: () => "d/same", force: true },
    });
    assert.ok(codes.every(Boolean));
    assert.equal(Deno.readTextFileSync(`${temp.out}/d/same`), `a${content}`);
  }
});

Deno.test("a folder with no file at all is not taken for stored", async () => {
  using temp = tree({ empty: null });
  const { codes, sender } = await transfer([temp.root], temp.out, {
    receiving: { route: () => true },
  });
  assert.deepEqual([codes, namesIn(temp.path)], [["SKIPPED", "SKIPPED"], ["t"]]);
  assert.match(sender.error.message, /^skipped t: it holds no file/);
});

Deno.test("an empty folder is made only beside a file that route has let in", async () => {
  using temp = tree({ "ann/f": "1", "ann/mine": null, "bob/report.pdf/deep": null });
  const route = ({ path }) => path.startsWith("t/ann/");
  const { sender } = await transfer([temp.root], temp.out, { receiving: { route } });
  assert.match(sender.error.message, /^skipped t\/bob: it holds no file, .* beside a file$/);
  assert.deepEqual(Object.keys(survey(temp.out)), ["t", "t/ann", "t/ann/f", "t/ann/mine"]);
});

Deno.test("the refusal of one file stops that file, and no other of its name", async () => {
  const [refused, second, kept] = [Promise.withResolvers(), manual(), collector()];
  const refusing = new WritableStream({ close: () => Promise.reject(new RefusedError("no")) });
  const streams = [refusing, kept].values();
  const sources = [note("a"), { name: "a", stream: second }];
  const sending = { onEntry: ({ reason }) => reason && refused.resolve() };
  const ended = transfer(sources, undefined, {
    sending,
    receiving: { route: () => streams.next().value },
  });
  await refused.promise.then(idle);
  second.feed("whole");
  second.end();
  await ended;
  assert.deepEqual([text(kept.bytes()), kept.ending], ["whole", "closed"]);

  using out = tempFolder();
  plant(out.path, { a: "mine" });
  const [slow, ways] = [manual(), [true, "b"].values()];
  const receiving = { route: () => ways.next().value };
  const late = transfer([note("a"), { name: "a", stream: slow }], out.path, { receiving });
  await idle();
  slow.feed("whole");
  slow.end();
  await late;
  assert.deepEqual(survey(out.path), { a: "mine", b: "whole" });
});

Deno.test("a large file that is refused midway is not sent to its end, nor called transferred", async () => {
  const route = () => new WritableStream({ write: () => Promise.reject(new RefusedError("no")) });
  let sent = 0;
  const sending = { onProgress: ({ transferred }) => sent = transferred };
  const { sender } = await transfer([{ name: "a", bytes: noise(3e7) }], undefined, {
    sending,
    receiving: { route },
  });
  assert.deepEqual([sender.entries.map(({ status }) => status), sender.error.code, sent < 3e7], [
    ["skipped"],
    "REFUSED",
    true,
  ]);
});

Deno.test("a close or an abort that is under way is waited for, and its outcome is told", async () => {
  const slowly = (ended, how) => () => idle().then(() => ended.push(how));
  for (
    const [when, how, statuses] of [["write", "aborted", []], ["close", "closed", ["transferred"]]]
  ) {
    const [stop, ended] = [new AbortController(), []];
    const sink = { write() {}, close: slowly(ended, "closed"), abort: slowly(ended, "aborted") };
    const route = () => new WritableStream({ ...sink, [when]: () => (stop.abort(), sink[when]()) });
    const entries = [];
    const [near, far] = memoryPair();
    const sending = send(near, [note("a")]).catch(() => {});
    const onEntry = ({ status }) => entries.push(status);
    await assert.rejects(receive(far, { route, onEntry, signal: stop.signal }), {
      name: "AbortError",
    });
    assert.deepEqual([ended, entries], [[how], statuses]);
    await sending;
  }
});

Deno.test("the answer to a PUT is true when its stream is slow or stuck", async () => {
  const never = () => new Promise(() => {});
  for (
    const [make, status, words] of [
      [
        (stop) =>
          new WritableStream({
            close: () => (stop(), new Promise((end) => setTimeout(end, 2000))),
          }),
        503,
        /^Stored a, but then/,
      ],
      [
        (stop) => new WritableStream({ close: () => (stop(), never()) }),
        503,
        /^It is not known what became of a/,
      ],
      [() => new WritableStream({ write: never }), 500, /^Not stored a/],
      [never, 500, /^Not stored a/],
    ]
  ) {
    using clock = fakeClock();
    const stop = new AbortController();
    let given;
    const route = (_, { signal }) => (given = signal, make(() => stop.abort()));
    const handler = await receiveHandler({
      secret: false,
      route,
      signal: stop.signal,
      patience: 0,
      idleTimeout: 4000,
    });
    const request = new Request("http://here/a", {
      method: "PUT",
      body: "1",
      headers: { "content-length": "1" },
    });
    const response = await clock.until(handler(request));
    assert.match(await response.text(), words);
    assert.deepEqual([response.status, given.aborted], [status, true]);
  }
});

Deno.test("the other end hears no words of route's errors but a refusal's", async () => {
  const failure = new NetworkError("cannot reach db.internal");
  const route = () => Promise.reject(failure);
  const { sender, receiver } = await transfer([note("a")], undefined, { receiving: { route } });
  assert.deepEqual([sender.error.message, receiver.error], [
    "the receiver stopped: it failed",
    failure,
  ]);
  const handler = await receiveHandler({ secret: false, route });
  const response = await handler(
    new Request("http://here/a", { method: "PUT", headers: { "content-length": "0" } }),
  );
  assert.deepEqual([response.status, await response.text()], [
    500,
    "Not stored a: the receiver has failed.\n",
  ]);
});

Deno.test("a client that joins an upload is routed by its own headers", async () => {
  using clock = fakeClock();
  const [seen, stop] = [[], new AbortController()];
  const route = (_, { headers }) => (seen.push(headers.get("x-user")), collector());
  const { handler, ask, ended } = await receiver({ route, signal: stop.signal });
  const link = lockAfter(2, ask);
  choose([["large", LARGE]], link);
  await clock.until(link.reached);
  await clock.until(clock.sleep(4000));
  const headers = { "content-length": "1", "x-user": "stranger" };
  await clock.until(handler(new Request("http://here/a", { method: "PUT", body: "1", headers })));
  assert.deepEqual(seen, [null, "stranger"]);
  stop.abort();
  await clock.until(ended);
});

Deno.test("one stream is open at a time, so a pool of one serves any number of files", async () => {
  const files = Object.fromEntries(
    Array.from({ length: 300 }, (_, index) => [`f${index}`, `${index}`]),
  );
  using temp = tree(files);
  let open = 0;
  const route = ({ path }) => {
    assert.equal(++open, 1);
    const end = () => settle().then(() => void open--);
    // This one can no longer be read when its turn comes.
    if (path === "t/f7") Deno.removeSync(`${temp.root}/f7`);
    return new WritableStream({ close: end, abort: end });
  };
  const { sender } = await transfer([temp.root], undefined, { receiving: { route } });
  assert.deepEqual([sender.error.result.files, sender.error.result.skipped, open], [299, 1, 0]);
});

Deno.test("no byte leaves before route has answered, and no receipt before the close", async () => {
  using temp = tree({ f: "a secret" });
  const [there, asked, closing] = [wire(), Promise.withResolvers(), Promise.withResolvers()];
  const [answer, closed] = [Promise.withResolvers(), Promise.withResolvers()];
  const route = (_, { signal }) => (asked.resolve(signal), answer.promise);
  const [near, far] = memoryPair(there);
  let isSent = false;
  const both = Promise.all([
    send(near, [temp.root]).then(() => isSent = true),
    receive(far, { route }),
  ]);
  const hasLeft = () => there.seen.some((chunk) => text(chunk).includes("a secret"));
  await asked.promise.then(idle);
  assert.equal(hasLeft(), false);
  answer.resolve(new WritableStream({ close: () => (closing.resolve(), closed.promise) }));
  await closing.promise.then(idle);
  assert.deepEqual([hasLeft(), isSent], [true, false]);
  closed.resolve();
  await both;
  assert.equal((await asked.promise).aborted, false);
});

Deno.test("a stream is aborted, and never closed, unless its file is whole", async () => {
  using temp = tree({ large: text(LARGE.map((byte) => byte % 64)) });
  const large = `${temp.root}/large`;
  const growing = { onProgress: () => Deno.writeTextFileSync(large, "more", { append: true }) };
  for (
    const [name, [sources, options]] of Object.entries({
      "a cut": [[large], { ends: memoryPair(wire({ position: 1_500_000 })) }],
      "a flipped bit": [[large], { ends: memoryPair(wire({ position: 1_500_000, bit: 1 })) }],
      "a source that fails": [[{ name: "s", stream: streamOf(["half"], new Error("broke")) }]],
      "a limit": [[note("s")], { receiving: { maxBytes: 3 } }],
      "a wrong digest": [[note("s")], { receiving: { expectedSha256: "0".repeat(64) } }],
      "a file that is still being written": [[large], { sending: growing }],
    })
  ) {
    const store = objectStore();
    const receiving = { ...options?.receiving, route: store.route };
    const { codes } = await transfer(sources, undefined, { ...options, receiving });
    await settle();
    const endings = [...store.objects.values()].map(({ ending }) => ending);
    assert.deepEqual([endings, codes.every(Boolean)], [["aborted"], true], name);
  }
});

Deno.test("an abort ends the wait for route or its stream, and a late stream is aborted", async () => {
  const never = () => new Promise(() => {});
  const [late, answer] = [collector(), Promise.withResolvers()];
  for (
    const make of [
      (stop) => (stop(), answer.promise),
      (stop) => new WritableStream({ write: () => (stop(), never()) }),
      (stop) => new WritableStream({ close: () => (stop(), never()) }),
    ]
  ) {
    using clock = fakeClock();
    const stop = new AbortController();
    const receiving = { signal: stop.signal, route: () => make(() => stop.abort()) };
    const { receiver, sender } = await clock.until(transfer([note("a")], undefined, { receiving }));
    assert.deepEqual([receiver.error, sender.error.code], [stop.signal.reason, "NETWORK"]);
  }
  answer.resolve(late);
  await settle();
  assert.equal(late.ending, "aborted");
});

Deno.test("a sender cannot get past route by what it claims", async () => {
  const stream = (size, bytes) => [
    hello(),
    entry("stream", "s", { size }),
    { type: "data", id: 0, offset: 0, bytes: noise(bytes) },
    { type: "end", id: 0, size: bytes },
    ...ending(1),
  ];
  const revised = [
    hello(),
    entry("file", "f", { size: 1 }),
    { type: "revise", id: 0, size: 1e9, modified: 0 },
    ...ending(1),
  ];
  for (
    const [messages, code, endings] of [
      [stream(1, 2), "CORRUPT", ["aborted"]],
      [stream(2, 1), "TRUNCATED", ["aborted"]],
      [revised, "SKIPPED", ["aborted"]],
      [script([["f", "pushed"]], "unasked"), "CORRUPT", []],
      ...["../f", "/f", "a//f", "a/./f"].map((path) => [script([[path, "a"]]), "CORRUPT", []]),
    ]
  ) {
    const { objects, route } = objectStore();
    const { error } = await play(messages, { route });
    assert.deepEqual([error.code, [...objects.values()].map(({ ending }) => ending)], [
      code,
      endings,
    ]);
  }
});

Deno.test("a dry run never reaches route, and options that contradict it are refused", async () => {
  const route = () => assert.fail("it was asked");
  const { sender, codes } = await transfer([note("a")], undefined, {
    sending: { dryRun: true },
    receiving: { route },
  });
  assert.deepEqual(codes, ["REFUSED", "REFUSED"]);
  assert.match(sender.error.message, /cannot do a dry run/);
  for (const more of [{ dryRun: true }, { archive: true }, { output: collector() }]) {
    await assert.rejects(receive(memoryPair()[0], { route, ...more }), {
      name: "TypeError",
      message: /^route/,
    });
  }
  await assert.rejects(send(memoryPair()[0], [], { route }), /unknown option "route"/);
});

Deno.test("a handler's route sees the request's headers, and its client only the verdict", async () => {
  using out = tempFolder();
  const route = ({ path }, { headers }) => {
    if (!headers.has("x-user")) throw new RefusedError("log in first");
    return `${headers.get("x-user")}/${path}`;
  };
  const handler = await receiveHandler({ output: out.path, secret: false, route });
  const put = async (headers, body = "hi") => {
    const request = new Request("http://here/f", {
      method: "PUT",
      body,
      headers: { "content-length": "2", ...headers },
    });
    const response = await handler(request);
    return [response.status, await response.text()];
  };
  assert.deepEqual(await put({}, manual()), [403, "Not stored f: log in first.\n"]);
  assert.deepEqual(await put({ "x-user": "ann" }), [201, "Stored f, 2 bytes.\n"]);
  assert.deepEqual(survey(out.path), { ann: null, "ann/f": "hi" });
});

Deno.test("the page goes on after a refusal, and is told its words", async () => {
  const store = objectStore();
  const route = (entry) => {
    if (entry.path.endsWith(".exe")) throw new RefusedError("no programs");
    return store.route(entry);
  };
  const { ask } = await receiver({ route });
  const page = choose([["d/a", "1"], ["d/b.exe", "2"], ["d/c", "3"]], ask);
  await page.closed;
  assert.deepEqual(page.outcomes.map(({ status, reason }) => reason ?? status), [
    "transferred",
    "no programs",
    "transferred",
  ]);
  assert.deepEqual(store.whole(), { "d/a": "1", "d/c": "3" });
});

Deno.test("a receiver that only routes to streams needs no permission for the disk", async () => {
  using temp = tempFolder();
  plant(temp.path, {
    "main.js": `
      import { receive, receiveHandler, send } from ${
      JSON.stringify(`${new URL(`file://${ROOT}/mod.ts`)}`)
    };
      const route = ({ path }) => new WritableStream({ close: () => console.log(path) });
      const [a, b] = [new TransformStream(), new TransformStream()];
      await Promise.all([
        send({ readable: a.readable, writable: b.writable }, [{ name: "d/wire", stream: new Blob(["1"]).stream() }]),
        receive({ readable: b.readable, writable: a.writable }, { route }),
      ]);
      const handler = await receiveHandler({ route, secret: false });
      const headers = { "content-length": "1" };
      console.log((await handler(new Request("http://here/d/put", { method: "PUT", body: "1", headers }))).status);`,
  });
  const output = await run(Deno.execPath(), ["run", "--no-prompt", "main.js"], { cwd: temp.path });
  assert.match(text(output), /^d\/wire\nd\/put\n.*201/);
});
