import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { downloadName } from "../../lib/http/download_name.ts";
import { download, resolveUrl } from "../../mod.ts";
import { collector, forever, noise, sha256 } from "../support/bytes.ts";
import { head, httpServer, ranged, STALL } from "../support/http.ts";
import { installed, namesIn, plant, run, tempFolder } from "../support/system.ts";

const BODY = noise(300_000);
const GZIPPED = new Uint8Array(gzipSync(BODY));
const sized = (
  body,
  headers,
) => [head("200 OK", { "content-length": body.length, ...headers }), body];
const redirect = (location) => [head("302 Found", { location, "content-length": 0 })];
const CHUNKED = [
  head("200 OK", { "transfer-encoding": "chunked" }),
  `${BODY.length.toString(16)}\r\n`,
  BODY,
  "\r\n",
];
const ranges = ({ requests }) => requests.map(({ headers }) => headers.get("range"));

const WHOLE = {
  plain: [() => sized(BODY), BODY, true],
  empty: [() => sized(new Uint8Array()), new Uint8Array(), true],
  chunked: [() => [...CHUNKED, "0\r\n\r\n"], BODY, true],
  "gzip-encoded": [() => sized(GZIPPED, { "content-encoding": "gzip" }), GZIPPED, true],
  "ended by closing": [() => [head("200 OK"), BODY], BODY, false],
  redirected: [({ path }) => path.length < 9 ? redirect(`${path}x`) : sized(BODY), BODY, true],
};

for (const [name, [respond, expected, verified]] of Object.entries(WHOLE)) {
  Deno.test(`download: a body that is ${name} is saved as curl saves it`, async () => {
    using temp = tempFolder();
    await using server = httpServer(respond);
    const result = await download(server.url(), temp.path, { sha256: true });
    assert.deepEqual([namesIn(temp.path), result.sha256, result.verified], [
      ["file"],
      sha256(expected),
      verified,
    ]);
    assert.deepEqual(Deno.readFileSync(temp.at("file")), expected);
    if (installed("curl")) {
      assert.deepEqual(await run("curl", ["-sL", "--noproxy", "*", server.url()]), expected);
    }
  });
}

const BROKEN = {
  "a 404": [() => [head("404 Not Found", { "content-length": 4 }), "gone"], "REFUSED"],
  "a 416 out of the blue": [() => [head("416 Nope", { "content-length": 0 })], "REFUSED"],
  "a 206 out of the blue": [() => [head("206 Partial", { "content-length": 1 }), "x"], "CORRUPT"],
  "a short body": [() => sized(BODY).with(1, BODY.subarray(0, 9)), "TRUNCATED"],
  "a chunked body with no end": [() => CHUNKED, "TRUNCATED"],
  "a broken chunk": [() => [...CHUNKED, "zz\r\n"], "TRUNCATED"],
  "a stall in the body": [() => [...CHUNKED, STALL], "TIMEOUT"],
  "a stall before the headers": [() => [STALL], "TIMEOUT"],
  "a redirect loop": [() => redirect("/file"), "LIMIT"],
  "a redirect to a local file": [() => redirect("file:///etc/hostname"), "CORRUPT"],
};

for (const [name, [respond, code]] of Object.entries(BROKEN)) {
  Deno.test(`download: ${name} never becomes the file`, async () => {
    using temp = tempFolder();
    await using server = httpServer(respond);
    await assert.rejects(
      download(server.url(), temp.at("f"), {
        retries: 0,
        idleTimeout: code === "TIMEOUT" ? 100 : 9000,
      }),
      { code },
    );
    assert.deepEqual(namesIn(temp.path).filter((name) => name !== ".f.sluice-get-v1.part"), []);
  });
}

Deno.test("download: 503 is retried as Retry-After says, a bounded number of times", async () => {
  const busy = (seconds) => [head("503 Busy", { "retry-after": seconds, "content-length": 0 })];
  await using server = httpServer(({ path }, count) =>
    path === "/later" ? busy(3600) : count === 2 ? sized(BODY) : busy(0)
  );
  const waits = [];
  assert.equal(
    (await download(server.url(), collector(), { onRetry: (_, wait) => waits.push(wait) })).bytes,
    BODY.length,
  );
  assert.deepEqual(waits, [0, 0]);
  await assert.rejects(download(server.url(), collector(), { retries: 2 }), /answered 503/);
  await assert.rejects(download(server.url("/later"), collector()), /asks for a wait of 3600 s/);
  assert.equal(server.requests.length, 7);
});

