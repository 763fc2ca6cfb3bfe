/**
 * How `send` and `receive` meet: either may listen or dial, with a code, TLS, both or neither.
 *
 * @module
 */

import { isLostConnection, NetworkError, type Reason, reasonOf } from "../errors.ts";
import { type Address, DEFAULT_PORT, formatAddress, isLoopback, LOOPBACK } from "../net/address.ts";
import { isExposed } from "../net/bind.ts";
import { listen, type Listener, type ListenOptions } from "../peers/listen.ts";
import { mayMulticast } from "../peers/nearby/permissions.ts";
import type { Peer } from "../peers/peer.ts";
import { generateCode, numberOf } from "../secure/code.ts";
import { sleep } from "../streams/waiting.ts";
import type { Reconnect } from "../transfer/reconnect.ts";
import { announce, announceRelay, rerunLine } from "./announcement.ts";
import { readPem, tlsIdentity } from "./certificates.ts";
import { givenCode } from "./code.ts";
import { CodePrompt } from "./code_prompt.ts";
import type { Context } from "./context.ts";
import { Dialler } from "./dialler.ts";
import { firstInUse, type Hear } from "./either_code.ts";
import { withRecovery } from "./failure.ts";
import { DIALLING, LISTENING, TLS, TLS_DIALLING, TLS_LISTENING } from "./flags.ts";
import { listeningAddress, requireNoCode, serveEach } from "./listening.ts";
import { reconnecting, reconnectTime } from "./reconnecting.ts";
import { RelayWatch } from "./relay_watch.ts";
import { byAddress, byCode, byRelay, type Route } from "./routes.ts";
import { asUsage, forbid, UsageError } from "./usage.ts";

/** Told whether the work could go on over another connection, it says where that would come from. */
export type ReconnectIf = (wanted: boolean) => Reconnect | undefined;

/** Does the command's work on a connection, which is then hung up. It first calls `reconnectIf`. */
export type Handler = (peer: Peer, reconnectIf: ReconnectIf) => Promise<void>;

/** What a command that waits to be dialled brings. */
export interface Waiting {
  /** The command that the other end runs, up to the address. */
  partner: string;
  /** This command, as it was typed. */
  args: string[];
  options: ListenOptions;
  hear?: Hear;
}

/** When an end that shows a code at a relay says what to check. */
const RELAY_HINT_MS = 20_000;
const RELAY_PAUSE_MS = 1000;

type Setting = Pick<Context, "flags" | "report" | "signal" | "wait">;

/** What is known if `--wait` is over before the first try is. */
function noAnswer(address: Address, reason: Reason): NetworkError {
  return new NetworkError(`${formatAddress(address)} did not answer`, { reason });
}

/** The ways in which one command can meet the other end. Each runs `handle` on what it finds. */
export class Meeting {
  readonly #context: Setting;
  readonly #handle: Handler;

