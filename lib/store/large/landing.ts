/**
 * The last step of a file: it gets a name, or turns out to be there already. Another transfer may
 * have stored it since it was offered, so whatever has its name by then is compared with it.
 *
 * @module
 */

import { BLOCK_BYTES } from "../../files/blocks.ts";
import { digestOf } from "../../files/digests.ts";
import type { CommitOptions, PartialFile } from "../../files/partial_file.ts";
import type { Stamp } from "../../files/stamp.ts";
import { readFully } from "../../io/files.ts";
import type { Pause } from "../entrance.ts";
import { FileStore } from "./file_store.ts";
import { Occupant } from "../plan/occupant.ts";
import type { Place } from "../paths/place.ts";
import type { Site } from "../site.ts";

/** A file that is in place. */
export interface Landed {
  status: "transferred" | "present";
  place: Place;
  stamp: Stamp;
}

export function adopt(occupant: Occupant): Landed {
  return { status: "present", place: occupant.place, stamp: occupant.adopt() };
}

/** A file there that is equal to one of up to a block, which has `digest` unless it is empty. */
export function twinOfSmall(
  site: Site,
  there: Deno.FileInfo | undefined,
  { size, digest }: { size: number; digest?: Uint8Array },
): Occupant | undefined {
  if (!there || (size > 0 && !digest)) return;
  for (const candidate of site.candidates(size, there)) {
    const occupant = new Occupant(site, candidate);
    if (size === 0 || occupant.hasDigest(digest!)) return occupant;
  }
}

/** A file there that is equal to one of `size`, whose blocks have the digests that `digestAt` gives. */
export async function twinOf(
  site: Site,
  size: number,
  digestAt: (index: number) => Uint8Array,
  pause: Pause,
): Promise<Occupant | undefined> {
  for (const candidate of site.candidates(size, site.occupant())) {
    using occupant = new Occupant(site, candidate);
    if (await occupant.hasBlocks(digestAt, pause)) return occupant;
    site.ruleOut(candidate);
  }
}

/** Lands a file that has all its bytes in its store. */
export async function land(
  store: FileStore,
  pause: Pause,
  onDisplaced?: CommitOptions["onDisplaced"],
): Promise<Landed> {
  const { site, partial } = store;
  const digestAt = digestsOf(partial);
  for (let [place, compared] = [site.wanted, false];; compared = true) {
    const stamp = await store.commit(place, { compared, onDisplaced });
    if (stamp) return { status: "transferred", place, stamp };
    const twin = await twinOf(site, partial.size, digestAt, pause);
    if (twin && partial.isUntouched()) return (store.abandon({ keep: false }), adopt(twin));
    place = wayPast(site);
  }
}

/** As {@link land}, for a small file in a job that does not flush. It never waits. */
export function landSmall(site: Site, bytes: Uint8Array): Landed {
  const store = new FileStore(site, bytes.length);
  try {
    store.partial.write(bytes);
    for (let [place, compared] = [site.wanted, false];; compared = true) {
      const stamp = store.commit(place, { compared }) as Stamp | undefined;
      if (stamp) return { status: "transferred", place, stamp };
      const twin = twinOfSmall(site, site.occupant(), {
        size: bytes.length,
        digest: digestOf(bytes),
      });
      if (twin) return adopt(twin);
      place = wayPast(site);
    }
  } finally {
    store.abandon({ keep: false });
  }
}

function wayPast(site: Site): Place {
  const there = site.occupant();
  return there ? site.destination.occupancy.wayPast(site.wanted, there) : site.wanted;
}

/** Reads each block of a partial file when its digest is first wanted. */
function digestsOf(partial: PartialFile): (index: number) => Uint8Array {
  const length = partial.size;
  const digests: Uint8Array[] = [];
  let block: Uint8Array | undefined;
  const read = (index: number) => {
    const file = partial.reader();
    file.seekSync(index * BLOCK_BYTES, Deno.SeekMode.Start);
    block ??= new Uint8Array(Math.min(length, BLOCK_BYTES));
    const wanted = block.subarray(0, length - index * BLOCK_BYTES);
    return digestOf(wanted.subarray(0, readFully(file, wanted)));
  };
  return (index) => digests[index] ??= read(index);
}
