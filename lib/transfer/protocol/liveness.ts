/**
 * Heartbeats, and the silence that they cannot hide.
 *
 * @module
 */

import { TimeLimit } from "../../streams/time_limit.ts";
import { WRAPPING_BYTES } from "./wire.ts";

/** That of an `ack`, which is the longer kind. */
const HEARTBEAT_BYTES = WRAPPING_BYTES + 9;

/** A timeout as a hello tells it. */
export function toldTimeout(timeout: number): number {
  return Math.ceil(Math.min(timeout, 0xffffffff));
}

/** How often to show a sign of life to an end that gives up after `timeout`. */
export function heartbeatInterval(timeout: number): number {
  return Math.min(Math.max(timeout / 4, 10), 5000);
}

/**
 * Times the wait for the next packet. If bytes of one were lost, the heartbeats that follow are
 * taken for the rest of it, and could keep it waiting for hours. So a part of a packet is a sign of
 * life only if it is more than heartbeats could have brought.
 */
export class Watchdog implements Disposable {
  readonly #limit: TimeLimit;
  readonly #trickle: number;
  readonly #arrived: () => number;
  #since: number | undefined;
  #mark = 0;

  /** `arrived` gives the count of bytes so far. */
  constructor(timeout: number, arrived: () => number) {
    this.#limit = new TimeLimit(timeout, "no data arrived");
    this.#trickle = HEARTBEAT_BYTES * (timeout / heartbeatInterval(timeout) + 2);
    this.#arrived = arrived;
  }

  get silence(): number {
    return this.#since === undefined ? 0 : performance.now() - this.#since;
  }

  /** Called when a packet has come. Our own work on it is no silence. */
  stop(): void {
    this.#since = undefined;
  }

  /** Called when the wait for a packet starts. */
  restart(): void {
    this.#since = performance.now();
    this.#mark = this.#arrived();
  }

  /** Settles as `read` does, or rejects when the time is up. */
  readonly watch = <T>(read: Promise<T>): Promise<T> => {
    if (this.#arrived() - this.#mark > this.#trickle) this.restart();
    return this.#limit.within(read, this.silence);
  };

  [Symbol.dispose](): void {
    this.#limit[Symbol.dispose]();
  }
}
