import { applyAttributes } from "../../entry.ts";
import { discard } from "../../files/discard.ts";
import { makeLink } from "../../files/system.ts";
import { workingPath } from "../paths/working_files.ts";
import type { LinkPlan } from "../plan/planner.ts";
import type { Names } from "./names.ts";

/** Makes a symlink as planned, and gives it its time. */
export function commitLink(plan: LinkPlan, names: Names): void {
  const { place, place: { entry, disk }, there } = plan;
  if (plan.action === "keep") {
    names.found(place);
    // It may be from a run that was killed before this step. A second name would get the time too.
    if (plan.there.nlink === 1) applyAttributes(entry, { path: disk }, "keep");
    return;
  }
  // A symlink replaces something by a rename, so that the name is never missing.
  const path = there ? workingPath(disk, "link") : disk;
  if (there) discard(path);
  makeLink(entry.target!, path, plan);
  if (there) Deno.renameSync(path, disk);
  names.given(place);
  applyAttributes(entry, { path: disk }, "keep");
}
