import { ignore, onAbort } from "../../../streams/waiting.ts";
import { receiveHandler } from "../../../web/receive_handler.ts";
import type { UploadBatch } from "../../../web/receive_options.ts";
import type { Flags } from "../../args/flags.ts";
import { quoted } from "../../connect/announcement.ts";
import { serveWeb, webOptions } from "../../connect/web.ts";
import type { Context } from "../../context.ts";
import { withRecovery } from "../../output/failure.ts";
import { Job } from "../../output/job.ts";
import { proofOf } from "../streams.ts";
import { receivedWords, receivingOptions } from "./options.ts";

export async function run({ flags, report, signal, wait }: Context): Promise<void> {
  const jobs = new WeakMap<UploadBatch, Job>();
  /** The uploads that gave no length, as a pipe into curl does. */
  const unsized = new WeakSet<UploadBatch>();
  const running = new Set<Promise<void>>();
  const end = Promise.withResolvers<void>();

  const handler = await receiveHandler({
    ...webOptions(flags, report, signal),
    ...receivingOptions(flags),
    once: !flags.keep,
    patience: flags.reconnect,
    onEntry: (entry, batch) => jobs.get(batch)!.onEntry(entry),
    onProgress(progress, batch) {
      if (progress.total === undefined) unsized.add(batch);
      jobs.get(batch)!.onProgress?.(progress);
    },
    onRenamed: (path, storedAs, batch) => jobs.get(batch)!.onRenamed(path, storedAs),
    onWarning: (message, batch) => jobs.get(batch)!.onWarning(message),
    onBatch(batch) {
      wait.arrived();
      const job = new Job(report, flags.keep && batch.client);
      jobs.set(batch, job);
      const concluded = conclude(batch, job, flags, () => !unsized.has(batch));
      const task = flags.keep
        ? concluded.catch((error) => void report.fail(error, batch.client))
        : concluded.then(end.resolve, end.reject);
      running.add(task);
      task.finally(() => running.delete(task));
    },
  });
  const interrupt = () => Promise.all(running).then(() => end.reject(signal.reason));
  using _interrupt = onAbort(signal, interrupt);
  end.promise.catch(ignore);
  const curl = (url: string) => `curl -fT FILE ${quoted(url)}`;
  await using _server = await serveWeb(handler, curl, { flags, report, wait });
  await end.promise;
}

async function conclude(batch: UploadBatch, job: Job, flags: Flags, isSized: () => boolean) {
  const names: string[] = [];
  const proof = () => {
    const bySender = batch.checksummed && flags["expect-sha256"] === undefined;
    return bySender
      ? "checksums verified"
      : proofOf(flags) ?? (isSized() ? "size verified" : undefined);
  };
  const caveat = "not verified (the upload gave no length)";
  const words = () => ({
    ...receivedWords(batch.client, names, flags.output),
    proof: proof(),
    caveat,
  });
  const result = batch.result.finally(() => batch.names.forEach((name) => names.push(name)));
  await job.transfer(result, words, { names }).catch((error) => {
    throw withRecovery(error, { kept: batch.kept ? [{ path: batch.kept }] : [] });
  });
}
