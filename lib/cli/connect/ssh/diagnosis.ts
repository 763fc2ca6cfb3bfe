/**
 * Says why a far end did not start, and what to do about it.
 *
 * @module
 */

import { NetworkError, RefusedError } from "../../../errors.ts";
import { UsageError } from "../../args/usage.ts";
import { quoted } from "../announcement.ts";

/** The `error` event of a far end. */
export interface FarError {
  code: string;
  message: string;
  kept: string[];
}

/** All that is known of a run of ssh that has ended with no greeting. */
export interface Evidence {
  /** What reaches the host, with the host as its last word, and what runs Sluice there. */
  rsh: string[];
  sluice: string;
  /** What Sluice was given there. */
  args: string[];
  host: string;
  /** Absent if we had to end it. */
  status: Deno.CommandStatus | undefined;
  /** What came on stdout, and the last lines on stderr that were no events. */
  printed: string;
  lines: string[];
  error: FarError | undefined;
}

/** ssh exits with this for any failure of its own, so only its words tell one from another. */
const SSH_FAILED = 255;
const NOT_LET_IN = /Permission denied|Host key verification failed|Too many authentication/;
/** A shell exits with these if it cannot find a command, or may not run it. */
const CANNOT_RUN = [126, 127];
const MOST_SHOWN = 200;

export function diagnose(evidence: Evidence): Error {
  const { rsh, sluice, args, host, status, printed, lines, error } = evidence;
  const said = lines.at(-1) ?? "";
  const because = (words: string) => words && ` (${shortened(words)})`;
  const run = (command: string) => `\`${[...rsh.map(quoted), command].join(" ")}\``;
  if (status && CANNOT_RUN.includes(status.code)) {
    return new RefusedError(
      `${host} cannot run \`${sluice}\`${
        because(said || printed)
      }. Install Sluice there. If it is ` +
        "installed, but not in the PATH of a shell that has no terminal, name it with --remote-sluice",
    );
  }
  const unknown = [error?.message ?? "", ...lines].map((line) =>
    /unknown flag (--[\w-]+)/.exec(line)
  );
  const flag = status?.code === 2 && unknown.find(Boolean)?.[1];
  // A flag that we have not given is a mistake in a forced command.
  if (flag && args.some((word) => word.split("=")[0] === flag)) {
    return new RefusedError(`Sluice on ${host} is too old: it has no ${flag}. Upgrade it there`);
  }
  if (printed !== "") {
    return new RefusedError(
      `${host} printed "${shortened(printed)}" where Sluice should have answered. A login script ` +
        "there, such as ~/.bashrc, must print only on a terminal, or to stderr. " +
        `When that is so, ${run("true")} prints nothing`,
    );
  }
  if (error) return farFailure(host, error);
  if (status?.code === SSH_FAILED) {
    const message = `${rsh[0]} failed${because(said)}. Check that ${run("true")} works`;
    // To try a refused login again and again could get this machine banned.
    const isRefused = lines.some((line) => NOT_LET_IN.test(line));
    return new (isRefused ? RefusedError : NetworkError)(message, { reason: "NO_SHELL" });
  }
  return new NetworkError(
    `${rsh[0]} ${howItEnded(status)} before Sluice answered${because(said)}. ` +
      `Check that ${run(`${sluice} --version`)} works`,
    { reason: "NO_SHELL" },
  );
}

/** A failure of the far end's own, with the exit code that it would have given us over a socket. */
export function farFailure(host: string, { code, message }: FarError): Error {
  if (code !== "USAGE") return new RefusedError(`${host}: ${message}`);
  return new UsageError(`${host}: ${message.replace(/ See: sluice.*$/, "")}`);
}

export function howItEnded(status: Deno.CommandStatus | undefined): string {
  if (!status) return "stopped talking";
  return status.signal ? `was killed by ${status.signal}` : `exited with status ${status.code}`;
}

function shortened(text: string): string {
  const [line] = text.trim().split(/\r?\n/);
  return (line || text).slice(0, MOST_SHOWN).replace(/\.$/, "");
}
