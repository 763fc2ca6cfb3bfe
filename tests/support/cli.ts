import assert from "node:assert/strict";
import { text } from "./bytes.ts";

export const ROOT = Deno.realPathSync(`${import.meta.dirname}/../..`);

export const NO_MULTICAST = "--deny-net=224.0.0.251";

/**
 * Starts the command. `until(pattern)` waits for its output to match, and `ended` for its exit.
 * With `input: "open"`, the test writes to `stdin` itself. `through` is a command that runs it.
 */
export function start(
  args,
  {
    input = "",
    permissions = ["-A"],
    deno = Deno.execPath(),
    root = ROOT,
    through = [],
    env,
    ...options
  } = {},
) {
  // Outside a namespace of the test's own, a listener must not announce itself to the real network.
  const exposed = args.some((arg) => arg === "--lan" || arg === "0.0.0.0") && through[0] !== "ip";
  if (exposed) permissions = [...permissions, NO_MULTICAST];
  const child = new Deno.Command(through[0] ?? deno, {
    args: [
      ...through.length > 0 ? [...through.slice(1), deno] : [],
      "run",
      "--quiet",
      "--no-prompt",
      ...permissions,
      `${root}/cli.ts`,
      ...args.map(String),
    ],
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
    env,
    ...options,
  }).spawn();
  const deadline = setTimeout(() => child.kill("SIGKILL"), 60_000);
  const chunks = { stdout: [], stderr: [] };
  let changed = Promise.withResolvers();
  let over = false;
  const collect = async (name) => {
    if (name === "stdout" && options.closeStdout) return child.stdout.cancel();
    for await (const chunk of child[name]) {
      chunks[name].push(chunk);
      changed.resolve();
    }
  };
  const feeding = input === "open"
    ? undefined
    : new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const ended = Promise.all([child.status, collect("stdout"), collect("stderr"), feeding]).then(
    async ([{ code }]) => {
      clearTimeout(deadline);
      if (input === "open" && !child.stdin.locked) await child.stdin.abort();
      over = true;
      changed.resolve();
      const [stdout, stderr] = [
        await new Blob(chunks.stdout).bytes(),
        await new Blob(chunks.stderr).text(),
      ];
      const events = (stderr.startsWith("{") ? stderr : text(stdout)).split("\n").filter((line) =>
        line.startsWith('{"event"')
      ).map(parseEvent);
      return { code, stdout, stderr, events, last: stderr.trimEnd().split("\n").at(-1) };
    },
  );
  return {
    ended,
    pid: child.pid,
    stdin: child.stdin,
    kill: (signal) => child.kill(signal),
    async until(pattern) {
      while (true) {
        changed = Promise.withResolvers();
        const output = [...chunks.stderr, ...chunks.stdout].map(text).join("");
        const match = pattern.exec(output);
        if (match) return match;
        assert.ok(!over, `the command ended without ${pattern}: ${output}`);
        await changed.promise;
      }
    },
    async [Symbol.asyncDispose]() {
      if (!over) {
        try {
          child.kill("SIGKILL");
        } catch { /* It has just ended. */ }
      }
      await ended;
    },
  };
}

/** Its `time` is there to be read, but takes no part in comparisons. */
function parseEvent(line) {
  return Object.defineProperty(JSON.parse(line), "time", { enumerable: false });
}

export const sluice = (args, options) => start(args, options).ended;

/** Starts a command that listens on a free port, which is then its `port`. */
export async function listening(args, options) {
  const process = start(args.toSpliced([...args, "--"].indexOf("--"), 0, "--port", 0), options);
  const [, port] = await process.until(/(?:Listening.*?:|"port":)(\d{4,5})\b/);
  return Object.assign(process, { port: Number(port), address: `127.0.0.1:${port}` });
}

/** Leaves out the events that a timer sends, which may come between any two others. */
export const withoutProgress = (events) => events.filter(({ event }) => event !== "progress");

/** Checks the exit code, and that the error is one line with no stack trace. */
export function assertFails({ code, stderr, last }, exit, pattern) {
  assert.match(last, pattern, stderr);
  assert.equal(code, exit, stderr);
  assert.deepEqual(stderr.split("\n").filter((line) => /^sluice: |^\s+at /.test(line)), [last]);
}

export function assertSucceeds(...results) {
  for (const { code, stderr } of results) assert.equal(code, 0, stderr);
}
