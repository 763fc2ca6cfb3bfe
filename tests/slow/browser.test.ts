import assert from "node:assert/strict";
import { eventually, inBrowsers } from "../support/browser.ts";
import { noise, sha256, text } from "../support/bytes.ts";
import { assertFails, assertSucceeds, ROOT } from "../support/cli.ts";
import { nginx } from "../support/nginx.ts";
import { connect, listen, namesIn, plant, run, survey } from "../support/system.ts";
import { web } from "../support/web.ts";

const NASTY = "<img src=x onerror=alert(1)> é.txt";
const sumOf = (path) => sha256(Deno.readFileSync(path));

/** A proxy in front of `end`, with its `url`. It answers a request itself if `intercept` does. */
function proxyTo(end, intercept) {
  const quiet = { onListen() {}, onError: () => new Response(null, { status: 500 }) };
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, ...quiet }, async (request) => {
    const { method, headers, url } = request;
    const body = method === "GET" ? undefined : await request.bytes();
    const { pathname, search } = new URL(url);
    return await intercept(request) ??
      await fetch(new URL(pathname + search, end.url), { method, headers, body })
        .catch(() => new Response("<h1>Bad Gateway</h1>", { status: 502 }));
  });
  return Object.assign(server, { url: end.url.replace(`:${end.port}`, `:${server.addr.port}`) });
}

inBrowsers(
  "files that are picked by keyboard arrive, each with its verdict",
  async ({ temp, visit }) => {
    const sent = { [NASTY]: "text", empty: "", taken: "ours", "100% #1?.txt": "odd" };
    plant(temp.at("from"), { ...sent, large: noise(2e6) });
    plant(temp.at("in"), { taken: "theirs", large: "theirs" });
    await using receiver = await web(["receive"], { cwd: temp.at("in") });
    const page = await visit(receiver.url);
    await page.evaluate(
      `files.onclick = (event) => (event.preventDefault(), files.title = "opened")`,
    );
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    assert.equal(await page.evaluate("files.title"), "opened");
    await page.pick(...[...Object.keys(sent), "large"].map((name) => temp.at(`from/${name}`)));
    await page.says(/3 files arrived, and 2 did not. The receiver has finished./);
    const refused = "Not stored: a different file is in the way";
    assert.deepEqual(await page.rows(), [
      ["taken", refused],
      ["large", refused],
      [NASTY, "Stored"],
      ["empty", "Stored"],
      ["100% #1?.txt", "Stored"],
    ]);
    assertFails(await receiver.ended, 5, /taken: a different file is in the way/);
    assert.deepEqual(survey(temp.at("in")), { ...sent, taken: "theirs", large: "theirs" });
  },
);

// Firefox cannot be driven to pick or drop a folder.
inBrowsers(
  "a folder arrives by picker or by drop, and --keep takes more",
  async ({ temp, visit }) => {
    plant(temp.at("from"), {
      "picked/a": "1",
      "picked/sub/b": "2",
      "dropped/sub/c": "3",
      "dropped/hollow": null,
      loose: "4",
    });
    await using receiver = await web(["receive", "--keep", "-o", "in"], { cwd: temp.path });
    const page = await visit(receiver.url);
    await (await page.$("#folder")).uploadFile(temp.at("from/picked"));
    await receiver.until(/Received 2 files.* into picked/);
    const session = await page.createCDPSession();
    const files = [temp.at("from/dropped"), temp.at("from/loose")];
    const data = { items: [], files, dragOperationsMask: 1 };
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      await session.send("Input.dispatchDragEvent", { type, x: 300, y: 300, data });
    }
    await receiver.until(/Received 2 files.* into dropped, loose/);
    assert.deepEqual(survey(temp.at("in")), survey(temp.at("from")));
  },
  { only: "chromium" },
);

inBrowsers("an upload that is cut goes on from where it was", async ({ temp, visit }) => {
  const bytes = noise(80e6);
  plant(temp.path, { "from/big": bytes });
  await using receiver = await web(["receive", "--json"], { cwd: temp.path });
  using proxy = listen();
  let [passed, cuts] = [0, 0];
  (async () => {
    for await (const near of proxy) {
      const far = await connect(receiver.port);
      const cutter = new TransformStream({
        transform(chunk, controller) {
          if ((passed += chunk.length) > 30e6 * (cuts + 1) && cuts < 2) {
            throw new Error(`cut ${++cuts}`);
          }
          controller.enqueue(chunk);
        },
      });
      Promise.allSettled([
        near.readable.pipeThrough(cutter).pipeTo(far.writable),
        far.readable.pipeTo(near.writable),
      ]);
    }
  })().catch(() => {});
  const page = await visit(receiver.url.replace(`${receiver.port}`, proxy.addr.port));
  await page.pick(temp.at("from/big"));
  await page.says(/1 file arrived./);
  assertSucceeds(await receiver.ended);
  assert.deepEqual([cuts, sumOf(temp.at("big"))], [2, sha256(bytes)]);
  assert.ok(passed < 1.25 * bytes.length, `${passed} bytes were sent`);
});

