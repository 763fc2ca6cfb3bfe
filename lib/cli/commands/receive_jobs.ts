import { formatAddress } from "../../net/address.ts";
import type { Peer } from "../../peers/peer.ts";
import { lazily } from "../../streams/waiting.ts";
import type { Reconnect } from "../../transfer/reconnect.ts";
import type { Handler } from "../connection.ts";
import type { Context } from "../context.ts";
import { type Kept, withAftermath } from "../failure.ts";
import { Job } from "../job.ts";
import { listNames, receivingOptions } from "../receiving.ts";
import { copyChecked, openNameless, proofOf, shownOutput } from "../streams.ts";

export const loadReceiver = lazily(() => import("../../transfer/receive/receiver.ts"));

/** Takes what one peer sends, as a transfer or as a raw stream. */
export async function receiveFrom(
  peer: Peer,
  again: Parameters<Handler>[1],
  context: Context,
): Promise<void> {
  const { flags, signal } = context;
  const sluice = !flags.raw && await peer.isSluice({ signal, timeout: flags.timeout });
  const job = new Job(context.report, flags.keep && formatAddress(peer));
  const reconnect = again(sluice && flags.output !== "-");
  await (sluice ? receiveFiles(peer, job, reconnect, context) : receiveRaw(peer, job, context));
  await peer.close();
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
