/**
 * How `send` and `receive` meet: either may listen or dial, with a code, TLS, both or neither.
 *
 * @module
 */

import { reasonOf } from "../errors.ts";
import { type Address, DEFAULT_PORT, formatAddress, isLoopback, LOOPBACK } from "../net/address.ts";
import { isExposed } from "../net/bind.ts";
import type { ConnectOptions } from "../peers/connect.ts";
import { listen, type Listener, type ListenOptions } from "../peers/listen.ts";
import type { Peer } from "../peers/peer.ts";
import { generateCode, numberOf } from "../secure/code.ts";
import type { Reconnect } from "../transfer/reconnect.ts";
import { announce, announceRelay, rerunLine } from "./announcement.ts";
import { readPem, tlsIdentity } from "./certificates.ts";
import { askCode, givenCode } from "./code.ts";
import { withRecovery } from "./failure.ts";
import { DIALLING, type Flags, LISTENING, TLS, TLS_DIALLING, TLS_LISTENING } from "./flags.ts";
import { listeningAddress, requireNoCode, serveEach } from "./listening.ts";
import { reconnecting, reconnectTime } from "./reconnecting.ts";
import type { Report } from "./report.ts";
import { asUsage, forbid, UsageError } from "./usage.ts";

/** Told whether the work could go on over another connection, it says where that would come from. */
export type ReconnectIf = (wanted: boolean) => Reconnect | undefined;

/** Does the command's work on a connection, which is then hung up. It first calls `reconnectIf`. */
export type Handler = (peer: Peer, reconnectIf: ReconnectIf) => Promise<void>;

/** How long a dialler waits for a listener that is still starting. */
const PATIENCE_MS = 5000;

/** A listener starts sooner without it. */
async function connect(options: ConnectOptions): Promise<Peer> {
  return await (await import("../peers/connect.ts")).connect(options);
}

/** The ways in which one command can meet the other end. Each runs `handle` on what it finds. */
export class Meeting {
  readonly #flags: Flags;
  readonly #report: Report;
  readonly #signal: AbortSignal;
  readonly #handle: Handler;

