import { createHash, type Hash } from "node:crypto";
import { changeIn, type Stamp, stampOf } from "../../files/stamp.ts";
import { bestEffort } from "../../files/system.ts";
import { sha256Of } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import { Kind } from "../../transfer/protocol/messages.ts";
import type { Destination, Place } from "../../transfer/receive/destination.ts";
import { FileStore, type Store } from "../../transfer/receive/file_store.ts";
import { Unstorable } from "../../transfer/receive/unstorable.ts";

/** What a request says of the entry that it is about. */
export interface Offer {
  steps: string[];
  /** "unreadable" is a file that the browser has given up. */
  kind: "file" | "folder" | "unreadable";
  /** Its number in the batch. */
  index: number;
  /** How many things the batch has at the top, and the size of it all. */
  roots: number;
  total?: number;
  /** The whole file's, where the request's body starts at `offset`. */
  size?: number;
  offset: number;
  /** Milliseconds since 1970. */
  modified?: number;
}

/** Finds the place of an upload, and makes the folders that lead to it. `check` sees every step. */
export function placeOf(
  { steps, kind }: Offer,
  destination: Destination,
  check: (place: Place, isFile: boolean) => void,
): Place {
  let place!: Place;
  for (let count = 1; count <= steps.length; count++) {
    const isFile = count === steps.length && kind !== "folder";
    place = destination.locate(steps.slice(0, count).join("/"), isFile ? Kind.file : Kind.folder)!;
    check(place, isFile);
    if (isFile) break;
    const info = destination.occupant(place);
    if (info && !info.isDirectory) throw Unstorable.inTheWay(info);
    if (info) destination.mark(place);
    else {
      destination.announce(place);
      Deno.mkdirSync(place.disk);
      destination.made(place);
    }
    destination.enter(place, { fresh: false });
  }
  return place;
}

/** One file, which may take several requests. Between them it holds nothing open. */
export class Upload {
  /** How many of its bytes have come. */
  offset = 0;
  /** Its partial file, between requests. */
  kept: string | undefined;
  store: Store | undefined;
  /** Whether it is only compared with a file that is there already. */
  compared = false;
  /** The partial file as it was left, which shows whether anything else has written it since. */
  #left: Stamp | undefined;
  #hash: Hash | undefined;
  #restarts = 0;

  /** Readies `store`. If the bytes so far are gone, `offset` goes back to 0. */
  open(
    destination: Destination,
    place: Place,
    size: number | undefined,
    warn: (text: string) => void,
  ): void {
    const occupant = destination.occupant(place);
    const compared = Boolean(occupant?.isFile) && occupant!.size === size &&
      !destination.options.force;
    if (compared !== this.compared) {
      [this.offset, this.#hash, this.#left] = [0, undefined, undefined];
    }
    this.compared = compared;
    if (compared) {
      this.store = comparing(this.#hash ??= createHash("sha256"), place.disk);
      return;
    }
    if (occupant) destination.checkReplaceable(occupant);
    const store = this.store = new FileStore(destination, place, undefined);
    if (this.#left && !changeIn(this.#left, store.lend().statSync())) return;
    if (this.#left && ++this.#restarts > 2) {
      // The bytes there are the other's, so they stay.
      this.store = this.kept = void store.abandon(undefined, { keep: true });
      throw Unstorable.conflict("another transfer is writing it");
    }
    if (store.size > 0) {
      warn(`the ${store.size} bytes kept earlier are not used, as an upload cannot check them`);
    }
    store.keepOnly(this.offset = 0);
  }

  /** Lets go of the store. */
  close(reason: unknown, options: { keep: boolean }): void {
    const { store } = this;
    if (!store) return;
    this.store = undefined;
    this.kept = store.abandon(reason, options);
    const info = this.kept === undefined ? undefined : probe(this.kept);
    this.#left = info?.size === this.offset ? stampOf(info) : undefined;
  }
}

/** It says nothing until the end. An early "no" would let a client guess the file byte by byte. */
function comparing(hash: Hash, disk: string): Store {
  const sha256 = () => hash.copy().digest("hex");
  return {
    write: (bytes) => void hash.update(bytes),
    sha256,
    async commit() {
      using file = bestEffort(() => Deno.openSync(disk));
      if (!file) throw Unstorable.conflict("a file that cannot be read is in the way");
      if (await sha256Of(file) !== sha256()) throw Unstorable.inTheWay(file.statSync());
    },
    abandon: () => undefined,
  };
}
