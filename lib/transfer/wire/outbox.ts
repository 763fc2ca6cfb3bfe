import { BLOCK_BYTES } from "../../files/blocks.ts";
import { Lender } from "../../streams/lending.ts";
import { pauseUnless } from "../../streams/turns.ts";
import { type BatchTarget, boundOf, DATA_OFFSET, type Group, SLACK_BYTES } from "./batches.ts";
import { MAX_DATA_BYTES, type Message, WINDOW } from "./messages.ts";

/** Less of a file is copied, so that it can share its packet with other messages. */
const IN_PLACE_BYTES = 64 * 1024;

/**
 * The source of an end's outgoing pipeline. It gathers messages, and passes them on as a group. The
 * bytes in a message must stay as they are until it has been flushed. One task at a time may flush.
 */
export class Outbox {
  readonly #groups = new Lender<Group>();
  readonly readable: ReadableStream<Group> = this.#groups.readable;
  /** Once it has aborted, whatever is added throws its reason. */
  readonly signal: AbortSignal;
  readonly #target: BatchTarget;
  #messages: Message[] = [];
  #bytes = 0;
  /** Whether the last group said that more would follow, so that a stage may be holding it. */
  #promisedMore = false;
  #scratch: Uint8Array | undefined;

  constructor(target: BatchTarget, signal: AbortSignal) {
    [this.#target, this.signal] = [target, signal];
  }

  /** Whether it is time to flush. */
  get isFull(): boolean {
    return 2 * this.#bytes >= this.#target.piece;
  }

  /** Room for the bytes of the next message. The outbox must not be full. */
  space(length: number): Uint8Array {
    this.#scratch ??= new Uint8Array(BLOCK_BYTES / 2 + MAX_DATA_BYTES + 1);
    return this.#scratch.subarray(this.#bytes, this.#bytes + length);
  }

  /**
   * As {@link space}, if the next message is `data`. A file is then read straight into its packet.
   */
  dataSpace(length: number): Uint8Array {
    if (this.#messages.length > 0 || length < IN_PLACE_BYTES) return this.space(length);
    const room = this.#target.room(length + SLACK_BYTES);
    return room.subarray(DATA_OFFSET, DATA_OFFSET + length);
  }

  /** Gathers a message. A run of `have`s becomes one. */
  add(message: Message): void {
    this.signal.throwIfAborted();
    const last = this.#messages.at(-1);
    const continuesRun = message.type === "have" && last?.type === "have" &&
      message.id === last.id + last.count && message.fresh === last.fresh &&
      message.unread === last.unread && last.count < WINDOW;
    if (continuesRun) return void last.count++;
    this.#messages.push(message);
    this.#bytes += boundOf(message);
  }

  /** Gathers a message from a busy loop. Await the result before the next. */
  send(message: Message): Promise<void> | undefined {
    this.add(message);
    return this.pause();
  }

  /**
   * Await this on every round of a busy loop. It flushes if enough is gathered, or when the loop's
   * turn is over and the rest of the program has run.
   */
  readonly pause = (): Promise<void> | undefined => {
    if (this.isFull) return this.flush({ more: true });
    return pauseUnless(this.signal)?.then(() => this.flush({ more: true }));
  };

  /**
   * Passes on what is gathered, and waits until the pipeline has room for more. Say if `more` is
   * about to follow, as messages compress better together.
   */
  flush({ more = false } = {}): Promise<void> | undefined {
    const messages = this.#messages;
    if (messages.length === 0 && (more || !this.#promisedMore)) return;
    [this.#messages, this.#bytes, this.#promisedMore] = [[], 0, more];
    return this.#groups.lend({ messages, more });
  }

  /** Ends the stream. All must have been flushed. */
  close(): void {
    this.#groups.close();
  }

  fail(error: unknown): void {
    this.#groups.fail(error);
  }
}