inBrowsers("the page says why the receiver gave up", async ({ temp, visit }) => {
  plant(temp.path, { "from/big": noise(5e6) });
  await using receiver = await web(["receive", "--max-size", "1k"], { cwd: temp.path });
  const page = await visit(receiver.url);
  await page.pick(temp.at("from/big"));
  assertFails(await receiver.ended, 4, /over the limit/);
  const why = "Not stored: the upload is over the limit of 1024 bytes";
  assert.deepEqual(await page.rows(), [["big", why]]);
});

inBrowsers(
  "a file that changes after it is chosen is reported, and holds up no other",
  async ({ temp, visit }) => {
    const [old, large] = ["the first draft", noise(3e6)];
    const before = {
      rewritten: large,
      grown: old,
      shrunk: old,
      emptied: old,
      filled: "",
      gone: old,
    };
    plant(temp.at("from"), { ...before, longer: large, last: "stays" });
    await using receiver = await web(["receive", "-o", "in/"], { cwd: temp.path });
    let requests = 0;
    await using proxy = proxyTo(receiver, ({ method }) => {
      if (method !== "POST" || requests++ !== 1) return;
      const after = {
        rewritten: noise(3e6, 1),
        longer: noise(3e6 + 1, 1),
        emptied: "",
        filled: "x",
      };
      plant(temp.at("from"), {
        ...after,
        grown: "the final text, which is longer",
        shrunk: "short",
      });
      Deno.removeSync(temp.at("from/gone"));
    });
    const page = await visit(proxy.url);
    await page.pick(
      ...[...Object.keys(before), "longer", "last"].map((name) => temp.at(`from/${name}`)),
    );
    await page.says(/arrived/);
    assertFails(await receiver.ended, 6, /rewritten: .*(has changed|cannot read)/);
    // An empty file needs no second reading, so it may go as it was when it was chosen.
    const stored = namesIn(temp.at("in")).filter((name) => !name.startsWith("."));
    const { filled = "", ...others } = Object.fromEntries(
      stored.map((name) => [name, Deno.readTextFileSync(temp.at(`in/${name}`))]),
    );
    assert.deepEqual([filled, others], ["", { last: "stays" }]);
  },
);

inBrowsers("a tab that is lost goes on from the kept bytes", async ({ temp, visit }) => {
  const bytes = noise(24e6);
  plant(temp.path, { "from/a": "first", "from/movie": bytes });
  const files = [temp.at("from/a"), temp.at("from/movie")];
  await using receiver = await web(["receive", "-o", "in/"], { cwd: temp.path });
  const [lost, half] = [Promise.withResolvers(), 8e6];
  let sent = 0;
  await using proxy = proxyTo(receiver, ({ headers }) => {
    if (sent > half) return lost.resolve(), new Response(null, { status: 502 });
    sent += Number(headers.get("content-length"));
  });
  const first = await visit(proxy.url);
  await first.pick(...files);
  await lost.promise;
  await first.says(/does not answer[^]*MiB of 22.9 MiB/);
  await first.close();
  const second = await visit(receiver.url);
  await second.pick(...files);
  await second.says(/2 files arrived. The receiver has finished./);
  const ended = await receiver.ended;
  assertSucceeds(ended);
  assert.match(ended.last, /^Received 2 files, 22.9 MiB, .*checksums verified.$/);
  assert.doesNotMatch(ended.stderr, /not used/);
  assert.deepEqual([namesIn(temp.at("in")), sumOf(temp.at("in/movie"))], [
    ["a", "movie"],
    sha256(bytes),
  ]);
});

inBrowsers(
  "photos of one name are numbered, and many files take few requests",
  async ({ temp, visit }) => {
    const paths = Array.from({ length: 300 }, (_, n) => `from/${n}/image.jpg`);
    plant(temp.path, Object.fromEntries(paths.map((path) => [path, path])));
    await using receiver = await web(["receive", "-o", "in/"], { cwd: temp.path });
    let requests = 0;
    await using proxy = proxyTo(receiver, () => void requests++);
    const page = await visit(proxy.url);
    await page.pick(...paths.map(temp.at));
    await page.says(/300 files arrived./);
    assertSucceeds(await receiver.ended);
    assert.deepEqual((await page.rows())[2], ["image.jpg", "Stored as image (3).jpg"]);
    assert.deepEqual(Object.values(survey(temp.at("in"))).sort(), paths.sort());
    assert.ok(requests < 20, `${requests} requests`);
  },
);

