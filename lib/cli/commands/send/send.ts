import { meet } from "../../../net/greeting.ts";
import type { Peer } from "../../../peers/peer.ts";
import type { NamedStream } from "../../../sources/entries.ts";
import { within } from "../../../streams/waiting.ts";
import { allowGrowingBy } from "../../args/usage.ts";
import { dialOther } from "../../connect/dial_other.ts";
import { type Transfer, Work } from "../../connect/work.ts";
import type { Context } from "../../context.ts";
import { DryRun } from "../../output/dry_run.ts";
import { withRecovery } from "../../output/failure.ts";
import { Job, verified } from "../../output/job.ts";
import { StreamWords } from "../../output/stream_words.ts";

/** A receiver answers a greeting at once. */
const GREETING_MS = 10_000;

export async function run(context: Context): Promise<void> {
  const { flags, args } = context;
  if (flags.web) return await (await import("./web.ts")).run(context);
  if (context.remote || flags.stdio) {
    const over = context.remote
      ? (await import("../../connect/ssh/far_end.ts")).overSsh
      : (await import("../../connect/stdio.ts")).overStdio;
    return await over(context, await fileSender(context));
  }
  const listens = flags.listen || flags.lan;
  const handle = flags.raw
    ? await (await import("./raw.ts")).rawSender(context)
    : await fileSender(context);
  const work = new Work(context, handle);
  if (!listens && !flags.via) return await dialOther(work, flags.to);
  const admit = (peer: Peer) =>
    within(meet(peer, "sender"), GREETING_MS, "it did not greet as a sluice receiver");
  const { awaitOther } = await import("../../connect/await_other.ts");
  await awaitOther(work, { partner: "receive --from", args, options: flags.raw ? {} : { admit } });
}

async function fileSender(context: Context): Promise<Transfer> {
  const { command, operands, flags, report, signal, takeTime } = context;
  const [{ send }, { sourcesOf }] = await Promise.all([
    import("../../../transfer/send/send.ts"),
    import("./sources.ts"),
  ]);
  const sources = await sourcesOf(context);
  const allowGrowing = allowGrowingBy(flags);
  const isNameless = flags.name === undefined && (command !== undefined || `${operands}` === "-");
  const onlyFiles = sources.every((source) => typeof source === "string");

  return async (connection, other) => {
    const job = flags["dry-run"] ? new DryRun(report) : new Job(report);
    using stream = new StreamWords(context);
    const name = isNameless ? other.streamName : undefined;
    const named = name === undefined ? sources : [{ ...sources[0] as NamedStream, name }];
    if (name !== undefined) report.say(`The stream is sent as ${name}.`);
    const sending = send(connection, named, {
      reconnect: other.reconnect,
      signal,
      exclude: flags.exclude,
      compress: flags["no-compress"] ? false : flags.compress || undefined,
      allowGrowing,
      idleTimeout: flags.timeout,
      bytesPerSecond: flags["limit-rate"],
      sha256: flags.sha256,
      ...job.callbacks(stream, () => other.begun({ mayReconnect: true })),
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
    const words = () => ({ verb: "Sent", where: `to ${other.address}`, proof: verified(command) });
    await job.transfer(other.outlast?.(sending) ?? sending, words).catch((error) => {
      const resumable = onlyFiles && !flags["dry-run"] && !stream.isStream;
      throw withRecovery(error, { resumable, stream: stream.after(error) });
    });
  };
}
