import { WINDOW } from "../protocol/messages.ts";

/**
 * A folder that is filled before the receiver has answered its offer, as that has said that its
 * output is empty. It may still refuse the folder, so what is sent into it has no outcome until then.
 */
export class PresumedFolder {
  readonly id: number;
  /** The start of the paths in it. */
  readonly prefix: string;
  #stored: boolean | undefined;
  readonly #waiting: ((stored: boolean) => void)[] = [];

  constructor(id: number, path: string) {
    [this.id, this.prefix] = [id, `${path}/`];
  }

  get isAnswered(): boolean {
    return this.#stored !== undefined;
  }

  /** Whether nothing more should be sent before the answer. */
  get isFull(): boolean {
    return this.#waiting.length >= WINDOW;
  }

  /** Calls `settle` with whether the folder is stored, as soon as that is known. */
  whenAnswered(settle: (stored: boolean) => void): void {
    if (this.#stored === undefined) this.#waiting.push(settle);
    else settle(this.#stored);
  }

  answer({ stored }: { stored: boolean }): void {
    this.#stored = stored;
    for (const settle of this.#waiting.splice(0)) settle(stored);
  }
}
