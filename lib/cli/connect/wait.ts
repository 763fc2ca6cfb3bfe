import { causeOf, NetworkError, type Reason, TimeoutError } from "../../errors.ts";
import { type Address, formatAddress } from "../../net/address.ts";
import { Deadline, follow, onAbort } from "../../streams/waiting.ts";

/** `--wait`: the time that the other end has to turn up, by whatever means. */
export class Wait implements Disposable {
  /** Whether the flag was given. A dialler then keeps trying. */
  readonly given: boolean;
  /** Why the last try failed, for the error to tell. */
  trouble: unknown;
  readonly #stop = new AbortController();
  readonly #ms: number;
  #deadline!: Deadline;
  readonly #interrupt: Disposable;

  constructor(ms: number | undefined, interrupt: AbortSignal) {
    this.given = ms !== undefined;
    this.#interrupt = follow(interrupt, this.#stop);
    this.#ms = ms ?? Infinity;
    this.restart();
  }

  /** Gives the other end all its time again, after a visit that has done no work. */
  restart(): void {
    const { signal } = this.#deadline = new Deadline(this.#ms, "the other end did not come");
    onAbort(signal, () => this.#stop.abort(this.#explained(signal.reason)));
  }

  /** Aborts on Ctrl-C, and when the time is over before the other end has {@link arrived}. */
  get signal(): AbortSignal {
    return this.#stop.signal;
  }

  get expired(): boolean {
    return this.signal.reason instanceof TimeoutError;
  }

  /** Notes what will be known if the time is over before the first try is. */
  dials(address: Address, reason: Reason): void {
    this.trouble = new NetworkError(`${formatAddress(address)} did not answer`, { reason });
  }

  readonly arrived = (): void => this.#deadline.clear();

  [Symbol.dispose](): void {
    this.#deadline.clear();
    this.#interrupt[Symbol.dispose]();
  }

  #explained({ message }: Error): TimeoutError {
    const { trouble: cause } = this;
    const why = cause === undefined ? "" : `: ${causeOf(cause)}`;
    return new TimeoutError(message + why, { cause, reason: "NOBODY_CAME" });
  }
}
