/**
 * How `send` and `receive` meet: either may listen or dial, with a code, TLS, both or neither.
 *
 * @module
 */

import { errnoOf } from "../files/system.ts";
import { attempt } from "../io/system_errors.ts";
import { type Address, DEFAULT_PORT, formatAddress, isLoopback, LOOPBACK } from "../net/address.ts";
import { isExposed } from "../net/bind.ts";
import { connect } from "../peers/connect.ts";
import { listen, type ListenOptions } from "../peers/listen.ts";
import type { Peer } from "../peers/peer.ts";
import { generateCode } from "../secure/code.ts";
import { announce, rerunLine } from "./announcement.ts";
import { askCode, canAsk, givenCode } from "./code.ts";
import type { Context } from "./context.ts";
import { withAftermath } from "./failure.ts";
import type { Flags } from "./flags.ts";
import { listeningAddress, requireNoCode, serveEach } from "./listening.ts";
import { forbid, UsageError } from "./usage.ts";

/** Does the command's work on one connection, which is hung up afterwards. */
export type Handler = (peer: Peer) => Promise<void>;

/** How long a dialler waits for a listener that is still starting. */
const PATIENCE_MS = 5000;

/** The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not. */
function writeTimeoutOf(flags: Flags): number | undefined {
  return flags.raw && flags.timeout;
}

/** What the listener of a command announces, so that only the opposite command spends a guess on it. */
function topicOf(command: string): string {
  return command === "send" ? "sender" : "receiver";
}

function readPem(path: string): string {
  const text = attempt(`read ${path}`, () => Deno.readTextFileSync(path)).replace(/^\ufeff/, "");
  if (text.includes("-----BEGIN ")) return text;
  throw new UsageError(`${path} is not a PEM file`);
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

  const run = async () => {
    await using peer = await connect({
      ...flags.find ? { find: topicOf(report.command === "send" ? "receive" : "send") } : address,
      code,
      tls,
      signal,
      timeout: flags.timeout,
      patience: PATIENCE_MS,
      writeTimeout: writeTimeoutOf(flags),
    });
    await handle(peer);
  };
  report.say(
    flags.find
      ? "Looking for the other end on this network."
      : `Connecting to ${formatAddress(address)}.`,
  );
  await run().catch(async (error) => {
    if (code || !mayAsk || errnoOf(error) !== "CODE_NEEDED") throw error;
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
  const { "tls-cert": cert, "tls-key": key } = flags;
  if (!cert !== !key) throw new UsageError("--tls-cert and --tls-key go together");
  const given = await givenCode(context);
  const wanted = listeningAddress(flags);
  const tls = cert && key ? { cert: readPem(cert), key: readPem(key) } : undefined;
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
    onRejected(client, { message }) {
      report.event("rejected", { client: formatAddress(client), message });
      report.say(`Turned away ${formatAddress(client)}: ${message}. Still listening.`);
    },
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
  if (flags.keep) {
    await serveEach(listener, handle, (error, peer) => report.fail(error, formatAddress(peer)));
    return signal.throwIfAborted();
  }
  await using peer = await listener.accept();
  listener.stop();
  await handle(peer).catch((error) => {
    // Run as it was, this would make a new code, and the other end's line would fail.
    throw made ? withAftermath(error, { rerun: rerunLine(made, address.port, context) }) : error;
  });
}
