import { TextMap } from "../columns.ts";
import { RefusedError } from "../errors.ts";

/**
 * What the earlier connections of a job did at the receiver. Nothing on the wire says that a new
 * connection is the same job, so a new connection must bring the same entries at the top.
 */
export class History {
  /** Files that were begun, and that the connection in use has not mentioned. */
  readonly unfinished: Set<string> = new Set();
  readonly #sizes = new TextMap<number>();
  readonly #roots: string[] = [];
  #rootCount: number | undefined;
  #rootsSeen = 0;
  #admitted = 0;

  /** Called as each connection starts, with the count of things that it brings. */
  begin(roots: number): void {
    if ((this.#rootCount ??= roots) !== roots) throw otherJob();
    this.#rootsSeen = 0;
  }

  /** Called with every path that a sender offers or omits. */
  mention(path: string): void {
    if (!path.includes("/") && (this.#roots[this.#rootsSeen++] ??= path) !== path) throw otherJob();
    this.unfinished.delete(path);
  }

  /** Returns the total size of the job, in which each path counts once. */
  admit(path: string, size: number): number {
    const before = this.#sizes.get(path) ?? 0;
    if (size > before) this.#sizes.set(path, size);
    return this.#admitted += Math.max(0, size - before);
  }
}

function otherJob(): RefusedError {
  return new RefusedError("it waits for the rest of another transfer", { reason: "TURNED_AWAY" });
}
