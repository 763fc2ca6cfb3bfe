// The three ways into the store. Each delivers one file and gives the receiver's view of it.

import { receiveHandler } from "../../mod.ts";
import { choose, receiver } from "./page.ts";
import { installed, plant, run, tempFolder } from "./system.ts";
import { transfer } from "./transfer.ts";

export const MODIFIED = 1e12;

/** `options.onProgress` is called before each piece is stored. */
async function byWire(path, content, options) {
  using source = tempFolder();
  plant(source.path, { [path]: content });
  Deno.utimeSync(source.at(path), MODIFIED / 1000, MODIFIED / 1000);
  const names = [];
  const { receiver } = await transfer([source.at(path.split("/")[0])], options.output, {
    receiving: { ...options, onName: (name) => names.push(name) },
  });
  return { ...receiver, names };
}

/** Serves a handler while `client` talks to it. */
async function byHttp(options, client) {
  const entries = [];
  const begun = Promise.withResolvers();
  const handler = await receiveHandler({
    ...options,
    once: true,
    secret: false,
    onBatch: begun.resolve,
    onEntry: (entry) => entries.push(entry),
  });
  await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, handler);
  await client(`http://127.0.0.1:${server.addr.port}/`);
  return await endOf(await begun.promise, entries);
}

async function endOf(batch, entries) {
  const ending = await batch.result.then((result) => ({ result }), (error) => ({ error }));
  return { ...ending, entries, names: [...batch.names] };
}

const encode = (path) => path.split("/").map(encodeURIComponent).join("/");

async function byPage(path, content, options) {
  const entries = [];
  const onEntry = (entry) => entries.push(entry);
  const { ask, uploads } = await receiver({ ...options, onEntry });
  await choose([[path, new File([content], "", { lastModified: MODIFIED })]], ask).closed;
  return await endOf(uploads[0], entries);
}

function byCurl(path, content, options) {
  return byHttp(options, async (url) => {
    using source = tempFolder();
    plant(source.path, { f: content });
    // A refusal that comes early may cut the upload, which curl takes for a failure.
    await run("sh", ["-c", 'curl -sT f "$0" || true', url + encode(path)], { cwd: source.path });
  });
}

export const ENTRANCES = {
  "the wire": { deliver: byWire, hasTimes: true },
  "the page": { deliver: byPage, hasTimes: true },
  "curl": { deliver: byCurl, hasTimes: false, ignore: !installed("curl") },
};
