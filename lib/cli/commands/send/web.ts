import { basename, resolve } from "node:path";
import { causeOf, NetworkError, reasonOf } from "../../../errors.ts";
import { isStreamed } from "../../../files/special.ts";
import { probe } from "../../../io/system_errors.ts";
import { abortable } from "../../../streams/waiting.ts";
import { sendHandler } from "../../../web/send_handler.ts";
import { UsageError } from "../../args/usage.ts";
import { quoted } from "../../connect/announcement.ts";
import { serveWeb, webOptions } from "../../connect/web.ts";
import type { Context } from "../../context.ts";
import { Job } from "../../output/job.ts";
import { formatSize, plural } from "../../units.ts";
import { checkExclusions } from "./sources.ts";

export async function run({ flags, operands, report, signal, wait }: Context): Promise<void> {
  const options = webOptions(flags, report, signal);
  if (operands.some((path) => path === "-" || isStreamed(path))) {
    throw new UsageError("--web offers files and folders, and not stdin, a pipe or a device");
  }
  await checkExclusions(operands, flags);
  const done = Promise.withResolvers<void>();
  const running = new Set<Promise<void>>();
  const served = { files: 0, bytes: 0 };
  /** What broke off after Done, when it could no longer be resumed. */
  let lost: { key: string; path: string; number: number }[] | undefined;
  /** For each client and path, the number of the latest download that was served. */
  const latest = new Map<string, number>();
  let begun = 0;

  const handler = await sendHandler(operands, {
    ...options,
    exclude: flags.exclude,
    allowGrowing: flags["allow-growing"],
    onDone: () => (lost = [], done.resolve()),
    onOmitted: (path, reason) => new Job(report).onEntry({ path, status: "skipped", reason }),
    onDownload({ client, path, bytes, result }) {
      const [key, number] = [`${client} ${path}`, ++begun];
      const task = result.then(() => {
        latest.set(key, Math.max(number, latest.get(key) ?? 0));
        served.files++;
        served.bytes += bytes;
        report.event("served", { client, path, bytes });
        report.say(`Served ${path}, ${formatSize(bytes)}, to ${client}.`);
      }, (error) => {
        const isLive = reasonOf(error) === "UNFINISHED";
        const advice = isLive
          ? " To serve a file that is still being written, add --allow-growing."
          : "";
        const message = `The download of ${path} by ${client} broke off: ${
          causeOf(error)
        }.${advice}`;
        lost?.push({ key, path, number });
        if (!signal.aborted) report.caution(message, client);
      }).finally(() => running.delete(task));
      running.add(task);
    },
  });
  const name = operands.length === 1 ? basename(resolve(operands[0])) : undefined;
  const saved = name && !probe(operands[0], Deno.statSync)?.isDirectory
    ? name
    : `${name ?? "files"}.zip`;
  // Not -J, with which curl would drop the accents.
  const curl = (url: string) =>
    `curl -f -o ${quoted(saved)} ${quoted(url + (name ? encodeURIComponent(name) : "?zip"))}`;
  await using _server = await serveWeb(handler, curl, { flags, report, wait });
  report.say("It runs until Ctrl-C, or the page's Done button.");
  await abortable(done.promise, signal);
  if (running.size > 0) {
    report.say(`The link is closed. Finishing ${plural(running.size, "download")}.`);
  }
  while (running.size > 0) await abortable(Promise.all(running), signal);
  // A client that has resumed may have left its old connection to time out.
  const broken = lost?.find(({ key, number }) => number > (latest.get(key) ?? 0));
  if (broken) {
    throw new NetworkError(
      `the link was closed, and then the download of ${broken.path} broke off`,
      {
        reason: "LINK_CLOSED",
      },
    );
  }
  report.event("done", { ...served, verified: false });
  const total = `${plural(served.files, "download")}, ${formatSize(served.bytes)}`;
  report.say(`Done. Served ${total}; only the other end knows what arrived.`);
}
