import { CorruptError } from "../../../errors.ts";
import {
  checkOutput,
  inspectOutput,
  inspectTarget,
  makeFolder,
  meansInto,
} from "../../../files/target.ts";
import { probe } from "../../../io/system_errors.ts";
import { formatAddress } from "../../../net/address.ts";
import { meet } from "../../../net/greeting.ts";
import type { ListenOptions } from "../../../peers/listen.ts";
import type { Peer } from "../../../peers/peer.ts";
import { isUnfinished } from "../../../store/paths/named_output.ts";
import { ignore, lazily, within } from "../../../streams/waiting.ts";
import type { Flags } from "../../args/flags.ts";
import { forbid, UsageError } from "../../args/usage.ts";
import { awaitOther } from "../../connect/await_other.ts";
import { unknownUser } from "../../connect/own_user.ts";
import { hearSender } from "../../connect/silence.ts";
import { Work } from "../../connect/work.ts";
import type { Context } from "../../context.ts";
import type { Report } from "../../output/report.ts";

const loadJobs = lazily(() => import("./jobs.ts"));
const loadHold = lazily(() => import("../../../transfer/session/hold.ts"));
/** A listener that is left waiting this long uses the time to load what a client will need. */
const PRELOAD_MS = 50;
/** With `--keep`, a client that has been silent this long loses its place to one that waits. */
const DISPLACE_AFTER_MS = 10_000;

const STRAYS = {
  empty: "it sent nothing, or only a blank line",
  http: "it speaks HTTP",
  tls: "it speaks TLS",
  ssh: "it speaks SSH",
};

export async function run(context: Context): Promise<void> {
  const { report, signal, args, command } = context;
  if (command) (await import("../exec.ts")).checkConsumer(command, report);
  // A raw stream may be cut, so a command is never fed one. Nor can one be only looked at.
  const takesRaw = !command && !context.flags["dry-run"];
  const flags: Flags = takesRaw ? context.flags : { ...context.flags, "no-raw": true };
  if (flags.udp) return await (await import("./udp.ts")).run(context);
  const { output = "." } = flags;
  if (output === "-") {
    forbid(flags, ["keep-both", "archive", "quick", "stdio"], "does not work with stdout");
  }
  const dials = Boolean(flags.from || flags.find);
  if (flags.keep && !dials) {
    if (output === "-" || probe(output, Deno.statSync)?.isDirectory === false) {
      throw new UsageError("with --keep, the output must be a folder");
    }
    makeFolder(output);
  }
  const writesFiles = output !== "-" && !command;
  if (!writesFiles) report.stdoutTaken = true;
  if (writesFiles && (flags.raw || !isUnfinished(output))) {
    // With --stdio the other end is there already, and may turn out to want only a dry run.
    const check = flags["dry-run"] || flags.stdio ? inspectOutput : checkOutput;
    check(output, { force: flags.force || flags["keep-both"] });
  }
  if (flags.web) return await (await import("./web.ts")).run(context);

  if (context.remote || flags.stdio) {
    const over = context.remote
      ? (await import("../../connect/ssh/far_end.ts")).overSsh
      : (await import("../../connect/stdio.ts")).overStdio;
    // The receiver is loaded while ssh logs in.
    loadJobs().then((jobs) => jobs.loadReceiver()).catch(ignore);
    return await over(
      context,
      async (connection, other) =>
        await (await loadJobs()).receiveTransfer(connection, other, context),
    );
  }

  const load = () => loadJobs().then<unknown>((jobs) => flags.raw || jobs.loadReceiver());
  const preload = setTimeout(() => load().catch(ignore), PRELOAD_MS);
  const hear = (peer: Peer, signal: AbortSignal) => hearSender(peer, flags, report, signal);
  const work = new Work({ ...context, flags }, async (peer, other) => {
    clearTimeout(preload);
    if (dials || (flags.via && !flags.keep)) await admit(peer, flags, report, signal);
    await (await loadJobs()).receiveFrom(peer, other, { ...context, flags });
  });
  if (dials && !flags.via) {
    return await (await import("../../connect/dial_other.ts")).dialOther(work, flags.from);
  }
  const options: ListenOptions = {
    admit: (peer, signal) => admit(peer, flags, report, signal),
    ...flags.keep && { displaceAfter: DISPLACE_AFTER_MS },
    async whileWaiting(peer, signal) {
      if (flags.raw || !flags.keep) return;
      const { holdSender } = await loadHold();
      await holdSender(peer, signal, { idleTimeout: flags.timeout });
    },
  };
  const admitUnknown = (peer: Peer) => admitUnknownUser(peer, flags, report);
  await awaitOther(work, { partner: "send FILE --to", args, options, hear, admitUnknown });
}

/** Throws if `peer` is not what this command is waiting for. */
async function admit(peer: Peer, flags: Flags, report: Report, signal: AbortSignal): Promise<void> {
  const wait = { signal, timeout: flags.timeout };
  // A client of `--keep` takes one of the places only once it has something to say.
  if (flags.raw) return void (flags.keep && await peer.isSluice(wait));
  if (!flags.keep) await hearSender(peer, flags, report, signal);
  const opening = await peer.identify(wait);
  if (opening === "sluice") {
    return flags["no-raw"] &&
      await within(meet(peer, "receiver"), flags.timeout, "no data arrived");
  }
  const what = opening === "raw" ? "it is a raw stream" : STRAYS[opening];
  const only = `--${
    flags.exec ? "exec" : flags["dry-run"] ? "dry-run" : "no-raw"
  } takes only sluice senders`;
  if (flags["no-raw"]) throw new CorruptError(`${what}, and ${only}`);
  if (opening !== "raw") throw new CorruptError(`${what}, which counts as data only with --raw`);
}

/**
 * Many raw clients write and close at once, and the system then forgets whose they were. Such a
 * stream may make a new file, but it replaces nothing and feeds no program.
 */
async function admitUnknownUser(peer: Peer, flags: Flags, report: Report): Promise<void> {
  const { output = ".", force } = flags;
  const makesFile = output !== "-" &&
    (meansInto(output) || (!force && !inspectTarget(output, { force: true }).inPlace));
  if (!makesFile || (!flags.raw && await peer.isSluice())) throw unknownUser();
  const client = formatAddress(peer);
  const warning = `${client} closed its socket before its user was known, so it may be any user's.`;
  report.caution(warning, flags.keep && client);
}
