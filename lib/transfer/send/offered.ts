import { attributesOf } from "../../entry.ts";
import type { Arrival } from "../../report/verdict.ts";
import {
  type DiskEntry,
  type MemoryEntry,
  sizeOf,
  type StreamEntry,
} from "../../sources/entries.ts";
import { type MessageOf, NOTHING } from "../wire/messages.ts";

/** An entry that has been offered and is not finished. */
export interface Offered {
  entry: DiskEntry | MemoryEntry | StreamEntry;
  /** Whether it is the receiver's turn to speak. */
  waiting: boolean;
  /** How many of its bytes the progress has counted. */
  counted: number;
  sha256?: string;
  /** Set if the receiver has taken it for equal by its size and time. */
  unread?: true;
  /** Whether any of its bytes have been sent. */
  begun?: boolean;
  /** Whether it is a small file that had settled when it was offered. */
  isSmall?: boolean;
  /** Set for a file or a stream that the receiver has refused while it was being sent. */
  refused?: boolean;
  onRefused?: (how: { isLast: boolean }) => void;
}

export function arrivalOf(
  { entry, sha256, unread }: Offered,
  status: Arrival["status"],
  bytes: number,
): Arrival {
  return { path: entry.path, status, bytes, ...sha256 && { sha256 }, ...unread && { unread } };
}

export function messageOf(
  entry: Offered["entry"],
  { exact, pushed = false, body = NOTHING }: {
    exact: boolean;
    pushed?: boolean;
    body?: Uint8Array;
  },
): MessageOf<"entry"> {
  const disk = "stamp" in entry ? entry : undefined;
  const [{ kind, path }, size, target] = [entry, sizeOf(entry), disk?.target ?? ""];
  const { mode, modified: stamped, owner, group } = attributesOf(disk?.stamp, { kind, exact });
  const modified = entry.kind === "bytes" ? entry.modified ?? 0 : stamped;
  return { type: "entry", kind, pushed, mode, modified, size, path, target, body, owner, group };
}
