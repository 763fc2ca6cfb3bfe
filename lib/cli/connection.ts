/**
 * How `send` and `receive` meet: either may listen or dial, with a code, TLS, both or neither.
 *
 * @module
 */

import type { Duplex } from "../streams/byte_streams.ts";
import { toDuplex } from "../io/socket.ts";
import { attempt, errnoOf } from "../io/system_errors.ts";
import {
  type Address,
  addressOf,
  DEFAULT_PORT,
  formatAddress,
  isLoopback,
  LOOPBACK,
} from "../net/address.ts";
import { dial } from "../net/dial.ts";
import { listen, serve } from "../net/listen.ts";
import { generateCode } from "../secure/code.ts";
import { loadPairing, secure } from "../secure/secure.ts";
import { askCode, canAsk, givenCode } from "./code.ts";
import type { Context } from "./context.ts";
import { describe, listeningAddress, ownName, reachableAt, requireNoCode } from "./listening.ts";
import { forbid, UsageError } from "./usage.ts";

/** Does the command's work on one connection. `peer` is the other end's address. */
export type Handler = (duplex: Duplex, peer: string) => Promise<void>;

/** How long a dialler waits for a listener that is still starting. */
const PATIENCE_MS = 5000;

/** The file protocol has heartbeats to tell a slow peer from a dead one; a raw stream has not. */
function wrap(conn: Deno.Conn, { flags }: Context): Duplex {
  return toDuplex(conn, { writeTimeout: flags.raw && flags.timeout });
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
  const address = { host: to?.host ?? LOOPBACK, port: to?.port ?? DEFAULT_PORT };
  const peer = formatAddress(address);
  const ca = flags["tls-ca"] && readPem(flags["tls-ca"]);
  const tls = flags.tls || ca ? { ca } : undefined;
  const mayAsk = canAsk(context) && !flags["no-code"] && !flags.raw;
  const exposed = !isLoopback(address.host) && !tls;

  let code = await givenCode(context);
  // Asked before dialling: an impostor would simply claim to need no code.
  if (!code && mayAsk && exposed) {
    code = await askCode("Code (Enter for none, unencrypted)", context);
  }
  if (!code && exposed && !flags["no-code"] && !flags.raw) {
    report.caution("No code was given, so this connection is not encrypted.");
  }

  const connect = async () => {
    const pairing = code && loadPairing();
    using conn = await dial(address, {
      signal,
      tls,
      timeout: flags.timeout,
      patience: PATIENCE_MS,
    });
    await pairing;
    const duplex = wrap(conn, context);
    await handle(code ? await secure(duplex, code, { role: "initiator", signal }) : duplex, peer);
  };
  report.say(`Connecting to ${peer}.`);
  await connect().catch(async (error) => {
    if (code || !mayAsk || errnoOf(error) !== "CODE_NEEDED") throw error;
    code = await askCode("Code", context);
    if (!code) throw error;
    await connect();
  });
}

/** `partner` is the command that the other end runs, up to the address. */
export async function listenForPeers(partner: string, context: Context, handle: Handler) {
  const { flags, report, signal } = context;
  forbid(flags, ["tls", "tls-ca"], "is for the end that dials; this one takes --tls-cert");
  const { "tls-cert": cert, "tls-key": key } = flags;
  if (!cert !== !key) throw new UsageError("--tls-cert and --tls-key go together");
  const given = await givenCode(context);
  using listener = listen(
    listeningAddress(flags),
    cert && key ? { cert: readPem(cert), key: readPem(key) } : undefined,
  );
  const address = addressOf(listener.addr);
  const exposed = !isLoopback(address.host);
  if (exposed && flags.raw && !given) requireNoCode("--raw", context);
  const made = exposed && !given && !flags["no-code"] ? await generateCode() : undefined;
  const code = given ?? made;
  if (code) await loadPairing();

  report.event("listening", { ...address, code: made });
  announce({ partner, address, made, coded: code !== undefined, tls: cert !== undefined }, context);
  let handled = false;
  await serve<Duplex>(listener, {
    signal,
    once: !flags.keep,
    admit(conn, signal) {
      const duplex = wrap(conn, context);
      const client = addressOf(conn.remoteAddr).host;
      return code ? secure(duplex, code, { role: "responder", signal, client }) : duplex;
    },
    onRejected(client, error) {
      const [peer, { message }] = [formatAddress(client), error as Error];
      report.event("rejected", { client: peer, message });
      report.say(`Turned away ${peer}: ${message}. Still listening.`);
    },
    async handle(duplex, client) {
      handled = true;
      const peer = formatAddress(client);
      await handle(duplex, peer).catch((error) => {
        if (!flags.keep) throw error;
        report.fail(error, peer);
      });
    },
  });
  if (flags.keep || !handled) signal.throwIfAborted();
}

interface Announcement {
  partner: string;
  address: Address;
  /** A code that the user has not seen yet. */
  made?: string;
  coded: boolean;
  tls: boolean;
}

function announce({ partner, address, made, coded, tls }: Announcement, context: Context): void {
  const { flags, report } = context;
  const [best] = reachableAt(address);
  const open = !coded && !isLoopback(address.host);
  const usual = best.host === LOOPBACK && best.port === DEFAULT_PORT && partner.endsWith("--to");
  const line = [
    coded && `SLUICE_CODE=${made ?? "CODE"}`,
    ownName(),
    usual ? partner.replace(/ --to$/, "") : `${partner} ${quoted(formatAddress(best))}`,
    flags.raw && "--raw",
    open && "--no-code",
    tls && "--tls",
  ].filter(Boolean).join(" ");
  const where = `Listening on ${describe(address)}.`;
  if (made) {
    report.tell(`${where} The code is ${made}. On the other machine, run:`);
    report.tell(`  ${line}`);
  } else {
    const netcat = !coded && !tls && report.command === "receive";
    report.say(
      `${where} Next: ${line}${netcat ? `  or  nc -N ${best.host} ${best.port} < FILE` : ""}`,
    );
  }
  if (open) {
    report.caution(`No code: anyone who can reach this port gets in${tls ? "" : ", unencrypted"}.`);
  }
}

/** Brackets are a pattern to a shell. */
function quoted(address: string): string {
  return address.startsWith("[") ? `'${address}'` : address;
}
