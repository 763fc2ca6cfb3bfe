import { NetworkError } from "../../errors.ts";
import { greet } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import type { ReadWait } from "../../streams/byte_reader.ts";
import { waitWithin } from "../../streams/waiting.ts";
import { peekHello } from "./peek.ts";

/** One call of `receive`, as a table sees it. */
export interface TabledJob {
  has(id: Uint8Array): boolean;
  isWaiting(): boolean;
  /** Resolves when the job has finished with `peer`. */
  take(peer: Peer): Promise<void>;
  giveUp(error: Error): void;
}

/** Each job that waits holds a file and some memory, though it has no place at the listener. */
const MOST_WAITING = 256;

/** Adds a job to a table until the result is disposed of, without making that a public method. */
export let enter: (table: JobTable, job: TabledJob) => Disposable;

/**
 * Lets a server that receives from many senders at once outlast lost connections. Give it to each
 * {@link receive} as `reconnect.through`, and offer it every new peer first. If over 256 jobs are
 * waiting for their senders, the oldest of them fails.
 *
 * @example
 * ```ts
 * import { connect, JobTable, listen, receive, send } from "@sluice/sluice";
 *
 * await using listener = await listen({ port: 0 });
 * const dial = () => connect({ port: listener.port });
 * const note = { name: "note", stream: new Blob(["kept"]).stream() };
 * const sending = send(await dial(), [note], { reconnect: { within: 60_000, through: dial } });
 *
 * const jobs = new JobTable();
 * const reconnect = { within: 60_000, through: jobs };
 * await using peer = await listener.accept();
 * if (!await jobs.rejoin(peer)) await receive(peer, { output: new WritableStream(), reconnect });
 * await sending;
 * ```
 */
export class JobTable {
  readonly #jobs = new Set<TabledJob>();

  static {
    enter = (table, job) => table.#enter(job);
  }

  /**
   * Hands `peer` to the job that it has come to continue, and resolves with true when the job has
   * finished with it. For any other peer it resolves with false, and has consumed nothing.
   * `timeout` and `signal` bound the wait for the peer's first bytes.
   */
  async rejoin(peer: Peer, options?: ReadWait): Promise<boolean> {
    if (!await peer.isSluice(options)) return false;
    // A sender may say hello only once it has been greeted.
    await greet(peer, "receiver");
    const peek = (signal?: AbortSignal) => peekHello(peer, signal);
    const hello = await waitWithin(options, "no data arrived", peek, { allowZero: true });
    const job = hello && this.#jobs.values().find((job) => job.has(hello.job));
    await job?.take(peer);
    return job !== undefined;
  }

  #enter(job: TabledJob): Disposable {
    const waiting = [...this.#jobs].filter((one) => one.isWaiting());
    if (waiting.length >= MOST_WAITING) {
      waiting[0].giveUp(new NetworkError("too many other jobs are waiting for a new connection"));
    }
    this.#jobs.add(job);
    return { [Symbol.dispose]: () => this.#jobs.delete(job) };
  }
}
