// An entrance that a test drives by hand, one step at a time.

import { Store } from "../../lib/store/store.ts";
import { Progress } from "../../lib/report/progress.ts";
import { utf8 } from "./bytes.ts";
import { plant, tempFolder } from "./system.ts";

export const ATTRIBUTES = { mode: 0o644, modified: 1e12 };

/** A delivery into a folder `out` that holds `before`. `open` begins another of the same job. */
export async function byHand({ before = {}, roots = 1, entrance, ...options } = {}) {
  using undo = new DisposableStack();
  const out = undo.use(tempFolder());
  plant(out.path, before);
  const output = typeof options.output === "string" ? out.at(options.output) : options.output;
  const store = new Store({ ...options, output: output ?? out.path }, { repeats: true });
  const entries = [];
  const open = (count = roots) =>
    store.open(count, {
      name: "the job",
      describes: "blocks",
      order: "tree",
      progress: new Progress({ onEntry: (entry) => (entries.push(entry), options.onEntry?.()) }),
      signal: new AbortController().signal,
      pause() {},
      ...entrance,
    });
  const hand = {
    out,
    store,
    entries,
    open,
    offer: (size, path = "f") => hand.delivery.file({ kind: "file", path, size, ...ATTRIBUTES }),
    async put(path, text) {
      const file = hand.offer(text.length, path);
      await file.write(0, utf8(text));
      await file.end();
      await hand.delivery.flush();
    },
    async [Symbol.asyncDispose]() {
      await store.interrupt(new Error("the test has ended"));
      out[Symbol.dispose]();
    },
  };
  hand.delivery = await open();
  undo.move();
  return hand;
}
