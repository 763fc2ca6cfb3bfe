/**
 * What a sender and a receiver say to each other. No I/O. See docs/protocol.md.
 *
 * @module
 */

import { violation } from "../../errors.ts";
import { BLOCK_BYTES, DIGEST_BYTES } from "../../files/blocks.ts";
import { MAX_PATH_BYTES } from "../../files/names.ts";
import { Catalog, type MessageIn } from "./catalog.ts";
import {
  bytes,
  fixed,
  flag,
  list,
  oneOf,
  path,
  range,
  record,
  text,
  time,
  u32,
  u64,
  uint,
} from "./fields.ts";

/** The most bytes in one `data`. */
export const MAX_DATA_BYTES: number = 4 * BLOCK_BYTES;
/** The longest run in one `zeros`. */
export const MAX_ZEROS = 64 * 1024 * 1024;
/** The most entries that may be offered and not yet finished. */
export const WINDOW = 4096;
export const MAX_ENTRIES = 10_000_000;
/** The most ranges in one `want`. So many fit in a block. */
const MAX_RANGES = 32_000;
/** The most digests or chunks in one message. */
const MAX_DESCRIBED = 1024;

const id = uint(4, MAX_ENTRIES);
const entryPath = path(MAX_PATH_BYTES);
/** An entry may be omitted because its name makes its path too long. */
const omittedPath = path(MAX_PATH_BYTES + 1024);
/** Words, or a path that is only shown. */
const note = text(2 * MAX_PATH_BYTES);
const upTo = (most: number) => bytes((length) => length <= most);
const digest = fixed(DIGEST_BYTES);
const digestOrNothing = bytes((length) => length === 0 || length === DIGEST_BYTES);
const kind = oneOf(["file", "folder", "link", "stream", "hardlink", "bytes"], "unknown");
const change = oneOf(["new", "replaced", "updated"], "updated");
const chunk = record({ offset: u64, length: u32, crc: u32, digest });

const TABLE = {
  // From the sender. Entries are numbered from 0, and `id` is that number.
  entry: [1, {
    kind,
    pushed: flag,
    mode: uint(2, 0o7777),
    modified: time,
    size: u64,
    path: entryPath,
    target: text(),
    body: upTo(BLOCK_BYTES),
    owner: u32,
    group: u32,
  }],
  omit: [2, { path: omittedPath, reason: note }],
  total: [3, { bytes: u64 }],
  digests: [4, { id, digests: list(digest, MAX_DESCRIBED) }],
  chunks: [5, { id, last: flag, sparse: flag, chunks: list(chunk, MAX_DESCRIBED) }],
  data: [6, { id, offset: u64, bytes: upTo(MAX_DATA_BYTES) }],
  zeros: [7, { id, offset: u64, length: uint(4, MAX_ZEROS), hole: flag }],
  end: [8, { id, size: u64, vouched: flag, digest: digestOrNothing }],
  abandon: [9, { id, reason: note }],
  revise: [10, { id, size: u64, modified: time }],
  unfinished: [11, { path: entryPath, size: u64, grew: flag, allowed: flag }],
  finish: [12, { entries: id }],
  unkept: [13, { hardLinks: flag, specialBits: flag, owners: flag }],
  // From the receiver.
  ready: [64, {
    resumable: flag,
    vacant: flag,
    changed: time,
    home: digestOrNothing,
    quick: flag,
    archive: flag,
    dryRun: flag,
  }],
  have: [65, { id, count: uint(2, WINDOW), fresh: flag, unread: flag }],
  decline: [66, { id }],
  want: [67, { id, patch: flag, ranges: list(range, MAX_RANGES) }],
  check: [68, { id, length: u64 }],
  outline: [69, { id, grain: u32, every: u32 }],
  skipped: [70, {
    kind: oneOf(["skipped", "in the way", "obstacle", "busy", "refused"], "skipped"),
    path: entryPath,
    reason: note,
  }],
  renamed: [71, { path: entryPath, storedAs: note }],
  displaced: [72, { path: entryPath, keptAs: note }],
  done: [73, { files: u32, bytes: u64, skipped: u32, present: u32, unflushed: flag }],
  inexact: [74, { path: entryPath, reason: note }],
  planned: [75, { kind, status: change, size: u64, path: entryPath, storedAs: note }],
} as const;

export const MESSAGES: Catalog<typeof TABLE> = new Catalog(TABLE);

export type Message = MessageIn<typeof TABLE>;
export type MessageOf<Type extends Message["type"]> = Extract<Message, { type: Type }>;

/** The value of a field of bytes that has none. */
export const NOTHING: Uint8Array = new Uint8Array();

export function unexpected({ type }: Message): Error {
  return violation(`a "${type}" message`);
}
