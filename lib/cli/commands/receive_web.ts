import { checkMadeUp } from "../../inbox/verdict.ts";
import { ignore, onAbort } from "../../streams/waiting.ts";
import { receiveHandler } from "../../web/receive_handler.ts";
import type { UploadBatch } from "../../web/receive_options.ts";
import { quoted } from "../announcement.ts";
import type { Context } from "../context.ts";
import { withAftermath } from "../failure.ts";
import { Job } from "../job.ts";
import { listNames, receivingOptions } from "../receiving.ts";
import { serveWeb, webOptions } from "../web.ts";

export async function run(context: Context): Promise<void> {
  const { flags, report, signal } = context;
  const jobs = new WeakMap<UploadBatch, Job>();
  const running = new Set<Promise<void>>();
  const end = Promise.withResolvers<void>();
  const displaced = new Map<UploadBatch, unknown>();
  let latest: UploadBatch | undefined;

  const handler = await receiveHandler({
    ...webOptions(context),
    ...receivingOptions(flags),
    once: !flags.keep,
    patience: flags.reconnect,
    onEntry: (entry, batch) => jobs.get(batch)!.onEntry(entry),
    onProgress: (progress, batch) => jobs.get(batch)!.onProgress?.(progress),
    onWarning: (message, batch) => jobs.get(batch)!.onWarning(message),
    onBatch(batch) {
      const job = new Job(report, flags.keep && batch.client);
      jobs.set(latest = batch, job);
      const isLast = () => !flags.keep && batch === latest;
      const task = conclude(batch, job, context).then(() => {
        if (!isLast()) return;
        checkMadeUp(batch, displaced);
        end.resolve();
      }).catch((error) => {
        if (isLast()) return end.reject(error);
        if (!flags.keep) displaced.set(batch, error);
        report.fail(error, batch.client);
      }).finally(() => running.delete(task));
      running.add(task);
    },
  });
  using _interrupt = onAbort(
    signal,
    () => void Promise.all(running).then(() => end.reject(signal.reason)),
  );
  end.promise.catch(ignore);
  await using _server = await serveWeb(handler, (url) => `curl -fT FILE ${quoted(url)}`, context);
  await end.promise;
}

async function conclude(batch: UploadBatch, job: Job, { flags }: Context): Promise<void> {
  const names: string[] = [];
  const words = () => {
    const into = flags.output === "-" ? "stdout" : listNames(names, flags);
    const proof = flags["expect-sha256"] ? "SHA-256 verified" : "size verified";
    return { verb: "Received", where: `from ${batch.client}${into ? ` into ${into}` : ""}`, proof };
  };
  const result = batch.result.finally(() => batch.names.forEach((name) => names.push(name)));
  await job.transfer(result, words, { names }).catch((error) => {
    throw withAftermath(error, { kept: batch.kept ? [{ path: batch.kept }] : [] });
  });
}
