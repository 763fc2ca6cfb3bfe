import { CorruptError, TimeoutError } from "../../errors.ts";
import { makeFolder, wouldOverwrite } from "../../files/target.ts";
import { probe } from "../../io/system_errors.ts";
import { formatAddress } from "../../net/address.ts";
import { meet } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import { ignore, lazily, within } from "../../streams/waiting.ts";
import { isUnfinished } from "../../transfer/receive/named_output.ts";
import type { Reconnect } from "../../transfer/reconnect.ts";
import { dialPeer, type Handler, listenForPeers, meetAtRelay } from "../connection.ts";
import type { Context } from "../context.ts";
import { type Kept, withAftermath } from "../failure.ts";
import { Job } from "../job.ts";
import { listNames, receivingOptions } from "../receiving.ts";
import { forbidReconnect } from "../reconnecting.ts";
import { checkOutput, copyChecked, openNameless, proofOf, shownOutput } from "../streams.ts";
import { forbid, UsageError } from "../usage.ts";

const loadReceiver = lazily(() => import("../../transfer/receive/receiver.ts"));
const loadHold = lazily(() => import("../../transfer/protocol/hold.ts"));
/** A listener that is left waiting this long uses the time to load the file protocol. */
const PRELOAD_MS = 50;
/** With `--keep`, a client that has been silent this long loses its place to one that waits. */
const DISPLACE_AFTER_MS = 10_000;

const STRAYS = {
  empty: "it sent nothing",
  http: "it speaks HTTP",
  tls: "it speaks TLS",
  ssh: "it speaks SSH",
};

export async function run(context: Context): Promise<void> {
  const { flags, signal } = context;
  if (flags.udp && !flags.web) return await (await import("./receive_udp.ts")).run(context);
  const { output = "." } = flags;
  if (flags.raw) forbid(flags, ["no-raw"], "contradicts --raw");
  if (flags.raw || (flags.keep && !flags.web)) {
    forbidReconnect(context, flags.raw ? "--raw" : "--keep, which listens on anyway");
  }
  if (output === "-") forbidReconnect(context, "stdout");
  const dials = Boolean(flags.from || flags.find);
  if (flags.keep && !dials) {
    if (output === "-" || probe(output, Deno.statSync)?.isDirectory === false) {
      throw new UsageError("with --keep, the output must be a folder");
    }
    makeFolder(output);
  }
  if (output === "-" || flags.raw || !isUnfinished(output)) checkOutput(output, context);
  if (flags.web) return await (await import("./receive_web.ts")).run(context);

  const preload = setTimeout(() => flags.raw || loadReceiver().catch(ignore), PRELOAD_MS);
  const handle: Handler = async (peer, again) => {
    clearTimeout(preload);
    if (dials || (flags.via && !flags.keep)) await admit(peer, context);
    const sluice = !flags.raw && await peer.isSluice({ signal, timeout: flags.timeout });
    const job = new Job(context.report, flags.keep && formatAddress(peer));
    const reconnect = again(sluice && output !== "-");
    await (sluice ? receiveFiles(peer, job, reconnect, context) : receiveRaw(peer, job, context));
    await peer.close();
  };
  if (dials && !flags.via) return await dialPeer(flags.from, context, handle);
  await (flags.via ? meetAtRelay : listenForPeers)("send FILE --to", context, handle, {
    admit: (peer) => admit(peer, context),
    ...flags.keep && { displaceAfter: DISPLACE_AFTER_MS },
    async whileWaiting(peer, signal) {
      if (flags.raw || !flags.keep) return;
      const { holdSender } = await loadHold();
      await holdSender(peer, signal, { idleTimeout: flags.timeout });
    },
  });
}

/** Throws if `peer` is not what this command is waiting for. */
async function admit(peer: Peer, { flags, report, signal }: Context): Promise<void> {
  const wait = { signal, timeout: flags.timeout };
  const { output = "." } = flags;
  const overwrites = !flags.raw && output !== "-" && wouldOverwrite(output);
  if (flags["no-raw"] || overwrites) {
    const opening = await peer.identify(wait);
    if (opening === "sluice") {
      return flags["no-raw"] &&
        await within(meet(peer, "receiver"), flags.timeout, "no data arrived");
    }
    const what = opening === "raw" ? "it is a raw stream" : STRAYS[opening];
    if (flags["no-raw"]) throw new CorruptError(`${what}, and --no-raw takes only sluice senders`);
    if (opening === "raw") return;
    throw new CorruptError(`${what}, so it replaces ${output} only with --raw`);
  }
  // A client takes one of the places only once it has something to say.
  if (!flags.keep) return;
  await peer.isSluice(wait).catch((error) => {
    if (error instanceof TimeoutError) report.fail(error, formatAddress(peer));
    throw error;
  });
}

async function receiveRaw(peer: Peer, job: Job, context: Context) {
  const output = await openNameless(context);
  const result = await copyChecked(peer, output, job, context);
  const proof = proofOf(context);
  job.done({ ...result, verified: proof !== undefined }, {
    verb: "Received",
    where: `from ${formatAddress(peer)} into ${shownOutput(output.path)}`,
    proof: proof ?? "not verified (raw stream)",
  });
}

async function receiveFiles(
  peer: Peer,
  job: Job,
  reconnect: Reconnect | undefined,
  context: Context,
) {
  const { flags, signal } = context;
  const { receive } = await loadReceiver();
  const names: string[] = [];
  const kept: Kept[] = [];
  const receiving = receive(peer, {
    reconnect,
    signal,
    ...receivingOptions(flags),
    onEntry: job.onEntry,
    onProgress: job.onProgress,
    onName: (name) => names.push(name),
    onKept: (path, uselessBecause) => kept.push({ path, uselessBecause }),
    onWarning: job.onWarning,
  });
  const words = () => {
    const into = flags.output === "-" ? "stdout" : listNames(names, flags);
    return { verb: "Received", where: `from ${formatAddress(peer)}${into ? ` into ${into}` : ""}` };
  };
  await job.transfer(receiving, words, { names }).catch((error) => {
    if (names.length > 0 && error?.code !== "SKIPPED") {
      context.report.say(`Wrote into ${listNames(names, flags)}.`);
    }
    // A rerun builds on whole files and on partial ones, but never on what went to a stream.
    const gained = kept.length === 0 || names.length > 0 || kept.some((one) => !one.uselessBecause);
    throw withAftermath(error, { kept, resumable: flags.output !== "-" && gained });
  });
}
