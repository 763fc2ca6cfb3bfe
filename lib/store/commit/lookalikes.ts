import { basename } from "node:path";
import { probe } from "../../io/system_errors.ts";
import type { Place } from "../paths/place.ts";
import { Unstorable } from "../unstorable.ts";

/**
 * Of two names that a file system takes for one, the first keeps its claim, though it may still be
 * on its way. Call this before making the entry for `place` at `path`, and call the result, if
 * there is one, afterwards. It throws if making the entry has made an earlier lookalike appear too.
 */
export function watchLookalikes({ folder, name }: Place, path: string): (() => void) | undefined {
  const lookalikes = folder.spellings.lookalikesOf(name);
  if (!lookalikes) return;
  const missing = lookalikes.slice(0, lookalikes.indexOf(name))
    .map((earlier) => path.slice(0, -name.length) + earlier).filter((path) => !probe(path));
  return () => {
    const appeared = missing.find((path) => probe(path));
    if (appeared) throw Unstorable.collision(basename(appeared));
  };
}
