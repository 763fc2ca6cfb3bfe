import { besideOf, mayWorkBeside } from "../../files/names.ts";
import { discard } from "../../files/publish.ts";
import { claim } from "../../files/resumable_file.ts";
import { writeFully } from "../../io/files.ts";
import { probe } from "../../io/system_errors.ts";

/**
 * The folders of one tree whose final mode will shut their owner out, and which a transfer has made.
 * The list lies beside the tree until it is whole. It is what lets a rerun open such a folder, and
 * close it again, while a folder of the user's keeps its mode.
 */
export class OpenFolders {
  readonly #list: string;
  readonly #paths = new Set<string>();

  /** `root` is the top of the tree on the disk. */
  constructor(root: string) {
    this.#list = besideOf(root, "sluice-open-v1.part");
    try {
      if (!mayWorkBeside(root) || !probe(this.#list)?.isFile) return;
      for (const line of Deno.readTextFileSync(this.#list).split("\n")) this.#paths.add(line);
    } catch {
      // Without it, those folders count as the user's.
    }
  }

  has(path: string): boolean {
    return this.#paths.has(JSON.stringify(path));
  }

  /** Called before the folder is made. */
  add(path: string): void {
    if (this.has(path) || !mayWorkBeside(this.#list)) return;
    const line = JSON.stringify(path);
    this.#paths.add(line);
    using claimed = claim(this.#list, 0o600);
    const file = claimed?.file;
    file?.seekSync(0, Deno.SeekMode.End);
    // The line break comes first, in case an earlier run was killed in the middle of a line.
    if (file) writeFully(file, new TextEncoder().encode(`\n${line}`));
  }

  /** Called when no rerun is to come. */
  clear(): void {
    if (this.#paths.size > 0) discard(this.#list);
  }
}
