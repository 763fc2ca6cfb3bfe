import { violation } from "../errors.ts";
import type { Basis } from "./basis.ts";
import type { FileStore } from "./file_store.ts";
import { Unstorable } from "./unstorable.ts";

/** Builds a file from the bytes that are sent, and the parts of an old file between them. */
export class Patch {
  readonly store: FileStore;
  readonly basis: Basis;
  /** The sender's SHA-256 of the whole. */
  sum: string | undefined;
  #built: string | undefined;

  constructor(store: FileStore, basis: Basis) {
    this.store = store;
    this.basis = basis;
  }

  /** Writes the old parts that come before `offset`, so that the new file grows in order. */
  async copyBefore(offset: number, pause: () => unknown): Promise<void> {
    if (this.#built) return;
    const { partial } = this.store;
    for (const [at, bytes] of this.basis.partsBefore(offset)) {
      partial.write(bytes, at, { sparse: this.basis.sparse });
      await pause();
      if (!partial.isOpen) return;
    }
    if (offset < Infinity) return;
    this.basis[Symbol.dispose]();
    this.#built = await partial.sha256();
  }

  /** Returns the SHA-256 of what was built, which must be the sender's. */
  verify(): string {
    if (this.sum === undefined) throw violation("the end of a file before its sum");
    if (this.sum === this.#built) return this.sum;
    throw new Unstorable("what was built from the old file has the wrong SHA-256");
  }
}