Deno.test("download: a cut is resumed within the call, into a stream too", async () => {
  await using server = httpServer((request) => ranged(request, BODY, { upTo: 200_000 }));
  const sink = collector();
  await download(server.url(), sink, { expectedSha256: sha256(BODY) });
  assert.deepEqual([sink.bytes(), ranges(server)], [BODY, [null, "bytes=200000-"]]);
});

const OTHER = noise(300_000, "other");
const LATER = {
  "is unchanged": [(request) => ranged(request, BODY), BODY, 200_000],
  "has changed": [(request) => ranged(request, OTHER, { etag: '"v2"' }), OTHER, 300_000],
  "is sent whole, ignoring the range": [() => sized(BODY), BODY, 300_000],
  "has changed, and If-Range is ignored": [
    ({ headers }) => {
      if (headers.has("range")) headers.set("if-range", '"v2"');
      return ranged({ headers }, OTHER, { etag: '"v2"' });
    },
    OTHER,
    300_000,
  ],
  "answers 416": [
    ({ headers }) =>
      headers.has("range") ? [head("416 Nope", { "content-length": 0 })] : sized(OTHER),
    OTHER,
    300_000,
  ],
  "is sent from the wrong offset": [
    ({ headers }) => {
      if (headers.has("range")) headers.set("range", "bytes=5-");
      return ranged({ headers }, BODY);
    },
    BODY,
    300_000,
  ],
};

for (const [name, [respond, expected, transferred]] of Object.entries(LATER)) {
  Deno.test(`download: a later call is right when the resource ${name}`, async () => {
    using temp = tempFolder();
    await using server = httpServer((request, count) =>
      count === 0 ? ranged(request, BODY, { upTo: 100_000 }) : respond(request)
    );
    await assert.rejects(download(server.url(), temp.path, { retries: 0 }), {
      expected: 300_000,
      received: 100_000,
    });
    assert.equal((await download(server.url(), temp.path)).transferred, transferred);
    assert.deepEqual([namesIn(temp.path), Deno.readFileSync(temp.at("file"))], [
      ["file"],
      expected,
    ]);
  });
}

Deno.test("download: resume data of version 1 is used, unless damaged or for another URL", async () => {
  await using server = httpServer((request) => ranged(request, BODY));
  const about = (url) =>
    `{"version":1,"request":"${sha256(url)}","validator":"\\"v1\\"","encoding":"","length":300000}`;
  for (
    const [json, kept, transferred] of [
      [about(server.url()), 1000, 299_000],
      [about(server.url()), 300_000, 1],
      [about("other"), 1000, 300_000],
      ["{", 1000, 300_000],
    ]
  ) {
    using temp = tempFolder();
    plant(temp.path, {
      ".f.sluice-get-v1.part": BODY.subarray(0, kept),
      ".f.sluice-get-v1.json": json,
    });
    assert.equal((await download(server.url(), temp.at("f"))).transferred, transferred);
    assert.deepEqual([namesIn(temp.path), Deno.readFileSync(temp.at("f"))], [["f"], BODY]);
  }
});

Deno.test("download: a call that fails leaves a whole body that was kept as it is", async () => {
  using temp = tempFolder();
  await using server = httpServer(() => [head("404 Not Found", { "content-length": 0 })]);
  const record = { version: 1, request: sha256(server.url()), validator: '"v1"', encoding: "" };
  plant(temp.path, {
    ".f.sluice-get-v1.part": BODY,
    ".f.sluice-get-v1.json": JSON.stringify({ ...record, length: BODY.length }),
  });
  await assert.rejects(download(server.url(), temp.at("f")), { code: "REFUSED" });
  assert.deepEqual(ranges(server), ["bytes=299999-"]);
  assert.equal(sha256(Deno.readFileSync(temp.at(".f.sluice-get-v1.part"))), sha256(BODY));
});

Deno.test("download: a stream is never given the start twice", async () => {
  await using server = httpServer((request) =>
    ranged(request, BODY, { etag: 'W/"weak"', upTo: 9 })
  );
  const sink = collector();
  await assert.rejects(download(server.url(), sink), /cannot resume/);
  assert.deepEqual([sink.bytes().length, ranges(server)], [9, [null, null]]);
});

