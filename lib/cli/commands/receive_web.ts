import { checkRedone } from "../../inbox/verdict.ts";
import { ignore, onAbort } from "../../streams/waiting.ts";
import { receiveHandler } from "../../web/receive_handler.ts";
import type { UploadBatch } from "../../web/receive_options.ts";
import { quoted } from "../announcement.ts";
import type { Context } from "../context.ts";
import { withRecovery } from "../failure.ts";
import type { Flags } from "../flags.ts";
import { Job } from "../job.ts";
import { receivedWords, receivingOptions } from "../receiving.ts";
import { proofOf } from "../streams.ts";
import { serveWeb, webOptions } from "../web.ts";

export async function run({ flags, report, signal, wait }: Context): Promise<void> {
  const jobs = new WeakMap<UploadBatch, Job>();
  const running = new Set<Promise<void>>();
  const end = Promise.withResolvers<void>();
  const displaced = new Map<UploadBatch, unknown>();
  let latest: UploadBatch | undefined;

  const handler = await receiveHandler({
    ...webOptions(flags, report, signal),
    ...receivingOptions(flags),
    once: !flags.keep,
    patience: flags.reconnect,
    onEntry: (entry, batch) => jobs.get(batch)!.onEntry(entry),
    onProgress: (progress, batch) => jobs.get(batch)!.onProgress?.(progress),
    onRenamed: (path, storedAs, batch) => jobs.get(batch)!.onRenamed(path, storedAs),
    onWarning: (message, batch) => jobs.get(batch)!.onWarning(message),
    onBatch(batch) {
      wait.arrived();
      const job = new Job(report, flags.keep && batch.client);
      jobs.set(latest = batch, job);
      const isLast = () => !flags.keep && batch === latest;
      const task = conclude(batch, job, flags).then(() => {
        if (!isLast()) return;
        checkRedone(batch, displaced);
        end.resolve();
      }).catch((error) => {
        if (isLast()) return end.reject(error);
        if (!flags.keep) displaced.set(batch, error);
        report.fail(error, batch.client);
      }).finally(() => running.delete(task));
      running.add(task);
    },
  });
  const interrupt = () => Promise.all(running).then(() => end.reject(signal.reason));
  using _interrupt = onAbort(signal, interrupt);
  end.promise.catch(ignore);
  const curl = (url: string) => `curl -fT FILE ${quoted(url)}`;
  await using _server = await serveWeb(handler, curl, { flags, report, wait });
  await end.promise;
}

async function conclude(batch: UploadBatch, job: Job, flags: Flags): Promise<void> {
  const names: string[] = [];
  const proof = proofOf(flags) ?? "size verified";
  const words = () => ({ ...receivedWords(batch.client, names, flags.output), proof });
  const result = batch.result.finally(() => batch.names.forEach((name) => names.push(name)));
  await job.transfer(result, words, { names }).catch((error) => {
    throw withRecovery(error, { kept: batch.kept ? [{ path: batch.kept }] : [] });
  });
}
