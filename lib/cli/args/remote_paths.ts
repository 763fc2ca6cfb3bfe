/**
 * Paths in scp's form. `send` and `receive` take one, for a far end that they start. Anywhere else
 * it is refused, as it would turn a copy to another machine into a local file called `user@host:`.
 *
 * @module
 */

import { bestEffort, system } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { CommandName, Flags } from "./flags.ts";
import { UsageError } from "./usage.ts";

/** A path on another machine. */
export interface RemotePath {
  /** What ssh is given: `user@host`, or the host alone. */
  login: string;
  host: string;
  /** As it was typed, or `.` if it was left out. */
  path: string;
  /** The whole, as it was typed. */
  given: string;
}

const REMOTE = /^(?<user>[^\s/\\:]+@)?(?<host>\w[\w.-]*|\[[\w:.%]+\]):(?<path>\S.*)?$/s;
/** ssh would take a leading dash for an option, and may hand a user's name to a shell. */
const USER = /^[\p{L}\p{N}_][\p{L}\p{N}_.@+$-]*$/u;
/** As in `backup-12:30.tar`, but not in `pi4:10/`, `me@box-1:30/` or `10.0.0.12:22`. */
const TIME_OF_DAY = /^(?!\d+(\.\d+){3}:)([^:@]*([_.-]|\dT))?\d{2,}:[0-5]\d(?![\d/])/;

/**
 * Reads the operand that may name the far end, and gives `undefined` if it is a local name. One
 * that is both is local only if the command `meetsOtherwise`.
 */
export function remotePathIn(
  command: "send" | "receive",
  given: string,
  { meetsOtherwise }: { meetsOtherwise: boolean },
): RemotePath | undefined {
  const parts = partsOf(given);
  if (!parts) return;
  const isLocalToo = command === "send" && isThere(given);
  if (isLocalToo && (meetsOtherwise || TIME_OF_DAY.test(given))) return;
  const { user = "", host, path = "." } = parts;
  const refuse = (why: string) => new UsageError(`"${given}" ${why}`);
  if (isLocalToo) {
    const other = `${user}${host}:${/^[/~]/.test(path) ? `${path}/.` : `./${path}`}`;
    throw refuse(
      `is a name here too. For the other machine, write ${other}; for this one, write ./${given}`,
    );
  }
  if (path.startsWith("//")) throw refusal(given, parts, { from: command === "receive" });
  if (user && !USER.test(user)) throw refuse("has no usable name before its @");
  if (/^\d+$/.test(path)) {
    const dial = `${command === "send" ? "--to" : "--from"} ${host}:${path}`;
    throw refuse(
      `seems to have a port. To dial Sluice there, use ${dial}; for ssh, use ` +
        `--rsh "ssh -p ${path}"; for a path, write ${user}${host}:./${path}`,
    );
  }
  if (/^~[^/]/.test(path)) throw refuse("names another user's home: write that path in full");
  const bare = host.replace(/^\[|\]$/g, "");
  return { login: user + bare, host: bare, path: path === "-" ? "./-" : path, given };
}

/** Throws if a path that must be local seems to name another machine. */
export function refuseRemotePaths(command: CommandName, flags: Flags, operands: string[]): void {
  if (command === "send" || command === "copy") {
    operands.forEach((given, index) => {
      const written = command === "copy" && index === 1;
      const remote = remoteIn(given, { written });
      if (remote) {
        throw refusal(given, remote, {
          from: !written && (command === "copy" || operands.length > 1),
        });
      }
    });
  }
  const { output = "" } = flags;
  const remote = remoteIn(output, { written: true });
  // Few would give `-o` a host, so there `notes:v2.txt` is a name.
  if (remote && (remote.user || /^([/~]|$)/.test(remote.path ?? ""))) {
    throw refusal(output, remote, { from: false });
  }
}

function partsOf(given: string): Record<string, string> | undefined {
  const isDrive = system.os === "windows" && /^[a-z]:/i.test(given);
  return isDrive ? undefined : REMOTE.exec(given)?.groups;
}

function isThere(path: string): Deno.FileInfo | undefined {
  // Where Deno's permissions do not reach, nothing local could be meant.
  if (Deno.permissions.querySync({ name: "read", path }).state !== "granted") return;
  return bestEffort(() => probe(path, Deno.statSync));
}

function remoteIn(given: string, { written }: { written: boolean }) {
  const parts = TIME_OF_DAY.test(given) ? undefined : partsOf(given);
  // A file of that name may be what this very mistake once made, so only a folder counts.
  const isLocal = parts && (written ? isThere(given.split("/")[0])?.isDirectory : isThere(given));
  return isLocal ? undefined : parts;
}

function refusal(given: string, { host, path }: Record<string, string>, way: { from: boolean }) {
  const isUrl = path?.startsWith("//");
  const place = isUrl ? "HOST:PATH" : given;
  const advice = isUrl && way.from && /^https?$/i.test(host)
    ? "To download it, use `sluice get URL`"
    : way.from
    ? `To fetch from there, use \`sluice receive ${place}\``
    : `To send there, use \`sluice send PATH ${place}\``;
  return new UsageError(
    `"${given}" seems to name another machine. ${advice}. For a local name, write ./${given}`,
  );
}