  constructor(flags: Flags, report: Report, signal: AbortSignal, handle: Handler) {
    [this.#flags, this.#report, this.#signal, this.#handle] = [flags, report, signal, handle];
  }

  async dial(to: Partial<Address> | undefined): Promise<void> {
    const [flags, report, signal] = [this.#flags, this.#report, this.#signal];
    forbid(flags, [...LISTENING, "keep"], "is for the end that listens; this one dials HOST:PORT");
    forbid(flags, TLS_LISTENING, "is for the end that listens; this one takes --tls");
    if (flags.find) forbid(flags, ["to", "from", "no-code", ...TLS_DIALLING], "contradicts --find");
    const address = { host: to?.host ?? LOOPBACK, port: to?.port ?? DEFAULT_PORT };
    const ca = flags["tls-ca"] && await readPem("--tls-ca", flags["tls-ca"], signal);
    const tls = flags.tls || ca ? { ca } : undefined;
    const wantsCode = !flags["no-code"] && !flags.raw;
    const ask = (question: string) =>
      report.interactive ? askCode(question, report, signal) : undefined;

    let code = await givenCode(flags, signal);
    // Asked before dialling: an impostor would simply claim to need no code.
    if (flags.find && !(code ??= await ask("Code"))) {
      throw new UsageError("--find needs the code, in SLUICE_CODE or --code-file");
    }
    if (wantsCode && !isLoopback(address.host) && !tls) {
      code ??= await ask("Code (Enter for none, unencrypted)");
      if (!code) report.caution("No code was given, so this connection is not encrypted.");
    }

    // A listener announces its role, so that only the opposite command spends a guess on it.
    const find = report.command === "send" ? "receiver" : "sender";
    const where = (patience: number) => flags.find ? { find } : { ...address, patience };
    const run = () => this.#dialled({ ...where(0), code, tls }, where(PATIENCE_MS));
    const looking = "Looking for the other end on this network.";
    report.say(flags.find ? looking : `Connecting to ${formatAddress(address)}.`);
    await run().catch(async (error) => {
      if (code || !wantsCode || reasonOf(error) !== "CODE_NEEDED") throw error;
      if (!(code = await ask("Code"))) throw error;
      await run();
    });
  }

  /** `partner` is the command that the other end runs, up to the address, and `args` is this one. */
  async wait(partner: string, args: string[], options: ListenOptions): Promise<void> {
    const [flags, report, signal] = [this.#flags, this.#report, this.#signal];
    if (flags.via) return await this.#meetAtRelay(flags.via, partner, args, options);
    forbid(flags, TLS_DIALLING, "is for the end that dials; this one takes --tls-cert");
    const tls = await tlsIdentity(flags, signal);
    const given = await givenCode(flags, signal);
    const wanted = listeningAddress(flags);
    const exposed = isExposed(wanted.host);
    if (exposed && flags.raw && !given) requireNoCode("--raw", flags);
    const made = exposed && !given && !flags["no-code"] ? await generateCode() : undefined;
    const code = given ?? made ?? false;
    // A certificate names a host, which finding cannot know.
    const topic = !tls && (report.command === "send" ? "sender" : "receiver");
    const security = { announce: topic, code, tls } as const;
    await using listener = await listen({ ...options, ...this.#common, ...wanted, ...security });
    const address = { host: listener.host, port: listener.port };
    const how = { coded: code !== false, tls: tls !== undefined, findable: listener.announced };
    report.event("listening", { ...address, code: made });
    announce({ partner, address, made, ...how }, flags, report);
    await this.#serve(listener, made && rerunLine(args, made, listener.port));
  }

  /** Both ends dial the relay. The one with no code makes one, and waits. */
  async #meetAtRelay(via: Address, partner: string, args: string[], options: ListenOptions) {
    const [flags, report] = [this.#flags, this.#report];
    forbid(flags, [...DIALLING, "listen", ...LISTENING, "no-code", ...TLS], "contradicts --via");
    const given = await givenCode(flags, this.#signal);
    if (given) asUsage("--via", () => numberOf(given));
    const code = given ?? await generateCode({ numbered: true });
    const made = given ? undefined : code;
    const onWaiting = () => {
      report.event("listening", { ...via, code: made });
      announceRelay({ partner, address: via, made }, flags, report);
    };
    if (!made && !flags.keep) return await this.#dialled({ via, code }, { onWaiting });
    const patience = reconnectTime(flags, report);
    await using listener = await listen({ ...options, ...this.#common, via, code, patience });
    onWaiting();
    await this.#serve(listener, made && rerunLine(args, made, listener.port));
  }

  get #common(): Pick<ListenOptions, "signal" | "writeTimeout" | "onRejected"> {
    return {
      signal: this.#signal,
      // The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not.
      writeTimeout: this.#flags.raw && this.#flags.timeout,
      onRejected: (client, { message }) => this.#report.rejected(formatAddress(client), message),
    };
  }

  /** `first` are the options that only the first connection has. */
  async #dialled(given: ConnectOptions, first: ConnectOptions): Promise<void> {
    const options = { ...this.#common, ...given, timeout: this.#flags.timeout };
    const redial = (signal: AbortSignal) => connect({ ...options, signal });
    await using peer = await connect({ ...options, ...first });
    await this.#handle(peer, (wanted) => wanted ? this.#reconnecting(redial) : undefined);
  }

  /** `rerun` is given if this run made its code: run as it was, it would make another. */
  async #serve(listener: Listener, rerun: string | undefined): Promise<void> {
    if (this.#flags.keep) {
      await serveEach(listener, (peer) => this.#handle(peer, () => undefined), this.#report.fail);
      return this.#signal.throwIfAborted();
    }
    await using peer = await listener.accept();
    const reconnect = this.#reconnecting(listener);
    if (!reconnect) listener.stop();
    await this.#handle(peer, (wanted) => wanted ? reconnect : void listener.stop())
      .catch((error) => Promise.reject(rerun ? withRecovery(error, { rerun }) : error));
  }

  #reconnecting(through: Reconnect["through"]): Reconnect | undefined {
    return reconnecting(through, reconnectTime(this.#flags, this.#report), this.#report);
  }
}
