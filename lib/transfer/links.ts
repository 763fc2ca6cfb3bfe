import { join } from "node:path";
import { objectionTo } from "../io/names.ts";
import { discard } from "../io/publish.ts";
import { errnoOf } from "../io/system_errors.ts";
import { whereAllowed } from "./attributes.ts";
import type { Destination, Place } from "./destination.ts";
import { Unstorable } from "./unstorable.ts";

/** More links than any system follows in one path, so a longer chain leads nowhere. */
const MAX_HOPS = 64;
const LEADS_OUTSIDE = "the symlink leads outside the destination";

interface Link {
  place: Place;
  target: string;
  time: Date;
}

/** Makes symlinks after everything else, and only those that stay inside the destination. */
export class Links {
  readonly #destination: Destination;
  readonly #links: Link[] = [];

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  add(link: Link): void {
    this.#destination.hold(link.place.disk + link.place.path + link.target);
    this.#links.push(link);
  }

  async finish(
    skip: (path: string, why: Unstorable) => Promise<void> | undefined,
    pause: () => Promise<void> | undefined,
  ): Promise<void> {
    if (this.#links.length === 0) return;
    // Deno's own API cannot set the time of a link.
    const { lutimesSync } = await import("node:fs");
    const made: Link[] = [];
    const each = async (links: Link[], step: (link: Link) => void) => {
      for (const link of links) {
        try {
          step(link);
        } catch (error) {
          await skip(link.place.path, Unstorable.from(error, link.place.disk));
        }
        await pause();
      }
    };
    await each(this.#links, (link) => {
      if (!this.#make(link)) return;
      made.push(link);
      whereAllowed(() => lutimesSync(link.place.disk, link.time, link.time));
    });
    // A later link can change where an earlier one leads.
    await each(made, (link) => {
      if (this.#staysInside(link)) return this.#destination.wrote(link.place);
      discard(link.place.disk);
      throw new Unstorable(LEADS_OUTSIDE);
    });
  }

  /** Returns false if the same link is there already. */
  #make(link: Link): boolean {
    const { place, target } = link;
    const destination = this.#destination;
    if (target === "" || target.includes("\0")) throw new Unstorable("the symlink has no target");
    if (!this.#staysInside(link)) throw new Unstorable(LEADS_OUTSIDE);
    const occupant = destination.occupant(place);
    if (occupant?.isSymlink && Deno.readLinkSync(place.disk) === target) return false;
    if (occupant) {
      destination.checkReplaceable(occupant);
      const partial = destination.partialOf(place);
      Deno.symlinkSync(target, partial);
      Deno.renameSync(partial, place.disk);
    } else {
      Deno.symlinkSync(target, place.disk);
    }
    destination.own(Deno.lstatSync(place.disk));
    return true;
  }

  #staysInside({ place, target }: Link): boolean {
    return staysInside(this.#destination.home, this.#destination.stepsTo(place), target);
  }
}

/**
 * Follows `target` from the folder `steps` below `home`, as the system would. `..` is allowed only
 * out of a real folder: after a link, or a name that is not there yet, it could come to mean
 * anything.
 */
export function staysInside(home: string, steps: string[], target: string): boolean {
  let hops = 0;
  const follow = (target: string): boolean => {
    if (target.startsWith("/")) return false;
    let solid = true;
    for (const name of target.split("/")) {
      if (name === "" || name === "." || hops > MAX_HOPS) continue;
      if (name === "..") {
        if (!solid || steps.pop() === undefined) return false;
        continue;
      }
      if (Deno.build.os === "windows" && objectionTo(name)) return false;
      const disk = join(home, ...steps, name);
      const info = look(disk);
      if (info === "hidden") return false;
      solid &&= info?.isDirectory ?? false;
      if (!info?.isSymlink) steps.push(name);
      else if (++hops <= MAX_HOPS && !follow(Deno.readLinkSync(disk))) return false;
    }
    return true;
  };
  return follow(target);
}

/** "hidden" means that something may be there, but we cannot tell what. */
function look(disk: string): Deno.FileInfo | "hidden" | undefined {
  try {
    return Deno.lstatSync(disk);
  } catch (error) {
    return ["ENOENT", "ENOTDIR"].includes(errnoOf(error) ?? "") ? undefined : "hidden";
  }
}
