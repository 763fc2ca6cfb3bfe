import assert from "node:assert/strict";
import { text } from "./bytes.ts";
import { installed, run, tempFolder } from "./system.ts";

/** Under this name a page is no secure context. It leads to loopback, and no other name resolves. */
const HOST = "box.test";

const BROWSERS = {
  "chromium": (downloadPath) => ({
    browser: "chrome",
    downloadBehavior: { policy: "allow", downloadPath },
    args: [
      "--no-sandbox",
      "--no-proxy-server",
      `--host-resolver-rules=MAP ${HOST} 127.0.0.1, MAP * ~NOTFOUND`,
    ],
  }),
  "firefox-esr": (downloadPath) => ({
    browser: "firefox",
    extraPrefsFirefox: {
      "network.dns.forceResolve": "127.0.0.1",
      "network.proxy.type": 0,
      "browser.download.folderList": 2,
      "browser.download.dir": downloadPath,
      "browser.download.alwaysOpenPanel": false,
    },
  }),
};

/** Polls, as a browser tells of little by events. */
export async function eventually(check) {
  for (const end = Date.now() + 45_000;; await new Promise((next) => setTimeout(next, 25))) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > end) throw error;
    }
  }
}

/** Makes a test for each browser, or for `only` one. `needs` are other programs. */
export function inBrowsers(name, body, { only, needs = [] } = {}) {
  for (const [program, options] of Object.entries(BROWSERS)) {
    if (only && only !== program) continue;
    const ignore = ![program, ...needs].every(installed);
    // Puppeteer leaves timers and pipes of its own behind.
    Deno.test(
      `${program}: ${name}`,
      { ignore, sanitizeOps: false, sanitizeResources: false },
      async () => {
        using temp = tempFolder();
        using downloads = tempFolder();
        const { launch } = await import("npm:puppeteer-core@24.43.1");
        const executablePath = text(await run("sh", ["-c", `command -v ${program}`])).trim();
        const browser = await launch({ ...options(downloads.path), executablePath });
        const problems = [];
        try {
          await body({ temp, downloads, visit: (url) => visit(browser, url, problems) });
        } finally {
          await browser.close();
        }
        assert.deepEqual(problems, []);
      },
    );
  }
}

/** Opens a tab. A dialog, an uncaught error or a breach of the page's policy is one of `problems`. */
async function visit(browser, url, problems) {
  const page = await browser.newPage();
  page.on("dialog", (dialog) => problems.push(dialog.message()) && dialog.dismiss());
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => {
    if (/Content.Security|Trusted/.test(message.text())) problems.push(message.text());
  });
  await page.goto(url.replace("127.0.0.1", HOST));
  assert.equal(await page.evaluate("isSecureContext"), false);
  return Object.assign(page, {
    pick: async (...paths) => await (await page.$("#files")).uploadFile(...paths),
    says: (pattern) =>
      eventually(async () => assert.match(await page.evaluate("document.body.innerText"), pattern)),
    rows: () =>
      page.$$eval(
        "#list > li",
        (all) => all.map((row) => [row.firstChild.textContent, row.lastChild.textContent]),
      ),
    press: async (label) => {
      for (const control of await page.$$("a, button")) {
        if (await control.evaluate((it) => it.textContent) === label) return await control.click();
      }
      assert.fail(`nothing is called ${label}`);
    },
  });
}