  constructor(context: Setting, handle: Handler) {
    [this.#context, this.#handle] = [context, handle];
  }

  async dial(to: Partial<Address> | undefined): Promise<void> {
    const { flags, report, signal } = this.#context;
    forbid(flags, [...LISTENING, "keep"], "is for the end that listens; this one dials HOST:PORT");
    forbid(flags, TLS_LISTENING, "is for the end that listens; this one takes --tls");
    if (flags.find) forbid(flags, ["to", "from", "no-code", ...TLS_DIALLING], "contradicts --find");
    const address = { host: to?.host ?? LOOPBACK, port: to?.port ?? DEFAULT_PORT };
    const ca = flags["tls-ca"] && await readPem("--tls-ca", flags["tls-ca"], signal);
    const tls = flags.tls || ca ? { ca } : undefined;
    const wantsCode = !flags["no-code"] && !flags.raw;

    let code = await givenCode(flags, signal);
    // A script that gives a wrong code must get its exit code, even if it runs on a terminal.
    const prompt = report.interactive && !code ? new CodePrompt(report) : undefined;
    // Asked before dialling: an impostor would simply claim to need no code.
    if (flags.find && !(code ??= await prompt?.ask("Code", signal))) {
      throw new UsageError("--find needs the code, in SLUICE_CODE or --code-file");
    }
    if (wantsCode && !isLoopback(address.host) && !tls) {
      code ??= await prompt?.ask("Code (Enter for none, unencrypted)", signal);
      if (!code) report.caution("No code was given, so this connection is not encrypted.");
    }

    // A listener announces its role, so that only the opposite command spends a guess on it.
    const route = flags.find
      ? byCode(this.#otherRole, this.#dialling)
      : byAddress(address, { ...this.#dialling, tls });
    const run = () => this.#dialled(route, code, code ? prompt : undefined);
    const looking = "Looking for the other end on this network.";
    report.say(flags.find ? looking : `Connecting to ${formatAddress(address)}.`);
    if (!flags.find) this.#context.wait.trouble = noAnswer(address, "NO_ANSWER");
    await run().catch(async (error) => {
      if (code || !wantsCode || reasonOf(error) !== "CODE_NEEDED") throw error;
      if (!(code = await prompt?.ask("Code", signal))) throw error;
      await run();
    });
  }

  async wait(waiting: Waiting): Promise<void> {
    const { flags, report, signal } = this.#context;
    if (flags.via) return await this.#meetAtRelay(flags.via, waiting);
    forbid(flags, TLS_DIALLING, "is for the end that dials; this one takes --tls-cert");
    const tls = await tlsIdentity(flags, signal);
    const given = await givenCode(flags, signal);
    const wanted = listeningAddress(flags);
    const exposed = isExposed(wanted.host);
    if (exposed && flags.raw && !given) requireNoCode("--raw", flags);
    // A certificate names a host, which finding cannot know.
    const announces = exposed && !tls && !flags["no-code"] && mayMulticast(wanted.host);
    const makes = exposed && !given && !flags["no-code"];
    const made = makes ? await generateCode({ numbered: announces }) : undefined;
    const code = given ?? made ?? false;
    const topic = announces && (report.command === "send" ? "sender" : "receiver");
    const security = { announce: topic, code, tls } as const;
    const { partner, options, args } = waiting;
    await using listener = await listen({ ...options, ...this.#common, ...wanted, ...security });
    const address = { host: listener.host, port: listener.port };
    const how = { coded: code !== false, tls: tls !== undefined, findable: announces };
    report.event("listening", { ...address, code: made });
    using _addresses = announce({ partner, address, made, ...how }, flags, report);
    if (flags.keep) return await this.#serveAll(listener);
    await this.#serve(await listener.accept(), listener, made, args);
  }

  /** Both ends dial the relay. One with no code makes one, and on a terminal takes the other's too. */
  async #meetAtRelay(via: Address, { partner, args, options, hear }: Waiting): Promise<void> {
    const { flags, report, signal, wait } = this.#context;
    forbid(flags, [...DIALLING, "listen", ...LISTENING, "no-code", ...TLS], "contradicts --via");
    const given = await givenCode(flags, signal);
    if (given) asUsage("--via", () => numberOf(given));
    const code = given ?? await generateCode({ numbered: true });
    const made = given ? undefined : code;
    const watch = new RelayWatch(this.#context, () => {
      report.event("listening", { ...via, code: made });
      announceRelay({ partner, address: via, made }, flags, report);
    });
    wait.trouble = noAnswer(via, "RELAY_DOWN");
    const route = byRelay(via, watch, this.#dialling);
    if (!made && !flags.keep) return await this.#dialled(route, code);

    const asks = made && !flags.keep && report.interactive;
    // A sender with two ways to meet greets only once it has chosen.
    const own = asks && !hear ? {} : options;
    await using listener = await this.#listenAt(watch, { ...own, ...this.#common, via, code });
    let dialler: Dialler | undefined;
    const hint = () => dialler || watch.isLost || report.hint(route.hint!(code));
    const hinting = setTimeout(hint, RELAY_HINT_MS);
    if (flags.keep) return await this.#serveAll(listener, () => clearTimeout(hinting));
    const prompt = new CodePrompt(report, { numbered: true, own: code });
    const accept = (signal: AbortSignal) => listener.accept({ signal });
    const dial = async (signal: AbortSignal) => {
      const code = await prompt.offer("Or type the other end's code here", signal);
      return await (dialler = new Dialler(route, { code, prompt }, { report, wait })).connect(
        signal,
      );
    };
    const meeting = asks
      ? firstInUse([accept, dial], hear, signal)
      : firstInUse([accept], undefined, signal);
    const { peer, way } = await meeting.finally(() => clearTimeout(hinting));
    if (way === 0) return await this.#serve(peer, listener, made, args);
    listener.stop();
    await this.#use(peer, dialler!);
  }

  async #listenAt(watch: RelayWatch, options: ListenOptions): Promise<Listener> {
    const { patience, onTrouble } = watch;
    for (;; await sleep(RELAY_PAUSE_MS, this.#context.signal)) {
      try {
        const listener = await listen({ ...options, patience, onTrouble });
        watch.onReached();
        return listener;
      } catch (error) {
        if (!watch.persists(error)) throw error;
      }
    }
  }

  get #otherRole(): string {
    return this.#context.report.command === "send" ? "receiver" : "sender";
  }

  get #common(): Pick<ListenOptions, "signal" | "writeTimeout" | "onRejected"> {
    const { flags, report, signal } = this.#context;
    return {
      signal,
      // The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not.
      writeTimeout: flags.raw && flags.timeout,
      onRejected: (client, { message }) => report.rejected(formatAddress(client), message),
    };
  }

  get #dialling() {
    const { flags, wait } = this.#context;
    return { ...this.#common, timeout: flags.timeout, patient: wait.given };
  }

  async #dialled(route: Route, code: string | undefined, prompt?: CodePrompt): Promise<void> {
    const dialler = new Dialler(route, { code, prompt }, this.#context);
    await this.#use(await dialler.connect(this.#context.signal), dialler);
  }

  async #use(peer: Peer, dialler: Dialler): Promise<void> {
    await using _peer = peer;
    this.#context.wait.arrived();
    const reconnect = this.#reconnecting(dialler.reconnect);
    await this.#handle(peer, (wanted) => wanted ? reconnect : undefined).catch((error) => {
      throw isLostConnection(error) ? withRecovery(error, { outage: dialler.outage }) : error;
    });
  }

  /** `made` is given if this run made its code: run as it was, it would make another. */
  async #serve(peer: Peer, listener: Listener, made: string | undefined, args: string[]) {
    await using _peer = peer;
    this.#context.wait.arrived();
    const hint = made &&
      `Still not connected. If the ${this.#otherRole} was started again, give it the code ${made}`;
    const reconnect = this.#reconnecting(listener, hint);
    if (!reconnect) listener.stop();
    const rerun = made && rerunLine(args, made, listener.port);
    await this.#handle(peer, (wanted) => wanted ? reconnect : void listener.stop())
      .catch((error) => Promise.reject(rerun ? withRecovery(error, { rerun }) : error));
  }

  async #serveAll(listener: Listener, onClient?: () => void): Promise<void> {
    const { report, signal, wait } = this.#context;
    await serveEach(listener, (peer) => {
      wait.arrived();
      onClient?.();
      return this.#handle(peer, () => undefined);
    }, report.fail);
    signal.throwIfAborted();
  }

  #reconnecting(through: Reconnect["through"], hint?: string): Reconnect | undefined {
    const { flags, report } = this.#context;
    return reconnecting(through, reconnectTime(flags, report), report, hint);
  }
}
