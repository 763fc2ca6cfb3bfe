import { crc32 } from "node:zlib";
import { PacketFormat } from "../../framing/packets.ts";
import { copy } from "../../io/copy.ts";
import { isBorrower } from "../../streams/lending.ts";
import { Bell } from "../../streams/waiting.ts";
import {
  BLOCK_BYTES,
  DATA_OFFSET,
  MAX_PAYLOAD_BYTES,
  type Message,
  PACKET_MAGIC,
  writeMessage,
} from "./messages.ts";

export const FORMAT: PacketFormat = new PacketFormat({
  magic: PACKET_MAGIC,
  maxPayloadBytes: MAX_PAYLOAD_BYTES,
  checksum: crc32,
});

/** Gathered messages are sent once they pass this size, so the largest one always fits after it. */
const GATHER_BYTES = 256 * 1024;

function writePacket(message: Message, target: Uint8Array, at: number): number {
  const { type, length } = writeMessage(message, target, at + FORMAT.headerBytes);
  return FORMAT.seal(target, at, type, length);
}

/**
 * The outgoing half of a channel. Packets are built in one buffer, many small ones to a write, and
 * a file's block is read straight into its packet. One task at a time may `add` and `flush`.
 */
export class Outbox {
  /** Settles when the stream has been closed, or has failed. */
  readonly closed: Promise<unknown>;
  readonly #buffer = new Uint8Array(GATHER_BYTES + FORMAT.overhead + MAX_PAYLOAD_BYTES);
  readonly #lend: boolean;
  readonly #progress = new Bell();
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  #open = true;
  #length = 0;
  #queued = 0;
  #written = 0;

  constructor(stream: WritableStream<Uint8Array>, signal: AbortSignal, bytesPerSecond?: number) {
    this.#lend = isBorrower(stream);
    const packets = new ReadableStream<Uint8Array>({
      start: (controller) => void (this.#controller = controller),
      cancel: () => void (this.#open = false),
    });
    this.closed = copy(packets, stream, {
      signal,
      bytesPerSecond,
      onProgress: ({ written }) => {
        this.#written = written;
        this.#progress.ring();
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
    const start = this.#length + FORMAT.headerBytes + DATA_OFFSET;
    return this.#buffer.subarray(start, start + BLOCK_BYTES + 1);
  }

  add(message: Message): void {
    this.#length = writePacket(message, this.#buffer, this.#length);
  }

  /** Sends what was added. If the stream fails, this never settles: see {@link closed}. */
  async flush(): Promise<void> {
    const bytes = this.#buffer.subarray(0, this.#length);
    this.#length = 0;
    this.push(this.#lend ? bytes : bytes.slice());
    const end = this.#open ? this.#queued : Infinity;
    while (this.#written < end) await this.#progress.wait();
  }

  /** Sends a short message ahead of those that are gathered. Any task may call this. */
  interject(message: Message): void {
    const bytes = new Uint8Array(message.type === "heartbeat" ? FORMAT.overhead : 128 * 1024);
    this.push(bytes.subarray(0, writePacket(message, bytes, 0)));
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
}
