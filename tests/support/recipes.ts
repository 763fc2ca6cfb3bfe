import * as sluice from "../../mod.ts";
import { streamOf } from "./bytes.ts";
import { socketPair, tempFolder } from "./system.ts";

const page = Deno.readTextFileSync(`${import.meta.dirname}/../../docs/recipes.md`);

/** Each recipe as `[title, code, words]`. */
export const RECIPES = page.split(/^## /m).slice(1).map((section) => {
  const [, title, words, code] = /^(.*)([^]*?)```js\n([^]*?)```/.exec(section);
  return [title, code, words];
});

export function testRecipe(title, check) {
  Deno.test(`recipe: ${title}`, { ignore: check.ignore }, () => withRecipe(title, check));
}

/**
 * A check gets `run`, which runs the block and returns what it passed to `use`; `peer`, the other
 * end of its `conn`; `hearing`, which runs it while the peer sends; and its `path`.
 */
export async function withRecipe(title, check) {
  const [, code] = RECIPES.find(([name]) => name === title);
  using temp = tempFolder();
  const ends = await socketPair();
  using conn = ends[0];
  using other = ends[1];
  const [path, peer] = [temp.at("file"), sluice.toDuplex(other)];
  const run = async (more) => {
    const used = [];
    const scope = { ...sluice, conn, path, use: (value) => void used.push(value), ...more };
    await new (async function () {}).constructor(...Object.keys(scope), code)(
      ...Object.values(scope),
    );
    return used;
  };
  const hearing = async (...parts) =>
    (await Promise.all([run(), sluice.copy(streamOf(parts), peer.writable)]))[0];
  await check({ run, hearing, peer, path, folder: temp.path });
}
