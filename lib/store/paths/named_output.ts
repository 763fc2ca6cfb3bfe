/**
 * An output that does not exist names the thing that is sent. After a cut it does exist, and would
 * mean "into" or be in the way, so a marker keeps its meaning until both ends know that all
 * arrived.
 *
 * The marker holds the sender's name for the thing. It lies inside a folder while that is filled.
 * It lies beside it before the folder exists, and while the folder gets its time and mode, which
 * removing the marker would disturb.
 *
 * @module
 */

import { sep } from "node:path";
import { discard } from "../../files/discard.ts";
import { besideOf, MAX_PATH_BYTES, mayWorkBeside } from "../../files/names.ts";
import { bestEffort } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";

function placesOf(output: string): [inside: string, beside: string] {
  return [
    output + sep + ".output.sluice-folder-v1.part",
    besideOf(output, "sluice-output-v1.part"),
  ];
}

function nameIn(marker: string): string | undefined {
  if (!mayWorkBeside(marker)) return;
  try {
    const info = Deno.lstatSync(marker);
    return info.isFile && info.size <= MAX_PATH_BYTES ? Deno.readTextFileSync(marker) : undefined;
  } catch {
    return undefined;
  }
}

/** Whether `output` was made by a transfer that a rerun is to finish. */
export function isUnfinished(output: string): boolean {
  return !/[\\/]$/.test(output) && placesOf(output).some((marker) => nameIn(marker));
}

export class NamedOutput {
  readonly #inside: string;
  readonly #beside: string;
  readonly #name: string;

  /** `name` is the sender's name for what goes to `output`. */
  constructor(output: string, name: string) {
    [this.#inside, this.#beside] = placesOf(output);
    this.#name = name;
  }

  /** Whether an earlier run was receiving the same thing here. */
  get marked(): boolean {
    return [this.#inside, this.#beside].some((marker) => nameIn(marker) === this.#name);
  }

  /** Called before the output comes to exist. */
  mark(): void {
    if (!mayWorkBeside(this.#beside)) return;
    discard(this.#beside);
    Deno.writeTextFileSync(this.#beside, this.#name, { createNew: true });
  }

  /** Called once the folder exists. If the folder is read-only, the marker stays beside it. */
  moveIn(): void {
    bestEffort(() => {
      if (nameIn(this.#beside) === this.#name) Deno.renameSync(this.#beside, this.#inside);
      else if (!probe(this.#inside)) {
        Deno.writeTextFileSync(this.#inside, this.#name, { createNew: true });
      }
    });
  }

  /** Called before the folder is finished. */
  moveOut(): void {
    try {
      if (mayWorkBeside(this.#beside)) Deno.renameSync(this.#inside, this.#beside);
    } catch {
      // The folder above cannot be written. That costs only the rerun after a kill from here on.
    }
    discard(this.#inside);
  }

  /** Called when no rerun is to come. */
  clear(): void {
    if (mayWorkBeside(this.#beside)) discard(this.#beside);
  }
}
