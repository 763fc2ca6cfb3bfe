import { LocalError } from "../errors.ts";
import { isStreamed, sizeOfDisk } from "../files/special.ts";
import { stampOf, stillGrowing } from "../files/stamp.ts";
import { fileReadable } from "../io/files.ts";
import { pipeReadable } from "../io/pipe.ts";
import { attempt, cannot } from "../io/system_errors.ts";
import { readableFrom } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { abortable } from "../streams/waiting.ts";
import { loadCrc32 } from "./snapshot.ts";
import { goesOnGrowing, needsSnapshot, SourceFile } from "./source_file.ts";
import { unlessUnsendable, Unsendable } from "./unsendable.ts";
import type { DiskEntry } from "./walk.ts";

/** One source as plain bytes. */
export interface Input {
  readable: ReadableStream<Uint8Array>;
  /** For a regular file or a disk. */
  info?: Deno.FileInfo;
  size?: number;
  /** Once it has ended: whether the file was still being written. */
  readonly growing?: boolean;
}

export interface SourceOptions {
  signal: AbortSignal;
  /** Default: true. */
  allowGrowing?: boolean;
  warn?(message: string): void;
}

/**
 * Opens a file, a pipe or a device. A regular file gives a version that it had, or an error. If it
 * only grows meanwhile, that is a warning.
 */
export async function openSource(path: string, options: SourceOptions): Promise<Input> {
  const { signal } = options;
  if (isStreamed(path)) {
    const opening = Deno.open(path).catch((error) => Promise.reject(cannot(`read ${path}`, error)));
    const [file, size] = [await abortable(opening, signal), sizeOfDisk(path)];
    if (size) return { readable: fileReadable(file, path), size, info: file.statSync() };
    const pipe = { read: (buffer: Uint8Array) => file.read(buffer), close: () => release(file) };
    return { readable: pipeReadable(path, pipe), size };
  }
  const info = attempt(`read ${path}`, () => Deno.statSync(path));
  if (info.isDirectory) throw new LocalError(`cannot read ${path}: it is a folder`);
  const entry: DiskEntry = { kind: "file", path, disk: path, stamp: stampOf(info) };
  return await openFile(entry, info, options).catch((error) => Promise.reject(fatal(error, path)));
}

async function openFile(entry: DiskEntry, info: Deno.FileInfo, options: SourceOptions) {
  const { signal, allowGrowing = true, warn } = options;
  const crc32 = await loadCrc32();
  using undo = new DisposableStack();
  const file = undo.use(new SourceFile(entry));
  file.refresh();
  // What is wrong with the file is found again as it is read.
  if (allowGrowing) await file.prepare({ canRevise: true }, signal).catch(unlessUnsendable);
  await SourceFile.settle(entry, options);
  let [offset, sum, growing] = [0, 0, false];

  /** What has been given out cannot be taken back, so the new version must start with it. */
  const followGrowth = async () => {
    await file.takeSnapshot(signal);
    let again = 0;
    if (offset > entry.stamp.size) throw new Unsendable("shrank");
    await file.scan(offset, (bytes) => again = crc32(bytes, again), signal);
    if (again !== sum) throw new Unsendable("changed");
  };
  const next = async (buffer: Uint8Array): Promise<number> => {
    try {
      const count = file.readUnsized(offset, buffer);
      if (count === 0) file.verify();
      return count;
    } catch (error) {
      if (!allowGrowing || !needsSnapshot(error, entry)) throw error;
      await followGrowth();
      return await next(buffer);
    }
  };
  const read = async (buffer: Uint8Array) => {
    const count = await next(buffer).catch((error) => Promise.reject(fatal(error, entry.path)));
    offset += count;
    if (allowGrowing && !entry.snapshot) sum = crc32(buffer.subarray(0, count), sum);
    if (count > 0) return count;
    growing = Boolean(entry.grew || entry.longer) || await goesOnGrowing(entry, signal);
    if (growing) warn?.(`${entry.path}: ${stillGrowing(offset)}`);
    return null;
  };
  undo.move();
  return {
    readable: readableFrom({ read, finish: () => release(file) }),
    info,
    size: entry.stamp.size,
    get growing() {
      return growing;
    },
  };
}

function fatal(error: unknown, path: string): unknown {
  return error instanceof Unsendable ? error.fatal(path, "read") : error;
}
