import { freePort, locate, redirected, run, untilListening } from "../processes.ts";
import { available, median, MIB, printTable, type Setup, shuffled, warmMemory } from "../race.ts";
import { againstRelease } from "../trees.ts";

/** The part of Puppeteer that is used. Its own types would bring in the DOM's globals. */
interface Browser {
  newPage(): Promise<{
    goto(url: string): Promise<unknown>;
    $(selector: string): Promise<{ uploadFile(path: string): Promise<void> }>;
    close(): Promise<void>;
  }>;
  process(): { pid: number };
  close(): Promise<void>;
}

const PUPPETEER = "npm:puppeteer-core@24.43.1";
const NOWHERE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
const BROWSERS = {
  "chromium": { browser: "chrome", args: ["--no-sandbox", "--no-proxy-server", NOWHERE] },
  "firefox-esr": { browser: "firefox", extraPrefsFirefox: { "network.dns.disabled": true } },
};

/** One file from the page, against the last release in the same browser. */
export async function page(setup: Setup): Promise<void> {
  const trees = await againstRelease(setup.folder);
  const { launch } = await import(PUPPETEER);
  for (const [name, options] of Object.entries(BROWSERS).filter(([name]) => available(name))) {
    const browser: Browser = await launch({ ...options, executablePath: locate(name) });
    const laps = trees.map((): Awaited<ReturnType<typeof lap>>[] => []);
    try {
      for (let round = 0; round < setup.rounds; round++) {
        for (const [at, [, root]] of shuffled(trees)) {
          laps[at].push(await lap(browser, root, setup));
        }
      }
    } finally {
      await browser.close();
    }
    const medians = laps.map((own) => median(own.map(({ seconds }) => seconds)));
    printTable(`${setup.bytes / MIB} MiB from the page in ${name}; median of ${setup.rounds}`, [
      ["", "seconds", "range", "ratio", "receiver's peak MiB", "browser's growth MiB"],
      ...laps.map((own, at) => {
        const times = own.map(({ seconds }) => seconds);
        return [
          trees[at][0],
          medians[at].toFixed(2),
          `${Math.min(...times).toFixed(2)}-${Math.max(...times).toFixed(2)}`,
          at === 0 ? "" : (medians[at] / medians[0]).toFixed(2),
          Math.max(...own.map(({ peak }) => peak)).toFixed(0),
          Math.max(...own.map(({ growth }) => growth)).toFixed(0),
        ];
      }),
    ]);
  }
}

/** The clock runs from choosing the file until the receiver has ended. */
async function lap(browser: Browser, root: string, { folder, file, bytes }: Setup) {
  const [port, output, events] = [freePort(), `${folder}/output`, `${folder}/events`];
  const receive = [`${root}/cli.ts`, "receive", "--web", "--json", "--port", port, "-o", output];
  const receiver = run(redirected([Deno.execPath(), "run", "-A", ...receive], "/dev/null", events));
  await Promise.race([untilListening(port), receiver]);
  const tab = await browser.newPage();
  using _warm = warmMemory(folder, 1.25 * bytes);
  await tab.goto(JSON.parse(Deno.readTextFileSync(events).split("\n")[0]).url);
  const input = await tab.$("#files");
  const sizes = [memoryBelow(browser.process().pid)];
  const timer = setInterval(() => sizes.push(memoryBelow(browser.process().pid)), 500);
  const start = performance.now();
  await input.uploadFile(file);
  const { peak } = await receiver.finally(() => clearInterval(timer));
  const seconds = (performance.now() - start) / 1000;
  await tab.close();
  await run(["cmp", file, output]);
  Deno.removeSync(output);
  return { seconds, peak, growth: Math.max(...sizes) - sizes[0] };
}

/** The resident memory of a process and its descendants, in MiB. */
function memoryBelow(pid: number | string): number {
  try {
    const own = /VmRSS:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${pid}/status`))?.[1] ?? 0;
    const children = [...Deno.readDirSync(`/proc/${pid}/task`)].flatMap(({ name }) =>
      Deno.readTextFileSync(`/proc/${pid}/task/${name}/children`).match(/\d+/g) ?? []
    );
    return children.reduce((sum, child) => sum + memoryBelow(child), Number(own) / 1024);
  } catch {
    return 0; // It has just ended.
  }
}
