import { makeFolder, meansInto } from "../../files/target.ts";
import { stdoutWritable } from "../../io/files.ts";
import { probe } from "../../io/system_errors.ts";
import { formatAddress } from "../../net/address.ts";
import type { Peer } from "../../peers/peer.ts";
import { ignore } from "../../streams/waiting.ts";
import { dialPeer, type Handler, listenForPeers } from "../connection.ts";
import type { Context } from "../context.ts";
import { withKept } from "../failure.ts";
import { Job } from "../job.ts";
import { checkOutput, copyChecked, openNameless, proofOf, shownOutput } from "../streams.ts";
import { UsageError } from "../usage.ts";

const loadReceiver = () => import("../../transfer/receive/receiver.ts");
/** A listener that is left waiting this long uses the time to load the file protocol. */
const PRELOAD_MS = 50;
const MAX_NAMES_SHOWN = 20;

export async function run(context: Context): Promise<void> {
  const { flags, signal } = context;
  if (flags.udp) return await (await import("./receive_udp.ts")).run(context);
  const { output = "." } = flags;
  if (flags.keep && !flags.from) {
    if (output === "-" || probe(output, Deno.statSync)?.isDirectory === false) {
      throw new UsageError("with --keep, the output must be a folder");
    }
    makeFolder(output);
  }
  checkOutput(output, context);

  const preload = setTimeout(() => flags.raw || loadReceiver().catch(ignore), PRELOAD_MS);
  const handle: Handler = async (peer) => {
    clearTimeout(preload);
    const sluice = !flags.raw && await peer.isSluice({ signal, timeout: flags.timeout });
    const job = new Job(context.report, flags.keep && formatAddress(peer));
    await (sluice ? receiveFiles : receiveRaw)(peer, job, context);
  };
  if (flags.from) await dialPeer(flags.from, context, handle);
  else await listenForPeers("send FILE --to", context, handle);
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

async function receiveFiles(peer: Peer, job: Job, context: Context) {
  const { flags, signal } = context;
  const { receive } = await loadReceiver();
  const names: string[] = [];
  const kept: string[] = [];
  const receiving = receive(peer, {
    signal,
    output: flags.output === "-" ? stdoutWritable() : flags.output,
    force: flags.force,
    fsync: flags.fsync,
    idleTimeout: flags.timeout,
    bytesPerSecond: flags["limit-rate"],
    maxBytes: flags["max-size"],
    expectedBytes: flags["expect-size"],
    sha256: flags.sha256,
    expectedSha256: flags["expect-sha256"],
    onEntry: job.onEntry,
    onProgress: job.onProgress,
    onName: (name) => names.push(name),
    onKept: (path) => kept.push(path),
  });
  const listNames = () => {
    if (names.length === 0) return;
    // Without -o the user has chosen no place for them, so every name is shown.
    const shown = flags.output === undefined ? names : names.slice(0, MAX_NAMES_SHOWN);
    const more = names.length > shown.length ? ` and ${names.length - shown.length} more` : "";
    return shown.join(", ") + more;
  };
  const words = () => {
    const into = flags.output === "-" ? "stdout" : listNames();
    return { verb: "Received", where: `from ${formatAddress(peer)}${into ? ` into ${into}` : ""}` };
  };
  await job.transfer(receiving, words, { names }).catch((error) => {
    if (names.length > 0 && error?.code !== "SKIPPED") {
      context.report.say(`Wrote into ${listNames()}.`);
    }
    // An output that is already a whole file would be refused the next time.
    const named = flags.output !== undefined && names.length > 0 && !meansInto(flags.output);
    throw withKept(error, kept, { resumable: flags.output !== "-" && !named });
  });
}
