import { download } from "../../http/download.ts";
import { headersOf, httpUrl, resolveUrl } from "../../http/request.ts";
import { stdoutWritable } from "../../io/files.ts";
import { asUsage, fsyncBy } from "../args/usage.ts";
import { reconnectTime } from "../connect/reconnecting.ts";
import type { Context } from "../context.ts";
import { type Kept, withRecovery } from "../output/failure.ts";
import { Job } from "../output/job.ts";
import { writeText } from "../output/report.ts";
import { formatDuration } from "../units.ts";
import { checksOf, proofOf, shownOutput } from "./streams.ts";

export async function run({ flags, operands, report, signal }: Context): Promise<void> {
  const url = asUsage("URL", () => httpUrl(operands[0]));
  const headers = asUsage("--header", () => headersOf(flags.header));
  const request = { headers, signal, idleTimeout: flags.timeout };
  if (flags.resolve) {
    const final = await resolveUrl(url, request);
    if (!report.json) writeText(Deno.stdout, `${final}\n`);
    return report.event("done", { bytes: 0, files: 0, url: final });
  }

  const { output = ".", force, first, retries } = flags;
  report.stdoutTaken = output === "-";
  const job = new Job(report);
  const kept: Kept[] = [];
  const downloading = download(url, output === "-" ? stdoutWritable() : output, {
    ...request,
    ...checksOf(flags),
    force,
    fsync: fsyncBy(flags),
    first,
    retries,
    // Whoever counts the tries wants no more than those.
    reconnect: retries === undefined ? reconnectTime(flags, report) : flags.reconnect,
    onProgress: job.onProgress,
    onKept: (path, uselessBecause) => kept.push({ path, uselessBecause }),
    onWarning: job.onWarning,
    onRetry({ code, message }, wait) {
      report.event("retry", { code, message, seconds: wait / 1000 });
      report.say(`Trying again in ${formatDuration(wait / 1000)}: ${message}.`);
    },
  });
  const { path = "-", ...result } = await downloading.catch((error) => {
    throw withRecovery(error, { kept, resumable: kept.some((one) => !one.uselessBecause) });
  });

  const { bytes, sha256, verified } = result;
  job.onEntry({ path, status: "transferred", bytes, sha256: flags.sha256 && sha256 });
  const proof = proofOf(flags) ?? (verified ? "" : undefined);
  const caveat = verified ? undefined : "not verified (the server gave no length)";
  const where = `to ${shownOutput(path)}`;
  job.done({ ...result, files: 1 }, { verb: "Saved", where, proof, caveat });
}
