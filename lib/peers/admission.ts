import {
  causeOf,
  LocalError,
  NetworkError,
  RefusedError,
  SluiceError,
  TimeoutError,
} from "../errors.ts";
import type { Address } from "../net/address.ts";
import type { Accepted, Port } from "../net/port.ts";
import { release } from "../streams/socket.ts";
import { pollSockets, prioritizeAccepts } from "../streams/turns.ts";
import {
  abortable,
  Condition,
  ignore,
  onAbort,
  sleep,
  waitAtMost,
  within,
} from "../streams/waiting.ts";
import { type Client, type ClientLimits, ClientTable } from "./client_table.ts";
import { type Peer, peerOf } from "./peer.ts";
import { WatchedSocket } from "./watched_socket.ts";

export interface AdmissionOptions extends ClientLimits {
  /** Normalized. */
  code?: string;
  writeTimeout?: number;
  signal?: AbortSignal;
  admit?(peer: Peer, signal: AbortSignal): unknown;
  whileWaiting?(peer: Peer, signal: AbortSignal): Promise<void>;
  onRejected?(client: Address, error: Error): void;
}

interface Entry extends Client {
  readonly socket: WatchedSocket;
  /** Aborts whatever is being done for it, when it is dropped or its turn comes. */
  readonly stop: AbortController;
  peer?: Peer;
  waiting?: Promise<void>;
}

const TLS_HANDSHAKE_MS = 10_000;
/** How often a full listener checks for stalled clients. */
const CHECK_EVERY_MS = 100;

/** Takes clients from a port, checks them side by side, and hands them out as places come free. */
export class Admission {
  readonly #port: Port;
  readonly #options: AdmissionOptions;
  readonly #clients: ClientTable<Entry>;
  readonly #stop = new AbortController();
  readonly #change = new Condition();
  readonly #tasks = new Set<Promise<void>>();
  #failure: { error: unknown } | undefined;

  constructor(port: Port, options: AdmissionOptions) {
    this.#port = port;
    this.#options = options;
    this.#clients = new ClientTable(options, port.descriptorsEach);
    this.#run(this.#acceptAll());
  }

  get stopped(): AbortSignal {
    return this.#stop.signal;
  }

  /** The next peer to be served, or `undefined` once stopped. */
  async next(signal?: AbortSignal): Promise<Peer | undefined> {
    const clients = this.#clients;
    using _wake = onAbort(signal, () => this.#change.notify());
    while (!this.stopped.aborted) {
      signal?.throwIfAborted();
      const [first] = clients.queue;
      if (first && clients.vacancies > 0) {
        clients.queue.delete(first);
        clients.served.add(first);
        first.stop.abort();
        if (first.waiting) await waitAtMost(first.waiting, 1000);
        if (clients.served.has(first)) return first.peer;
        continue;
      }
      const idle = first && clients.stalePeer();
      if (idle) this.#drop(idle, new TimeoutError("it fell silent while others were waiting"));
      else if (first && this.#options.displaceAfter < Infinity) {
        await waitAtMost(this.#change.wait(), CHECK_EVERY_MS);
      } else await this.#change.wait();
    }
    if (this.#failure) throw this.#failure.error;
  }

  stop(reason: unknown = new LocalError("the listener has been stopped")): void {
    this.#stop.abort(reason);
    release(this.#port);
    const { pending, queue } = this.#clients;
    for (const client of [...pending, ...queue]) this.#drop(client);
    this.#change.notify();
  }

  async close(grace: number): Promise<void> {
    this.stop();
    const { served } = this.#clients;
    await waitAtMost(Promise.all(served.values().map(({ socket }) => socket.closed)), grace);
    for (const client of served) this.#drop(client, new NetworkError("the listener was closed"));
    await Promise.all(this.#tasks);
  }

  async #acceptAll(): Promise<void> {
    const { signal } = this.#options;
    using _link = onAbort(signal, () => this.stop(signal!.reason));
    let polled = -Infinity;
    while (!this.stopped.aborted) {
      const accepted = await this.#port.accept().catch((error) => {
        if (error instanceof SluiceError && !this.stopped.aborted) throw error;
        // A client that has already left, or a lack of descriptors, is no reason to stop.
        return sleep(20, this.stopped).catch(ignore);
      });
      if (!accepted) continue;
      prioritizeAccepts();
      // Only now that someone wants in is anyone displaced.
      while (!this.stopped.aborted && !this.#clients.hasRoom()) {
        // Silence counts only up to a moment after which the sockets have been looked at.
        const stale = this.#clients.stalePending(polled);
        if (stale) {
          this.#clients.lastDisplaced = performance.now();
          this.#reject(stale, new NetworkError("too many clients are waiting to be admitted"));
        } else if (this.#clients.stalePending(performance.now())) polled = await pollSockets();
        else await waitAtMost(this.#change.wait(), CHECK_EVERY_MS);
      }
      if (!this.stopped.aborted) this.#run(this.#attend(accepted));
      else {
        release(accepted.conn);
        await accepted.finish?.();
      }
    }
  }

  async #attend(accepted: Accepted): Promise<void> {
    const { address } = accepted;
    const clients = this.#clients;
    const [socket, stop] = [new WatchedSocket(accepted), new AbortController()];
    const client: Entry = { address, socket, stop, arrived: performance.now() };
    clients.pending.add(client);
    this.#run(socket.closed.then(() => {
      // A pending client that has failed stays until it has been reported.
      if (!clients.pending.has(client)) this.#drop(client);
    }));
    try {
      const peer = client.peer = await this.#check(accepted, client);
      stop.signal.throwIfAborted();
      clients.pending.delete(client);
      clients.queue.add(client);
      this.#change.notify();
      if (clients.queue.size <= clients.vacancies) return;
      await (client.waiting = this.#options.whileWaiting?.(peer, stop.signal));
    } catch (error) {
      if (!stop.signal.aborted) this.#reject(client, error as Error);
    }
  }

  async #check(
    { conn, role = "responder" }: Accepted,
    { socket, address, stop: { signal } }: Entry,
  ): Promise<Peer> {
    const { code, writeTimeout, admit } = this.#options;
    if ("handshake" in conn) {
      const handshake = (conn as Deno.TlsConn).handshake().catch((cause) => {
        throw new NetworkError(`TLS failed: ${causeOf(cause)}`, { cause });
      });
      await within(abortable(handshake, signal), TLS_HANDSHAKE_MS, "TLS got no answer");
    }
    const client = address.host;
    const peer = await peerOf(socket, address, { code, writeTimeout, role, signal, client });
    const answer = admit && await abortable(Promise.resolve(admit(peer, signal)), signal);
    if (answer === false) throw new RefusedError("it was not admitted: admit returned false");
    return peer;
  }

  #reject(client: Entry, error: Error): void {
    this.#drop(client);
    this.#options.onRejected?.(client.address, error);
  }

  #drop(client: Entry, reason?: SluiceError): void {
    this.#clients.remove(client);
    client.stop.abort(reason);
    client.socket.cut(reason);
    this.#change.notify();
  }

  /** What fails here is the port or the user's `onRejected`. It takes the place of the next peer. */
  #run(work: Promise<void>): void {
    const task = work.catch((error) => {
      this.#failure ??= { error };
      this.stop(error);
    }).finally(() => this.#tasks.delete(task));
    this.#tasks.add(task);
  }
}
