/**
 * The lines that tell a user what to run next.
 *
 * @module
 */

import {
  type Address,
  DEFAULT_PORT,
  formatAddress,
  isLoopback,
  LOOPBACK,
  parseAddress,
} from "../net/address.ts";
import type { Context } from "./context.ts";
import { describe, ownName, reachableAt } from "./listening.ts";

interface Announcement {
  partner: string;
  address: Address;
  /** A code that the user has not seen yet. */
  made?: string;
  coded: boolean;
  tls: boolean;
}

export function announce(
  { partner, address, made, coded, tls }: Announcement,
  context: Context,
): void {
  const { flags, report } = context;
  const [best] = reachableAt(address);
  const open = !coded && !isLoopback(address.host);
  const usual = best.host === LOOPBACK && best.port === DEFAULT_PORT && partner.endsWith("--to");
  const line = [
    coded && `SLUICE_CODE=${made ?? "CODE"}`,
    ownName(),
    usual ? partner.replace(/ --to$/, "") : `${partner} ${quoted(formatAddress(best))}`,
    flags.raw && "--raw",
    open && "--no-code",
    tls && "--tls",
  ].filter(Boolean).join(" ");
  const where = `Listening on ${describe(address)}.`;
  if (made) {
    report.tell(`${where} The code is ${made}. On the other machine, run:`);
    report.tell(`  ${line}`);
  } else {
    const netcat = !coded && !tls && report.command === "receive";
    report.say(
      `${where} Next: ${line}${netcat ? `  or  nc -N ${best.host} ${best.port} < FILE` : ""}`,
    );
  }
  if (open) {
    report.caution(`No code: anyone who can reach this port gets in${tls ? "" : ", unencrypted"}.`);
  }
}

/** This same command, with the code that it made and the port that it got. */
export function rerunLine(code: string, port: number, { args, report }: Context): string {
  const words = args.map((word, at) => {
    const given = word.startsWith("--") ? word.split("=")[0] : args[at - 1];
    if (given === "--port") return word.replace(/(^|=)0+$/, `$1${port}`);
    return given === "--host" && parseAddress(word.replace("--host=", "")).port === 0
      ? word.replace(/0+$/, `${port}`)
      : word;
  });
  return [`SLUICE_CODE=${code}`, ownName(), report.command, ...words.map(quoted)].join(" ");
}

/** One word for a shell. */
function quoted(word: string): string {
  return /^[\p{L}\p{N}_@%+=:,./-]+$/u.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
