import { dirname } from "node:path";
import { run } from "./processes.ts";

export const LAST_RELEASE = "38880a8";
const ROOT = dirname(import.meta.dirname!);

/**
 * Copies this tree and the last release to one kind of disk, and returns their roots by name. The
 * release is there twice, which shows how much of a difference is noise.
 */
export async function againstRelease(folder: string): Promise<[name: string, root: string][]> {
  const [ours, theirs] = ["ours", "theirs"].map((prefix) =>
    Deno.makeTempDirSync({ dir: folder, prefix })
  );
  const parts = ["cli.ts", "deno.json", "deno.lock", "lib"].map((name) => `${ROOT}/${name}`);
  await run(["cp", "-r", ...parts, ours]);
  await run(["git", "-C", ROOT, "archive", "-o", `${theirs}.tar`, LAST_RELEASE]);
  await run(["tar", "xf", `${theirs}.tar`, "-C", theirs]);
  return [["this tree", ours], [LAST_RELEASE, theirs], ["the same again", theirs]];
}
