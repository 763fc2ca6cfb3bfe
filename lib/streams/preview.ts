import { concat } from "./bytes.ts";
import { SharedWait } from "./waiting.ts";

/** The start of a stream, which is still to be read from it. */
export interface Start {
  bytes: Uint8Array;
  /** Whether the stream ends, or fails, after those bytes. */
  ended: boolean;
  /** Whether that was a failure. */
  failed: boolean;
}

type Read = (buffer: Uint8Array) => number | null | Promise<number | null>;

const STEP_BYTES = 2048;

/** Reads ahead of a stream, and later gives it the same bytes, and the same end or failure. */
export class Preview {
  readonly #read: Read;
  readonly #looks = new SharedWait();
  #bytes = new Uint8Array();
  #ending: (() => null) | undefined;
  #reading: Promise<void> | undefined;
  /** How often the stream itself has read. */
  #reads = 0;
  #failed = false;

  constructor(read: Read) {
    this.#read = read;
  }

  /** It stops early once the stream is read, as a look that was given up must not read on. */
  async until(enough: (bytes: Uint8Array) => boolean, signal?: AbortSignal): Promise<Start> {
    signal?.throwIfAborted();
    for (
      const reads = this.#reads;
      !enough(this.#bytes) && !this.#ending && reads === this.#reads;
    ) {
      this.#reading ??= this.#more().finally(() => this.#reading = undefined);
      await this.#looks.on(this.#reading, signal);
    }
    return { bytes: this.#bytes, ended: this.#ending !== undefined, failed: this.#failed };
  }

  /** Waits for a look that is under way, and takes all that has been seen. */
  async take(): Promise<Uint8Array | undefined> {
    this.#reads++;
    await this.#reading;
    const bytes = this.#bytes;
    this.#bytes = bytes.subarray(bytes.length);
    return bytes.length > 0 ? bytes : undefined;
  }

  read(buffer: Uint8Array): ReturnType<Read> {
    this.#reads++;
    if (this.#bytes.length > 0) {
      const part = this.#bytes.subarray(0, buffer.length);
      buffer.set(part);
      this.#bytes = this.#bytes.subarray(part.length);
      return part.length;
    }
    if (this.#reading) return this.#reading.then(() => this.read(buffer));
    return this.#ending ? this.#ending() : this.#read(buffer);
  }

  async #more(): Promise<void> {
    const buffer = new Uint8Array(STEP_BYTES);
    try {
      const count = await this.#read(buffer);
      if (count === null) this.#ending = () => null;
      else this.#bytes = concat([this.#bytes, buffer.subarray(0, count)]);
    } catch (error) {
      this.#failed = true;
      this.#ending = () => {
        throw error;
      };
    }
  }
}
