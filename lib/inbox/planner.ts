import { createHash } from "node:crypto";
import { BLOCK_BYTES, bytesIn, type Range } from "../files/blocks.ts";
import { probe } from "../io/system_errors.ts";
import { Basis, WORTH_PATCHING } from "./basis.ts";
import { Comparison } from "./comparison.ts";
import { FileStore, type Site } from "./file_store.ts";
import { Occupant } from "./occupant.ts";
import type { Phase, Resuming } from "./phases.ts";
import type { DeliveryState, OpenFile } from "./state.ts";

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

  /** `there` is what has the file's name. Throws if that is neither equal nor to be replaced. */
  start(site: Site, there: Deno.FileInfo | undefined): Phase {
    const { size } = this.#file;
    const { job: { options: { force } }, entrance: { describes } } = this.#shared;
    if (there?.isFile && size !== undefined) {
      const occupant = new Occupant(site, there);
      if (force && describes === "chunks" && Math.min(there.size * 64, size) >= WORTH_PATCHING) {
        return { name: "outlining", occupant, basis: new Basis(site.place.disk, there, size) };
      }
      if (there.size === size && describes !== "nothing") {
        return { name: "comparing", occupant, comparison: new Comparison(size) };
      }
      if (there.size === size) {
        const store = force ? new FileStore(site) : undefined;
        return {
          name: "matching",
          wanted: allOf(size),
          occupant,
          hash: createHash("sha256"),
          store,
        };
      }
    }
    if (there) site.destination.checkReplaceable(there, site.written);
    return this.replace(site, undefined);
  }

  /** For a file that is to be written, on top of what an earlier run has left if that can be checked. */
  replace(site: Site, basis: Basis | undefined): Phase {
    const { size } = this.#file;
    const { holding, entrance } = this.#shared;
    const store = new FileStore(site);
    const kept = site.place.fresh ? undefined : probe(store.path)?.size;
    let why = "too many files are being resumed at once";
    // A stream is used up by sending it, so find out first that it can be stored.
    if ((kept !== undefined || size === undefined) && holding.size < MAX_HELD_OPEN) {
      using undo = new DisposableStack();
      const partial = undo.use(store.claim());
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

  #warn(text: string): void {
    this.#shared.entrance.ledger.warn(this.#file.path, text);
  }
}

function filling(store: FileStore, wanted: Range[], basis: Basis | undefined): Phase {
  return basis
    ? { name: "patching", wanted: basis.cover(wanted), store, basis }
    : { name: "writing", wanted, store };
}
