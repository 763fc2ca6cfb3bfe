import { RefusedError, SluiceError } from "../../errors.ts";
import type { Progress } from "../../report/progress.ts";
import type { TransferResult } from "../../report/verdict.ts";
import type { Link } from "./link.ts";
import type { Session } from "./session.ts";

/** A sender or a receiver, from the first entry to the verdict. A rerun gets a new one. */
export interface End {
  readonly session: Session;
  readonly progress: Progress;
  /** Whether a stream is involved at either end. A stream cannot be resumed by comparing. */
  readonly hasStream: boolean;
  /** Whether a rerun could take its place, with nothing used up that it would need. */
  readonly canStartOver: boolean;
  /** Whether all is in place, but the sender may not know it. */
  readonly unconfirmed?: boolean;
  /** Called when the session has ended well. Throws unless everything arrived. */
  verdict(): TransferResult;
  /** Called when the session has failed. */
  interrupt(error: unknown): void | Promise<void>;
}

/** An end, and the pipeline that joins it to its session. */
export interface Attempt {
  readonly end: End;
  pipeline(): Promise<unknown>;
}

export async function runAttempt({ end, pipeline }: Attempt): Promise<TransferResult> {
  const isUnasked = () => end.progress.dryRun === "theirs";
  try {
    await end.session.run(pipeline);
    if (isUnasked()) throw onlyDryRun(end);
    return end.verdict();
  } catch (failure) {
    // However the other end's dry run has ended, no job of ours has begun.
    const error = isUnasked() && failure instanceof SluiceError ? onlyDryRun(end) : failure;
    await end.interrupt(error);
    throw error;
  }
}

function onlyDryRun({ session }: End): RefusedError {
  const other = session.link.role === "sender" ? "receiver" : "sender";
  const message = `the ${other} asked only for a dry run, so nothing was stored`;
  return new RefusedError(message, { reason: "DRY_RUN" });
}

/**
 * Hears a new connection's hello, and says how `end` could go on with it: by a replay if the other
 * end has the same job, and otherwise by a rerun. If by neither, the other end is turned away.
 */
export async function recoveryBy(link: Link, end: End): Promise<"replay" | "rerun"> {
  const { session } = end;
  const theirs = await session.meet(link);
  if (session.hasJob(theirs.job)) return "replay";
  const ours = session.contents;
  const isSame = link.role === "sender" || !ours ||
    (ours.roots === theirs.roots && ours.label === theirs.label && !theirs.dryRun);
  if (isSame && end.canStartOver) return "rerun";
  if (end.canStartOver) throw await turnAway(link, "it waits for the rest of another transfer");
  if (link.role === "sender") {
    throw await turnAway(link, "it has only the rest of a stream, whose start is not here");
  }
  const why = "it is in the middle of a stream, which nobody else can continue";
  throw await turnAway(link, `${why}. To start over, start both ends anew`);
}

/** Tells the other end why it is not served, and returns the error for this end. */
export async function turnAway(link: Link, why: string): Promise<RefusedError> {
  await link.refuse(new RefusedError(why, { reason: "TURNED_AWAY" }));
  return new RefusedError("another transfer came, and was turned away", { reason: "TURNED_AWAY" });
}
