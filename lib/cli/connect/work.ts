/**
 * A command's work on the connection that a meeting has made, and what all ways to meet share.
 *
 * @module
 */

import { isLostConnection, reasonOf } from "../../errors.ts";
import { formatAddress } from "../../net/address.ts";
import type { Listener, ListenOptions } from "../../peers/listen.ts";
import type { Peer } from "../../peers/peer.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import type { Reconnect } from "../../transfer/session/reconnect.ts";
import type { Context } from "../context.ts";
import { withRecovery } from "../output/failure.ts";
import { rerunLine } from "./announcement.ts";
import type { Dialler } from "./dialler.ts";
import type { Hear } from "./either_code.ts";
import { serveEach } from "./listening.ts";
import { reconnecting, reconnectTime } from "./reconnecting.ts";

/** The other end, over as many connections as the work takes. */
export interface OtherEnd {
  /** Its address on the latest connection. */
  readonly address: string;
  /** Where the next connection would come from, if the work is to outlast this one. */
  readonly reconnect: Reconnect | undefined;
  /** The name for a stream that has been given none, if the meeting has decided one. */
  readonly streamName?: string;
  /** Call it once the work is known to be real. It says whether that could use `reconnect`. */
  begun(how: { mayReconnect: boolean }): void;
  /**
   * Only for a far end that we have started. It waits for the `transfer` and then for that end, and
   * adds what that has told to a failure.
   */
  outlast?<T>(transfer: Promise<T>): Promise<T>;
}

/** Does the command's work on a connection, which is then hung up. */
export type Handler = (peer: Peer, other: OtherEnd) => Promise<void>;

/** Runs a transfer on any kind of connection. */
export type Transfer = (connection: Duplex, other: OtherEnd) => Promise<void>;

/** What a command that waits to be dialled brings. */
export interface Waiting {
  /** The command that the other end runs, up to the address. */
  partner: string;
  /** This command, as it was typed. */
  args: string[];
  options: ListenOptions;
  hear?: Hear;
  /**
   * Throws unless a client on loopback may get in although its user is not known. Default: none
   * may.
   */
  admitUnknown?(peer: Peer): Promise<void>;
}

export class Work {
  readonly context: Pick<Context, "flags" | "report" | "signal" | "wait">;
  readonly #handle: Handler;

  constructor(context: Work["context"], handle: Handler) {
    [this.context, this.#handle] = [context, handle];
  }

  get common(): Pick<ListenOptions, "signal" | "writeTimeout" | "onRejected"> {
    const { flags, report, signal } = this.context;
    return {
      signal,
      // The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not.
      writeTimeout: flags.raw && flags.timeout,
      onRejected: (client, { message }) => report.rejected(formatAddress(client), message),
    };
  }

  get dialling() {
    const { flags, wait } = this.context;
    return { ...this.common, timeout: flags.timeout, patient: wait.given };
  }

  async dialled(dialler: Dialler): Promise<void> {
    await this.use(await dialler.connect(this.context.signal), dialler);
  }

  async use(peer: Peer, dialler: Dialler): Promise<void> {
    await using _peer = peer;
    this.context.wait.arrived();
    await this.#handle(peer, this.#otherEnd(peer, dialler.reconnect)).catch((error) => {
      throw isLostConnection(error) ? withRecovery(error, { outage: dialler.outage }) : error;
    });
  }

  /**
   * Serves `peer`, or if that only makes a dry run, the next that does real work. `made` is given
   * if this run made its code: run as it was, it would make another.
   */
  async serve(peer: Peer, listener: Listener, made: string | undefined, args: string[]) {
    const { report, wait, signal } = this.context;
    const hint = made &&
      `Still not connected. If the ${report.otherRole} was started again, give it the code ${made}`;
    const rerun = made && rerunLine(args, made, listener.port);
    for (;; peer = await listener.accept({ signal })) {
      await using _peer = peer;
      wait.arrived();
      try {
        const other = this.#otherEnd(peer, listener, { hint, onUnwanted: listener.stop });
        return await this.#handle(peer, other);
      } catch (error) {
        if (reasonOf(error) !== "DRY_RUN") throw rerun ? withRecovery(error, { rerun }) : error;
        this.#noteDryRun(formatAddress(peer));
        wait.restart();
      }
    }
  }

  async serveAll(listener: Listener, onClient?: () => void): Promise<void> {
    const { flags, report, signal, wait } = this.context;
    const jobs = this.#reconnectTime > 0 && !flags.raw
      ? new (await import("../../transfer/session/job_table.ts")).JobTable()
      : undefined;
    await serveEach(
      listener,
      async (peer) => {
        wait.arrived();
        onClient?.();
        if (await jobs?.rejoin(peer, { signal, timeout: flags.timeout })) return;
        await this.#handle(peer, this.#otherEnd(peer, jobs, { client: formatAddress(peer) }));
      },
      (error, client) =>
        reasonOf(error) === "DRY_RUN" ? this.#noteDryRun(client) : report.fail(error, client),
    );
    signal.throwIfAborted();
  }

  #noteDryRun(client: string): void {
    const { report } = this.context;
    report.event("previewed", { client });
    report.say(`${client} made a dry run, and nothing was stored. Still listening.`);
  }

  get #reconnectTime(): number {
    return reconnectTime(this.context.flags, this.context.report);
  }

  #otherEnd(
    peer: Peer,
    through: Reconnect["through"] | undefined,
    { onUnwanted, ...words }: { hint?: string; client?: string; onUnwanted?(): void } = {},
  ): OtherEnd {
    const [within, { report }] = [this.#reconnectTime, this.context];
    const onBack = (next: Peer) => peer = next;
    const reconnect = through && within > 0
      ? reconnecting(through, within, report, { ...words, onBack })
      : undefined;
    let hasBegun = false;
    return {
      get address() {
        return formatAddress(peer);
      },
      reconnect,
      begun({ mayReconnect }) {
        if (!hasBegun && !(mayReconnect && reconnect)) onUnwanted?.();
        hasBegun = true;
      },
    };
  }
}
