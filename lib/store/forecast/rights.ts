/**
 * What this user would be allowed to do, as far as owners and modes tell it.
 *
 * @module
 */

import process from "node:process";
import { accessIn, type Entry, hasAttributes, isExact, reportInexact } from "../../entry.ts";
import { type Access, accessLacking, accessOf, safeMode } from "../../files/owners.ts";
import { may } from "../../io/permissions.ts";

const WRITE_AND_ENTER = 0o3;

/** Lists an entry that could not be kept exactly. `found` is what is there and would stay, if anything. */
export function foreseeInexact(entry: Entry, found?: Deno.FileInfo): void {
  if (!isExact(entry) || entry.kind === "hardlink" || (found && hasAttributes(entry, found))) {
    return;
  }
  // What has a second name is left as it is.
  if (found && !found.isDirectory && found.nlink !== 1) return reportInexact(entry, found);
  const wanted = accessIn(entry);
  const reached = accessInReach(wanted, found && accessOf(found));
  const lacking = accessLacking(wanted, reached, { isLink: entry.kind === "link" });
  if (lacking.length > 0) entry.onInexact!(lacking);
}

/** What `setAccess` would give a new entry, or one that has `found`. */
function accessInReach(wanted: Access, found?: Access): Access {
  const user = ordinaryUser();
  if (!user) return wanted;
  if (found && found.owner !== user.id) return found;
  const group = user.groups.includes(wanted.group) ? wanted.group : user.groups[0];
  const ours = { ...wanted, owner: user.id, group };
  return { ...ours, mode: safeMode(wanted, ours) };
}

/**
 * Whether the mode of a folder lets us add to it. With `opens`, we would first open one of our own.
 * Deno has no true `access`, so an ACL or a read-only mount is not seen.
 */
export function mayAddTo({ owner, group, mode }: Access, { opens }: { opens: boolean }): boolean {
  const user = ordinaryUser();
  if (!user || (opens && owner === user.id)) return true;
  const bits = owner === user.id ? mode >> 6 : user.groups.includes(group) ? mode >> 3 : mode;
  return (bits & WRITE_AND_ENTER) === WRITE_AND_ENTER;
}

/** Our user and its groups, the main one first. `undefined` for root, or if Deno does not tell. */
function ordinaryUser(): { id: number; groups: number[] } | undefined {
  const id = may("sys") && process.geteuid?.();
  return id ? { id, groups: [process.getegid!(), ...process.getgroups!()] } : undefined;
}
