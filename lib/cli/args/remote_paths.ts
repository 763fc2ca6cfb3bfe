/**
 * Paths in scp's form. No command takes one, and as a local name it would turn a copy to another
 * machine into a file called `user@host:`.
 *
 * @module
 */

import { bestEffort, system } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Parsed } from "./arguments.ts";
import { UsageError } from "./usage.ts";

const REMOTE = /^(?<user>[^\s/\\:]+@)?(?<host>\w[\w.-]*|\[[\w:.%]+\]):(?<path>\S.*)?$/s;
/** As in `backup-12:30.tar`, but not in `pi4:10/`, `me@box-1:30/` or `10.0.0.12:22`. */
const TIME_OF_DAY = /^(?!\d+(\.\d+){3}:)([^:@]*([_.-]|\dT))?\d{2,}:[0-5]\d(?![\d/])/;

/** Throws if a path of the command seems to name another machine. */
export function refuseRemotePaths(command: string, { flags, operands }: Parsed): void {
  if (command === "send" || command === "copy") {
    operands.forEach((given, index) => {
      const remote = remoteIn(given, { written: command === "copy" && index === 1 });
      if (remote) throw refusal(given, remote, { from: command === "copy" && index === 0 });
    });
  }
  const { output = "" } = flags;
  const remote = remoteIn(output, { written: true });
  // Few would give `-o` a host, so there `notes:v2.txt` is a name.
  if (remote && (remote.user || /^([/~]|$)/.test(remote.path ?? ""))) {
    throw refusal(output, remote, { from: false });
  }
}

function remoteIn(given: string, { written }: { written: boolean }) {
  const parts = REMOTE.exec(given)?.groups;
  if (!parts || TIME_OF_DAY.test(given)) return;
  if (system.os === "windows" && /^[a-z]:/i.test(given)) return;
  // A file of that name may be what this very mistake once made, so only a folder counts.
  const there = bestEffort(() => probe(written ? given.split("/")[0] : given, Deno.statSync));
  return there && (!written || there.isDirectory) ? undefined : parts;
}

function refusal(given: string, { host, path }: Record<string, string>, way: { from: boolean }) {
  const isUrl = path?.startsWith("//");
  const to = isUrl ? "HOST" : host;
  const advice = isUrl && way.from && /^https?$/i.test(host)
    ? "To download it, use `sluice get URL`"
    : way.from
    ? "To fetch from there, run `sluice receive --lan` here and `sluice send PATH --to HOST` there"
    : `To send there, run \`sluice receive --lan\` there and \`sluice send PATH --to ${to}\` here`;
  return new UsageError(
    `"${given}" seems to name another machine. ${advice}. For a local name, write ./${given}`,
  );
}
