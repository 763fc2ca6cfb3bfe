import { formatAddress } from "../../net/address.ts";
import type { Peer } from "../../peers/peer.ts";
import { lazily } from "../../streams/waiting.ts";
import { type Kept, withRecovery } from "../failure.ts";
import type { Flags } from "../flags.ts";
import { Job } from "../job.ts";
import type { ReconnectIf } from "../meeting.ts";
import { listNames, receivedWords, receivingOptions } from "../receiving.ts";
import type { Report } from "../report.ts";
import { copyChecked, openNameless, proofOf } from "../streams.ts";

export const loadReceiver = lazily(() => import("../../transfer/receive/receiver.ts"));

/** Takes what one peer sends, as a transfer or as a raw stream. */
export async function receiveFrom(
  peer: Peer,
  reconnectIf: ReconnectIf,
  flags: Flags,
  report: Report,
  signal: AbortSignal,
): Promise<void> {
  const sluice = !flags.raw && await peer.isSluice({ signal, timeout: flags.timeout });
  const [client, { output }] = [formatAddress(peer), flags];
  const job = new Job(report, flags.keep && client);
  const reconnect = reconnectIf(sluice && output !== "-");
  if (!sluice) return await receiveRaw(peer, job, flags, signal);

  const [names, kept]: [string[], Kept[]] = [[], []];
  const receiving = (await loadReceiver()).receive(peer, {
    reconnect,
    signal,
    ...receivingOptions(flags),
    onEntry: job.onEntry,
    onProgress: job.onProgress,
    onRenamed: job.onRenamed,
    onWarning: job.onWarning,
    onName: (name) => names.push(name),
    onKept: (path, uselessBecause) => kept.push({ path, uselessBecause }),
  });
  const words = () => ({ ...receivedWords(client, names, output), proof: "verified" });
  await job.transfer(receiving, words, { names }).catch((error) => {
    const wrote = names.length > 0;
    if (wrote && error?.code !== "SKIPPED") report.say(`Wrote into ${listNames(names, output)}.`);
    // A rerun builds on whole files and on partial ones, but never on what went to a stream.
    const gained = wrote || kept.length === 0 || kept.some((one) => !one.uselessBecause);
    throw withRecovery(error, { kept, resumable: output !== "-" && gained });
  });
  await peer.close();
}

async function receiveRaw(peer: Peer, job: Job, flags: Flags, signal: AbortSignal): Promise<void> {
  const output = await openNameless(flags, signal);
  const result = await copyChecked(peer, output, job, flags, signal);
  const words = receivedWords(formatAddress(peer), [output.path], flags.output);
  job.done(result, { ...words, proof: proofOf(flags), caveat: "not verified (raw stream)" });
  await peer.close();
}
