import { dirname } from "node:path";
import { type Argv, run } from "./processes.ts";

export const [FIRST_RELEASE, LAST_RELEASE] = ["4bb6ef4", "c7cb981"];
const ROOT = dirname(import.meta.dirname!);

/** A copy of Sluice. All lie on one kind of disk, as Deno reads every module at the start. */
export type Copy = [name: string, root: string];

/** This tree and the last release. That is there twice, which shows how much of a difference is noise. */
export async function againstRelease(folder: string): Promise<Copy[]> {
  const [ours, theirs] = [await thisTree(folder), await released(folder, LAST_RELEASE)];
  return [ours, theirs, ["the same again", theirs[1]]];
}

export async function againstAll(folder: string): Promise<Copy[]> {
  return [...await againstRelease(folder), await released(folder, FIRST_RELEASE)];
}

export function commandOf(root: string, ...args: Argv): Argv {
  return [Deno.execPath(), "run", "-A", `${root}/cli.ts`, ...args, "--quiet"];
}

async function thisTree(folder: string): Promise<Copy> {
  const root = Deno.makeTempDirSync({ dir: folder });
  const parts = ["cli.ts", "deno.json", "deno.lock", "lib"].map((name) => `${ROOT}/${name}`);
  await run(["cp", "-r", ...parts, root]);
  return ["this tree", root];
}

export async function released(folder: string, commit: string): Promise<Copy> {
  const root = Deno.makeTempDirSync({ dir: folder });
  await run(["git", "-C", ROOT, "archive", "-o", `${root}.tar`, commit]);
  await run(["tar", "xf", `${root}.tar`, "-C", root]);
  return [commit, root];
}
