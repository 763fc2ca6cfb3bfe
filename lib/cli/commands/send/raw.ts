import { CutError, NetworkError } from "../../../errors.ts";
import { formatAddress } from "../../../net/address.ts";
import { codeNeeded, GREETING_BYTES, roleIn } from "../../../net/greeting.ts";
import { ByteSource } from "../../../streams/byte_source.ts";
import type { Duplex } from "../../../streams/byte_streams.ts";
import { abortable, follow, waitAtMost } from "../../../streams/waiting.ts";
import { UsageError } from "../../args/usage.ts";
import type { Handler } from "../../connect/work.ts";
import type { Context } from "../../context.ts";
import { Job } from "../../output/job.ts";
import { concludeCopy, copyChecked, openInput } from "../streams.ts";

/** How long a raw sender waits for the receiver to hang up, which is when a reset would show. */
const HANG_UP_MS = 5000;

/** Opens the source, and returns what sends it as plain bytes. */
export async function rawSender({ operands, flags, report, signal }: Context): Promise<Handler> {
  const [path, ...others] = operands;
  if (others.length > 0) {
    throw new UsageError("--raw sends one file, as it has no way to separate more");
  }
  const input = await openInput(path, flags, report, { signal });

  return async (peer, other) => {
    other.begun({ mayReconnect: false });
    const { readable, writable } = peer;
    const job = new Job(report);
    const stop = new AbortController();
    using _link = follow(signal, stop);
    const heard = discardReplies(readable);
    let sent = false;
    // Once all is sent, a receiver that hangs up with no end mark has said as much as plain TCP can.
    heard.catch((error) => sent && isUnmarkedEnd(error) || stop.abort(error));
    const output = { writable, path, partialPath: undefined };
    const result = await copyChecked(input, output, job, flags, stop.signal)
      .catch(async (error) => {
        // The reason for a failed write may be waiting to be read.
        if (error instanceof NetworkError) await waitAtMost(heard, 100);
        throw stop.signal.reason ?? error;
      });
    sent = true;
    const hangUp = waitAtMost(heard, Math.min(HANG_UP_MS, flags.timeout ?? Infinity));
    await abortable(hangUp, stop.signal);
    const caveat = "not confirmed (raw stream)";
    concludeCopy(
      job,
      path,
      result,
      { verb: "Sent", where: `to ${formatAddress(peer)}`, caveat },
      flags,
    );
  };
}

/** Reads until the receiver hangs up. Unread replies would make our own close a reset. */
async function discardReplies(readable: Duplex["readable"]): Promise<void> {
  const source = new ByteSource(readable, { reuse: true });
  const { buffer } = source;
  const greeted = await source.request(GREETING_BYTES);
  if (greeted && roleIn(buffer.peek(GREETING_BYTES)) === "responder") throw codeNeeded();
  await source.drain();
}

function isUnmarkedEnd(error: unknown): boolean {
  return error instanceof CutError || (error as Error).cause instanceof Deno.errors.UnexpectedEof;
}
