import assert from "node:assert/strict";
import { stripVTControlCharacters } from "node:util";
import { text, utf8 } from "./bytes.ts";
import { NO_MULTICAST, ROOT } from "./cli.ts";
import { installed, tempFolder } from "./system.ts";

export const hasTerminals = Deno.build.os === "linux" && installed("script");

/** A generated code, on a line of its own. */
export const CODE_LINE = /^ +(\d{5}(?:-[a-z]+){3})\n/m;

/**
 * A shell on a pseudo-terminal, with a `sluice` command. `sees(pattern)` waits for a match on the
 * screen after the last one, and `exit()` for the shell's next prompt.
 */
export async function terminal(cwd, { through = [], root = ROOT } = {}) {
  const bin = tempFolder();
  // Outside a namespace of the test's own, nothing may be announced to the real network.
  const deno = `${Deno.execPath()} run --quiet -A ${through.length > 0 ? "" : NO_MULTICAST}`;
  Deno.writeTextFileSync(bin.at("sluice"), `#!/bin/sh\nexec ${deno} ${root}/cli.ts "$@"\n`, {
    mode: 0o755,
  });
  const shell = "PS1='[exit $?] ' HISTFILE= exec bash --norc --noediting -i";
  const [program, ...args] = [...through, "script", "-qfec", shell, "/dev/null"];
  const child = new Deno.Command(program, {
    args,
    cwd,
    env: { PATH: `${bin.path}:${Deno.env.get("PATH")}`, SHELL: "/bin/sh" },
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const keys = child.stdin.getWriter();
  let [raw, seen, over, changed] = ["", 0, false, Promise.withResolvers()];
  const screen = () => stripVTControlCharacters(raw).replaceAll("\r", "");
  const reading = (async () => {
    for await (const chunk of child.stdout) {
      raw += text(chunk);
      changed.resolve();
    }
    over = true;
    changed.resolve();
  })();
  // The shell gets a hang-up, which it passes on to its jobs.
  const hangUp = () => over || child.kill("SIGKILL");
  const deadline = setTimeout(hangUp, 120_000);
  const self = {
    screen,
    press: (characters) => keys.write(utf8(characters)),
    type: (line) => self.press(`${line}\n`),
    async sees(pattern) {
      while (true) {
        changed = Promise.withResolvers();
        const match = pattern.exec(screen().slice(seen));
        if (match) return (seen += match.index + match[0].length, match);
        assert.ok(!over, `the screen never showed ${pattern}:\n${screen()}`);
        await changed.promise;
      }
    },
    exit: async () => Number((await self.sees(/\[exit (\d+)\] /))[1]),
    async succeeds() {
      assert.equal(await self.exit(), 0, screen());
    },
    async [Symbol.asyncDispose]() {
      clearTimeout(deadline);
      hangUp();
      await Promise.all([child.status, reading, keys.abort()]);
      bin[Symbol.dispose]();
    },
  };
  await self.exit();
  return self;
}
