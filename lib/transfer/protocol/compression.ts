import { Bundler } from "./bundle.ts";
import { Gears, type Lap } from "./gears.ts";
import type { Outbox } from "./outbox.ts";

/** A bundle that is not full leaves after this long, however busy the sender is. */
const LONGEST_MS = 100;

/** Stands before a sender's outbox, and compresses what passes while that pays. */
export class Compression {
  readonly #gears: Gears;
  readonly #outbox: Outbox;
  readonly #piece: number;
  #bundler: Bundler | undefined;
  #begunAt = 0;
  #lap: Omit<Lap, "sent" | "waiting"> | undefined;

  /** `piece` is the most bytes that the receiver wants in one packet. */
  constructor(outbox: Outbox, how: { always: boolean; seemsFast: boolean; piece: number }) {
    [this.#outbox, this.#piece] = [outbox, how.piece];
    this.#gears = new Gears(how, performance.now());
  }

  /** That of the messages being gathered. It changes only as a write ends. */
  get #level(): number {
    return this.#gears.level;
  }

  /** Where messages are gathered for now. */
  get box(): Pick<Outbox, "add" | "full" | "blockSpace"> {
    if (this.#level === 0) return this.#outbox;
    return this.#bundler ??= new Bundler(this.#piece);
  }

  /** Whether what is gathered had better wait for more. */
  get isFilling(): boolean {
    return this.#level > 0 && performance.now() - this.#begunAt < LONGEST_MS;
  }

  noteLoad(share: number): void {
    this.#gears.load = share;
  }

  /** Moves what is gathered to the outbox. */
  pack(): void {
    const bytes = this.#bundler?.length;
    if (!bytes) return;
    const start = performance.now();
    this.#bundler!.take(this.#level, (message) => this.#outbox.add(message));
    this.#lap = { bytes, compressing: performance.now() - start };
  }

  /** Called with the write of the `sent` bytes that the outbox then had. */
  async time(sent: number, write: Promise<void>): Promise<void> {
    const start = performance.now();
    await write;
    const now = this.#begunAt = performance.now();
    this.#gears.note(
      { bytes: sent, compressing: 0, ...this.#lap, sent, waiting: now - start },
      now,
    );
    this.#lap = undefined;
  }
}
