// What Done promises: the link is closed, and downloads under way go on.

import assert from "node:assert/strict";
import { sendHandler } from "../../mod.ts";
import { sleep } from "../../lib/streams/waiting.ts";
import { noise, settle } from "../support/bytes.ts";
import { assertFails, assertSucceeds } from "../support/cli.ts";
import { plant, tempFolder } from "../support/system.ts";
import { ask, rawRequest, web } from "../support/web.ts";

/** Presses Done during a download that has read nothing but its status. */
async function doneDuring(size, body) {
  using temp = tempFolder();
  plant(temp.path, { f: noise(size) });
  await using sender = await web(["send", "f"], { cwd: temp.path });
  using download = await rawRequest(sender.port, "GET", `${sender.path}f`);
  assert.equal(await download.status(), 200);
  assert.equal((await ask(`${sender.url}?done`, { method: "POST" })).text, '{"running":1}');
  assert.equal((await ask(`${sender.url}f`)).status, 410);
  await body(sender, download.conn);
}

Deno.test("a download that is under way at Done is finished, however slow its end", () =>
  doneDuring(30e6, async (sender, conn) => {
    const buffer = new Uint8Array(2 ** 18);
    let total = 0;
    for (let count, pauses = 1; (count = await conn.read(buffer)) !== null;) {
      if ((total += count) > 22e6 + pauses * 1e6 && pauses++ < 6) await sleep(1200);
    }
    assert.ok(total > 30e6, `${total} bytes`);
    assertSucceeds(await sender.ended);
  }));

Deno.test("a download that breaks off after Done is exit 3", () =>
  doneDuring(30e6, async (sender, conn) => {
    conn.close();
    assertFails(await sender.ended, 3, /the link was closed, and then the download of f broke off/);
  }));

Deno.test("a download is over only when the server has written it", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "text" });
  for (const [how, outcome] of [["resolve", "served"], ["reject", "the client hung up"]]) {
    let [result, seen] = [];
    const onDownload = (download) =>
      result = download.result.then(() => seen = "served", ({ message }) => seen = message);
    const handler = await sendHandler([temp.at("f")], { secret: false, onDownload });
    const writing = Promise.withResolvers();
    const info = { remoteAddr: {}, completed: writing.promise };
    await (await handler(new Request("http://here/f"), info)).text();
    await settle();
    assert.equal(seen, undefined);
    writing[how]();
    assert.equal(await result, outcome);
  }
});

Deno.test("a connection that its client has replaced by resuming is no failure", async () => {
  using temp = tempFolder();
  plant(temp.path, { f: noise(30e6) });
  await using sender = await web(["send", "f"], { cwd: temp.path });
  using dead = await rawRequest(sender.port, "GET", `${sender.path}f`);
  await dead.status();
  await ask(`${sender.url}f`, { headers: { range: "bytes=29000000-" } });
  await ask(`${sender.url}?done`, { method: "POST" });
  dead.conn.close();
  await sender.until(/broke off/);
  assertSucceeds(await sender.ended);
});
