/**
 * What a user gives as a source, and the entries that it becomes.
 *
 * @module
 */

import { basename, resolve } from "node:path";
import { LocalError } from "../errors.ts";
import { isPlainPath } from "../files/names.ts";
import { isMangled, isStreamed, NOT_UTF8, sizeOfDisk, specialReadable } from "../files/special.ts";
import { type Stamp, stampOf } from "../files/stamp.ts";
import { readLink } from "../files/system.ts";
import { toReadable } from "../io/ends.ts";
import { commandOf } from "../io/running_command.ts";
import { attempt } from "../io/system_errors.ts";
import { checkCount, checkKeys, checkType, describeValue } from "../streams/arguments.ts";
import type { ByteOrigin } from "../streams/ends.ts";
import type { Snapshot } from "./snapshot.ts";

/** Something to send: the path of a file or a folder, or content with a name. */
export type Source = string | File | NamedBytes | NamedStream;

/** Bytes to be sent as a file. They can be read twice, so they are compared and resumed as one is. */
export interface NamedBytes {
  /** The file's name at the receiver. Folders before it, as in `db/shop.dump`, are made there. */
  name: string;
  /** The content. Do not change it during the transfer, though a generator may once it is resumed. */
  bytes: Uint8Array | Blob;
}

/** Bytes to be sent as a file, of a length that need not be known. */
export interface NamedStream {
  /** The file's name at the receiver. Folders before it, as in `db/shop.dump`, are made there. */
  name: string;
  /**
   * The content. If the receiver does not ask for it, the stream is left untouched, unless it came
   * from an iterable that gives its sources one by one. Then it is cancelled.
   */
  stream: ByteOrigin;
  /** Its length, if known. It gives both ends a total, and any other length is an error. */
  size?: number;
  /**
   * Whether the stream ends only when it is whole, and fails otherwise. If not, a file that it
   * replaces is kept. Default: true if it has a `size` or is a command's, and false otherwise.
   */
  vouched?: boolean;
}

/** Something on the disk. `path` is its name on the wire, and `disk` its name here. */
export interface DiskEntry {
  /** No walk gives a "hardlink": `withHardLinks` puts those in. */
  kind: "file" | "folder" | "link" | "hardlink";
  path: string;
  disk: string;
  /** The last step of both paths, for a file that is not a root. */
  name?: string;
  stamp: Stamp;
  /** Where a symlink leads, or the `path` of the entry that a hard link names too. */
  target?: string;
  /** The version of a file that is offered, if the stamp alone does not stand for it. */
  snapshot?: Snapshot;
  /** Whether the snapshot still counts once the file has grown beyond it. */
  mayGrow?: boolean;
  /** The file grew before its snapshot was whole. */
  grew?: boolean;
  /** It has been seen to hold more than its snapshot. */
  longer?: boolean;
}

export interface StreamEntry {
  kind: "stream";
  path: string;
  stream: ReadableStream<Uint8Array>;
  size?: number;
  vouched: boolean;
}

/** A file in memory. It has no mode, and the folders in its path are implied. */
export interface MemoryEntry {
  kind: "bytes";
  path: string;
  bytes: Uint8Array | Blob;
  size: number;
  /** Only a `File` has a time. */
  modified?: number;
}

export type SourceEntry =
  | DiskEntry
  | MemoryEntry
  | StreamEntry
  | { kind: "omitted"; path: string; reason: string };

/** Whether it is a file of a known size that can be read again. */
export function isFile(entry: SourceEntry): entry is (DiskEntry & { kind: "file" }) | MemoryEntry {
  return entry.kind === "file" || entry.kind === "bytes";
}

/** The size of its content, or 0 if it has none or that is not known. */
export function sizeOf(entry: SourceEntry): number {
  return entry.kind === "file" ? entry.stamp.size : "size" in entry ? entry.size ?? 0 : 0;
}

export function omitted(path: string, reason: string): SourceEntry {
  return { kind: "omitted", path, reason };
}

/** A pipe or a device that was named as a source. Inside a folder, such a thing is omitted. */
export function streamAt(path: string): NamedStream & { stream: ReadableStream<Uint8Array> } {
  const name = basename(path) || "stream";
  return { name, stream: specialReadable(path), size: sizeOfDisk(path) };
}

/** Throws a `RangeError` unless a stream can have `name`. */
export function checkName(name: string): void {
  if (isPlainPath(name)) return;
  const form = "write NAME or FOLDER/NAME, with no . or .. and no slash at either end";
  throw new RangeError(`${JSON.stringify(name)} is not a file name: ${form}`);
}

export function rootOf(source: Source): SourceEntry {
  if (typeof source !== "string") return namedRootOf(source);
  if (source === "") throw new LocalError("cannot read a source whose path is empty");
  if (isMangled(source)) return omitted(basename(source), NOT_UTF8);
  if (isStreamed(source)) return rootOf(streamAt(source));
  const info = attempt(`read ${source}`, () => Deno.statSync(source));
  const name = basename(resolve(source));
  if (name === "") throw new LocalError(`cannot send ${source}: name the folders in it instead`);
  return classify(name, source, info);
}

function namedRootOf(source: Exclude<Source, string>): SourceEntry {
  if (typeof source?.name !== "string") {
    const kinds = "a path, a File, { name, bytes } or { name, stream }";
    throw new TypeError(`a source is ${kinds}, not ${describeValue(source)}`);
  }
  const { name: path } = source;
  checkName(path);
  if (source instanceof File) {
    return { kind: "bytes", path, bytes: source, size: source.size, modified: source.lastModified };
  }
  if ("bytes" in source && source.bytes !== undefined) {
    const { bytes } = checkKeys("a source in memory", source, ["name", "bytes"]);
    if (bytes instanceof Blob) return { kind: "bytes", path, bytes, size: bytes.size };
    if (bytes instanceof Uint8Array) return { kind: "bytes", path, bytes, size: bytes.length };
    throw new TypeError(`bytes must be a Uint8Array or a Blob, not ${describeValue(bytes)}`);
  }
  const { stream, size, vouched: given } = source as NamedStream;
  if (stream === undefined || stream instanceof Blob || stream instanceof Uint8Array) {
    throw new TypeError(
      `the source "${path}" needs a stream, or a Uint8Array or Blob as its \`bytes\``,
    );
  }
  checkKeys("a stream source", source as NamedStream, ["name", "stream", "size", "vouched"]);
  if (size !== undefined) checkCount("size", size);
  const readable = toReadable(stream);
  const vouched = given ?? (size !== undefined || commandOf(readable) !== undefined);
  return {
    kind: "stream",
    path,
    stream: readable,
    size,
    vouched: checkType("vouched", vouched, "boolean"),
  };
}

export function classify(
  path: string,
  disk: string,
  info: Deno.FileInfo,
  name?: string,
): SourceEntry {
  const stamp = stampOf(info);
  if (info.isFile) return { kind: "file", path, disk, name, stamp };
  if (info.isDirectory) return { kind: "folder", path, disk, stamp };
  if (info.isSymlink) return { kind: "link", path, disk, stamp, target: readLink(disk) };
  return omitted(path, `it is a ${info.isFifo ? "FIFO" : info.isSocket ? "socket" : "device"}`);
}
