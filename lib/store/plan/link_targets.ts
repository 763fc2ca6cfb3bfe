/**
 * Where symlinks lead. It only reads.
 *
 * @module
 */

import { isAbsolute, join, relative, sep } from "node:path";
import { whyUnusable } from "../../files/names.ts";
import { errnoOf, readLink, system } from "../../files/system.ts";

/** A chain of more links than this is not followed, and so cannot be shown to stay inside. */
const MAX_HOPS = 64;
const LEADS_NOWHERE = ["ENOENT", "ENOTDIR", "ELOOP"];

/** What kind of thing is at a path. */
export type Sighting = Pick<Deno.FileInfo, "isFile" | "isDirectory" | "isSymlink">;

/** What is, or will be, at each path below a folder. */
export interface View {
  /** As {@link lookAt}. */
  look(path: string): Sighting | "hidden" | undefined;
  /** The target of a link that the job will make at `path`. */
  plannedTarget(path: string, there: Sighting | undefined): string | undefined;
}

/**
 * Follows a link to `target` that lies at `linkSteps` below `home`, as the system will once all the
 * job's links are made. Returns the steps from `home` to its end, or `undefined` if it may lead
 * outside.
 *
 * `..` is allowed only out of a real folder, which no receiver ever replaces. After a link, or
 * after a name that is not there yet, it could come to mean anything.
 */
export function followLink(
  home: string,
  linkSteps: string[],
  target: string,
  { look, plannedTarget }: View,
): string[] | undefined {
  const steps = linkSteps.slice(0, -1);
  const following = new Set<string>();
  let hops = 0;
  const follow = (target: string): boolean => {
    if (target.startsWith("/")) return false;
    let isInRealFolder = true;
    for (const name of target.split("/")) {
      if (name === "" || name === ".") continue;
      if (name === "..") {
        if (!isInRealFolder || steps.pop() === undefined) return false;
        continue;
      }
      if (system.os === "windows" && whyUnusable(name)) return false;
      const path = [...steps, name].join("/");
      const there = look(path);
      if (there === "hidden") return false;
      isInRealFolder &&= there?.isDirectory ?? false;
      const next = plannedTarget(path, there) ?? (there?.isSymlink && readLink(join(home, path)));
      // A link that is met while it is being followed is a loop, and leads nowhere.
      if (!next || following.has(path)) {
        steps.push(name);
        continue;
      }
      following.add(path);
      if (++hops > MAX_HOPS || !follow(next)) return false;
      following.delete(path);
    }
    return true;
  };
  return follow(target) ? steps : undefined;
}

/** What is at `disk`. "hidden" means that something may be there, but we cannot tell what. */
export function lookAt(disk: string): Deno.FileInfo | "hidden" | undefined {
  try {
    return Deno.lstatSync(disk);
  } catch (error) {
    return LEADS_NOWHERE.includes(errnoOf(error) ?? "") ? undefined : "hidden";
  }
}

/** Such a link is how the user has put a folder elsewhere. No sender can have made it. */
export function leadsToFolderOutside(link: string, home: string): boolean {
  try {
    if (!Deno.statSync(link).isDirectory) return false;
    const way = relative(Deno.realPathSync(home), Deno.realPathSync(link));
    return way.split(sep)[0] === ".." || isAbsolute(way);
  } catch (error) {
    return !LEADS_NOWHERE.includes(errnoOf(error) ?? "");
  }
}
