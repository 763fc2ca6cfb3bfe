/**
 * What is on offer, as the disk has it at the time of each request.
 *
 * @module
 */

import { causeOf, withReason } from "../errors.ts";
import type { Range } from "../files/blocks.ts";
import { newSha256 } from "../io/sha256.ts";
import { SourceFile } from "../sources/source_file.ts";
import { mayBeUnfinished, watchWriter } from "../sources/unfinished.ts";
import { Unsendable } from "../sources/unsendable.ts";
import type { DiskEntry, SourceEntry } from "../sources/entries.ts";
import type { Tree } from "../sources/walk.ts";
import { shareTurn } from "../streams/turns.ts";

const CHUNK_BYTES = 256 * 1024;

export interface Contents {
  /** Files and folders, each folder before what it holds. */
  entries: DiskEntry[];
  omitted: { path: string; reason: string }[];
}

/** All that can be served of `from`. A link is left out, as it could lead anywhere. */
export async function contentsOf(tree: Tree, from: SourceEntry[]): Promise<Contents> {
  const contents: Contents = { entries: [], omitted: [] };
  for (const entry of tree.walk(from)) {
    if (entry instanceof Promise) await entry;
    else {
      const reason = entry.kind === "omitted" ? entry.reason : whyUnservable(entry as DiskEntry);
      if (reason) contents.omitted.push({ path: entry.path, reason });
      else contents.entries.push(entry as DiskEntry);
    }
    await shareTurn();
  }
  return contents;
}

/** Why an entry cannot be served, if so. */
export function whyUnservable({ kind, disk }: DiskEntry): string | undefined {
  if (kind === "link") return "it is a symlink";
  try {
    if (kind === "file") Deno.openSync(disk).close();
  } catch (error) {
    return `cannot read it: ${causeOf(error)}`;
  }
}

/** Changes whenever the file does. */
export function validatorOf({ stamp: { size, modified, changed, ino } }: DiskEntry): string {
  return `"${[size, modified, changed, ino ?? 0].map((number) => number.toString(36)).join("-")}"`;
}

/**
 * Yields bytes only after it has seen that the file is still the one that was offered. The last
 * bytes wait until all are known to be of one version, and of a file that is finished.
 */
export async function* readUnchanged(
  entry: DiskEntry,
  { allowGrowing }: { allowGrowing?: boolean },
  [start, end]: Range = [0, entry.stamp.size],
): AsyncGenerator<Uint8Array> {
  try {
    await SourceFile.settle(entry);
    using file = new SourceFile(entry);
    const hash = await file.makeWritesShow() ? undefined : await newSha256();
    const conclude = async () => {
      const isTorn = hash && hash.digest("hex") !== await file.sha256(undefined, [start, end]);
      if (isTorn) throw new Unsendable("changed");
      const writing = !allowGrowing && mayBeUnfinished(entry) && await watchWriter(entry);
      if (writing) {
        throw withReason(new Unsendable(writing).fatal(entry.path, "sent"), "UNFINISHED");
      }
    };
    // An empty file is read once too, as it may be empty no longer.
    let at = start;
    do {
      const bytes = file.read(at, new Uint8Array(Math.min(CHUNK_BYTES, end - at) + 1));
      file.verify();
      hash?.update(bytes);
      at += bytes.length;
      if (at === end) await conclude();
      if (bytes.length > 0) yield bytes;
      await shareTurn();
    } while (at < end);
  } catch (error) {
    throw error instanceof Unsendable ? error.fatal(entry.path, "sent") : error;
  }
}
