const TURN_MS = 5;
/** Browsers have only the slower of these. */
const later: (task: () => void) => unknown = globalThis.setImmediate ?? setTimeout;

/**
 * Keeps a busy loop from starving the rest of the program. Synchronous file calls, and socket
 * calls that succeed at once, never return to the event loop: no timer, signal or other client
 * would run until the copy was over.
 */
export class Turns {
  #ends = performance.now() + TURN_MS;

  /** Await this on every round. It costs nothing until the loop has had its turn. */
  share(): Promise<void> | undefined {
    if (performance.now() < this.#ends) return;
    return new Promise((resolve) =>
      later(() => {
        this.#ends = performance.now() + TURN_MS;
        resolve();
      })
    );
  }
}
