import { join } from "node:path";
import { discard } from "../../files/discard.ts";
import { whyUnusable } from "../../files/names.ts";
import { errnoOf, makeLink, readLink, setLinkTime, system } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import type { Destination } from "../paths/destination.ts";
import type { Pause } from "../entrance.ts";
import { type Place, workingPath } from "../paths/place.ts";
import { Unstorable } from "../unstorable.ts";

/** A chain of more links than this is not followed, and so cannot be shown to stay inside. */
const MAX_HOPS = 64;

interface Link {
  place: Place;
  target: string;
  time: Date;
}

/** Makes symlinks after everything else, and only those that stay inside the destination. */
export class Links {
  readonly #destination: Destination;
  /** By their path below the destination. */
  readonly #planned = new Map<string, Link>();

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  add(link: Link): void {
    const { place, target } = link;
    if (target === "" || target.includes("\0")) throw new Unstorable("the symlink has no target");
    const key = this.#destination.stepsTo(place).join("/");
    if (this.#planned.has(key)) throw Unstorable.collision();
    this.#destination.hold(place.disk + place.path + target);
    this.#planned.set(key, link);
  }

  /** Tells `done` where each link is, or why it was not made. */
  async finish(done: (place: Place, why?: Unstorable) => void, pause: Pause): Promise<void> {
    for (const link of this.#planned.values()) {
      let { place } = link;
      let why: Unstorable | undefined;
      try {
        const made = this.#make(link);
        place = made.place;
        // One that is there already may be from a run that was killed before this step.
        if (made.info.nlink === 1) await setLinkTime(place.disk, link.time);
      } catch (error) {
        why = Unstorable.from(error, place.disk);
      }
      done(place, why);
      await pause();
    }
  }

  /** Makes the link, unless the same one is there already. */
  #make({ place, target }: Link): { place: Place; info: Deno.FileInfo } {
    const destination = this.#destination;
    const { occupancy } = destination;
    const steps = destination.stepsTo(place).slice(0, -1);
    if (!this.#staysInside(steps, target)) {
      throw new Unstorable("the symlink leads outside the destination");
    }
    const kind = { toFolder: Object(look(join(destination.home, ...steps))).isDirectory === true };
    const occupant = occupancy.at(place);
    for (const twin of occupant ? [place, ...occupancy.copiesOf(place, "link")] : []) {
      const info = twin === place ? occupant : probe(twin.disk);
      if (info?.isSymlink && readLink(twin.disk) === target) return { place: twin, info };
    }
    if (occupant) place = occupancy.wayPast(place, occupant);
    if (occupant && probe(place.disk)) {
      const partial = workingPath(place.disk, "link");
      discard(partial);
      makeLink(target, partial, kind);
      Deno.renameSync(partial, place.disk);
    } else {
      makeLink(target, place.disk, kind);
    }
    const info = Deno.lstatSync(place.disk);
    occupancy.own(place, info);
    destination.wrote(place);
    return { place, info };
  }

  /**
   * Follows `target` from the folder at `steps`, as the system will once all the links are made,
   * and leaves `steps` at where it leads.
   * `..` is allowed only out of a real folder, which no receiver ever replaces: after a link, or a
   * name that is not there yet, it could come to mean anything.
   */
  #staysInside(steps: string[], target: string): boolean {
    const { home, occupancy } = this.#destination;
    const following = new Set<string>();
    let hops = 0;
    const follow = (target: string): boolean => {
      if (target.startsWith("/")) return false;
      let solid = true;
      for (const name of target.split("/")) {
        if (name === "" || name === ".") continue;
        if (name === "..") {
          if (!solid || steps.pop() === undefined) return false;
          continue;
        }
        if (system.os === "windows" && whyUnusable(name)) return false;
        const key = [...steps, name].join("/");
        const info = look(join(home, key));
        if (info === "hidden") return false;
        solid &&= info?.isDirectory ?? false;
        const planned = this.#planned.get(key);
        const next = planned && (!info || occupancy.mayReplace(planned.place, info))
          ? planned.target
          : info?.isSymlink && readLink(join(home, key));
        // A link that is met while it is being followed is a loop, and leads nowhere.
        if (!next || following.has(key)) {
          steps.push(name);
          continue;
        }
        following.add(key);
        if (++hops > MAX_HOPS || !follow(next)) return false;
        following.delete(key);
      }
      return true;
    };
    return follow(target);
  }
}

/** "hidden" means that something may be there, but we cannot tell what. */
function look(disk: string): Deno.FileInfo | "hidden" | undefined {
  try {
    return Deno.lstatSync(disk);
  } catch (error) {
    return ["ENOENT", "ENOTDIR", "ELOOP"].includes(errnoOf(error) ?? "") ? undefined : "hidden";
  }
}
