import { ByteReader } from "../../mod.ts";
import { ROOT } from "./cli.ts";
import { plant, run, tempFolder } from "./system.ts";

let bundle;

async function bundled() {
  using temp = tempFolder();
  const entries = ["streams", "framing"].map((name) =>
    new URL(`file://${ROOT}/lib/${name}/mod.ts`)
  );
  plant(temp.path, { "all.js": entries.map((url) => `export * from "${url}";`).join("") });
  await run(Deno.execPath(), ["bundle", "-q", "-o", "out.js", "all.js"], { cwd: temp.path });
  return Deno.readTextFileSync(temp.at("out.js"));
}

/**
 * Starts Node on `program`, which has the exports of `./streams` and `./framing` as globals. `line`
 * gives the next line that it prints.
 */
export async function inNode(program) {
  const temp = tempFolder();
  plant(temp.path, {
    "sluice.mjs": await (bundle ??= bundled()),
    "main.mjs": `Object.assign(globalThis, await import("./sluice.mjs"));\n${program}`,
  });
  const child = new Deno.Command("node", { args: [temp.at("main.mjs")], stdout: "piped" }).spawn();
  const output = new ByteReader(child.stdout);
  return {
    status: child.status,
    line: () => output.readLine(),
    async [Symbol.asyncDispose]() {
      await Promise.all([output.cancel(), child[Symbol.asyncDispose]()]);
      temp[Symbol.dispose]();
    },
  };
}
