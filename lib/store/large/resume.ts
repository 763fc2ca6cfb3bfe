import { createHash } from "node:crypto";
import { BLOCK_BYTES, bytesIn, type Range } from "../../files/blocks.ts";
import { probe } from "../../io/system_errors.ts";
import { Basis, WORTH_PATCHING } from "./basis.ts";
import { Comparison } from "../plan/comparison.ts";
import { FileStore, type Rival } from "./file_store.ts";
import { Occupant } from "../plan/occupant.ts";
import type { Phase, Resuming } from "../phases.ts";
import type { Site } from "../site.ts";
import type { DeliveryState, OpenFile } from "../state.ts";
import { Unstorable } from "../unstorable.ts";

/** The most partial files that are held open, from their offer on. Any others start over. */
const MAX_HELD_OPEN = 64;

const STREAM = "a stream cannot be read twice to check them";
const SHORT = "only whole blocks of 512 KiB can be checked";

/** Why a rerun could not use `kept` bytes of a file of `size`. */
export function whyUnresumable(size: number | undefined, kept: number): string | undefined {
  return size === undefined ? STREAM : kept < BLOCK_BYTES ? SHORT : undefined;
}

export function allOf(size = Infinity): Range[] {
  return size > 0 ? [[0, size]] : [];
}

/** Chooses a file's next phase from what is on the disk. */
export class Planner {
  readonly #file: OpenFile;
  readonly #shared: DeliveryState;

  constructor(file: OpenFile, shared: DeliveryState) {
    this.#file = file;
    this.#shared = shared;
  }

  /** `there` is what has the file's name. Throws if that is not equal, and there is no way past it. */
  start(site: Site, there: Deno.FileInfo | undefined): Phase {
    const { size } = this.#file;
    const [{ describes }, { keepsBoth }] = [this.#shared.entrance, site];
    const [candidate] = size === undefined ? [] : site.candidates(size, there);
    // Blocks are far cheaper to compare than chunks, and a file with the same time is seldom new.
    const likely = candidate && there?.mtime?.getTime() === site.attributes.time?.getTime();
    const outlining = likely ? undefined : this.#outline(site, there);
    if (outlining) return outlining;
    if (candidate && describes !== "nothing") {
      const [occupant, comparison] = [new Occupant(site, candidate), new Comparison(size!)];
      return { name: "comparing", occupant, comparison, digests: keepsBoth ? [] : undefined };
    }
    if (candidate && !keepsBoth) {
      const [occupant, hash] = [new Occupant(site, candidate), createHash("sha256")];
      const store = site.mayReplace(candidate.info) ? this.#storeAt(site) : undefined;
      return { name: "matching", wanted: allOf(size), occupant, hash, store };
    }
    if (there && !site.hasWay(there)) throw Unstorable.inTheWay(there);
    return this.replace(site, undefined);
  }

  /** For a file whose blocks differ from those of all that is there. */
  afterComparing(site: Site): Phase {
    return this.#outline(site, site.occupant()) ?? this.replace(site, undefined);
  }

  /**
   * For a file that is to be written, on top of what an earlier run has left if that can be checked.
   * If a rival still holds those bytes, the file waits, and is planned again with it as `awaited`.
   */
  replace(site: Site, basis: Basis | undefined, awaited?: Rival): Phase {
    const { size } = this.#file;
    const { holding, entrance } = this.#shared;
    const store = this.#storeAt(site);
    const rival = awaited ? undefined : store.rival;
    if (rival) return { name: "waiting", site, rival, basis };
    // The bytes of the earlier try may be in a spare partial file.
    if (awaited?.isSuperseded && !awaited.store.isOpen) store.path = awaited.store.path;
    let kept = site.wanted.fresh ? undefined : probe(store.path)?.size;
    let why = "too many files are being resumed at once";
    // A stream is used up by sending it, so find out first that it can be stored.
    if ((kept !== undefined || size === undefined) && holding.size < MAX_HELD_OPEN) {
      using undo = new DisposableStack();
      const partial = undo.adopt(store.claim(), () => store.abandon({ keep: true }));
      kept = partial.size;
      // Whole blocks only: a sender who could choose the length could guess the content byte by byte.
      const length = Math.floor(Math.min(partial.size, size ?? 0) / BLOCK_BYTES) * BLOCK_BYTES;
      const checks = length > 0 && entrance.describes !== "nothing";
      if (!checks) partial.truncate(0);
      undo.move();
      holding.add(this.#file);
      if (checks) return { name: "resuming", store, comparison: new Comparison(length), basis };
      why = entrance.describes === "nothing" ? `${entrance.name} cannot check them` : SHORT;
    }
    if (size === undefined) why = STREAM;
    if (kept) this.#warn(`the ${kept} bytes kept earlier are not used, as ${why}`);
    return filling(store, allOf(size), basis);
  }

  afterResuming({ store, comparison, basis }: Resuming): Phase {
    const { size = 0 } = this.#file;
    const count = bytesIn(comparison.differing);
    if (count > 0) {
      this.#warn(`${count} of the bytes kept earlier are not used, as they differ from the source`);
    }
    if (comparison.length < size) comparison.add([comparison.length, size]);
    store.partial.truncate(comparison.length);
    return filling(store, comparison.differing, basis);
  }

  /** The phase that finds the parts of a file in the one that it will replace, if that may pay. */
  #outline(site: Site, there: Deno.FileInfo | undefined): Phase | undefined {
    const { size = 0 } = this.#file;
    if (!there?.isFile || this.#shared.entrance.describes !== "chunks") return;
    if (Math.min(there.size * 64, size) < WORTH_PATCHING || !site.mayReplace(there)) return;
    const occupant = new Occupant(site, { place: site.wanted, info: there });
    return { name: "outlining", occupant, basis: new Basis(site.wanted.disk, there, size) };
  }

  #storeAt(site: Site): FileStore {
    return new FileStore(site, this.#file.size, this.#shared.entrance.line);
  }

  #warn(text: string): void {
    this.#shared.entrance.progress.warn(this.#file.path, text);
  }
}

function filling(store: FileStore, wanted: Range[], basis: Basis | undefined): Phase {
  return basis
    ? { name: "patching", wanted: basis.cover(wanted), store, basis }
    : { name: "writing", wanted, store };
}