Deno.test("download: credentials stay with their origin", async () => {
  await using other = httpServer(() => sized(BODY));
  await using server = httpServer(({ path }) => redirect(path === "/file" ? "/next" : other.url()));
  const headers = { cookie: "c", "x-api-key": "k", "user-agent": "ua" };
  await download(server.url().replace("//", "//me:p%40ss@"), collector(), { headers });
  const secrets = ({ headers }) =>
    ["authorization", "cookie", "x-api-key", "user-agent"].map((name) => headers.get(name));
  assert.deepEqual(secrets(server.requests[1]), [`Basic ${btoa("me:p@ss")}`, "c", "k", "ua"]);
  assert.deepEqual(secrets(other.requests[0]), [null, null, null, "ua"]);
});

Deno.test("download: first and resolve hang up on an endless body", async () => {
  await using server = httpServer(function* ({ path }) {
    if (path === "/file") return yield* redirect("/endless");
    yield head("200 OK");
    yield* forever(BODY).take(10_000);
  });
  for (const first of [0, 2000]) {
    const sink = collector();
    await download(server.url(), sink, { first });
    assert.deepEqual([sink.bytes(), sink.ending], [BODY.subarray(0, first), "closed"]);
  }
  assert.equal(await resolveUrl(server.url()), server.url("/endless"));
});

Deno.test("download: failed checks and existing files leave the name alone", async () => {
  using temp = tempFolder();
  await using server = httpServer((request) => ranged(request, BODY));
  for (
    const [options, code] of [[{ maxBytes: 5 }, "LIMIT"], [{ expectedBytes: 5 }, "CORRUPT"], [{
      expectedSha256: sha256(""),
    }, "CORRUPT"]]
  ) {
    await assert.rejects(download(server.url(), temp.path, options), { code });
    assert.ok(!namesIn(temp.path).includes("file"));
  }
  plant(temp.path, { file: "mine" });
  await assert.rejects(download(server.url(), temp.path), /already exists/);
  assert.equal(Deno.readTextFileSync(temp.at("file")), "mine");
  await download(server.url(), temp.path, { force: true });
  assert.deepEqual(Deno.readFileSync(temp.at("file")), BODY);
});

Deno.test("download: a failing output is not retried as if the network had failed", async () => {
  await using server = httpServer(() => sized(BODY));
  await assert.rejects(
    download(server.url(), new WritableStream({ write: () => Promise.reject(new Error("full")) })),
    /^Error: full/,
  );
  assert.equal(server.requests.length, 1);
});

Deno.test("a download's name is one visible step", () => {
  for (
    const [path, disposition, name] of [
      ["/a/caf%C3%A9.tar.gz?x=/y", null, "café.tar.gz"],
      ["/a/..%2F..%2Fup", null, "up"],
      ["/", null, "download"],
      ["/f", 'attachment; filename="../../etc/passwd"', "passwd"],
      ["/f", 'attachment; filename="..\\..\\boot.ini"', "boot.ini"],
      ["/f", "attachment; filename=.bashrc", "bashrc"],
      ["/f", 'attachment; filename=".."', "f"],
      ["/f", 'attachment; filename="a;b \\"c\\".txt"', 'a;b "c".txt'],
      ["/f", "attachment; filename=plain; FILENAME*=UTF-8''%E2%82%AC%00%1B.txt", "€__.txt"],
      ["/f", "attachment; filename*=iso-8859-1'en'%A3", "£"],
    ]
  ) assert.equal(downloadName(new URL(path, "http://localhost"), disposition), name);
});

Deno.test("download: taking only a part leaves an interrupted download to be resumed", async () => {
  for (const part of [{ first: 10 }, { headers: { range: "bytes=0-" } }]) {
    using temp = tempFolder();
    await using server = httpServer((request, count) =>
      ranged(request, BODY, { upTo: count === 0 ? 100_000 : Infinity })
    );
    await assert.rejects(download(server.url(), temp.path, { retries: 0 }), { code: "TRUNCATED" });
    await download(server.url(), temp.path, part);
    assert.equal((await download(server.url(), temp.path, { force: true })).transferred, 200_000);
    assert.deepEqual([namesIn(temp.path), Deno.readFileSync(temp.at("file"))], [["file"], BODY]);
  }
});
