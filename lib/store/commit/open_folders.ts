import { discard } from "../../files/discard.ts";
import { besideOf, mayWorkBeside } from "../../files/names.ts";
import { PartialFile } from "../../files/partial_file.ts";
import { probe } from "../../io/system_errors.ts";

/**
 * The folders of one tree whose final mode will shut their owner out, and which a transfer has
 * made. The list lies beside the tree until it is whole. It is what lets a rerun open such a
 * folder, and close it again, while a folder of the user's keeps its mode.
 */
export class OpenFolders {
  readonly #list: string;
  readonly #modes = new Map<string, number>();

  /** `root` is the top of the tree on the disk. */
  constructor(root: string) {
    this.#list = besideOf(root, "sluice-open-v1.part");
    try {
      if (!mayWorkBeside(root) || !probe(this.#list)?.isFile) return;
      for (const line of Deno.readTextFileSync(this.#list).split("\n")) {
        const [, mode, path] = /^([0-7]+) (".*")$/s.exec(line) ?? [];
        if (mode) this.#modes.set(path, parseInt(mode, 8));
      }
    } catch {
      // If the list cannot be read, its folders count as the user's, and keep their modes.
    }
  }

  /** The final mode of a folder that is listed. */
  modeOf(path: string): number | undefined {
    return this.#modes.get(JSON.stringify(path));
  }

  /** Called before the folder is made. */
  add(path: string, mode: number): void {
    if (this.modeOf(path) === mode || !mayWorkBeside(this.#list)) return;
    const line = `${mode.toString(8)} ${JSON.stringify(path)}`;
    this.#modes.set(JSON.stringify(path), mode);
    using list = PartialFile.resume(this.#list, { mode: 0o600 });
    // The line break comes first, in case an earlier run was killed in the middle of a line.
    list?.write(new TextEncoder().encode(`\n${line}`));
  }

  /** Called when no rerun is to come. */
  clear(): void {
    if (this.#modes.size > 0) discard(this.#list);
  }
}
