import { CutError, NetworkError } from "../../errors.ts";
import { isPlainName } from "../../files/names.ts";
import { isStreamed } from "../../files/special.ts";
import { stdinReadable } from "../../io/files.ts";
import { Sha256Stream } from "../../io/sha256.ts";
import { formatAddress } from "../../net/address.ts";
import { codeNeeded, GREETING_BYTES, meet, roleIn } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { ByteLimitStream, ExactLengthStream } from "../../streams/length_streams.ts";
import { abortable, follow, waitAtMost, within } from "../../streams/waiting.ts";
import type { Context } from "../context.ts";
import { withRecovery } from "../failure.ts";
import { EXPECTATIONS, type Flags, LISTENING } from "../flags.ts";
import { Job } from "../job.ts";
import { Meeting, type ReconnectIf } from "../meeting.ts";
import { forbidReconnect } from "../reconnecting.ts";
import type { Report } from "../report.ts";
import { copyChecked, NEEDS_A_FILE, openInput } from "../streams.ts";
import { forbid, UsageError } from "../usage.ts";

/** How long a raw sender waits for the receiver to hang up, which is when a reset would show. */
const HANG_UP_MS = 5000;
/** A receiver answers a greeting at once. */
const GREETING_MS = 10_000;

export async function run(context: Context): Promise<void> {
  const { flags, operands, report, signal, args } = context;
  if (flags.web) return await (await import("./send_web.ts")).run(context);
  if (flags.listen) forbid(flags, ["to", "find"], "contradicts --listen");
  else forbid(flags, LISTENING, "needs --listen; to dial, use --to HOST:PORT");
  const handle = await (flags.raw ? rawSender : fileSender)(operands, flags, report, signal);
  const meeting = new Meeting(flags, report, signal, handle);
  if (!flags.listen && !flags.via) return await meeting.dial(flags.to);
  const admit = (peer: Peer) =>
    within(meet(peer, "sender"), GREETING_MS, "it did not greet as a sluice receiver");
  await meeting.wait("receive --from", args, flags.raw ? {} : { admit });
}

async function fileSender(operands: string[], flags: Flags, report: Report, signal: AbortSignal) {
  if (operands.filter((path) => path === "-").length > 1) {
    throw new UsageError("stdin can be sent only once");
  }
  // This also refuses a missing source, before any connection is made.
  const streams = operands.filter((path) => path === "-" || isStreamed(path));
  if (streams.length > 0) forbidReconnect(flags, "stdin, a pipe or a device");
  if (streams.length === operands.length) forbid(flags, ["no-growing"], NEEDS_A_FILE);
  const single = streams.length === 1 || streams.includes("-");
  if (!single) forbid(flags, ["name"], "names stdin, a pipe or a device, so it needs exactly one");
  if (streams.length < operands.length || streams.length > 1) {
    const why = "works here for one stream, or --raw; for files, give it to the receiver";
    forbid(flags, EXPECTATIONS, why);
  }
  if (!isPlainName(flags.name ?? "stdin")) {
    throw new UsageError(`--name: "${flags.name}" is not a file name`);
  }
  const [{ send }, { rootOf, streamAt }] = await Promise.all([
    import("../../transfer/send/send.ts"),
    import("../../sources/walk.ts"),
  ]);
  const sources = operands.map((path) => {
    if (!streams.includes(path)) return rootOf(path) && path;
    const { name, stream, size } = path === "-"
      ? { name: "stdin", stream: stdinReadable(), size: undefined }
      : streamAt(path);
    const renamed = path === "-" || streams.length === 1;
    return { name: renamed && flags.name || name, stream: checked(stream, flags), size };
  });

  return async (peer: Peer, reconnectIf: ReconnectIf) => {
    const job = new Job(report);
    const sending = send(peer, sources, {
      reconnect: reconnectIf(streams.length === 0),
      signal,
      exclude: flags.exclude,
      compress: flags.compress,
      allowGrowing: !flags["no-growing"],
      idleTimeout: flags.timeout,
      bytesPerSecond: flags["limit-rate"],
      sha256: flags.sha256,
      onEntry: job.onEntry,
      onProgress: job.onProgress,
      onRenamed: job.onRenamed,
      onWarning: job.onWarning,
      onWaiting() {
        report.event("waiting", {});
        report.say("The receiver is busy with others. Waiting for a turn.");
      },
    });
    const words = { verb: "Sent", where: `to ${formatAddress(peer)}`, proof: "verified" };
    await job.transfer(sending, () => words)
      .catch((error) => Promise.reject(withRecovery(error, { resumable: streams.length === 0 })));
  };
}

function checked(stream: ReadableStream<Uint8Array>, flags: Flags): ReadableStream<Uint8Array> {
  const { "max-size": most, "expect-size": size, "expect-sha256": digest } = flags;
  if (most !== undefined) stream = stream.pipeThrough(new ByteLimitStream(most));
  if (size !== undefined) stream = stream.pipeThrough(new ExactLengthStream(size));
  return digest === undefined ? stream : stream.pipeThrough(new Sha256Stream({ expected: digest }));
}

async function rawSender(operands: string[], flags: Flags, report: Report, signal: AbortSignal) {
  const [path, ...others] = operands;
  forbid(flags, ["name", "exclude", "compress"], "does not work with --raw");
  forbidReconnect(flags, "--raw");
  if (others.length > 0) {
    throw new UsageError("--raw sends one file, as it has no way to separate more");
  }
  const input = await openInput(path, flags, report, signal);

  return async (peer: Peer, reconnectIf: ReconnectIf) => {
    reconnectIf(false);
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
    job.done(result, { verb: "Sent", where: `to ${formatAddress(peer)}`, caveat });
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
