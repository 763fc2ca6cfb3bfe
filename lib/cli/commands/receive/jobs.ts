import { discardPartial } from "../../../files/partial_file.ts";
import { formatAddress } from "../../../net/address.ts";
import type { Peer } from "../../../peers/peer.ts";
import type { Duplex } from "../../../streams/byte_streams.ts";
import { lazily } from "../../../streams/waiting.ts";
import type { Flags } from "../../args/flags.ts";
import type { OtherEnd } from "../../connect/work.ts";
import type { Context } from "../../context.ts";
import { DryRun } from "../../output/dry_run.ts";
import { type Kept, withRecovery } from "../../output/failure.ts";
import { Job, verified } from "../../output/job.ts";
import { StreamWords } from "../../output/stream_words.ts";
import { copyChecked, openNameless, proofOf } from "../streams.ts";
import { listNames, receivedWords, receivingOptions } from "./options.ts";

export const loadReceiver = lazily(() => import("../../../transfer/receive/receive.ts"));

/** Takes what one peer sends, as a transfer or as a raw stream. */
export async function receiveFrom(peer: Peer, other: OtherEnd, context: Context): Promise<void> {
  const { flags, report, signal } = context;
  if (!flags.raw && await peer.isSluice({ signal, timeout: flags.timeout })) {
    await receiveTransfer(peer, other, context);
  } else {
    other.begun({ mayReconnect: false });
    await receiveRaw(peer, new Job(report, flags.keep && other.address), flags, signal);
  }
  await peer.close();
}

export async function receiveTransfer(connection: Duplex, other: OtherEnd, context: Context) {
  const { flags, flags: { output }, report, signal, command } = context;
  const client = flags.keep && other.address;
  const job = flags["dry-run"] ? new DryRun(report) : new Job(report, client);
  using stream = new StreamWords(context, client);
  const fed = command && (await import("../exec.ts")).inputOf(command, context);
  const [names, kept]: [string[], Kept[]] = [[], []];
  const receiving = (await loadReceiver()).receive(connection, {
    reconnect: other.reconnect,
    signal,
    ...receivingOptions(flags),
    archive: flags.archive,
    quick: flags.quick,
    askedName: context.remote && nameAskedOf(context.remote),
    ...fed && { output: fed },
    ...job.callbacks(stream, () => other.begun({ mayReconnect: true })),
    onName: (name) => names.push(name),
    onKept(path, uselessBecause) {
      // Nobody watches a standing inbox, in which such files would pile up.
      if (flags.keep && uselessBecause) discardPartial(path);
      else kept.push({ path, uselessBecause });
    },
  });
  const words = () => ({
    ...receivedWords(other.address, command ? command.slice(0, 1) : names, output),
    proof: verified(command),
  });
  await job.transfer(other.outlast?.(receiving) ?? receiving, words, { names }).catch((error) => {
    const wrote = names.length > 0;
    if (wrote && error?.code !== "SKIPPED") report.say(`Wrote into ${listNames(names, output)}.`);
    // A rerun builds on whole files and on partial ones, but never on what went to a stream.
    const gained = wrote || kept.length === 0 || kept.some((one) => !one.uselessBecause);
    const resumable = !flags["dry-run"] && !stream.isStream && output !== "-" && !command && gained;
    throw withRecovery(error, { kept, resumable, stream: stream.after(error, kept) });
  });
}

/**
 * The name that a far end must send, so that it cannot put others here. Not every path tells it.
 */
function nameAskedOf({ path, flags }: NonNullable<Context["remote"]>): string | undefined {
  if (flags.name !== undefined) return flags.name.split("/")[0];
  const name = path.replace(/^~/, "").split("/").findLast((step) => step !== "" && step !== ".");
  // A far end on Windows reads a backslash as a slash.
  return name === ".." || path.includes("\\") ? undefined : name;
}

async function receiveRaw(peer: Peer, job: Job, flags: Flags, signal: AbortSignal): Promise<void> {
  const output = await openNameless(flags, job, signal);
  const result = await copyChecked(peer, output, job, flags, signal);
  const words = receivedWords(formatAddress(peer), [output.path], flags.output);
  job.done(result, { ...words, proof: proofOf(flags), caveat: "not verified (raw stream)" });
}
