import { abortable } from "../streams/waiting.ts";

const PAUSE_MS = 1000;
/** How long a wrong guess is held against its client. */
const MEMORY_MS = 60_000;

interface Guess {
  client: string;
  check(): void;
}

/**
 * Allows one wrong guess a second at a code, over all connections; right ones cost nothing. Of
 * the guesses that wait, the client with the fewest recent failures goes first, and of those the
 * newest, so a queue of wrong guesses does not hold up someone who has just been given the code.
 */
export class GuessGate {
  static readonly #gates = new Map<string, GuessGate>();

  readonly #waiting = new Set<Guess>();
  /** The times of recent failures, oldest first. The pause bounds how many there are. */
  #failures: { client: string; time: number }[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** Runs `isRight` when it is this guess's turn. */
  static check(code: string, client: string, isRight: () => boolean, signal: AbortSignal) {
    for (const [key, gate] of GuessGate.#gates) if (gate.#forget()) GuessGate.#gates.delete(key);
    if (!GuessGate.#gates.has(code)) GuessGate.#gates.set(code, new GuessGate());
    return GuessGate.#gates.get(code)!.#check(client, isRight, signal);
  }

  async #check(client: string, isRight: () => boolean, signal: AbortSignal): Promise<boolean> {
    const { promise, resolve } = Promise.withResolvers<boolean>();
    const check = () => {
      const right = isRight();
      if (!right) this.#failures.push({ client, time: performance.now() });
      resolve(right);
    };
    const guess = { client, check };
    this.#waiting.add(guess);
    this.#advance();
    try {
      return await abortable(promise, signal);
    } finally {
      this.#waiting.delete(guess);
      this.#advance();
    }
  }

  #advance(): void {
    clearTimeout(this.#timer);
    const failuresOf = ({ client }: Guess) =>
      this.#failures.filter((failure) => failure.client === client).length;
    while (this.#waiting.size > 0) {
      const pause = (this.#failures.at(-1)?.time ?? -Infinity) + PAUSE_MS - performance.now();
      if (pause > 0) return void (this.#timer = setTimeout(() => this.#advance(), pause));
      const next = [...this.#waiting].reduce((a, b) => failuresOf(b) <= failuresOf(a) ? b : a);
      this.#waiting.delete(next);
      next.check();
    }
  }

  /** Drops old failures, and says whether the gate has nothing left to remember. */
  #forget(): boolean {
    this.#failures = this.#failures.filter(({ time }) => performance.now() - time < MEMORY_MS);
    return this.#failures.length === 0 && this.#waiting.size === 0;
  }
}
