/**
 * The lines that tell a user what to run next.
 *
 * @module
 */

import { system } from "../../files/system.ts";
import {
  type Address,
  DEFAULT_PORT,
  formatAddress,
  isLoopback,
  LOOPBACK,
  parseAddress,
} from "../../net/address.ts";
import type { Flags } from "../args/flags.ts";
import type { Report } from "../output/report.ts";
import { describe, followAddress, isOffline, OFFLINE, ownName, reachableAt } from "./listening.ts";

/** `partner` is the command that the other end runs, up to the address. */
interface Announcement {
  partner: string;
  address: Address;
  /** A code that the user has not seen yet. */
  made?: string;
}

interface Listening extends Announcement {
  coded: boolean;
  tls: boolean;
  findable: boolean;
}

/** Shows the first screen. Until the result is disposed of, it also shows each new address. */
export function announce(listening: Listening, flags: Flags, report: Report): Disposable {
  const { partner, address, made, coded, tls, findable } = listening;
  const open = !coded && !isLoopback(address.host);
  const target = () => reachableAt(address) ?? { host: "HOST", port: address.port };
  const byAddress = () => {
    const where = formatAddress(target());
    const usual = where === `${LOOPBACK}:${DEFAULT_PORT}` && partner.endsWith("--to");
    const dial = usual ? partner.replace(/ --to$/, "") : `${partner} ${quoted(where)}`;
    return commandLine(dial, flags.raw && "--raw", open && "--no-code", tls && "--tls");
  };
  const byCode = commandLine(partner.replace(/--\w+$/, "--find"), flags.raw && "--raw");
  const where = `Listening on ${describe(address)}.`;
  if (made) {
    showCode(where, findable ? byCode : byAddress(), made, report);
    const when = findable ? "If that finds nothing, or in a script" : "In a script";
    showScripted(when, byAddress(), made, report);
  } else {
    const netcat = !coded && !tls && report.command === "receive" && !flags["no-raw"];
    const more = netcat ? netcatLine(target(), { open }) : "";
    const next = `${findable ? `${byCode}  or  ` : ""}${byAddress()}`;
    report.say(`${where} Next: ${next}${coded ? "  with the same code in SLUICE_CODE" : more}`);
  }
  if (isOffline(address)) report.caution(OFFLINE);
  if (open) {
    report.caution(`No code: anyone who can reach this port gets in${tls ? "" : ", unencrypted"}.`);
  }
  return followAddress(address, report, () => report.say(`  ${byAddress()}`));
}

export function announceRelay(waiting: Announcement, flags: Flags, report: Report): void {
  const { partner, address, made } = waiting;
  const where = `Waiting at the relay ${formatAddress(address)}.`;
  if (!made) return report.say(where);
  const via = `${partner.replace(/--\w+$/, "--via")} ${quoted(formatAddress(address))}`;
  const line = commandLine(via, flags.raw && "--raw");
  showCode(where, line, made, report);
  showScripted("In a script", line, made, report);
}

function showCode(where: string, line: string, code: string, report: Report): void {
  // A log has the code in its first line too, which is where a script looks for it.
  report.tellPlainly(report.interactive ? where : `${where} The code is ${code}.`);
  for (const [lead, text] of [["On the other machine, run", line], ["and type the code", code]]) {
    report.tellPlainly(lead, "");
    report.tell(`  ${text}`);
    report.tellPlainly("");
  }
}

function showScripted(when: string, line: string, code: string, report: Report): void {
  report.tellPlainly(
    `${when}:`,
    `  SLUICE_CODE=${code} ${line}`,
    "In PowerShell or cmd, leave out SLUICE_CODE=..., and type the code.",
  );
}

function commandLine(...words: (string | false | undefined)[]): string {
  return [ownName(), ...words].filter(Boolean).join(" ");
}

/** The command that was given as `args`, with the code that it made and the port that it got. */
export function rerunLine(args: string[], code: string, port: number): string {
  const ours = args.concat("--").indexOf("--");
  const words = args.map((word, at) => {
    if (at >= ours) return word;
    const given = word.startsWith("--") ? word.split("=")[0] : args[at - 1];
    if (given === "--port") return word.replace(/(^|=)0+$/, `$1${port}`);
    return given === "--host" && parseAddress(word.replace("--host=", "")).port === 0
      ? word.replace(/0+$/, `${port}`)
      : word;
  });
  const line = commandLine(...words.map(quoted));
  // PowerShell and cmd each have their own way, and we cannot tell which is there.
  return system.os === "windows"
    ? `${line}  with SLUICE_CODE set to ${code}`
    : `SLUICE_CODE=${code} ${line}`;
}

/** The `nc` of macOS hangs up at the end of its input by itself, and has another `-N`. */
function netcatLine({ host, port }: Address, { open }: { open: boolean }): string {
  const rest = `${host} ${port} < FILE`;
  if (open) return `  or  nc -N ${rest} (on macOS, without -N)`;
  return system.os === "windows" ? "" : `  or  nc ${system.os === "darwin" ? "" : "-N "}${rest}`;
}

/** One word for a shell. Double quotes are the ones that sh, PowerShell and cmd all know. */
export function quoted(word: string): string {
  const plain = system.os === "windows" ? word.replaceAll("\\", "/") : word;
  if (/^[\p{L}\p{N}_@%+=:,./-]+$/u.test(plain)) return word;
  return /["$`\\!]/.test(plain) ? `'${word.replaceAll("'", `'\\''`)}'` : `"${word}"`;
}
