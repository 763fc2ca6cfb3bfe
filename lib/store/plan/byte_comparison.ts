import { createHash } from "node:crypto";
import { BLOCK_BYTES } from "../../files/blocks.ts";
import { Comparison } from "./comparison.ts";
import type { Occupant } from "./occupant.ts";

/**
 * Compares bytes, as they arrive, with a file that is there. It judges only whole blocks, or a
 * sender could guess the file byte by byte.
 */
export class ByteComparison {
  readonly #occupant: Occupant;
  readonly #blocks: Comparison;
  #hash = createHash("sha256");
  #count = 0;

  constructor(occupant: Occupant) {
    this.#occupant = occupant;
    this.#blocks = new Comparison(occupant.info.size);
  }

  /** Whether the bytes so far are known not to be the file, or its start. */
  get differs(): boolean {
    return this.#blocks.differing.length > 0 || this.#count > this.#blocks.length;
  }

  get isEqual(): boolean {
    return this.#blocks.done && !this.differs;
  }

  add(bytes: Uint8Array): void {
    const blocks = this.#blocks;
    while (bytes.length > 0 && !blocks.done) {
      const end = Math.min(blocks.offset + BLOCK_BYTES, blocks.length);
      const part = bytes.subarray(0, end - this.#count);
      this.#hash.update(part);
      bytes = bytes.subarray(part.length);
      if ((this.#count += part.length) < end) break;
      blocks.step(this.#occupant.open(), this.#hash.digest());
      this.#hash = createHash("sha256");
    }
    this.#count += bytes.length;
  }
}
