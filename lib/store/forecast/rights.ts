/**
 * What this user would be allowed to do, as far as owners and modes tell it.
 *
 * @module
 */

import { dirname, resolve } from "node:path";
import process from "node:process";
import { accessIn, type Entry, hasAttributes, isExact, reportInexact } from "../../entry.ts";
import { STICKY } from "../../files/modes.ts";
import { accessLacking, accessOf, safeMode } from "../../files/owners.ts";
import { may } from "../../io/permissions.ts";
import { attempt, cannot, probe } from "../../io/system_errors.ts";

const WRITE_AND_ENTER = 0o3;

/**
 * Lists an entry that could not be kept exactly. `found` is what is there and would stay, if
 * anything.
 */
export function foreseeInexact(entry: Entry, found?: Deno.FileInfo): void {
  if (!isExact(entry) || entry.kind === "hardlink" || (found && hasAttributes(entry, found))) {
    return;
  }
  const user = ordinaryUser();
  // What has a second name, or is another user's, is left as it is.
  const isShared = found && !found.isDirectory && found.nlink !== 1;
  if (found && (isShared || (user && found.uid !== user.id))) return reportInexact(entry, found);
  if (!user) return;
  const wanted = accessIn(entry);
  const group = user.groups.includes(wanted.group) ? wanted.group : found?.gid ?? user.groups[0];
  const ours = { ...wanted, owner: user.id, group };
  const reached = { ...ours, mode: safeMode(wanted, ours) };
  const lacking = accessLacking(wanted, reached, { isLink: entry.kind === "link" });
  if (lacking.length > 0) entry.onInexact!(lacking);
}

/**
 * Why an entry could not be written in `folder`, in the system's words. With `opens`, we would
 * first open a folder of our own. Deno has no true `access`, so an ACL or a read-only mount is not
 * seen.
 */
export function whyForbidden(
  folder: Deno.FileInfo,
  { opens = false, replaced }: { opens?: boolean; replaced?: Deno.FileInfo } = {},
): string | undefined {
  const [user, { owner, group, mode }] = [ordinaryUser(), accessOf(folder)];
  if (!user || (opens && owner === user.id)) return;
  const bits = owner === user.id ? mode >> 6 : user.groups.includes(group) ? mode >> 3 : mode;
  if ((bits & WRITE_AND_ENTER) !== WRITE_AND_ENTER) return "permission denied";
  const isProtected = mode & STICKY && replaced && owner !== user.id && replaced.uid !== user.id;
  return isProtected ? "operation not permitted" : undefined;
}

/** Throws as `makeFolder` would, if the folder `path` is missing and could not be made. */
export function checkMayMake(path: string): void {
  const look = (at: string) => attempt(`make the folder ${path}`, () => probe(at, Deno.statSync));
  if (!ordinaryUser() || look(path)) return;
  let above = resolve(path);
  while (!look(above)) above = dirname(above);
  const why = whyForbidden(look(above)!);
  if (why) throw cannot(`make the folder ${path}`, new Error(why));
}

/** Our user and its groups, the main one first. `undefined` for root, or if Deno does not tell. */
function ordinaryUser(): { id: number; groups: number[] } | undefined {
  const id = may("sys") && process.geteuid?.();
  return id ? { id, groups: [process.getegid!(), ...process.getgroups!()] } : undefined;
}
