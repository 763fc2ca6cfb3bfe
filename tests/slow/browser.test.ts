import assert from "node:assert/strict";
import { noise, sha256, text } from "../support/bytes.ts";
import { assertFails, assertSucceeds } from "../support/cli.ts";
import { connect, installed, listen, plant, run, survey, tempFolder } from "../support/system.ts";
import { web } from "../support/web.ts";

const NASTY = "<img src=x onerror=alert(1)> é.txt";
const hasBrowser = installed("chromium") && installed("unzip");

/** `visit(url)` opens it under a name that is no secure context, and that leads to loopback alone. */
function inBrowser(name, body) {
  // Playwright leaves timers and pipes of its own behind.
  Deno.test(
    name,
    { ignore: !hasBrowser, sanitizeOps: false, sanitizeResources: false },
    async () => {
      using temp = tempFolder();
      const { chromium } = await import("npm:playwright-core@^1.55.0");
      await using browser = await chromium.launch({
        executablePath: text(await run("sh", ["-c", "command -v chromium"])).trim(),
        args: [
          "--host-resolver-rules=MAP box.test 127.0.0.1, MAP * ~NOTFOUND",
          "--no-proxy-server",
        ],
      });
      const page = await browser.newPage();
      const problems = [];
      page.on("dialog", (dialog) => problems.push(dialog.message()) && dialog.dismiss());
      page.on("pageerror", (error) => problems.push(error.message));
      page.on(
        "console",
        (message) =>
          /Content.Security|Trusted/.test(message.text()) && problems.push(message.text()),
      );
      const visit = async (url) => {
        await page.goto(url.replace("127.0.0.1", "box.test"));
        assert.equal(await page.evaluate("isSecureContext"), false);
      };
      const rows = () =>
        page.$$eval("#list > li", (all) =>
          Object.fromEntries(
            all.map((row) => [row.firstChild.textContent, row.querySelector(".note")?.textContent]),
          ));
      await body({ page, temp, visit, rows });
      assert.deepEqual(problems, []);
    },
  );
}

inBrowser(
  "files that are picked by keyboard arrive, each with its verdict",
  async ({ page, temp, visit, rows }) => {
    const sent = { [NASTY]: "text", empty: "", taken: "ours", "100% #1?.txt": "odd" };
    plant(temp.at("from"), { ...sent, large: noise(2e6) });
    plant(temp.at("in"), { taken: "theirs", large: "theirs" });
    await using receiver = await web(["receive"], { cwd: temp.at("in") });
    // The browser is told to intercept the dialog without waiting, so a key could overtake that.
    const [chooser] = await Promise.all([
      page.waitForEvent("filechooser"),
      visit(receiver.url).then(async () => {
        await page.keyboard.press("Tab");
        await page.keyboard.press("Enter");
      }),
    ]);
    await chooser.setFiles([...Object.keys(sent), "large"].map((name) => temp.at(`from/${name}`)));
    await page.getByText("3 files arrived, and 2 did not. The receiver has finished.").waitFor();
    const refused = "Not stored: a different file is in the way";
    assert.deepEqual(await rows(), {
      [NASTY]: "Stored",
      empty: "Stored",
      "100% #1?.txt": "Stored",
      taken: refused,
      large: refused,
    });
    assertFails(await receiver.ended, 5, /taken: a different file is in the way/);
    assert.deepEqual(survey(temp.at("in")), { ...sent, taken: "theirs", large: "theirs" });
  },
);

inBrowser(
  "a folder arrives by picker or by drop, and --keep takes more",
  async ({ page, temp, visit }) => {
    plant(temp.at("from"), {
      "picked/a": "1",
      "picked/sub/b": "2",
      "dropped/sub/c": "3",
      "dropped/hollow": null,
      loose: "4",
    });
    await using receiver = await web(["receive", "--keep", "-o", "in"], { cwd: temp.path });
    await visit(receiver.url);
    await page.setInputFiles("#folder", temp.at("from/picked"));
    await receiver.until(/Received 2 files.* into picked/);
    const session = await page.context().newCDPSession(page);
    const data = {
      items: [],
      files: [temp.at("from/dropped"), temp.at("from/loose")],
      dragOperationsMask: 1,
    };
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      await session.send(
        "Input.dispatchDragEvent",
        { type, x: 300, y: 300, data },
      );
    }
    await receiver.until(/Received 2 files.* into dropped, loose/);
    assert.deepEqual(survey(temp.at("in")), survey(temp.at("from")));
  },
);

