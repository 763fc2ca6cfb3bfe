// The printed link, in the hands of other clients than a browser, and behind a proxy.

import assert from "node:assert/strict";
import { text } from "../support/bytes.ts";
import { assertSucceeds, sluice } from "../support/cli.ts";
import { nginx } from "../support/nginx.ts";
import { installed, namesIn, plant, run, survey, tempFolder } from "../support/system.ts";
import { ask, web } from "../support/web.ts";

const AS_BROWSER = { headers: { accept: "text/html,application/xhtml+xml,*/*;q=0.8" } };

Deno.test("the link gives a browser the page, and any other client the offer", async () => {
  using temp = tempFolder();
  plant(temp.path, { "é.txt": "text", "d/a": "1" });
  for (
    const [paths, name, start] of [
      [["é.txt"], "é.txt", "text"],
      [["d"], "d.zip", "PK\x03\x04"],
      [["d", "é.txt"], "files.zip", "PK\x03\x04"],
    ]
  ) {
    await using sender = await web(["send", ...paths], { cwd: temp.path });
    for (const url of [sender.url, sender.url.slice(0, -1)]) {
      using got = tempFolder();
      assertSucceeds(await sluice(["get", url], { cwd: got.path }));
      assert.deepEqual(namesIn(got.path), [name]);
      assert.ok(text(Deno.readFileSync(got.at(name))).startsWith(start));
      // curl follows no redirect unless it is told to, and would save its empty body.
      assert.ok((await ask(url, { redirect: "manual" })).text.startsWith(start));
      const page = await ask(url, AS_BROWSER);
      assert.deepEqual([page.text.slice(0, 9), page.headers.get("vary")], ["<!doctype", "accept"]);
    }
  }
});

Deno.test("under a proxy's prefix, the redirect and the cookie stay there", {
  ignore: !installed("nginx") || !installed("curl"),
}, async () => {
  using temp = tempFolder();
  plant(temp.path, { f: "text" });
  for (const args of [["send", "f"], ["receive"]]) {
    await using end = await web(args, { cwd: temp.path });
    await using proxy = await nginx(`location /drop/ { proxy_pass http://${end.address}/; }`);
    const link = `${proxy.origin}/drop${end.path}`;
    const words = ["-sfL", "-H", "Accept: text/html", "-c", "jar", "-w", "%{url_effective}"];
    const said = text(await run("curl", [...words, link.slice(0, -1)], { cwd: temp.path }));
    assert.ok(said.startsWith("<!doctype") && said.endsWith(link), said);
    assert.match(survey(temp.path).jar, new RegExp(`\t/drop${end.path}?\t.*\tsluice\t`));
  }
});
