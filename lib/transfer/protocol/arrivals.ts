import type { Packet } from "../../framing/packets.ts";
import { abortable, waitAtMost } from "../../streams/waiting.ts";
import { MOST_UNACKNOWLEDGED_BYTES, OVERHEAD_BYTES } from "./backlog.ts";
import { FIRST_COUNTED_TYPE, MAX_PAYLOAD_BYTES } from "./messages.ts";

/** How long the next read waits for the work, which spares a copy: at first, and once it lags. */
const [PATIENCE_MS, LAGGING_MS] = [50, 10];
/** Only a sender that ignores its window stays above this. */
const MOST_BYTES = MOST_UNACKNOWLEDGED_BYTES + 2 * MAX_PAYLOAD_BYTES;

export interface Worker {
  /** The payload is valid until this returns, or resolves. */
  handle(packet: Packet): unknown;
  /** Called whenever no packet is left. */
  rest(): unknown;
  /** Called with a failure of those two. */
  fail(error: unknown): void;
  isOver(): boolean;
}

/**
 * The packets that have arrived, handled one at a time. With `readsAhead`, slow work does not hold up
 * the reading, so the other end's failure or silence is not hidden behind its data.
 */
export class Arrivals {
  readsAhead = false;
  /** How many counted packets have been taken up. */
  taken = 0;
  readonly #worker: Worker;
  #queue: (Packet | undefined)[] = [];
  /** The next to be handled, and the first whose payload is still in the reader's buffer. */
  #next = 0;
  #borrowed = 0;
  #bytes = 0;
  #worked = 0;
  #busySince = 0;
  #scratch: Uint8Array<ArrayBuffer> | undefined;
  #working: Promise<void> | undefined;

  constructor(worker: Worker) {
    this.#worker = worker;
  }

  get busy(): boolean {
    return this.#working !== undefined;
  }

  /** The milliseconds for which it has been busy so far. */
  get worked(): number {
    return this.#worked + (this.busy ? performance.now() - this.#busySince : 0);
  }

  /** No packet is handled until `work` has ended. */
  after(work: unknown): void {
    this.#working = this.#work(work);
  }

  add(packet: Packet): void {
    this.#queue.push(packet);
    this.#bytes += OVERHEAD_BYTES + packet.payload.length;
  }

  /** Handles what was added, and resolves when the reader may use its buffer again. */
  async settle(signal: AbortSignal): Promise<void> {
    const patience = this.busy ? LAGGING_MS : PATIENCE_MS;
    const working = this.#working ??= this.#work();
    if (!this.readsAhead) return await working;
    await waitAtMost(working, patience);
    this.#keep();
    if (this.#bytes > MOST_BYTES) await abortable(working, signal);
  }

  /** Copies what is still in the reader's buffer. The work is in proportion to what was added. */
  #keep(): void {
    const queue = this.#queue;
    for (let at = Math.max(this.#next, this.#borrowed); at < queue.length; at++) {
      queue[at] = { type: queue[at]!.type, payload: queue[at]!.payload.slice() };
    }
    if (2 * this.#next > queue.length) [this.#queue, this.#next] = [queue.slice(this.#next), 0];
    this.#borrowed = this.#queue.length;
  }

  async #work(first?: unknown): Promise<void> {
    const worker = this.#worker;
    this.#busySince = performance.now();
    try {
      await first;
      do {
        while (this.#next < this.#queue.length && !worker.isOver()) {
          const handling = worker.handle(this.#shift());
          if (handling instanceof Promise) await handling;
        }
        if (worker.isOver()) return;
        await worker.rest();
      } while (this.#next < this.#queue.length);
      [this.#queue, this.#next, this.#borrowed] = [[], 0, 0];
    } catch (error) {
      worker.fail(error);
    } finally {
      this.#worked += performance.now() - this.#busySince;
      this.#working = undefined;
    }
  }

  #shift(): Packet {
    const at = this.#next++;
    const { type, payload } = this.#queue[at]!;
    this.#queue[at] = undefined;
    this.#bytes -= OVERHEAD_BYTES + payload.length;
    if (type >= FIRST_COUNTED_TYPE) this.taken++;
    if (!this.readsAhead || at < this.#borrowed) return { type, payload };
    // The reader may go on before this one is done with.
    (this.#scratch ??= new Uint8Array(MAX_PAYLOAD_BYTES)).set(payload);
    return { type, payload: this.#scratch.subarray(0, payload.length) };
  }
}
