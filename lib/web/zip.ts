/**
 * A zip archive as a stream: stored, not compressed, so that its length is known before it is read.
 * Each CRC comes before its file, as a reader that cannot seek needs it, so a large file is read twice.
 * Zip64 fields appear only where a size, an offset or the count needs them.
 *
 * @module
 */

import { crc32 } from "node:zlib";
import { concat } from "../streams/bytes.ts";

export interface ZipEntry {
  name: string;
  size: number;
  /** Permission bits. */
  mode: number;
  /** Milliseconds since 1970. */
  modified: number;
  /** Yields exactly `size` bytes, the same each time, or throws. A folder has none. */
  read?: () => AsyncIterable<Uint8Array>;
}

const [MAX_16, MAX_32] = [0xffff, 0xffffffff];
/** The name is UTF-8. */
const FLAGS = 0x0800;
/** A file of up to this size is held while its CRC is made. */
const HELD_BYTES = 1024 * 1024;
const BYTES_BEFORE_SUM = 14;
const MADE_ON_UNIX = 0x0300;
const ZIP64_VERSION = 45;
const utf8 = new TextEncoder();

type Field = [bytes: 2 | 4 | 8, value: number] | Uint8Array;

export function zipLength(entries: ZipEntry[]): number {
  let [offset, directory] = [0, 0];
  for (const entry of entries) {
    directory += directoryRecord(entry, 0, offset).length;
    offset += localHeader(entry, 0).length + entry.size;
  }
  return offset + directory + ending(entries.length, offset, directory).length;
}

export async function* zip(entries: ZipEntry[]): AsyncGenerator<Uint8Array> {
  const records: Uint8Array[] = [];
  let offset = 0;
  for (const entry of entries) {
    const sum = yield* entry.size <= HELD_BYTES ? readOnce(entry) : readTwice(entry);
    records.push(directoryRecord(entry, sum, offset));
    offset += localHeader(entry, sum).length + entry.size;
  }
  const directory = concat(records);
  yield concat([directory, ending(entries.length, offset, directory.length)]);
}

/** Yields an entry's header and bytes, and returns its CRC. */
async function* readOnce(entry: ZipEntry): AsyncGenerator<Uint8Array, number> {
  const bytes = concat(await Array.fromAsync(entry.read?.() ?? []));
  const sum = crc32(bytes);
  yield concat([localHeader(entry, sum), bytes]);
  return sum;
}

/** As {@link readOnce}. The header's start leaves during the first pass, as a sign of life. */
async function* readTwice(entry: ZipEntry): AsyncGenerator<Uint8Array, number> {
  const early = localHeader(entry, 0);
  let [sum, done, sent] = [0, 0, 0];
  for await (const bytes of entry.read!()) {
    sum = crc32(bytes, sum);
    const due = Math.ceil(BYTES_BEFORE_SUM * (done += bytes.length) / entry.size);
    if (due > sent) yield early.slice(sent, sent = due);
  }
  yield localHeader(entry, sum).slice(sent);
  yield* entry.read!();
  return sum;
}

function localHeader(entry: ZipEntry, sum: number): Uint8Array {
  const [name, large] = [nameOf(entry), entry.size >= MAX_32];
  const extra = extraOf(entry, large ? [entry.size, entry.size] : []);
  const size = Math.min(entry.size, MAX_32);
  const sizes: Field[] = [[4, size], [4, size], [2, name.length], [2, extra.length]];
  return pack([4, 0x04034b50], ...common(entry, { large }), [4, sum], ...sizes, name, extra);
}

function directoryRecord(entry: ZipEntry, sum: number, offset: number): Uint8Array {
  const name = nameOf(entry);
  // After one file of exactly 2^32 - 1 bytes, unzip misreads a record that has only the offset.
  const large = Math.max(entry.size, offset) >= MAX_32;
  const extra = extraOf(entry, large ? [entry.size, entry.size, offset] : []);
  const small = (value: number): Field => [4, large ? MAX_32 : value];
  const attributes = ((entry.read ? 0o100000 : 0o040000) | entry.mode & 0o777) * 0x10000;
  // deno-fmt-ignore
  return pack(
    [4, 0x02014b50], [2, MADE_ON_UNIX | ZIP64_VERSION], ...common(entry, { large }),
    [4, sum], small(entry.size), small(entry.size), [2, name.length], [2, extra.length],
    [2, 0], [2, 0], [2, 0], [4, attributes], small(offset), name, extra,
  );
}

function ending(count: number, offset: number, length: number): Uint8Array {
  const entries: Field = [2, Math.min(count, MAX_16)];
  const directory: Field[] = [[4, Math.min(length, MAX_32)], [4, Math.min(offset, MAX_32)]];
  const end = pack([4, 0x06054b50], [4, 0], entries, entries, ...directory, [2, 0]);
  if (count < MAX_16 && offset + length < MAX_32) return end;
  // deno-fmt-ignore
  return pack(
    [4, 0x06064b50], [8, 44], [2, MADE_ON_UNIX | ZIP64_VERSION], [2, ZIP64_VERSION], [8, 0],
    [8, count], [8, count], [8, length], [8, offset],
    [4, 0x07064b50], [4, 0], [8, offset + length], [4, 1], end,
  );
}

function nameOf({ name, read }: ZipEntry): Uint8Array {
  return utf8.encode(read ? name : `${name}/`);
}

/** The version that is needed, the flags, the method, and the local time as MS-DOS kept it. */
function common({ modified }: ZipEntry, { large }: { large: boolean }): Field[] {
  const at = new Date(Math.min(Math.max(modified, +new Date(1980, 0)), +new Date(2107, 0)));
  const time = at.getHours() << 11 | at.getMinutes() << 5 | at.getSeconds() >> 1;
  const date = at.getFullYear() - 1980 << 9 | at.getMonth() + 1 << 5 | at.getDate();
  return [[2, large ? ZIP64_VERSION : 20], [2, FLAGS], [2, 0], [2, time], [2, date]];
}

/** Any Zip64 `values`, and the time in UTC, for the years in which all readers agree on that field. */
function extraOf({ modified }: ZipEntry, values: number[]): Uint8Array {
  const wide: Field[] = [[2, 1], [2, 8 * values.length], ...values.map((one): Field => [8, one])];
  const seconds = Math.floor(modified / 1000);
  const time: Field[] = [[2, 0x5455], [2, 5], Uint8Array.of(1), [4, seconds]];
  return pack(...values.length > 0 ? wide : [], ...seconds >= 0 && seconds < 2 ** 31 ? time : []);
}

/** Numbers are little-endian. */
function pack(...fields: Field[]): Uint8Array {
  const bytes: number[] = [];
  for (const field of fields) {
    if (field instanceof Uint8Array) bytes.push(...field);
    else for (let at = 0; at < field[0]; at++) bytes.push(Math.floor(field[1] / 256 ** at) % 256);
  }
  return Uint8Array.from(bytes);
}