inBrowsers(
  "an upload passes nginx as it comes, and as the manual sets it up",
  async ({ temp, visit }) => {
    plant(temp.path, { "from/big": noise(12e6), "from/small": "s" });
    const manual = Deno.readTextFileSync(`${ROOT}/docs/command-line.md`);
    const plain = "location /drop/ { proxy_pass http://127.0.0.1:8000/; }";
    for (const [n, location] of [plain, /```nginx\n([^`]*)```/.exec(manual)[1]].entries()) {
      await using receiver = await web(["receive", "-o", `${n}/`], { cwd: temp.path });
      await using proxy = await nginx(location.replace(":8000", `:${receiver.port}`));
      const page = await visit(`${proxy.origin}/drop${receiver.path.slice(0, -1)}`);
      await page.pick(temp.at("from/big"), temp.at("from/small"));
      await page.says(/2 files arrived./);
      assertSucceeds(await receiver.ended);
      assert.equal(sumOf(temp.at(`${n}/big`)), sha256(noise(12e6)));
    }
  },
  { needs: ["nginx"] },
);

inBrowsers(
  "what a proxy answers is never shown, and never taken for the receiver's word",
  async ({ temp, visit }) => {
    plant(temp.path, { "from/f": "text" });
    await using receiver = await web(["receive"], { cwd: temp.path });
    let answer;
    await using proxy = proxyTo(receiver, ({ method }) => method === "POST" ? answer() : undefined);
    const page = await visit(proxy.url);
    answer = () => Response.json({ listed: 1, outcomes: [{ status: "transferred" }] });
    await page.pick(temp.at("from/f"));
    await page.says(/something on the way to the receiver answers with HTTP status 200/);
    answer = () => new Response("<h1>Sign in</h1>", { status: 403 });
    await page.says(/0 files arrived[^]*not stored: something on the way .* HTTP status 403$/i);
  },
);

inBrowsers(
  "a file and a zip are downloaded, and Done ends the command",
  async ({ temp, downloads, visit }) => {
    plant(temp.path, {
      [NASTY]: "<script>alert(2)</script>",
      "d/sub/a": noise(1e6),
      "d/</script>": "",
    });
    await using sender = await web(["send", NASTY, "d"], { cwd: temp.path });
    const page = await visit(sender.url);
    await page.says(/3 files, 976.6 KiB./);
    await page.press(NASTY);
    await saved(
      downloads,
      (path) => assert.equal(Deno.readTextFileSync(path), "<script>alert(2)</script>"),
    );
    for (const label of ["d/", "Download all as a zip"]) {
      await page.press(label);
      await saved(
        downloads,
        async (path) =>
          assert.match(text(await run("unzip", ["-t", path])), /d\/sub\/a +OK[^]*No errors/),
      );
    }
    await page.press("Done");
    const ended = await sender.ended;
    assertSucceeds(ended);
    assert.match(ended.last, /Served 3 downloads/);
  },
  { needs: ["unzip"] },
);

inBrowsers(
  "one file has a button, and Done says only what the sender has heard",
  async ({ temp, downloads, visit }) => {
    plant(temp.path, { f: "text" });
    await using sender = await web(["send", "f"], { cwd: temp.path });
    const answers = [
      new Response(new ReadableStream({ pull: (controller) => controller.error("cut") })),
      new Response("<h1>Bad Gateway</h1>", { status: 502 }),
      new Response("<h1>Sign in to this Wi-Fi</h1>"),
    ];
    await using proxy = proxyTo(
      sender,
      ({ url }) => url.endsWith("done") ? answers.shift() : undefined,
    );
    const page = await visit(proxy.url);
    await page.press("Download");
    await saved(downloads, (path) => assert.equal(Deno.readTextFileSync(path), "text"));
    while (answers.length > 0) {
      await page.evaluate(`document.getElementById("status").textContent = ""`);
      await page.press("Done");
      await page.says(/the link may still be open/);
    }
    await page.press("Done");
    await page.says(/^The link is closed.$/m);
    assertSucceeds(await sender.ended);
  },
);

/** Waits until the one download passes `check`, and removes it. */
function saved(downloads, check) {
  return eventually(async () => {
    const [name, ...others] = namesIn(downloads.path);
    assert.ok(others.length === 0 && !/\.(part|crdownload)$|^\./.test(name));
    await check(downloads.at(name));
    Deno.removeSync(downloads.at(name));
  });
}
