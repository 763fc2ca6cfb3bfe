import { dirname, resolve } from "node:path";
import { digestOf } from "../files/digests.ts";
import { LINEAGE_BYTES, ORIGIN_BYTES } from "../files/origin.ts";
import { bestEffort } from "../files/system.ts";
import type { Entry } from "./walk.ts";

/**
 * What is the same for each run of one command, and differs for another machine, other names, or a
 * folder that has been made anew. A file counts by its name alone, as an editor or a log's rotation
 * makes it a new one. `undefined` if all the roots are streams.
 */
export function originOf(roots: readonly Entry[]): Uint8Array | undefined {
  const parents = new Map<string, unknown>();
  const identities = roots.map((root) => {
    if (!("disk" in root)) return root.path;
    const parent = dirname(resolve(root.disk));
    if (!parents.has(parent)) parents.set(parent, identityOf(parent));
    return root.kind === "folder" ? [root.path, root.stamp.ino, root.stamp.born] : root.path;
  });
  if (parents.size === 0) return;
  const digest = (value: unknown) => digestOf(new TextEncoder().encode(JSON.stringify(value)));
  const origin = digest([...parents, identities]).slice(0, ORIGIN_BYTES);
  origin.set(digest([...parents.keys()]).subarray(0, LINEAGE_BYTES));
  return origin;
}

function identityOf(folder: string): unknown {
  // Deno's permissions may end at the root itself.
  if (Deno.permissions.querySync({ name: "read", path: folder }).state !== "granted") return;
  const info = bestEffort(() => Deno.statSync(folder));
  return [info?.ino, info?.birthtime];
}
