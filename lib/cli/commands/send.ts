import { CutError, NetworkError } from "../../errors.ts";
import { formatAddress } from "../../net/address.ts";
import { codeNeeded, GREETING_BYTES, meet, roleIn } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import { ByteSource } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { abortable, follow, waitAtMost, within } from "../../streams/waiting.ts";
import type { Context } from "../context.ts";
import { withRecovery } from "../failure.ts";
import { type Flags, LISTENING } from "../flags.ts";
import { Job, verified } from "../job.ts";
import { awaitOther, dialOther } from "../meeting.ts";
import { forbidReconnect } from "../reconnecting.ts";
import type { Report } from "../report.ts";
import { StreamWords } from "../stream_words.ts";
import { copyChecked, openInput } from "../streams.ts";
import { forbid, UsageError } from "../usage.ts";
import { type ReconnectIf, Work } from "../work.ts";

/** How long a raw sender waits for the receiver to hang up, which is when a reset would show. */
const HANG_UP_MS = 5000;
/** A receiver answers a greeting at once. */
const GREETING_MS = 10_000;

export async function run(context: Context): Promise<void> {
  const { flags, operands, report, signal, args } = context;
  if (flags.exec) {
    forbid(flags, ["raw", "web"], "does not work with --exec: it cannot carry a failure");
  }
  if (flags.web) return await (await import("./send_web.ts")).run(context);
  report.terminalIsData = operands.includes("/dev/tty") ||
    (operands.includes("-") && Deno.stdin.isTerminal());
  const listens = flags.listen ? "--listen" : flags.lan && "--lan";
  if (flags.compress) forbid(flags, ["no-compress"], "contradicts --compress");
  if (listens) forbid(flags, ["to", "find"], `contradicts ${listens}, with which this end waits`);
  else forbid(flags, LISTENING, "needs --lan or --listen; to dial, use --to HOST:PORT");
  const handle = flags.raw
    ? await rawSender(operands, flags, report, signal)
    : await fileSender(context);
  const work = new Work(context, handle);
  if (!listens && !flags.via) return await dialOther(work, flags.to);
  const admit = (peer: Peer) =>
    within(meet(peer, "sender"), GREETING_MS, "it did not greet as a sluice receiver");
  await awaitOther(work, { partner: "receive --from", args, options: flags.raw ? {} : { admit } });
}

async function fileSender({ operands, command, flags, report, signal, takeTime }: Context) {
  const [{ send }, { sourcesOf }] = await Promise.all([
    import("../../transfer/send/send.ts"),
    import("../sending.ts"),
  ]);
  const sources = await sourcesOf(operands, command, flags);
  const onlyFiles = sources.every((source) => typeof source === "string");

  return async (peer: Peer, reconnectIf: ReconnectIf) => {
    const job = new Job(report);
    using stream = new StreamWords(flags, report);
    const sending = send(peer, sources, {
      reconnect: reconnectIf(true),
      signal,
      exclude: flags.exclude,
      compress: flags["no-compress"] ? false : flags.compress || undefined,
      allowGrowing: !flags["no-growing"],
      idleTimeout: flags.timeout,
      bytesPerSecond: flags["limit-rate"],
      sha256: flags.sha256,
      ...job.callbacks(stream),
      onWaiting() {
        report.event("waiting", {});
        report.say("The receiver is busy with others. Waiting for a turn.");
      },
      onStopping() {
        report.endProgress();
        if (!signal.aborted) return report.say("Stopping, once the receiver has heard why.");
        report.say("Stopping, once the receiver has heard of it. Ctrl-C again stops at once.");
        takeTime();
      },
    });
    const words = { verb: "Sent", where: `to ${formatAddress(peer)}`, proof: verified(command) };
    await job.transfer(sending, () => words).catch((error) => {
      const resumable = onlyFiles && !stream.isStream;
      throw withRecovery(error, { resumable, stream: stream.after(error) });
    });
  };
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
