import assert from "node:assert/strict";
import { download } from "../../mod.ts";
import { collector, noise } from "../support/bytes.ts";
import { assertFails, sluice } from "../support/cli.ts";
import { head, httpServer, ranged } from "../support/http.ts";
import { namesIn, tempFolder } from "../support/system.ts";

const [BODY, OTHER] = [noise(1000), noise(1000, "other")];
const redirect = (location) => [head("302 Found", { location, "content-length": 0 })];

Deno.test("two resources with one ETag and length are never joined, but a signed link resumes", async () => {
  for (
    const [first, second, expected, transferred] of [
      ["/v1", "/v2", OTHER, 1000],
      ["/get?v=1", "/get?v=2", OTHER, 1000],
      ["/latest", "/v2", OTHER, 1000],
      ["/v1", "/latest", OTHER, 1000],
      ["/v1?X-Amz-Signature=1", "/v1?X-Amz-Signature=2", BODY, 600],
    ]
  ) {
    using temp = tempFolder();
    let target = first;
    await using server = httpServer((request) => {
      if (request.path !== target) return redirect(target);
      return target === first ? ranged(request, BODY, { upTo: 400 }) : ranged(request, expected);
    });
    const warnings = [];
    const get = () =>
      download(server.url("/latest"), temp.at("f"), {
        retries: 0,
        onWarning: (text) => warnings.push(text),
      });
    await assert.rejects(get(), { code: "TRUNCATED" });
    target = second;
    assert.deepEqual([(await get()).transferred, Deno.readFileSync(temp.at("f"))], [
      transferred,
      expected,
    ]);
    assert.match(
      warnings.join(),
      expected === BODY ? /^$/ : /400 bytes kept earlier are not used, as the URL/,
    );
  }
});

Deno.test("only chunked coding proves an end, and no other coding is saved as the file", async () => {
  const get = async (headers) => {
    await using server = httpServer(() => [head("200 OK", headers), BODY.subarray(0, 400)]);
    return await download(server.url(), collector(), { retries: 0 });
  };
  await assert.rejects(get({ "transfer-encoding": "identity", "content-length": 1000 }), {
    expected: 1000,
    received: 400,
  });
  assert.equal((await get({ "transfer-encoding": "identity" })).verified, false);
  await assert.rejects(get({ "transfer-encoding": "gzip" }), /transfer coding "gzip"/);
});

Deno.test("get promises to resume only what it can, and says when it starts over", async () => {
  for (
    const [etag, flags, promise, later] of [
      ['"v1"', [], /\.part\. Run it again to resume\.$/, /^Saved/],
      [
        'W/"v1"',
        [],
        /cannot use them, as the server gives no strong ETag[^.]*\.$/,
        /^the 400 bytes kept earlier are not used/i,
      ],
      [
        '"v1"',
        ["--first", 999],
        /cannot use them, as only a part was asked for\.$/,
        /^the 400 bytes/i,
      ],
    ]
  ) {
    using temp = tempFolder();
    await using server = httpServer((request, count) =>
      ranged(request, BODY, { etag, upTo: count === 0 ? 400 : Infinity })
    );
    const get = () => sluice(["get", server.url(), "--retries", 0, ...flags], { cwd: temp.path });
    assertFails(await get(), 3, promise);
    assert.match((await get()).stderr, later);
    assert.deepEqual(namesIn(temp.path), ["file"]);
  }
});

Deno.test("a Host header is sent, and one that cannot be is named", async () => {
  await using server = httpServer((request) => ranged(request, noise(3e6)));
  const warnings = [];
  const headers = { host: "example.org", "content-length": "5" };
  const { bytes } = await download(server.url(), collector(), {
    headers,
    onWarning: (text) => warnings.push(text),
  });
  assert.deepEqual([bytes, server.requests[0].headers.get("host")], [3e6, "example.org"]);
  assert.match(warnings.join(), /Content-Length is not sent/);
});
