import {
  causeOf,
  LimitError,
  LocalError,
  NetworkError,
  RefusedError,
  SluiceError,
  TimeoutError,
  TruncatedError,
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
import { type Client, type ClientLimits, ClientTable, FAILED_GRACE_MS } from "./client_table.ts";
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
  onTrouble?(error: Error): void;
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
/** How seldom a listener that stays full says so. */
const TELL_AGAIN_MS = 10_000;

/** Takes clients from a port, checks them side by side, and hands them out as places come free. */
export class Admission {
  readonly #port: Port;
  readonly #options: AdmissionOptions;
  readonly #clients: ClientTable<Entry>;
  readonly #stop = new AbortController();
  readonly #change = new Condition();
  readonly #tasks = new Set<Promise<void>>();
  #failure: { error: unknown } | undefined;
  #toldOfFullness = -Infinity;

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
        first.socket.noteUse(first.socket.failure);
        if (clients.served.has(first)) return first.peer;
      } else if (!first) await this.#change.wait();
      else if (!this.#freePlace()) await waitAtMost(this.#change.wait(), CHECK_EVERY_MS);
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

  /** Stops, and has `error` take the place of the next peer. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    this.stop(error);
  }

  async close(grace: number): Promise<void> {
    this.stop();
    const peers = [...this.#clients.served, ...this.#clients.retired];
    await waitAtMost(Promise.all(peers.map(({ socket }) => socket.closed)), grace);
    // One that lingers has finished, and holds nothing up.
    for (const client of peers.filter(({ socket }) => !socket.lingering)) {
      this.#drop(client, new NetworkError("the listener was closed"));
    }
    await Promise.all([...this.#tasks, ...peers.map(({ socket }) => socket.settled())]);
  }

  /** Takes a place from a peer that has no more use for it, and says whether there was one. */
  #freePlace(): boolean {
    const clients = this.#clients;
    const [forgotten, silent] = [clients.forgottenPeer(), clients.stalePeer()];
    if (forgotten) this.#retire(forgotten);
    else if (silent) {
      this.#drop(silent, new TimeoutError("it fell silent while others were waiting"));
    } else {
      for (const { socket } of clients.served) {
        if (socket.unused >= FAILED_GRACE_MS) socket.lookAhead();
      }
    }
    return Boolean(forgotten ?? silent);
  }

  /** It stays connected if its client may have said all that it meant to, and await an answer. */
  #retire(client: Entry): void {
    const { failure } = client.socket;
    const cause = failure?.error;
    const what = failure ? `failed (${causeOf(cause)})` : "ended";
    const message = `it lost its place, as its stream had ${what} and the peer was never closed`;
    const error = new NetworkError(message, { cause });
    const hopeless = cause instanceof SluiceError && !(cause instanceof TruncatedError);
    if (hopeless) this.#drop(client, error);
    else this.#clients.retire(client);
    this.#options.onRejected?.(client.address, error);
  }

  /** A client that is not told to wait can only time out, so the listener's owner must know. */
  #tellOfFullness(limit: number): void {
    if (performance.now() < this.#toldOfFullness + TELL_AGAIN_MS) return;
    this.#toldOfFullness = performance.now();
    const error = new LimitError("the number of clients", limit, "at once, so new ones must wait");
    this.#options.onTrouble?.(error);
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
        const retired = this.#clients.staleRetired();
        if (retired) {
          this.#drop(retired, new NetworkError("its descriptor was needed for a new client"));
          continue;
        }
        // Silence counts only up to a moment after which the sockets have been looked at.
        const stale = this.#clients.stalePending(polled);
        if (stale) {
          this.#clients.lastDisplaced = performance.now();
          this.#reject(stale, new NetworkError("too many clients are waiting to be admitted"));
        } else if (this.#clients.stalePending(performance.now())) polled = await pollSockets();
        else {
          this.#tellOfFullness(this.#clients.size);
          await waitAtMost(this.#change.wait(), CHECK_EVERY_MS);
        }
      }
      if (!this.stopped.aborted) this.#run(this.#attend(accepted));
      else {
        release(accepted.conn);
        await accepted.front?.finish();
      }
    }
  }

  async #attend(accepted: Accepted): Promise<void> {
    const { address } = accepted;
    const clients = this.#clients;
    const socket = new WatchedSocket(accepted, this.#options.writeTimeout);
    const stop = new AbortController();
    const client: Entry = { address, socket, stop, arrived: performance.now() };
    clients.pending.add(client);
    this.#run(socket.closed.then(() => {
      // A pending client that has failed stays until it has been reported.
      if (clients.pending.has(client)) return;
      if (!socket.lingering || clients.queue.has(client)) return this.#drop(client);
      clients.retire(client);
      this.#change.notify();
      socket.lingering.then(() => this.#drop(client));
    }));
    try {
      const peer = client.peer = await this.#check(accepted, client);
      stop.signal.throwIfAborted();
      clients.pending.delete(client);
      clients.queue.add(client);
      this.#change.notify();
      if (clients.queue.size <= clients.vacancies) return;
      this.#tellOfFullness(clients.served.size + clients.vacancies);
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

  /** Runs `work` in the background. If it fails, the whole listener fails. */
  #run(work: Promise<void>): void {
    const task = work.catch((error) => this.fail(error)).finally(() => this.#tasks.delete(task));
    this.#tasks.add(task);
  }
}