inBrowser("an upload that is cut goes on from where it was", async ({ page, temp, visit }) => {
  const bytes = noise(40e6);
  plant(temp.path, { "from/big": bytes });
  await using receiver = await web(["receive", "--json"], { cwd: temp.path });
  using proxy = listen();
  let [passed, cuts] = [0, 0];
  (async () => {
    for await (const near of proxy) {
      const far = await connect(receiver.port);
      const cutter = new TransformStream({
        transform(chunk, controller) {
          if ((passed += chunk.length) > 15e6 * (cuts + 1) && cuts < 2) {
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
  await visit(receiver.url.replace(`${receiver.port}`, proxy.addr.port));
  await page.setInputFiles("#files", temp.at("from/big"));
  await page.getByText("1 file arrived.").waitFor();
  assertSucceeds(await receiver.ended);
  assert.deepEqual([cuts, sha256(Deno.readFileSync(temp.at("big")))], [2, sha256(bytes)]);
  assert.ok(passed < 1.25 * bytes.length, `${passed} bytes were sent`);
});

inBrowser("the page says why the receiver gave up", async ({ page, temp, visit, rows }) => {
  plant(temp.path, { "from/big": noise(5e6) });
  await using receiver = await web(["receive", "--max-size", "1k"], { cwd: temp.path });
  await visit(receiver.url);
  await page.setInputFiles("#files", temp.at("from/big"));
  assertFails(await receiver.ended, 4, /over the limit/);
  assert.deepEqual(await rows(), { big: "Not stored: the upload is over the limit of 1024 bytes" });
});

inBrowser(
  "a file and a zip are downloaded, and Done ends the command",
  async ({ page, temp, visit }) => {
    plant(temp.path, {
      [NASTY]: "<script>alert(2)</script>",
      "d/sub/a": noise(1e6),
      "d/</script>": "",
    });
    await using sender = await web(["send", NASTY, "d"], { cwd: temp.path });
    await visit(sender.url);
    await page.getByText("3 files, 976.6 KiB.").waitFor();
    const save = async (name) => {
      const [download] = await Promise.all([
        page.waitForEvent("download"),
        page.getByRole("link", { name, exact: true }).click(),
      ]);
      return await download.path();
    };
    assert.equal(Deno.readTextFileSync(await save(NASTY)), "<script>alert(2)</script>");
    for (const name of ["d/", "Download all as a zip"]) {
      assert.match(
        text(await run("unzip", ["-t", await save(name)])),
        /d\/sub\/a +OK[^]*No errors/,
      );
    }
    await page.getByRole("button", { name: "Done" }).click();
    const ended = await sender.ended;
    assertSucceeds(ended);
    assert.match(ended.last, /Served 3 downloads/);
  },
);

inBrowser("one file has a button, and Done says only what the sender has heard", async (given) => {
  const { page, temp, visit } = given;
  plant(temp.path, { f: "text" });
  await using sender = await web(["send", "f"], { cwd: temp.path });
  await visit(sender.url);
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "Download", exact: true }).click(),
  ]);
  assert.equal(Deno.readTextFileSync(await download.path()), "text");
  const done = page.getByRole("button", { name: "Done" });
  for (
    const intercept of [
      (route) => route.abort(),
      (route) => route.fulfill({ status: 502, body: "<h1>Bad Gateway</h1>" }),
      (route) => route.fulfill({ status: 200, body: "<h1>Sign in to this Wi-Fi</h1>" }),
    ]
  ) {
    await page.route(/done$/, intercept, { times: 1 });
    await done.click();
    await page.getByText("the link may still be open").waitFor();
  }
  await done.click();
  await page.getByText("The link is closed.", { exact: true }).waitFor();
  assertSucceeds(await sender.ended);
});
