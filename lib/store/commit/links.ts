import { applyAttributes, reportInexact } from "../../entry.ts";
import { discard } from "../../files/discard.ts";
import { type Stamp, stampOf } from "../../files/stamp.ts";
import { makeLink } from "../../files/system.ts";
import { workingPath } from "../paths/working_files.ts";
import type { LinkPlan } from "../plan/planner.ts";
import type { FirstName } from "../table.ts";
import { Unstorable } from "../unstorable.ts";
import type { Names } from "./names.ts";

/**
 * Makes a link as planned, and gives a symlink its attributes. Returns its stamp, if it has one.
 */
export function commitLink(plan: LinkPlan, names: Names): Stamp | undefined {
  const { place, place: { entry, disk }, there } = plan;
  if (plan.action === "keep") {
    names.found(place);
    // It may be from a run that was killed before this step. A second name would get them too.
    if (plan.there.nlink === 1) applyAttributes(entry, { path: disk }, "keep");
    else if (entry.kind === "link") reportInexact(entry, plan.there);
    return stampOf(plan.there);
  }
  // A link replaces something by a rename, so that the name is never missing.
  const path = there ? workingPath(disk, "link") : disk;
  if (there) discard(path);
  const stamp = plan.action === "share"
    ? share(plan.first, path)
    : void makeLink(entry.target!, path, plan);
  if (there) Deno.renameSync(path, disk);
  names.given(place);
  if (plan.action === "make") applyAttributes(entry, { path: disk }, "keep");
  return stamp;
}

/** Gives `first` the name `path` too. It has its attributes already. */
function share(first: FirstName, path: string): Stamp {
  Deno.linkSync(first.disk, path);
  const info = Deno.lstatSync(path);
  if (first.shape === "link" ? info.isSymlink : info.ino === first.ino) return stampOf(info);
  discard(path);
  throw new Unstorable("something else has replaced the file that it is a hard link to");
}
