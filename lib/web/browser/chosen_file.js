/**
 * @typedef {{ unit: number, block: number, pack: number }} Sizes As `pack.ts` has them.
 * @typedef {InstanceType<ReturnType<typeof chosenFiles>>} ChosenFile
 */

/**
 * Makes the class of a file that may change after it is chosen.
 *
 * Firefox then gives the new bytes, cut to the old size, and no error. So a file is summed to its
 * end before any of it is sent, and the receiver holds what is sent to those sums. Where two whole
 * readings agree, the file had those bytes between them. Chromium fails every read after a change,
 * so there the sums need only keep ahead of the sending.
 *
 * @param {ReturnType<typeof import("./checksums.js").checksums>} checksums
 * @param {Sizes} sizes
 * @param {string} agent The browser's `userAgent`.
 */
export function chosenFiles({ crc32, sha256 }, { unit, block, pack }, agent) {
  const SAMPLE_BYTES = 4096;
  const BUFFER_BYTES = 2 * 1024 * 1024;
  const noticesChanges = agent.includes("Chrome/");
  // Only a read of the whole file shows that it has grown. Not every browser keeps that small.
  const streamsWhole = agent.includes("Firefox/");

  /**
   * @param {Blob} blob
   * @returns {AsyncGenerator<Uint8Array>} A chunk is reused for the next, where the browser can.
   */
  async function* chunksOf(blob) {
    if (blob.size <= unit) return yield new Uint8Array(await blob.arrayBuffer());
    const stream = blob.stream();
    let [reader, buffer] = [/** @type {*} */ (null), /** @type {ArrayBuffer | null} */ (null)];
    try {
      reader = stream.getReader({ mode: "byob" });
      buffer = new ArrayBuffer(Math.min(blob.size, BUFFER_BYTES));
    } catch {
      reader = stream.getReader();
    }
    try {
      while (true) {
        const { done, value } =
          await (buffer ? reader.read(new Uint8Array(buffer)) : reader.read());
        if (done) return;
        buffer &&= value.buffer;
        yield value;
      }
    } finally {
      reader.cancel().catch(() => {}); // A stream that has failed needs no cancelling.
    }
  }

  return class {
    /** @type {"changed" | "unreadable" | undefined} Why it cannot be sent. */
    trouble = undefined;
    /** @type {number[]} The CRC of each unit that has been read. */
    sums = [];
    /** @type {Promise<unknown>} */
    summing = Promise.resolve();
    /** Whether it has been summed to its end, which even an empty file must be. */
    isSummed = false;

    /** @param {File} file */
    constructor(file) {
      this.file = file;
      this.size = file.size;
    }

    /** The sums of its two ends, by which the receiver knows it if it is chosen again. */
    async sample() {
      const length = Math.min(this.size, SAMPLE_BYTES);
      const starts = length === 0 ? [] : [...new Set([0, this.size - length])];
      const ends = new Blob(starts.map((start) => this.file.slice(start, start + length)));
      // If it cannot be read, that is found again in its turn.
      const bytes = await ends.arrayBuffer().then((all) => new Uint8Array(all), () => undefined);
      if (bytes?.length !== starts.length * length) return [];
      return starts.map((
        at,
        n,
      ) => [at, length, crc32(bytes.subarray(n * length, (n + 1) * length))]);
    }

    /** @param {number} end When this resolves, the bytes before it can be sent, or it has `trouble`. */
    sumUpTo(end) {
      const goal = noticesChanges ? end : this.size;
      return this.summing = this.summing.then(async () => {
        while (!this.trouble && !this.isSummed) {
          const start = this.sums.length * unit;
          if (start >= goal && start > 0) return;
          const reach = noticesChanges ? Math.ceil(goal / unit) * unit : start + pack;
          const stop = streamsWhole ? this.size : Math.min(this.size, reach);
          await this.read(start, stop);
          this.isSummed = stop === this.size;
        }
      });
    }

    /** @param {number} start @param {number} end The SHA-256 of each block, unless it has `trouble`. */
    async digests(start, end) {
      const [room, digests] = [new Uint8Array(block), /** @type {string[]} */ ([])];
      let at = start;
      await this.read(start, end, (bytes) => {
        room.set(bytes, at % block);
        at += bytes.length;
        if (at % block && at !== end) return;
        digests.push(sha256(room.subarray(0, at % block || block)));
      });
      return digests;
    }

    /**
     * Reads some units, and notes `trouble` unless they are what they were when first read.
     * @param {number} start
     * @param {number} end
     * @param {(bytes: Uint8Array) => void} [onBytes] Given no more than is left of a unit.
     */
    async read(start, end, onBytes) {
      const { file, sums } = this;
      let [at, crc] = [start, 0];
      try {
        const isAll = start === 0 && end === this.size;
        for await (let chunk of chunksOf(isAll ? file : file.slice(start, end))) {
          if (at + chunk.length > end) return void (this.trouble ??= "changed");
          while (chunk.length > 0) {
            const bytes = chunk.subarray(0, unit - at % unit);
            [crc, chunk] = [crc32(bytes, crc), chunk.subarray(bytes.length)];
            onBytes?.(bytes);
            if ((at += bytes.length) % unit && at !== end) continue;
            if ((sums[Math.ceil(at / unit) - 1] ??= crc) !== crc) this.trouble ??= "changed";
            crc = 0;
          }
          if (this.trouble) return;
        }
        if (at !== end) this.trouble ??= "changed";
      } catch {
        this.trouble ??= "unreadable";
      }
    }
  };
}
