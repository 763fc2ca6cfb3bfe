/** Packets are acknowledged after this many bytes of them, and with each heartbeat. */
export const ACKNOWLEDGE_BYTES = 1024 * 1024;
/** Enough to bring an acknowledgement, though the last one may have split a write. */
const LEAST_BYTES = ACKNOWLEDGE_BYTES + 256 * 1024;
/** How far back arrivals count, unless two round trips take longer. */
const RECENT_MS = 1000;

/**
 * Keeps the bytes on their way to about what the link moves in a second. The buffers of two systems
 * and a relay hold 10 MB, and on a slow link a sender's Ctrl-C would wait behind them all. No I/O.
 */
export class Window {
  /** For each write that is not known to have arrived: its time, and the totals up to its end. */
  readonly #writes: { time: number; packets: number; bytes: number }[] = [];
  /** For each recent word of arrival: when it came, and the bytes that had arrived before. */
  readonly #recent: { time: number; before: number }[] = [];
  #sent = 0;
  #arrived = 0;
  /** The shortest so far, which leaves out the queues that our own bytes make. */
  #roundTrip = Infinity;

  /** Whether nothing more should be sent until more has arrived. */
  isFull(now = performance.now()): boolean {
    const span = Math.max(RECENT_MS, 2 * this.#roundTrip);
    while (now - this.#recent[0]?.time > span) this.#recent.shift();
    const recently = this.#arrived - (this.#recent[0]?.before ?? this.#arrived);
    return this.#sent - this.#arrived >= LEAST_BYTES + recently;
  }

  /** Notes a write of `bytes`, which ends before the packet numbered `packets`. */
  sent(bytes: number, packets: number, now = performance.now()): void {
    this.#writes.push({ time: now, packets, bytes: this.#sent += bytes });
  }

  /** Notes that the receiver has `packets`, whether or not it has handled them. */
  arrived(packets: number, now = performance.now()): void {
    const count = this.#writes.findLastIndex((write) => write.packets <= packets) + 1;
    if (count === 0) return;
    this.#recent.push({ time: now, before: this.#arrived });
    const { time, bytes } = this.#writes.splice(0, count).at(-1)!;
    this.#arrived = bytes;
    this.#roundTrip = Math.min(this.#roundTrip, now - time);
  }
}
