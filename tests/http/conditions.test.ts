// Sections 13 and 14 of RFC 9110.

import assert from "node:assert/strict";
import { sendHandler } from "../../mod.ts";
import { plant, tempFolder } from "../support/system.ts";

const [BEFORE, AT, AFTER] = [36, 37, 38].map((second) => `Sun, 06 Nov 1994 08:49:${second} GMT`);

Deno.test("conditions are judged in the order of the standard, and before a range", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "0123456789", empty: "", "d/x": "", future: "" });
  Deno.utimeSync(temp.at("f"), 0, new Date(Date.parse(AT) + 500));
  Deno.utimeSync(temp.at("future"), 0, new Date(Date.now() + 1e9));
  const handler = await sendHandler(["f", "empty", "d", "future"].map(temp.at), { secret: false });
  const ask = async (path, headers, method = "GET") => {
    const response = await handler(new Request(`http://here/${path}`, { method, headers }));
    await response.bytes();
    return response;
  };
  const etag = (await ask("f")).headers.get("etag");
  const range = "bytes=5-";
  for (
    const [status, headers, path = "f", method] of [
      [412, { "if-unmodified-since": BEFORE, range }],
      [412, { "if-unmodified-since": "Sunday, 06-Nov-94 08:49:36 GMT" }],
      [412, { "if-unmodified-since": "Sun Nov  6 08:49:36 1994" }],
      [206, { "if-unmodified-since": AT, range }],
      [200, { "if-unmodified-since": "1990" }],
      [200, { "if-unmodified-since": `${BEFORE}, ${BEFORE}` }],
      [200, { "if-unmodified-since": BEFORE, "if-match": `"a,b", ${etag}` }],
      [412, { "if-match": `W/${etag}` }],
      [412, { "if-match": '"other"', "if-none-match": etag }],
      [304, { "if-none-match": `"other", W/${etag}`, range: "bytes=99-" }],
      [304, { "if-none-match": "*" }, "f", "HEAD"],
      [200, { "if-none-match": '"other"', "if-modified-since": AFTER }],
      [304, { "if-modified-since": AT }],
      [200, { "if-modified-since": BEFORE }],
      [200, { range }, "f", "HEAD"],
      [200, { range: "bytes=99-" }, "f", "HEAD"],
      [200, { range, "if-range": `W/${etag}` }],
      [200, { range, "if-range": AT }],
      [200, { range: "bytes=-5" }, "empty"],
      [416, { range: "bytes=0-" }, "empty"],
      [412, { "if-match": etag }, "d"],
      [200, { "if-match": "*", "if-modified-since": AFTER, range }, "d"],
      [404, { "if-match": '"other"' }, "missing"],
    ]
  ) {
    assert.equal(
      (await ask(path, headers, method)).status,
      status,
      JSON.stringify([path, headers]),
    );
  }
  assert.equal((await ask("f", { "if-none-match": etag })).headers.get("etag"), etag);
  assert.ok(Date.parse((await ask("future")).headers.get("last-modified")) <= Date.now());
});
