import { digestOf } from "../../files/digests.ts";
import { readSmallFile } from "../../sources/small_file.ts";
import { QUIET_MS } from "../../sources/source_file.ts";
import type { DiskEntry } from "../../sources/entries.ts";
import { NOTHING } from "../wire/messages.ts";
import type { Outbox } from "../wire/outbox.ts";

/** A file that was written this lately may still be open, and is better asked for. */
const UNSETTLED_MS = 250;

export interface BodyOptions {
  /** What of a small file goes in its entry. */
  body: "content" | "digest" | "nothing";
  /** The size of the largest file that counts as small. */
  most: number;
  mayGrow: boolean;
}

/** The `body` of an entry that needs no waiting. Returns `undefined` for a file that needs care. */
export function bodyOf(
  entry: DiskEntry,
  outbox: Outbox,
  { body, most, mayGrow }: BodyOptions,
): Uint8Array | undefined {
  if (entry.kind !== "file") return NOTHING;
  const { size, modified, sparse } = entry.stamp;
  const isUnsettled = Math.abs(Date.now() - modified) < (mayGrow ? UNSETTLED_MS : QUIET_MS);
  if (size > most || sparse || isUnsettled) return;
  if (body === "nothing") return NOTHING;
  const content = readSmallFile(entry, outbox.space(size + 1), { twice: body === "content" });
  return content && body === "digest" ? digestOf(content) : content;
}
