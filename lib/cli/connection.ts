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
import { askCode, canAsk, givenCode } from "./code.ts";
import type { Context } from "./context.ts";
import { withAftermath } from "./failure.ts";
import type { Flags } from "./flags.ts";
import { listeningAddress, requireNoCode, serveEach } from "./listening.ts";
import { reconnecting, reconnectTime } from "./reconnecting.ts";
import { asUsage, forbid, UsageError } from "./usage.ts";

/**
 * Does the command's work on a connection, which is hung up afterwards. It first calls `again`,
 * saying whether it could go on over another, and is told where that would come from.
 */
export type Handler = (
  peer: Peer,
  again: (wanted: boolean) => Reconnect | undefined,
) => Promise<void>;

/** How long a dialler waits for a listener that is still starting. */
const PATIENCE_MS = 5000;

/** A listener starts sooner without it. */
async function connect(options: ConnectOptions): Promise<Peer> {
  return await (await import("../peers/connect.ts")).connect(options);
}

/** The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not. */
function writeTimeoutOf(flags: Flags): number | undefined {
  return flags.raw && flags.timeout;
}

/** What the listener of a command announces, so that only the opposite command spends a guess on it. */
function topicOf(command: string): string {
  return command === "send" ? "sender" : "receiver";
}

export async function dialPeer(
  to: Partial<Address> | undefined,
  context: Context,
  handle: Handler,
) {
  const { flags, report, signal } = context;
  forbid(
    flags,
    ["port", "host", "lan", "keep"],
    "is for the end that listens; this one dials HOST:PORT",
  );
  forbid(flags, ["tls-cert", "tls-key"], "is for the end that listens; this one takes --tls");
  if (flags.find) forbid(flags, ["to", "from", "no-code", "tls", "tls-ca"], "contradicts --find");
  const address = { host: to?.host ?? LOOPBACK, port: to?.port ?? DEFAULT_PORT };
  const ca = flags["tls-ca"] && readPem(flags["tls-ca"]);
  const tls = flags.tls || ca ? { ca } : undefined;
  const mayAsk = canAsk(context) && !flags["no-code"] && !flags.raw;
  const exposed = !isLoopback(address.host) && !tls;

  let code = await givenCode(context);
  // Asked before dialling: an impostor would simply claim to need no code.
  if (!code && flags.find && canAsk(context)) code = await askCode("Code", context);
  if (!code && flags.find) {
    throw new UsageError("--find needs the code, in SLUICE_CODE or --code-file");
  }
  if (!code && mayAsk && exposed) {
    code = await askCode("Code (Enter for none, unencrypted)", context);
  }
  if (!code && exposed && !flags["no-code"] && !flags.raw) {
    report.caution("No code was given, so this connection is not encrypted.");
  }

  const dial = (signal: AbortSignal, patience: number) =>
    connect({
      ...flags.find
        ? { find: topicOf(report.command === "send" ? "receive" : "send") }
        : { ...address, patience },
      code,
      tls,
      signal,
      timeout: flags.timeout,
      writeTimeout: writeTimeoutOf(flags),
    });
  const run = async () => {
    await using peer = await dial(signal, PATIENCE_MS);
    await handle(
      peer,
      (wanted) => wanted ? reconnecting((signal) => dial(signal, 0), context) : undefined,
    );
  };
  report.say(
    flags.find
      ? "Looking for the other end on this network."
      : `Connecting to ${formatAddress(address)}.`,
  );
  await run().catch(async (error) => {
    if (code || !mayAsk || reasonOf(error) !== "CODE_NEEDED") throw error;
    code = await askCode("Code", context);
    if (!code) throw error;
    await run();
  });
}

/** `partner` is the command that the other end runs, up to the address. */
export async function listenForPeers(
  partner: string,
  context: Context,
  handle: Handler,
  options: ListenOptions,
) {
  const { flags, report, signal } = context;
  forbid(flags, ["tls", "tls-ca"], "is for the end that dials; this one takes --tls-cert");
  const tls = tlsIdentity(flags);
  const given = await givenCode(context);
  const wanted = listeningAddress(flags);
  const exposed = isExposed(wanted.host);
  if (exposed && flags.raw && !given) requireNoCode("--raw", context);
  const made = exposed && !given && !flags["no-code"] ? await generateCode() : undefined;
  const code = given ?? made ?? false;
  await using listener = await listen({
    ...options,
    ...wanted,
    // A certificate names a host, which finding cannot know.
    announce: !tls && topicOf(report.command!),
    code,
    tls,
    signal,
    writeTimeout: writeTimeoutOf(flags),
    onRejected: turnedAway(context),
  });
  const address = { host: listener.host, port: listener.port };
  report.event("listening", { ...address, code: made });
  announce({
    partner,
    address,
    made,
    coded: code !== false,
    tls: tls !== undefined,
    findable: listener.announced,
  }, context);
  await serve(listener, handle, made, context);
}

/** Both ends dial the relay that `--via` names. The one with no code makes one, and waits. */
export async function meetAtRelay(
  partner: string,
  context: Context,
  handle: Handler,
  options: ListenOptions,
) {
  const { flags, report, signal } = context;
  forbid(flags, [
    "to",
    "from",
    "find",
    "listen",
    "port",
    "host",
    "lan",
    "no-code",
    "tls",
    "tls-ca",
    "tls-cert",
    "tls-key",
  ], "contradicts --via");
  const via = flags.via!;
  const given = await givenCode(context);
  if (given) asUsage("--via", () => numberOf(given));
  const code = given ?? await generateCode({ numbered: true });
  const made = given ? undefined : code;
  const common = {
    via,
    code,
    writeTimeout: writeTimeoutOf(flags),
    onRejected: turnedAway(context),
  };
  const onWaiting = () => {
    report.event("listening", { ...via, code: made });
    announceRelay(partner, via, made, context);
  };
  if (made || flags.keep) {
    await using listener = await listen({
      ...options,
      ...common,
      signal,
      patience: reconnectTime(context),
    });
    onWaiting();
    return await serve(listener, handle, made, context);
  }
  const dial = (signal: AbortSignal) => connect({ ...common, signal, timeout: flags.timeout });
  await using peer = await connect({ ...common, signal, timeout: flags.timeout, onWaiting });
  await handle(peer, (wanted) => wanted ? reconnecting(dial, context) : undefined);
}

function turnedAway({ report }: Context): ListenOptions["onRejected"] {
  return (client, { message }) => report.rejected(formatAddress(client), message);
}

/** `made` is the code, if this run made it. */
async function serve(
  listener: Listener,
  handle: Handler,
  made: string | undefined,
  context: Context,
) {
  const { flags, report, signal } = context;
  if (flags.keep) {
    await serveEach(
      listener,
      (peer) => handle(peer, () => undefined),
      (error, peer) => report.fail(error, formatAddress(peer)),
    );
    return signal.throwIfAborted();
  }
  await using peer = await listener.accept();
  if (reconnectTime(context) === 0) listener.stop();
  const again = (wanted: boolean) =>
    wanted ? reconnecting(listener, context) : void listener.stop();
  await handle(peer, again).catch((error) => {
    // Run as it was, this would make a new code, and the other end's line would fail.
    throw made ? withAftermath(error, { rerun: rerunLine(made, listener.port, context) }) : error;
  });
}
