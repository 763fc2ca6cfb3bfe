import { violation } from "../../errors.ts";
import { attempt } from "../../io/system_errors.ts";
import { release } from "../../streams/socket.ts";
import type { Entrance } from "../entrance.ts";
import type { Place } from "../paths/place.ts";
import { Comparison } from "../plan/comparison.ts";
import type { Occupant } from "../plan/occupant.ts";
import type { KnownContent, Planner } from "../plan/planner.ts";
import { Unstorable } from "../unstorable.ts";

/** What would become of a file: the equal one that stands for it, or else it is sent. */
export type Fate = { occupant: Occupant; unread?: boolean } | "sent";

/** Follows the plans for one file until its fate is known. That may take the sender's digests. */
export class ForeseenFile implements Disposable {
  readonly place: Place;
  /** Absent while digests are needed. */
  fate: Fate | undefined;
  readonly #planner: Planner;
  readonly #entrance: Entrance;
  #comparing: { occupant: Occupant; comparison: Comparison; digests: Uint8Array[] } | undefined;

  /** Like {@link compare}, it throws `Unstorable` for a file that would be refused. */
  constructor(place: Place, content: KnownContent, planner: Planner, entrance: Entrance) {
    [this.place, this.#planner, this.#entrance] = [place, planner, entrance];
    this.#plan(content);
  }

  /** Whether some of the digests that it needs have come, and more must follow. */
  get isHalfCompared(): boolean {
    return Boolean(this.#comparing?.comparison.offset);
  }

  /** Takes the digests of the next blocks. */
  async compare(next: Uint8Array[]): Promise<void> {
    const [{ place }, planner, { progress, pause }] = [this, this.#planner, this.#entrance];
    if (!this.#comparing) throw violation("a digest that was not asked for");
    const { occupant, comparison, digests } = this.#comparing;
    for (const digest of next) {
      if (comparison.done) throw violation("a digest that was not asked for");
      // Only numbered copies are compared with them again.
      if (planner.occupancy.keepsBoth(place)) digests.push(digest.slice());
      progress.checked(
        attempt(`read ${place.disk}`, () => comparison.step(occupant.open(), digest)),
      );
      await pause();
    }
    if (!comparison.done) return;
    release(this);
    if (comparison.differing.length === 0) return void (this.fate = { occupant });
    planner.ruleOut(place, occupant);
    const twin = digests.length > 0 &&
      await planner.twinOf(place, comparison.length, (at) => digests[at], pause);
    if (twin) this.fate = { occupant: twin };
    else this.#plan({ skipsComparing: true });
  }

  [Symbol.dispose](): void {
    if (this.#comparing) release(this.#comparing.occupant);
    this.#comparing = undefined;
  }

  #plan(content: KnownContent): void {
    const [plan, { size }] = [this.#planner.file(this.place, content), this.place.entry];
    if (plan.action === "keep") this.fate = plan;
    else if (plan.action !== "compare") this.fate = "sent";
    else if (size === undefined) {
      throw new Unstorable("a file is in the way, unless the stream equals it", "in the way");
    } else {this.#comparing = {
        occupant: plan.occupant,
        comparison: new Comparison(size),
        digests: [],
      };}
  }
}
