import { inPlace, type Packet, type PacketOptions } from "../../framing/packet_format.ts";
import { PacketEncoderStream } from "../../framing/packets.ts";
import { copy } from "../../io/copy.ts";
import { ByteCountStream } from "../../streams/byte_count_stream.ts";
import { fastPathsOf } from "../../streams/fast_paths.ts";
import { ThrottleStream } from "../../streams/throttle_stream.ts";
import { abortable } from "../../streams/waiting.ts";
import { packetOf, type Signal, WRAPPING_BYTES } from "./packets.ts";

/** The outgoing half of a connection: a queue of packets, and how far it has got. */
export class Outlet {
  /** Settles when the stream has been closed, or has failed. */
  readonly closed: Promise<unknown>;
  /** Called whenever {@link taken} has grown. */
  onProgress: (() => void) | undefined;
  /** How many bytes have been queued. */
  queued = 0;
  readonly #counter = new ByteCountStream(() => this.onProgress?.());
  readonly #aborted = new AbortController();
  readonly #borrows: boolean;
  #queue!: ReadableStreamDefaultController<Packet>;
  #open = true;

  /** `greet` writes what comes before the first packet. */
  constructor(
    socket: WritableStream<Uint8Array>,
    { format, bytesPerSecond }: { format: PacketOptions; bytesPerSecond?: number },
    greet: () => Promise<void>,
  ) {
    this.#borrows = fastPathsOf(socket).borrows ?? false;
    const packets = new ReadableStream<Packet>({
      start: (controller) => void (this.#queue = controller),
      cancel: () => void (this.#open = false),
    });
    let bytes = packets.pipeThrough(new PacketEncoderStream(format));
    if (bytesPerSecond !== undefined) bytes = bytes.pipeThrough(new ThrottleStream(bytesPerSecond));
    const { signal } = this.#aborted;
    const pipe = () => copy(bytes.pipeThrough(this.#counter), socket, { signal });
    // A copy that has been aborted still releases the socket.
    this.closed = abortable(greet(), signal).then(pipe, pipe);
  }

  /** How many bytes have left the queue. All but the last chunk of those have been written. */
  get taken(): number {
    return this.#counter.bytes;
  }

  /** The packet is built in `buffer`, if one is given. That must then stay until it is written. */
  send(signal: Signal, buffer?: Uint8Array): void {
    const packet = packetOf(signal, buffer);
    this.queued += WRAPPING_BYTES + packet.payload.length;
    // A stream that may keep its chunks gets a copy of a buffer that will be used again.
    const needsCopy = buffer !== undefined && !this.#borrows;
    if (this.#open) this.#queue.enqueue(needsCopy ? packet : inPlace(packet));
  }

  /** Closes the stream after what is queued. */
  close(): void {
    if (this.#open) this.#queue.close();
    this.#open = false;
  }

  /** Lets go of the stream at once. */
  abort(): void {
    this.#aborted.abort();
  }
}
