/**
 * The ways in which a file ends well, once all that was needed of it has come. Each makes the last
 * checks of the options first.
 *
 * @module
 */

import { digestOf } from "../files/digests.ts";
import { isStartOf, keptWarning } from "../files/kept_copies.ts";
import { isHashed } from "../io/sha256.ts";
import type { StreamOutput } from "../io/stream_output.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import type { DeliveryContext } from "./context.ts";
import type { ResumableFile } from "./large/resumable_file.ts";
import type { Stored } from "./outcomes.ts";
import type { Place } from "./paths/place.ts";
import type { Occupant } from "./plan/occupant.ts";
import type { FilePlan } from "./plan/planner.ts";

/** What the other end has said of the source. A file of a known size is "whole" unless it grows. */
export type Proof = "whole" | "unproven" | "growing, as allowed" | "unfinished";

/** Takes the equal file that is there, whose SHA-256 is `digest`. An empty file needs none. */
export function keepEqual(
  context: DeliveryContext,
  { occupant, unread }: FilePlan & { action: "keep" },
  digest: Uint8Array | undefined,
): Stored {
  const hash = () => (digest ?? digestOf(new Uint8Array())).toHex();
  const sha256 = checked(context, isHashed(context.job.options) ? hash() : undefined);
  return context.disk!.committer.names.keep(occupant, { sha256, unread });
}

/** As {@link keepEqual}, for a file that must be read again if its SHA-256 is wanted. */
export async function keepCompared(context: DeliveryContext, occupant: Occupant): Promise<Stored> {
  using _open = occupant;
  const sha256 = await sha256Of(context, () => occupant.sha256(context.entrance.signal));
  return context.disk!.committer.names.keep(occupant, { sha256 });
}

/** Puts a small file into the batch, which will give it its outcome. */
export function storeSmall(context: DeliveryContext, place: Place, bytes: Uint8Array) {
  const { committer } = context.disk!;
  const sha256 = checked(
    context,
    isHashed(context.job.options) ? digestOf(bytes).toHex() : undefined,
  );
  return committer.retryAfterCommit(() => committer.writeSmall(place, bytes, sha256));
}

/**
 * Names a file that has all its bytes in its partial file. `sum` is its SHA-256, if that is known.
 */
export async function storeResumable(
  context: DeliveryContext,
  resumable: ResumableFile,
  { proof, sum }: { proof: Proof; sum?: string },
): Promise<Stored> {
  const { job: { options }, entrance: { signal, pause, progress, onDisplaced } } = context;
  const { partial, place: { disk, entry: { path } } } = resumable;
  const sha256 = await sha256Of(context, () => sum ?? partial.sha256(signal));
  const isProven = proof === "whole" ||
    (options.expectedBytes ?? options.expectedSha256) !== undefined;
  const keepsOld = options.force && !isProven &&
    !(proof === "growing, as allowed" && await partial.read((file) => isStartOf(disk, file)));
  const tell = (keptAs: string) => {
    progress.warn(path, keptWarning(keptAs));
    onDisplaced?.(path, keptAs);
  };
  return { ...await resumable.commit(pause, keepsOld ? tell : undefined), sha256 };
}

/** Closes the stream that is the output. Returns the SHA-256 of what it got, if that is wanted. */
export async function closeStream(context: DeliveryContext, stream: StreamOutput, proof: Proof) {
  const sha256 = await sha256Of(context, stream.sha256);
  await (proof === "unfinished" ? stream.commitUnfinished() : stream.commit());
  return sha256;
}

async function sha256Of(context: DeliveryContext, hash: () => Eventually<string>) {
  return checked(context, isHashed(context.job.options) ? await hash() : undefined);
}

/** Throws if the file has not the SHA-256 that is expected, or if the job has been stopped. */
function checked({ limits, entrance }: DeliveryContext, sha256: string | undefined) {
  limits.checkSha256(sha256);
  entrance.signal.throwIfAborted();
  return sha256;
}
