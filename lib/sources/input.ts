import { LocalError, withReason } from "../errors.ts";
import { isMangled, isStreamed, NOT_UTF8, sizeOfDisk } from "../files/special.ts";
import { stampOf, unfinishedWarning } from "../files/stamp.ts";
import { fileReadable } from "../io/files.ts";
import { pipeReadable } from "../io/pipe.ts";
import { attempt, cannot } from "../io/system_errors.ts";
import { readableFrom } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { abortable } from "../streams/waiting.ts";
import { needsSnapshot, SourceFile } from "./source_file.ts";
import { watchWriter } from "./unfinished.ts";
import { unlessUnsendable, Unsendable } from "./unsendable.ts";
import type { DiskEntry } from "./entries.ts";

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
  /**
   * With true, any file may grow while it is read, and with false none may. By default a large file
   * may grow only if it was written lately.
   */
  allowGrowing?: boolean;
  /** Whether the caller can start over after an error with the reason "GREW". */
  canRestart?: boolean;
  /** Set when the caller does so. The file is then known to be growing. */
  restarted?: boolean;
  /** What messages call the source. Default: its path. */
  name?: string;
  /**
   * Told of a file that is still being written, just before its end. A throw takes the place of
   * that end.
   */
  warn?(message: string): void;
}

/**
 * Opens a file, a pipe or a device. A regular file gives a version that it had, or an error. If it
 * only grows meanwhile, that is a warning.
 */
export async function openSource(path: string, options: SourceOptions): Promise<Input> {
  const { signal } = options;
  if (isMangled(path)) throw new LocalError(`cannot read ${path}: ${NOT_UTF8}`);
  if (isStreamed(path)) {
    const opening = Deno.open(path).catch((error) => Promise.reject(cannot(`read ${path}`, error)));
    const [file, size] = [await abortable(opening, signal), sizeOfDisk(path)];
    if (size) return { readable: fileReadable(file, path), size, info: file.statSync() };
    const pipe = { read: (buffer: Uint8Array) => file.read(buffer), close: () => release(file) };
    return { readable: pipeReadable(path, pipe), size };
  }
  const info = attempt(`read ${path}`, () => Deno.statSync(path));
  if (info.isDirectory) throw new LocalError(`cannot read ${path}: it is a folder`);
  const entry: DiskEntry = {
    kind: "file",
    path: options.name ?? path,
    disk: path,
    stamp: stampOf(info),
  };
  return await openFile(entry, info, options).catch((error) => Promise.reject(fatal(error, entry)));
}

async function openFile(entry: DiskEntry, info: Deno.FileInfo, options: SourceOptions) {
  const { signal, allowGrowing, canRestart = false, restarted, warn } = options;
  using undo = new DisposableStack();
  const file = undo.use(new SourceFile(entry));
  file.refresh();
  const preparing = restarted
    ? file.takeSnapshot(signal)
    : file.prepareForGrowth({ canRevise: canRestart, allowGrowing }, signal);
  // What is wrong with the file is found again as it is read.
  await preparing.catch(unlessUnsendable);
  entry.grew ||= restarted;
  await SourceFile.settle(entry, options);
  await file.watch({ mayGrow: allowGrowing !== false }, signal).catch(unlessUnsendable);
  let [offset, growing] = [0, false];

  const read = async (buffer: Uint8Array) => {
    try {
      const count = file.readUnsized(offset, buffer);
      offset += count;
      if (count > 0) return count;
      file.verify();
    } catch (error) {
      throw fatal(error, entry);
    }
    const writing = await watchWriter(entry, signal);
    if (writing && allowGrowing === false) throw fatal(new Unsendable(writing), entry);
    if (writing) warn?.(`${entry.path}: ${unfinishedWarning(writing, offset)}`);
    growing = writing !== undefined;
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

function fatal(error: unknown, entry: DiskEntry): unknown {
  if (!(error instanceof Unsendable)) return error;
  const failure = error.fatal(entry.path, "read");
  return needsSnapshot(error, entry) ? withReason(failure, "GREW") : failure;
}
