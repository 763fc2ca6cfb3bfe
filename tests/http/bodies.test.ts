// Uploads whose bytes are not the file's, and outputs that would not hold them all.

import assert from "node:assert/strict";
import { receiveHandler } from "../../mod.ts";
import { streamOf, utf8 } from "../support/bytes.ts";
import { assertSucceeds } from "../support/cli.ts";
import { plant, survey, tempFolder } from "../support/system.ts";
import { put, web } from "../support/web.ts";

const CHUNKED = { "transfer-encoding": "chunked" };

const upload = (path, headers = CHUNKED, body = streamOf([utf8("fo"), utf8("ur")])) =>
  new Request(`http://here/${path}`, { method: "PUT", headers, body });

Deno.test("a body that is wrapped, encoded or already read begins no upload", async () => {
  using temp = tempFolder();
  const onBatch = () => assert.fail("a batch has begun");
  const handler = await receiveHandler({ output: temp.path, secret: false, onBatch });
  const path = "f";
  const [read, peeked, held] = [upload(path), upload(path), upload(path)];
  await read.text();
  const reader = peeked.body.getReader();
  await reader.read();
  reader.releaseLock();
  held.body.getReader();
  for (
    const [status, request] of [
      [415, upload(path, { ...CHUNKED, "content-type": "Multipart/Form-Data; boundary=x" })],
      [415, upload(path, { ...CHUNKED, "content-encoding": "identity, gzip" })],
      [415, upload(path, { "transfer-encoding": "gzip, chunked" })],
      [415, upload(path, { ...CHUNKED, "content-type": "multipart/mixed; boundary=x" })],
      [500, read],
      [500, peeked],
      [500, held],
      [500, upload(path, CHUNKED, null)],
    ]
  ) assert.equal((await handler(request)).status, status);
  assert.deepEqual(survey(temp.path), {});
});

Deno.test("a PUT that names a batch may be part of a file, and begins no upload", async () => {
  using temp = tempFolder();
  const handler = await receiveHandler({ output: temp.path, secret: false });
  const { status } = await handler(upload("f?batch=a&size=8&offset=0"));
  assert.deepEqual([status, survey(temp.path)], [400, {}]);
});

Deno.test("after a form, the command goes on listening for the file", async () => {
  using temp = tempFolder();
  await using receiver = await web(["receive"], { cwd: temp.path });
  const form = new FormData();
  form.set("f", new Blob(["four"]));
  assert.match((await put(`${receiver.url}f`, form)).text, /as curl -T does/);
  await put(`${receiver.url}f`, "four", { "content-encoding": "identity" });
  assertSucceeds(await receiver.ended);
  assert.deepEqual(survey(temp.path), { f: "four" });
});

Deno.test("with force, no upload replaces one of another name", async () => {
  for (const exists of [false, true]) {
    using temp = tempFolder();
    if (exists) plant(temp.path, { inbox: null });
    const options = { output: temp.at("inbox"), force: true, secret: false };
    const handler = await receiveHandler(options);
    if (exists) Deno.removeSync(options.output);
    for (const name of ["a", "b"]) assert.equal((await handler(upload(name))).status, 201);
    assert.deepEqual(survey(options.output), { a: "four", b: "four" });
    const one = { ...options, output: temp.at("inbox/a") };
    await assert.rejects(receiveHandler(one), /each upload would replace/);
    await receiveHandler({ ...one, once: true });
  }
});

Deno.test("a condition on an upload keeps what is there, whatever force says", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "mine, and longer" });
  const handler = await receiveHandler({ output: temp.path, force: true, secret: false });
  const statusOf = async (name, headers) =>
    (await handler(upload(name, { ...CHUNKED, ...headers }))).status;
  assert.deepEqual([
    await statusOf("f", { "if-none-match": "*" }),
    await statusOf("f", { "if-match": '"old"' }),
    await statusOf("f", { "if-unmodified-since": "Sun, 06 Nov 1994 08:49:37 GMT" }),
    await statusOf("new", { "if-none-match": "*" }),
  ], [412, 412, 412, 201]);
  assert.deepEqual(survey(temp.path), { f: "mine, and longer", new: "four" });
});

Deno.test("with keepBoth, uploads keep their names in an output that was missing", async () => {
  using temp = tempFolder();
  const handler = await receiveHandler({ output: temp.at("in"), keepBoth: true, secret: false });
  for (const name of ["a", "b"]) await handler(upload(name));
  assert.deepEqual(survey(temp.at("in")), { a: "four", b: "four" });
});
