import { BLOCK_BYTES } from "../files/blocks.ts";
import { newSha256 } from "../io/sha256.ts";
import { pauseUnless } from "../streams/turns.ts";
import type { MemoryEntry } from "./entries.ts";
import { Unsendable } from "./unsendable.ts";

/** Reads a file in memory, as a `SourceFile` reads one on a disk. It throws `Unsendable`. */
export class MemoryFile implements Disposable {
  readonly #entry: MemoryEntry;

  constructor(entry: MemoryEntry) {
    this.#entry = entry;
  }

  /** Reads into `space` at `offset`, and leaves the last byte of `space` unused. */
  async read(offset: number, space: Uint8Array): Promise<Uint8Array> {
    const part = await this.#part(offset, space.length - 1);
    space.set(part);
    return space.subarray(0, part.length);
  }

  /** Throws if the buffer under an array has been transferred or resized. */
  verify(): void {
    const { bytes, size } = this.#entry;
    if (bytes instanceof Uint8Array && bytes.length !== size) throw new Unsendable("changed");
  }

  async sha256(signal: AbortSignal): Promise<string> {
    const hash = await newSha256();
    for (let offset = 0; offset < this.#entry.size; offset += BLOCK_BYTES) {
      hash.update(await this.#part(offset, BLOCK_BYTES));
      await pauseUnless(signal);
    }
    return hash.digest("hex");
  }

  [Symbol.dispose](): void {}

  async #part(start: number, most: number): Promise<Uint8Array> {
    const { bytes, size } = this.#entry;
    const end = Math.min(start + most, size);
    this.verify();
    if (bytes instanceof Uint8Array) return bytes.subarray(start, end);
    // A Blob may stand for a file, which can have changed or gone.
    const part = await bytes.slice(start, end).bytes()
      .catch((cause) => Promise.reject(new Unsendable({ cause })));
    if (part.length !== end - start) throw new Unsendable("changed");
    return part;
  }
}
