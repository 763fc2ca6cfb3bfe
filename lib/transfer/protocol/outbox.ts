import { BLOCK_BYTES } from "../../files/blocks.ts";
import type { PacketFormat } from "../../framing/packets.ts";
import { copy, type CopyOptions } from "../../io/copy.ts";
import { fastPathsOf } from "../../streams/fast_paths.ts";
import { Condition } from "../../streams/waiting.ts";
import { DATA_OFFSET, MAX_PAYLOAD_BYTES, type Message, sizeBound } from "./messages.ts";
import { encodePacket, FORMAT, WRAPPING_BYTES, writePacket } from "./wire.ts";

/** Gathered messages are sent once they pass this size, so the largest one always fits after it. */
const GATHER_BYTES = 192 * 1024;
const LARGEST = GATHER_BYTES + WRAPPING_BYTES + MAX_PAYLOAD_BYTES;

/**
 * The outgoing half of a channel. Packets are built in one buffer, many small ones to a write, and
 * a file's block is read straight into its packet. One task at a time may `add` and `flush`.
 */
export class Outbox {
  /** Settles when the stream has been closed, or has failed. */
  readonly closed: Promise<unknown>;
  /** Whether packets carry their numbers. */
  numbered = false;
  format: PacketFormat = FORMAT;
  /** It grows as needed, as a receiver among hundreds sends very little. */
  #buffer = new Uint8Array();
  readonly #lend: boolean;
  readonly #failed: AbortSignal;
  readonly #progress = new Condition();
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  #open = true;
  #length = 0;
  #queued = 0;
  #written = 0;
  /** How many messages have been added, and how many of those have been flushed. */
  #added = 0;
  #flushed = 0;

  /** `failed` ends every flush, and `signal` the sending, which goes on for a last message. */
  constructor(
    stream: WritableStream<Uint8Array>,
    { failed, signal, bytesPerSecond }: CopyOptions & { failed: AbortSignal },
  ) {
    this.#failed = failed;
    failed.addEventListener("abort", () => this.#progress.notify());
    this.#lend = fastPathsOf(stream).borrows ?? false;
    const packets = new ReadableStream<Uint8Array>({
      start: (controller) => void (this.#controller = controller),
      cancel: () => void (this.#open = false),
    });
    this.closed = copy(packets, stream, {
      signal,
      bytesPerSecond,
      onProgress: ({ written }) => {
        this.#written = written;
        this.#progress.notify();
      },
    });
  }

  /** How many bytes have been sent. */
  get written(): number {
    return this.#written;
  }

  /** Whether some bytes are still on their way out. */
  get busy(): boolean {
    return this.#written < this.#queued;
  }

  get empty(): boolean {
    return this.#length === 0;
  }

  /** Whether `flush` must come before the next `add`. */
  get full(): boolean {
    return this.#length >= GATHER_BYTES;
  }

  /** Where the bytes of the next message go, if it is `data`. One byte longer than a block. */
  get blockSpace(): Uint8Array {
    this.#reserve(LARGEST);
    const start = this.#length + FORMAT.headerBytes + DATA_OFFSET;
    return this.#buffer.subarray(start, start + BLOCK_BYTES + 1);
  }

  add(message: Message): void {
    this.#reserve(this.#length + WRAPPING_BYTES + sizeBound(message));
    const number = this.numbered ? this.#added++ : undefined;
    this.#length = writePacket(message, this.#buffer, this.#length, number, this.format);
  }

  /** Sends what was added. If the stream fails, only `failed` ends the wait: see {@link closed}. */
  async flush(): Promise<void> {
    const bytes = this.#buffer.subarray(0, this.#length);
    [this.#length, this.#flushed] = [0, this.#added];
    this.push(this.#lend ? bytes : bytes.slice());
    const end = this.#open ? this.#queued : Infinity;
    while (this.#written < end && !this.#failed.aborted) await this.#progress.wait();
    this.#failed.throwIfAborted();
  }

  /** Sends a short message ahead of those that are gathered. Any task may call this. */
  sendAhead(message: Message): void {
    this.push(encodePacket(message, this.numbered ? this.#flushed : undefined));
  }

  /** Sends a counted message without waiting for the peer to take it. Nothing may be gathered. */
  post(message: Message): void {
    this.sendAhead(message);
    this.#flushed = ++this.#added;
  }

  /** Sends bytes as they are. */
  push(bytes: Uint8Array): void {
    if (!this.#open) return;
    this.#queued += bytes.length;
    this.#controller.enqueue(bytes);
  }

  /** Closes the stream after what has been sent. What is only gathered is dropped. */
  close(): void {
    if (this.#open) this.#controller.close();
    this.#open = false;
  }

  #reserve(size: number): void {
    if (size <= this.#buffer.length) return;
    const buffer = new Uint8Array(Math.max(size, Math.min(2 * size, LARGEST)));
    buffer.set(this.#buffer.subarray(0, this.#length));
    this.#buffer = buffer;
  }
}
